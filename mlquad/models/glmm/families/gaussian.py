"""Normal outcomes with mean eta and standard deviation sigma, which is the family's shape."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import row_density
from mlquad.support.checks import Array


@row_density
def _identity(eta: Any, y: Any, log_shape: Any) -> Any:
    return -0.5 * np.exp(-2 * log_shape) * (y - eta) ** 2 - log_shape - np.log(2 * np.pi) / 2


class Gaussian(Family):
    densities: ClassVar = {"identity": _identity}
    posterior_kind = PosteriorKind.NORMAL
    shape_name = "sigma"

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.numbers(values)

    def shape_start(self, y: Array, spread: float) -> float:
        return spread
