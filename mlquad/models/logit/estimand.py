"""The mixed logit as the engine sees it: its likelihood, its start, and its notes."""

from dataclasses import replace
from typing import Any

from mlquad.estimation.estimand import Estimand
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.refine.dispatch import estimate
from mlquad.estimation.refine.estimate import Estimate
from mlquad.models.boundary import boundary_notes
from mlquad.models.choice.differences import ChoiceDifferences
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import LOGNORMALS, Tastes
from mlquad.models.data import frames
from mlquad.models.logit.likelihood import LogitLikelihood, plain_logit
from mlquad.models.logit.results import MixedLogitFit
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

# A log with a standard error this large has run off towards minus infinity.
_VANISHED = 10


class LogitEstimand(Estimand[MixedLogitFit]):
    fit_class = MixedLogitFit

    def __init__(self, choices: ChoiceData, tastes: Tastes, specification: dict[str, Any]) -> None:
        self.choices = choices
        self.tastes = tastes
        self.specification = specification
        self._differences = differences = ChoiceDifferences(choices)
        self.parameters = tastes.parameters
        self.integrand = LogitLikelihood(choices, differences, tastes)
        self.weights = choices.weights
        self.nobs = len(differences.case_starts) - 1
        self.dealing_order = frames.content_order(
            differences.gaps, differences.case_starts[differences.unit_starts]
        )

    def check(self, constraints: Constraints) -> None:
        self._differences.gram.require_full_rank(constraints.directions_in("mean"))

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        plain = plain_logit(self.choices, self._differences, self.tastes, constraints, meter)
        preferences = self.tastes.in_preference_space()
        start = preferences.parameters.pack(**preferences.start(plain, self._differences.spreads))
        if self.tastes.price is None:
            return start
        criterion = replace(
            self.criterion(self.tastes.implied_constraints(constraints, preferences)),
            integrand=LogitLikelihood(self.choices, self._differences, preferences),
        )
        rough = estimate(criterion, start, Options(tol=1.0, seed=options.seed), meter)
        return self.tastes.from_preference_space(rough.theta)

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        tastes = self.tastes
        notes = tastes.describe(found.params) + boundary_notes(self.parameters, tastes.covariance, found)
        errors = self.parameters.part(found.bse, "mean")
        for column, kind in tastes.kinds.items():
            if kind in LOGNORMALS and not errors[column] < _VANISHED:
                notes.append(
                    f"The {kind} coefficient {tastes.mean_names[column]} shrinks to zero; "
                    "the data may want the other sign."
                )
        return notes
