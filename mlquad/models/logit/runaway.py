"""Which of a mixed logit's parameters are on their way to infinity. See `models.runaway`."""

from dataclasses import dataclass

import numpy as np

from mlquad.models.choice.tastes import LARGEST_LOG, LOGNORMALS, Tastes
from mlquad.models.runaway import growing_spreads
from mlquad.support.checks import Array

# Beyond this standard deviation of its log, nearly all of a coefficient's values are either nothing or decisive.
_LARGEST_LOG_SPREAD = 8.0
# A log with a standard error this large has run off towards minus infinity.
_VANISHED = 10.0


@dataclass(frozen=True)
class LogitRunaway:
    """`spreads` are the attributes' typical differences within a case."""

    tastes: Tastes
    spreads: Array
    cases: float
    is_fixed: Array  # by reported parameter

    def __call__(self, theta: Array, errors: Array | None) -> str | None:
        tastes = self.tastes
        part = tastes.parameters.part
        means = part(theta, "mean")
        deviations = np.linalg.norm(tastes.mixing.factor(theta), axis=1)
        totals = np.linalg.norm(tastes.mixing.loadings(theta), axis=1)
        for column, kind in tastes.kinds.items():
            if kind not in LOGNORMALS or part(self.is_fixed, "mean")[column]:
                continue
            # The effect on utility for people with a high coefficient, against a quarter of its standard error.
            log_effect = means[column] + 2 * totals[column] + np.log(self._unit(means, column))
            is_undetectable = log_effect < np.log(min(0.5 / np.sqrt(self.cases), 0.03))
            if is_undetectable or (errors is not None and part(errors, "mean")[column] > _VANISHED):
                return self._vanishing(column)

        effects = np.array([self._unit(means, column) for column in tastes.random])
        is_log = np.array([tastes.kinds.get(column) in LOGNORMALS for column in tastes.random], dtype=bool)
        is_free = ~part(self.is_fixed, "covariance")[: len(effects)]
        names = np.array(tastes.covariance.names[: len(effects)])
        if (is_spread := is_free & is_log & (deviations > _LARGEST_LOG_SPREAD)).any():
            return f"the likelihood has no finite maximum: it keeps rising with {', '.join(names[is_spread])}"
        effects = effects * (is_free & ~is_log)
        settled = None
        if errors is not None:
            settled = effects * tastes.covariance.deviation_errors(
                part(theta, "covariance"), part(errors, "covariance")
            )
        return growing_spreads(effects * deviations, settled, names.tolist())

    def _unit(self, means: Array, column: int) -> float:
        """What a change of 1 in this coefficient does to utility."""
        price = self.tastes.price
        if price is None or column == price:
            return self.spreads[column]
        is_log = self.tastes.kinds.get(price) in LOGNORMALS
        scale = np.exp(min(means[price], LARGEST_LOG)) if is_log else abs(means[price])
        return max(scale, 1e-300) * self.spreads[column]

    def _vanishing(self, column: int) -> str:
        tastes = self.tastes
        if column == tastes.price:
            return (
                "the likelihood has no finite maximum: scale shrinks to zero and the willingness to pay grows without "
                f"end. The data want the other sign for {tastes.names[column]}; give the price itself, not its negative"
            )
        return (
            f"the likelihood has no finite maximum: the {tastes.kinds[column]} coefficient {tastes.names[column]} "
            "shrinks to zero. The data may want the other sign"
        )
