"""y successes in n trials, each with probability p(eta): f = y log p + (n - y) log(1 - p)."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mlquad.compiler.lanes import where_positive
from mlquad.compiler.special import log_cdf_and_slope
from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import LARGEST_ETA, capped_exp, row_density, softplus
from mlquad.support.checks import Array


@row_density
def _logit(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    value, slope, bend = softplus(eta)
    return y * eta - trials * value, y - trials * slope, -trials * bend, 0.0, 0.0, 0.0


@row_density
def _probit(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    value = slope = bend = eta * 0.0
    for sign, count in ((1.0, y), (-1.0, trials - y)):
        if count > 0:
            log_cdf, mills = log_cdf_and_slope(sign * eta)
            value += count * log_cdf
            slope += count * sign * mills
            bend -= count * mills * (sign * eta + mills)
    return value, slope, bend, 0.0, 0.0, 0.0


@row_density
def _cloglog(eta: Any, y: float, trials: float, kappa: Any, shape: Any, settings: Array) -> Any:
    log_hazard = min(eta, LARGEST_ETA)
    hazard = np.exp(log_hazard)
    survival = np.exp(-hazard)
    # p / hazard, by its series where 1 - survival would cancel.
    series = 1 - hazard * (1 / 2 - hazard * (1 / 6 - hazard / 24))
    ratio = where_positive(hazard - 1e-3, (1 - survival) / hazard, series)
    odds = survival / ratio
    failures = (trials - y) * capped_exp(eta)
    value = y * (log_hazard + np.log(ratio)) - failures
    return value, y * odds - failures, y * odds * (1 - hazard - odds) - failures, 0.0, 0.0, 0.0


class Binomial(Family):
    densities: ClassVar = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    is_discrete = True
    effect_start = 1.0
    takes_trials = True

    def outcome(self, values: pd.Series, trials: Array | None) -> Array:
        if trials is not None:
            y = frames.counts(values)
            frames.refuse(values, y > trials, "no more than the trials")
            return y
        if values.dtype == "category" and len(values.cat.categories) == 2 and values.cat.ordered:
            return values.cat.codes.to_numpy(float)
        try:
            return frames.binary(values).astype(float)
        except ValueError as error:
            raise ValueError(
                f"{error}. For counts give trials=; for other labels write I(y == 'label') ~ ..."
            ) from None

    def constants(self, y: Array, trials: Array, kappa: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return -special.betaln(y + 1, trials - y + 1) - np.log1p(trials), 0, 0

    def working_outcome(self, y: Array, trials: Array) -> Array:
        # A logistic variable is about 1.7 times a standard normal one.
        return special.logit((y + 0.5) / (trials + 1)) / (1 if self.link == "logit" else 1.7)
