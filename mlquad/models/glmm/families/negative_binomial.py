"""Counts with mean m = exp(eta) and variance m + m^2 / shape: f = y d - (y + shape) log(1 + exp d), d = eta - kappa."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import row_density, softplus
from mlquad.support.checks import Array


@row_density
def _log_link(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    soft, share, spread = softplus(eta - kappa)
    value = y * (eta - kappa) - (y + shape) * soft
    slope = y - (y + shape) * share
    bend = -(y + shape) * spread
    return value, slope, bend, -slope - shape * soft, -bend - shape * share, bend + shape * (2 * share - soft)


class NegativeBinomial(Family):
    densities: ClassVar = {"log": _log_link}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    shape_name = "shape"
    # Beyond this it is a Poisson, and its gamma functions cancel to rounding.
    largest_shape = 1e5
    is_discrete = True

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.counts(values)

    def constants(self, y: Array, trials: Array, kappa: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        shape = np.exp(kappa)
        slope = shape * (special.digamma(y + shape) - special.digamma(shape))
        bend = slope + shape**2 * (special.polygamma(1, y + shape) - special.polygamma(1, shape))
        return -special.betaln(y + 1, shape) - np.log(y + shape), slope, bend
