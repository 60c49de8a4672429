"""Positive outcomes with mean m = exp(eta) and variance m^3 / shape: f = -shape (y / m - 1)^2 / (2 y)."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import capped_exp, row_density
from mlquad.support.checks import Array


@row_density
def _log_link(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    ratio = capped_exp(math.log(y) - eta)
    weight = shape * (1 / y)
    value = -0.5 * weight * (ratio - 1) * (ratio - 1)
    slope = weight * ratio * (ratio - 1)
    return value, slope, weight * ratio * (1 - 2 * ratio), value, slope, value


class InverseGaussian(Family):
    densities: ClassVar = {"log": _log_link}
    shape_name = "shape"

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.positive_numbers(values)

    def constants(self, y: Array, trials: Array, kappa: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return (kappa - np.log(2 * np.pi) - 3 * np.log(y)) / 2, 0.5, 0

    def shape_start(self, y: Array, spread: float) -> float:
        return float(np.median(y) / spread**2)
