"""The probit as the engine sees it, by likelihood or by moments."""

from dataclasses import replace
from typing import Any

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import Estimand, Launch
from mlquad.estimation.optimise.weighting import Weighting
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.refine.dispatch import estimate
from mlquad.estimation.refine.estimate import Estimate
from mlquad.levels.tolerance import INTERRUPTED
from mlquad.models.boundary import boundary_notes
from mlquad.models.choice.differences import ChoiceDifferences
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.tastes import Tastes
from mlquad.models.data import frames
from mlquad.models.logit.likelihood import plain_logit
from mlquad.models.probit.error_covariance import ErrorCovariance
from mlquad.models.probit.likelihood import ProbitLikelihood
from mlquad.models.probit.mixed_likelihood import MixedProbitLikelihood
from mlquad.models.probit.moments import ProbitMoments
from mlquad.models.probit.orthants import Orthants
from mlquad.models.probit.results import ProbitFit
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

# A logistic difference of errors is about this many times a standard normal one.
_LOGIT_SCALE = 1.7


class ProbitEstimand(Estimand[ProbitFit]):
    """`unit_of_row` says to which unit each row of the layout's frame belongs."""

    fit_class = ProbitFit

    def __init__(
        self, choices: ChoiceData, tastes: Tastes, errors: ErrorCovariance, specification: dict[str, Any]
    ) -> None:
        self.choices = choices
        self.tastes = tastes
        self.errors = errors
        self.specification = specification | {"method": "ml"}
        self.parameters = tastes.parameters
        self._differences = differences = ChoiceDifferences(choices)
        self.nobs = float(choices.weights @ np.diff(differences.unit_starts))
        layout = choices.layout
        orthants = Orthants(layout, choices.x, choices.offset, np.flatnonzero(choices.chosen), errors)
        if tastes.kinds:
            self.integrand = MixedProbitLikelihood(orthants, tastes, choices)
            self.unit_of_row = layout.units
            self.weights = choices.weights
            gap_starts = differences.case_starts[layout.unit_starts]
        else:
            # Without random coefficients, a person's cases are independent.
            self.integrand = ProbitLikelihood(orthants, self.parameters, choices.case_labels())
            self.unit_of_row = layout.cases[np.argsort(layout.sorter)]
            self.weights = choices.weights.repeat(np.diff(layout.unit_starts))
            gap_starts = differences.case_starts
            # Robust errors must still allow for what a person's choices share.
            self.subjects = np.arange(len(choices.weights)).repeat(np.diff(layout.unit_starts))
        self.dealing_order = frames.content_order(differences.gaps, gap_starts)

    def check(self, constraints: Constraints) -> None:
        self._differences.require_identified(self.tastes, constraints, self.choices.weights)
        if not self.tastes.kinds:
            self._require_enough_situations(constraints)

    def recombined(self, constraints: Constraints) -> "ProbitEstimand | None":
        transform = self._differences.recombination(self.tastes, constraints)
        if transform is None:
            return None
        tastes = self.tastes.recombined(transform)
        return ProbitEstimand(self.choices.recombined(transform), tastes, self.errors, self.specification)

    def _require_enough_situations(self, constraints: Constraints) -> None:
        """Cases with the same alternatives and attributes tell only one set of choice probabilities."""
        layout = self.choices.layout
        rows = np.c_[layout.alternatives, self.choices.x, self.choices.offset]
        signatures = np.add.reduceat(frames.row_signatures(rows), layout.case_starts[:-1]).round(9)
        distinct = np.unique(signatures, return_index=True)[1]
        known = int((np.diff(layout.case_starts)[distinct] - 1).sum())
        if known < constraints.count:
            raise ValueError(
                f"the cases differ so little that they tell only {known} choice probabilities, which cannot identify "
                f"{constraints.count} parameters. Add attributes that vary, or fix {', '.join(self.errors.names)}."
            )

    def criterion(self, constraints: Constraints) -> Criterion:
        is_spread = np.zeros(len(self.parameters), dtype=bool)
        is_spread[self.parameters.positions["covariance"]] = is_spread[self.parameters.pivots] = True
        is_regular = ~constraints.basis[is_spread].any(axis=0)
        return replace(super().criterion(constraints), regular_at_zero=is_regular)

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        plain = plain_logit(
            self.choices, self._differences, self.tastes, constraints, meter, options.executor, _LOGIT_SCALE
        )
        as_logit = self.tastes.start(plain, self._differences.spreads)
        tastes = {key: entries / _LOGIT_SCALE for key, entries in as_logit.items()}
        return self.parameters.pack(**tastes, errors=self.errors.independent())

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        reference = frames.label_text(self.choices.alternatives[self.choices.reference])
        notes = [
            f"Normalisation: errors are differenced against {reference}, and the difference for "
            f"{self.errors.labels[0]} has variance 1. chol.a:b is the entry in column a and row b of their "
            "covariance's Cholesky factor.",
            *self.choices.notes,
            *boundary_notes(self.parameters, self.tastes.covariance, found),
        ]
        is_weak = self._is_weak(found) & ~self.parameters.part(constraints.is_fixed, "errors")
        if is_weak.any():
            notes.append(
                f"The errors' covariance is weakly identified ({', '.join(np.array(self.errors.names)[is_weak])}). "
                "It needs attributes that differ between alternatives, and many cases."
            )
            checks.warn(notes[-1])
        return notes

    def _is_weak(self, found: Estimate) -> Array:
        values = self.parameters.part(found.params, "errors")
        bse = self.parameters.part(found.bse, "errors")
        # Without attributes that vary by alternative, only the functional form identifies it (Keane 1992).
        if not self.choices.has_attributes:
            return np.ones(len(values), dtype=bool)
        is_weak = ~(bse < 0.5 * np.abs(values).max(initial=1)) | self.parameters.part(found.flat, "errors")
        pivots = self.errors.pivots
        is_weak[pivots] |= values[pivots] < 1.5 * bse[pivots]
        return is_weak


class ProbitByMoments(ProbitEstimand):
    """The instruments come from a first fit by likelihood."""

    def __init__(self, by_likelihood: ProbitEstimand) -> None:
        vars(self).update(vars(by_likelihood))
        self.specification = by_likelihood.specification | {"method": "gmam"}

    def recombined(self, constraints: Constraints) -> ProbitEstimand | None:
        twin = super().recombined(constraints)
        return None if twin is None else ProbitByMoments(twin)

    def launch(self, constraints: Constraints, start: Array, options: Options, meter: Meter) -> Launch:
        likelihood = self.criterion(constraints)
        settings = Options(seed=options.seed, starts=options.starts, executor=options.executor)
        # Rough instruments are good enough, so this fit may stop short.
        with meter.share_of_budget(0.5):
            first = estimate(likelihood, start, settings, meter, may_stop_short=True)
        if first.failure == INTERRUPTED:
            raise KeyboardInterrupt
        rows = np.arange(len(self.choices.x))
        orthants = Orthants(self.choices.layout, self.choices.x, self.choices.offset, rows, self.errors)
        every_row = ProbitLikelihood(orthants, self.parameters, range(len(rows)))
        moments = ProbitMoments(
            every_row, self.choices, self.integrand.labels, first.theta, constraints, meter, options.executor
        )
        return Launch(
            replace(likelihood, integrand=moments, weighting=Weighting("one-step", is_unit_free=True)),
            first.theta,
            starts=1,
        )
