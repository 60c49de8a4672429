"""Counts whose variance is their mean exp(eta)."""

from typing import Any, ClassVar

import pandas as pd
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import capped_exp, row_density
from mlquad.support.checks import Array


@row_density
def _log_link(eta: Any, y: Any) -> Any:
    return y * eta - capped_exp(eta) - special.gammaln(y + 1)


class Poisson(Family):
    densities: ClassVar = {"log": _log_link}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    is_discrete = True

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        return frames.counts(values)
