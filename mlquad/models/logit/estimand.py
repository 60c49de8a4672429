"""The mixed logit as the engine sees it: its likelihood, its start, and its notes."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import Estimand
from mlquad.estimation.integrands.likelihood import PosteriorKind
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.refine.dispatch import rough_theta
from mlquad.estimation.refine.estimate import Estimate
from mlquad.measures import Normal
from mlquad.models.boundary import boundary_notes
from mlquad.models.choice.differences import ChoiceDifferences
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import Tastes
from mlquad.models.data import frames
from mlquad.models.logit.likelihood import people_likelihood, plain_logit
from mlquad.models.logit.results import MixedLogitFit
from mlquad.models.logit.runaway import LogitRunaway
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import BudgetError, Meter


class LogitEstimand(Estimand[MixedLogitFit]):
    fit_class = MixedLogitFit

    def __init__(self, choices: ChoiceData, tastes: Tastes, specification: dict[str, Any]) -> None:
        self.choices = choices
        self.tastes = tastes
        self.specification = specification
        self._differences = differences = ChoiceDifferences(choices)
        self._spreads = differences.spreads
        self.parameters = tastes.parameters
        self.integrand = people_likelihood(choices, differences, tastes)
        self.measure = Normal(len(tastes.random)) if tastes.random else None  # of one choice's coordinates
        self.weights = choices.weights
        self.nobs = float(choices.weights @ np.diff(differences.unit_starts))
        self.dealing_order = frames.content_order(
            differences.gaps, differences.case_starts[differences.unit_starts]
        )

    def check(self, constraints: Constraints) -> None:
        self._differences.require_identified(self.tastes, constraints, self.choices.weights)

    def recombined(self, constraints: Constraints) -> Self | None:
        transform = self._differences.recombination(self.tastes, constraints)
        if transform is None:
            return None
        return type(self)(
            self.choices.recombined(transform), self.tastes.recombined(transform), self.specification
        )

    def criterion(self, constraints: Constraints) -> Criterion:
        runaway = LogitRunaway(self.tastes, self._spreads, self.nobs, constraints.is_fixed)
        return replace(super().criterion(constraints), runaway=runaway)

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        plain = plain_logit(
            self.choices, self._differences, self.tastes, constraints, meter, options.executor
        )
        if self.tastes.price is None:
            return self.parameters.pack(**self.tastes.start(plain, self._spreads))
        return self._start_from_preference_space(plain, constraints, options, meter)

    def _start_from_preference_space(
        self, plain: Array, constraints: Constraints, options: Options, meter: Meter
    ) -> Array:
        """With a fixed price coefficient, that model is the same as one with a fixed scale, and easier to fit."""
        preferences = self.tastes.in_preference_space()
        spreads = self._spreads
        theta = preferences.parameters.pack(**preferences.start(plain, spreads))
        if preferences.within and not preferences.kinds:
            return self.tastes.from_preference_space(preferences, theta, spreads)
        likelihood = people_likelihood(self.choices, self._differences, preferences)
        # Where even that takes mixtures, the fit itself will travel as cheaply.
        if likelihood.posterior_kind is not PosteriorKind.ANY:
            implied = self.tastes.implied_constraints(constraints, preferences)
            criterion = replace(super().criterion(implied), integrand=likelihood)
            with meter.share_of_budget(0.25), suppress(BudgetError):
                theta = rough_theta(
                    criterion, theta, Options(seed=options.seed, executor=options.executor), meter
                )
        return self.tastes.from_preference_space(preferences, theta, spreads)

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        tastes = self.tastes
        notes = self.choices.notes + tastes.describe(found.params)
        notes += boundary_notes(self.parameters, tastes.covariance, found)
        if tastes.price is not None and tastes.moments(found.params, tastes.price)[0] < 0:
            notes.append(
                f"scale is negative: people seem to prefer a higher {tastes.names[tastes.price]}, and each "
                "willingness to pay has the wrong sign. Give the price itself, not its negative."
            )
            checks.warn(notes[-1])
        return notes
