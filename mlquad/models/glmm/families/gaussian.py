"""Normal outcomes with mean eta and standard deviation sigma: f = -((y - eta) / sigma)^2 / 2."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import row_density
from mlquad.support.checks import Array


@row_density
def _identity(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    inverse = 1 / shape
    residual = (y - eta) * inverse
    square = residual * residual
    return -0.5 * square, residual * inverse, -inverse * inverse, square, -2 * residual * inverse, -2 * square


class Gaussian(Family):
    densities: ClassVar = {"identity": _identity}
    posterior_kind = PosteriorKind.NORMAL
    shape_name = "sigma"

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.numbers(values)

    def constants(self, y: Array, trials: Array, kappa: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return -np.log(2 * np.pi) / 2 - kappa, -1, 0

    def shape_start(self, y: Array, spread: float) -> float:
        return spread
