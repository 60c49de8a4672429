"""Counts with mean exp(eta) and variance mean + mean^2 / shape."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import row_density
from mlquad.support.checks import Array


@row_density
def _log_link(eta: Any, y: Any, shape: Any, log_shape: Any) -> Any:
    log_odds = eta - log_shape
    choices = special.gammaln(y + shape) - special.gammaln(shape) - special.gammaln(y + 1)
    return y * log_odds - (y + shape) * np.logaddexp(0, log_odds) + choices


class NegativeBinomial(Family):
    densities: ClassVar = {"log": _log_link}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    shape_name = "shape"
    # Beyond this it is a Poisson, and its gamma functions cancel to rounding.
    largest_shape = 1e5
    is_discrete = True

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.counts(values)
