"""The objective of one fit, its rough maximum, and the estimate at any maximum."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.nodes.passes import GROUPS, Design, Runner, Tier
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.optimise.moment_objective import WEIGHTINGS, MomentObjective
from mlquad.estimation.optimise.objective import LikelihoodObjective, Objective
from mlquad.estimation.optimise.trust_region import Local, Optimum, WithBarrier, maximise
from mlquad.estimation.options import Estimate, Model, Options
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import Stream

FIRST_NODES = GROUPS * WIDTH
# With many more units than this, the first iterations use a sample of them.
_ROUGH_UNITS = 3000
# In log-likelihood units. It moves a well-determined pivot by a fraction of its standard error.
_BARRIER = 1.5


class Search:
    def __init__(self, model: Model, options: Options, runner: Runner) -> None:
        self.model, self.options, self.runner = model, options, runner
        self.order = np.arange(len(model.weights)) if model.order is None else model.order
        self.source = "given" if "given" in runner.sources else "default"
        self.is_centred = options.centre and model.integrand.can_centre and model.integrand.dim > 0
        self.stream = Stream(options.seed).child("fit")
        if self.source == "given" and (own := runner.sources["given"].rule.stream) is not None:
            self.stream = self.stream.child(*own.seed_sequence().generate_state(4))
        self.tight = min(math.sqrt(model.integrand.precision), 1e-4)
        common = runner, model.start, model.weights, options.clusters
        self.objective: Objective
        if isinstance(model.integrand, Likelihood):
            self.objective = LikelihoodObjective(*common, options.cov)
        else:
            weighting = checks.one_of("weighting", model.weighting, WEIGHTINGS)
            self.objective = MomentObjective(*common, weighting, model.weight_matrix, model.linear)

    def _everyone_at(self, level: int) -> list[Tier]:
        return [Tier(self.order, self.model.weights[self.order], level)]

    def _level_with(self, source: str, nodes: int) -> int:
        return next(level for level in range(1, 64) if self.runner.size(source, level) >= nodes)

    def _starts(self, count: int) -> Iterator[Array]:
        start, rng = self.model.start, self.stream.child("starts").generator()
        yield start
        for _ in range(count - 1):
            size = np.where(start == 0, 0.1, np.abs(start))
            yield np.clip(start + size * rng.uniform(-1, 1, len(start)), *self.runner.bounds)

    def _best_of(self, count: int, attempt: Callable[[Array], Optimum]) -> Optimum:
        """Tries several starts, and leaves the objective on the design of the best."""
        best, design = None, None
        for start in self._starts(count):
            try:
                optimum = attempt(start)
            except NotFiniteError:
                if best is None:
                    raise
                continue
            # A later start must win by more than the noise between two rough fits.
            if best is None or optimum.local.value > best.local.value + 0.1:
                best, design = optimum, self.objective.design
        assert best is not None and design is not None
        self.objective.design = design
        return best

    def _rough_fit(self, source: str) -> Optimum:
        """Most iterations happen here, on few nodes that are centred anew after each step."""
        weights, level = self.model.weights, self._level_with(source, FIRST_NODES)
        everyone, start, starts = self._everyone_at(level), None, self.options.starts
        self._require(Design(source, everyone))
        if len(weights) > 2 * _ROUGH_UNITS and isinstance(self.objective, LikelihoodObjective):
            units = self.stream.child("sample").generator().choice(self.order, _ROUGH_UNITS, replace=False)
            sample = self._best_of(starts, partial(self._climb, source, Tier(units, weights[units], level)))
            # A rare variable may be missing from the sample.
            if sample.failure is None and not self.objective.inference(sample).flat.any():
                start = sample.local.theta
        climb = partial(self._climb, source, everyone[0])
        return self._best_of(starts, climb) if start is None else climb(start)

    def _climb(self, source: str, term: Tier, start: Array) -> Optimum:
        objective, runner = self.objective, self.runner
        objective.design = Design(source, [term], self.stream.child("rough"))
        if self.is_centred:
            prior = Proposal.prior(start, len(self.model.weights), self.model.integrand.dim)
            objective.design = replace(objective.design, proposal=runner.centred(start, prior, term.units))
            objective.design = self._with_drift(objective.local(start))
        climb: Callable[..., Optimum] = objective.optimise
        if self.model.pivots and start[self.model.pivots].all():
            strength = _BARRIER * min(float(term.coefficients.mean()), 1)
            climb = partial(maximise, WithBarrier(objective, self.model.pivots, start, strength))

        return climb(start, 0.7, iterations=60, moved=self._recentre if self.is_centred else None)

    def _recentre(self, theta: Array) -> None:
        objective, before = self.objective, self.objective.design
        assert before.proposal is not None
        units = np.concatenate([term.units for term in before.terms])
        objective.design = replace(before, proposal=self.runner.centred(theta, before.proposal, units))
        try:
            objective.design = self._with_drift(objective.local(theta))
        except NotFiniteError:
            objective.design = before
            raise

    def _with_drift(self, local: Local) -> Design:
        """The current design with the drift that its first pass has learnt, and has already used."""
        design = self.objective.design
        assert design.proposal is not None
        design = replace(design, proposal=replace(design.proposal, drift=local.totals["drift"]))
        self.objective.remember(design, local)
        return design

    def _matched(self, local: Local) -> Proposal | None:
        proposal = self.objective.design.proposal
        return proposal.matched(local.theta, local.totals.shape) if proposal else None

    def _require(self, design: Design) -> None:
        self.runner.meter.require(self.runner.cost(design), "one pass over these nodes", "Use fewer nodes")

    def _summarise(self, optimum: Optimum) -> tuple[Estimate, Array]:
        """The estimate, and the influence of the summed scores on the reported parameters."""
        local, inference = optimum.local, self.objective.inference(optimum)
        theta = (
            np.clip(local.theta + optimum.step, *self.runner.bounds)
            if optimum.failure is None
            else local.theta
        )
        jacobian, statistics = self.model.jacobian(theta), self.objective.statistics(local)
        unit_values, weights = local.totals.unit_values, self.model.weights
        if "llf" in statistics:
            # The last Newton step is taken without another pass, so the likelihoods follow it by their scores.
            gains = weights * (local.totals["scores"] @ (theta - local.theta))
            statistics["llf"] += float(local.gradient @ (theta - local.theta)) / 2
            unit_values = (
                unit_values
                + gains
                + (statistics["llf"] - local.value - gains.sum()) * weights / weights.sum()
            )
        failure = None if optimum.distance < self.options.tol / 3 else optimum.failure
        found = Estimate(
            theta,
            inference.covariance,
            self.model.report(theta),
            jacobian @ inference.covariance @ jacobian.T,
            (np.abs(jacobian) @ inference.flat) > 0,
            (np.abs(jacobian) @ ~optimum.free) > 0,
            statistics,
            unit_values,
            failure,
            proposal=self.objective.design.proposal,
        )
        return found, jacobian @ inference.influence
