"""The asymmetric Laplace distribution, whose q-quantile is eta: f = -r (q - [r < 0]), with r = (y - eta) / scale."""

import math
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlquad.compiler.lanes import where_positive
from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import row_density
from mlquad.support import checks
from mlquad.support.checks import Array


@row_density
def _identity(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    quantile = settings[0]
    width = settings[1]
    inverse = 1 / shape
    residual = (y - eta) * inverse
    side = where_positive(residual, quantile, quantile - 1)
    # The kink's curvature is a point mass that no node would hit. Two normal kernels stand in for it, combined
    # so that the cusp of the density at the kink causes no first-order bias.
    wide = np.exp(residual * residual * (-1 / (8 * width**2)))
    mass = (2 * (wide * wide) * (wide * wide) - 0.5 * wide) * (1 / (width * math.sqrt(2 * math.pi)))
    loss = side * residual
    return -loss, side * inverse, -mass * inverse * inverse, loss, -side * inverse, -loss


class Laplace(Family):
    densities: ClassVar = {"identity": _identity}
    posterior_kind = PosteriorKind.LOG_CONCAVE
    shape_name = "scale"
    quantile: float

    def __init__(self, name: str, link: str | None, quantile: float | None) -> None:
        super().__init__(name, link, None)
        self.quantile = 0.5 if quantile is None else checks.positive("quantile", quantile)
        if self.quantile >= 1:
            raise ValueError(f"quantile lies between 0 and 1; got {quantile}")

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.numbers(values)

    def constants(self, y: Array, trials: Array, kappa: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return np.log(self.quantile * (1 - self.quantile)) - kappa, -1, 0

    def settings(self, rows: int) -> list[float]:
        # The stand-in for the kink must be wide enough to hold some residuals even without random effects.
        return [self.quantile, float(np.clip(3 / np.sqrt(rows), 0.03, 0.3))]

    def start_shift(self, residuals: Array) -> float:
        # The random effects account for about half of the residuals.
        return float(np.quantile(residuals, self.quantile) / 2)

    def shape_start(self, y: Array, spread: float) -> float:
        return spread / 3

    def describe(self) -> str:
        return f"{super().describe()}, at the quantile {self.quantile:g}"
