"""Positive outcomes with mean m = exp(eta) and variance m^2 / shape: f = -shape (eta + y / m)."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import capped_exp, row_density
from mlquad.support.checks import Array


@row_density
def _log_link(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    ratio = capped_exp(math.log(y) - eta)
    value = -shape * (eta + ratio)
    slope = shape * (ratio - 1)
    # f is proportional to exp(kappa), so differentiating in kappa changes nothing.
    return value, slope, -shape * ratio, value, slope, value


class Gamma(Family):
    densities: ClassVar = {"log": _log_link}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    shape_name = "shape"

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.positive_numbers(values)

    def constants(self, y: Array, trials: Array, kappa: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        shape = np.exp(kappa)
        slope = shape * (kappa + 1 - special.digamma(shape) + np.log(y))
        bend = slope + shape - shape**2 * special.polygamma(1, shape)
        return shape * kappa - special.gammaln(shape) + (shape - 1) * np.log(y), slope, bend

    def shape_start(self, y: Array, spread: float) -> float:
        return spread**-2
