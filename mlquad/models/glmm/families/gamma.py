"""Positive outcomes with mean exp(eta) and variance mean^2 / shape."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import capped_exp, row_density
from mlquad.support.checks import Array


@row_density
def _log_link(eta: Any, y: Any, shape: Any, log_shape: Any) -> Any:
    ratio = capped_exp(np.log(y) - eta)
    return shape * log_shape - special.gammaln(shape) + (shape - 1) * np.log(y) - shape * (eta + ratio)


class Gamma(Family):
    densities: ClassVar = {"log": _log_link}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    shape_name = "shape"

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.positive_numbers(values)

    def shape_start(self, y: Array, spread: float) -> float:
        return spread**-2
