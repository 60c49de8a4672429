"""The asymmetric Laplace distribution, whose quantile is eta. Its scale is the family's shape."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import held, row_density
from mlquad.support import checks
from mlquad.support.checks import Array


@row_density
def _identity(eta: Any, y: Any, log_shape: Any, quantile: Any, width: Any) -> Any:
    inverse = np.exp(-log_shape)
    residual = (y - eta) * inverse
    loss = residual * np.where(residual > 0, quantile, quantile - 1)
    # The kink's curvature is a point mass that no node would hit. Two normal kernels stand in for it, combined so that
    # the cusp of the density at the kink causes no first-order bias. Their term has no value and no slope.
    wide = np.exp(residual**2 * (-1 / (8 * width**2)))
    mass = (2 * wide**4 - wide / 2) * (1 / (width * np.sqrt(2 * np.pi)))
    stand_in = held(0.5 * mass * inverse**2) * (eta - held(eta)) ** 2
    return np.log(quantile * (1 - quantile)) - log_shape - loss - stand_in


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

    def settings(self, rows: int) -> dict[str, float]:
        # The stand-in for the kink must be wide enough to hold some residuals even without random effects.
        return {"quantile": self.quantile, "width": float(np.clip(3 / np.sqrt(rows), 0.03, 0.3))}

    def start_shift(self, residuals: Array) -> float:
        # The random effects account for about half of the residuals.
        return float(np.quantile(residuals, self.quantile) / 2)

    def shape_start(self, y: Array, spread: float) -> float:
        return spread / 3

    def describe(self) -> str:
        return f"{super().describe()}, at the quantile {self.quantile:g}"
