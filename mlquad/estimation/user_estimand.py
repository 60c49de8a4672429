"""The user's own likelihood or moments, as the engine sees them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import Estimand
from mlquad.estimation.integrands import jumps
from mlquad.estimation.integrands.nested import NestedLikelihood, Nesting
from mlquad.estimation.integrands.traced_likelihood import TracedLikelihood
from mlquad.estimation.integrands.user_likelihood import UserLikelihood
from mlquad.estimation.integrands.user_moments import UserMoments
from mlquad.estimation.optimise.weighting import Weighting
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.over_kinks import OVER_KINKS
from mlquad.estimation.results.fit import Fit
from mlquad.estimation.user_fit import UserFit, UserState
from mlquad.measures import Measure
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

# The line on which a jump is looked for, relative to a parameter's size or a node's standard deviation.
_LINE = 0.05


class UserEstimand(Estimand[Any]):
    def __init__(
        self,
        title: str,
        integrand: UserLikelihood | UserMoments,
        parameters: ParameterMap,
        start: Array,
        weighting: Weighting | None = None,
        measures: tuple[Measure, Measure] | None = None,
    ) -> None:
        self.specification = {"model": title}
        self.integrand = self._own = integrand
        self.parameters = parameters
        self.fit_class = UserFit if isinstance(integrand, UserLikelihood) else Fit
        data = integrand.data
        self.weights = data.weights
        self.nobs = float(data.unit_weights @ data.counts)
        if data.is_panel:
            self.specification["units"] = f"{len(data.weights):,} units"
        if measures is not None:
            assert data.child_starts is not None and isinstance(integrand, UserLikelihood)
            parents = data.labels.get_level_values(0)[data.child_starts[:-1]]
            self.integrand = NestedLikelihood(
                integrand, Nesting(data.child_starts, parents, "unit", *measures)
            )
            self.specification["units"] = f"{len(data.labels):,} inner units in {len(parents):,} outer ones"
        self._start = start
        self._weighting = weighting
        self._has_begun = False

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        return self._start

    def objection(self, theta: Array, constraints: Constraints, meter: Meter) -> str | None:
        integrand = self._own
        has_begun = self._has_begun
        self._has_begun = True
        if not has_begun:
            with np.errstate(all="ignore"):
                integrand.prepare(theta)
        objection = None
        if integrand.may_jump and meter.remaining >= 4 * jumps.MOST_EVALUATIONS:
            objection = self._objection_to_jumps(theta, constraints, meter, has_begun)
        if not has_begun and objection is None:
            self.reconsiders(theta, meter)
        return objection

    def reconsiders(self, theta: Array, meter: Meter) -> bool:
        return isinstance(self._own, TracedLikelihood) and self._own.learn_shape(theta, meter)

    def _objection_to_jumps(
        self, theta: Array, constraints: Constraints, meter: Meter, has_begun: bool
    ) -> str | None:
        integrand = self._own
        rng = np.random.default_rng(0)
        free = constraints.reduce(theta)
        reach = _LINE * (np.abs(free) + 0.1) * rng.uniform(0.5, 1, len(free))
        end = np.clip(
            np.where(free + reach < constraints.bounds[1], free + reach, free - reach), *constraints.bounds
        )
        if self._jumps(theta, constraints.expand(end), np.zeros(integrand.dim), meter):
            return (
                f"{integrand.function.name} jumps as theta changes, and derivatives at the nodes miss what that "
                "adds to the integral. Integrate that part in closed form, or smooth it, as in expit(w / 0.01)"
            )
        if isinstance(integrand, UserLikelihood) and integrand.can_centre and not integrand.jumps_in_u:
            integrand.jumps_in_u = self._jumps(
                theta, theta, _LINE * rng.uniform(0.5, 1, integrand.dim), meter
            )
            if integrand.jumps_in_u and has_begun:
                return "log_phi jumps as u changes, which it did not at the start. Start from this estimate"
        return None

    def _jumps(self, theta: Array, end: Array, shift: Array, meter: Meter) -> bool:
        """On the way to the theta `end`, while standardised nodes move by `shift`."""
        integrand = self._own
        rng = np.random.default_rng(0)
        units = rng.choice(np.flatnonzero(integrand.data.unit_weights), jumps.ROWS)
        nodes = integrand.trial_nodes(rng, jumps.ROWS * jumps.NODES).reshape(
            jumps.ROWS, jumps.NODES, integrand.dim
        )
        moves = shift * nodes.std(axis=(0, 1))

        def line(place: float, rows: slice, which: slice) -> Array:
            u = nodes[rows, which] + place * moves
            meter.add(u.shape[0] * u.shape[1])
            return integrand.at_nodes(u, units[rows], theta + place * (end - theta))

        # The fit itself reports a function that fails, and may never come to where it did.
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            return jumps.has_jump(line, is_log=isinstance(integrand, UserLikelihood))
        return False

    def criterion(self, constraints: Constraints) -> Criterion:
        return replace(super().criterion(constraints), weighting=self._weighting)

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        if found.method != OVER_KINKS:
            return [self._own.path]
        rough = 'Across kinks, standard errors from a Hessian are rough. If the model is right, cov="opg" is steadier.'
        return [rough, self._own.path]

    def fitted_state(self, found: Estimate, options: Options) -> Any:
        if not isinstance(self._own, UserLikelihood):
            return None
        nesting = self.integrand.nesting if isinstance(self.integrand, NestedLikelihood) else None
        return UserState(self._own, found.theta, found.proposal, options.inner, nesting)
