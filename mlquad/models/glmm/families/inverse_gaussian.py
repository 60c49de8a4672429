"""Positive outcomes with mean exp(eta) and variance mean^3 / shape."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import capped_exp, row_density
from mlquad.support.checks import Array


@row_density
def _log_link(eta: Any, y: Any, shape: Any, log_shape: Any) -> Any:
    ratio = capped_exp(np.log(y) - eta)
    return (log_shape - np.log(2 * np.pi * y**3)) / 2 - 0.5 / y * shape * (ratio - 1) ** 2


class InverseGaussian(Family):
    densities: ClassVar = {"log": _log_link}
    shape_name = "shape"

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.positive_numbers(values)

    def shape_start(self, y: Array, spread: float) -> float:
        return float(np.median(y) / spread**2)
