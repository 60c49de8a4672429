"""y successes in n trials, each with probability p(eta)."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.models.data import frames
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.row_density import capped_exp, row_density
from mlquad.support.checks import Array


def _with_choices(log_success: Any, log_failure: Any, y: Any, trials: Any) -> Any:
    return (
        y * log_success
        + (trials - y) * log_failure
        - special.betaln(y + 1, trials - y + 1)
        - np.log1p(trials)
    )


@row_density
def _logit(eta: Any, y: Any, trials: Any) -> Any:
    return _with_choices(eta, 0, y, trials) - trials * np.logaddexp(0, eta)


@row_density
def _probit(eta: Any, y: Any, trials: Any) -> Any:
    return _with_choices(special.log_ndtr(eta), special.log_ndtr(-eta), y, trials)


@row_density
def _cloglog(eta: Any, y: Any, trials: Any) -> Any:
    hazard = capped_exp(eta)
    # Far down, the hazard would underflow before its log is taken.
    log_success = np.where(eta < -20, eta - hazard / 2, np.log(-np.expm1(-hazard)))
    return _with_choices(log_success, -hazard, y, trials)


class Binomial(Family):
    densities: ClassVar = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}
    posterior_kind = PosteriorKind.SMOOTH_LOG_CONCAVE
    is_discrete = True
    effect_start = 1.0
    takes_trials = True
    is_bounded = True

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

    def working_outcome(self, y: Array, trials: Array) -> Array:
        # A logistic variable is about 1.7 times a standard normal one.
        return special.logit((y + 0.5) / (trials + 1)) / (1 if self.link == "logit" else 1.7)
