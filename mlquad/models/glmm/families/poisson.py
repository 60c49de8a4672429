"""Counts whose variance is their mean exp(eta): f = y eta - exp(eta)."""

from typing import Any, ClassVar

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
    mean = capped_exp(eta)
    return y * eta - mean, y - mean, -mean, 0.0, 0.0, 0.0


class Poisson(Family):
    densities: ClassVar = {"log": _log_link}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    is_discrete = True

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.counts(values)

    def constants(self, y: Array, trials: Array, kappa: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return -special.gammaln(y + 1), 0, 0
