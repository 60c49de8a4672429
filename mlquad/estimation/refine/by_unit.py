"""The one estimation procedure behind every model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError, UnitIntegrand
from mlquad.estimation.nodes.passes import Design, NodeSource, Runner, Shared, Tier, by_index_set, by_level
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.optimise.objective import LikelihoodObjective
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.options import Estimate, Model, Options
from mlquad.estimation.refine.error_budget import ErrorBudget
from mlquad.estimation.refine.search import FIRST_NODES, Search
from mlquad.levels.tails import tail
from mlquad.rules.adapters import SingleLevel
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Replicable
from mlquad.rules.random.lattice import Lattice
from mlquad.rules.random.sobol import Sobol
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.workers import Workers

_MOST_NODES = 2**20
# A few units do not average out the noise in the likelihood and its Hessian, and more nodes for them cost little.
_LEAST_IN_ALL = 60_000


def estimate(model: Model, options: Options) -> Estimate:
    """`options` must have been checked."""
    with _procedure(model, options) as procedure:
        found = procedure.run()
        found.evaluations = procedure.runner.meter.spent
    return found


@contextmanager
def _procedure(model: Model, options: Options) -> Iterator["_Procedure"]:
    integrand, count = model.integrand, len(model.start)
    sources = (
        {} if integrand.measure is None else {"default": NodeSource(_default_rule(integrand, options.seed))}
    )
    if isinstance(options.inner, Hierarchy):
        sources["given"] = NodeSource(options.inner)
    shared = Shared(integrand, sources, model.bounds or (np.full(count, -np.inf), np.full(count, np.inf)))
    with (
        Meter(options.max_evaluations, options.progress) as meter,
        Workers(shared, options.executor) as workers,
    ):
        yield _Procedure(model, options, Runner(workers, meter))


def _default_rule(integrand: UnitIntegrand, seed: int) -> Hierarchy:
    assert integrand.measure is not None
    # A centred integrand vanishes smoothly at both ends, so in one dimension equal spacing converges very fast.
    return (Lattice if integrand.dim == 1 and integrand.can_centre else Sobol)(integrand.measure, seed)


def _audit(model: Model, options: Options, found: Estimate) -> Array:
    """The error of a fit with fixed nodes: its distance from an accurate fit, plus that fit's own error."""
    accurate = Options(tol=options.tol / 2, seed=options.seed, cov=options.cov, clusters=options.clusters)
    reference = estimate(replace(model, start=found.theta), accurate)
    if reference.failure is not None:
        return np.full_like(found.params, np.nan)
    return np.abs(found.params - reference.params) + np.asarray(reference.error)


def _has_settled_errors(found: Estimate, earlier: Estimate | None, tol: float) -> bool:
    """The Hessian has integration error too. A coarser, independent stage shows about how much."""
    if earlier is None:
        return True
    usable = ~(found.flat | earlier.flat) & (found.bse > 0) & (np.asarray(earlier.error) > 0)
    gaps = np.abs(found.bse - earlier.bse)[usable] / found.bse[usable]
    own_share = np.minimum(np.asarray(found.error)[usable] / np.asarray(earlier.error)[usable], 0.7)
    return bool((gaps * own_share < 0.02 + 0.2 * tol).all())


class _Procedure(Search):
    def run(self) -> Estimate:
        if self.model.integrand.dim == 0:
            found = self._on_fixed_terms(self._everyone_at(1), self.model.start, None, self.options.starts)
            found.error = np.zeros_like(found.params)
            return found
        rule = self.runner.sources[self.source].rule
        if self.options.J is not None or isinstance(rule, SingleLevel):
            return self._with_fixed_nodes(rule)
        return self._refine_by_unit(rule) if rule.offers(Replicable) else self._refine_by_level(rule)

    def _target(self, found: Estimate) -> Array:
        # No tolerance applies to a parameter that has no standard error.
        return np.where(found.flat | (found.bse == 0), np.inf, self.options.tol * found.bse)

    def _refine_by_unit(self, rule: Hierarchy) -> Estimate:
        """Random nodes: each unit gets its own, and as many as its share of the error calls for."""
        objective, weights, tol = self.objective, self.model.weights, self.options.tol
        last = min(rule.max_level or 64, self._level_with(self.source, _MOST_NODES))
        sizes = np.array([rule.size(level) for level in range(last + 1)], dtype=float)
        levels = np.full(len(weights), self._level_with(self.source, FIRST_NODES))
        is_picky = tol <= 0.1 and isinstance(objective, LikelihoodObjective)
        least = min(self._level_with(self.source, min(_LEAST_IN_ALL // len(weights), 512) * is_picky), last)
        optimum, earlier, doubts = self._rough_fit(self.source), None, 0
        # Nodes that have adapted to their own values understate their error, so they cannot be the last.
        # Nor can a fit that a barrier has held back.
        has_adapted, was_stuck = self.is_centred or bool(self.model.pivots) or least > levels[0], False
        for stage in range(1, 100):
            found, budget = self._assess(optimum)
            if not has_adapted and (budget.error <= self._target(found)).all():
                found, budget = self._assess(optimum := self._polished(optimum))
                if (found.error <= self._target(found)).all():
                    if doubts == 2 or found.failure or _has_settled_errors(found, earlier, tol):
                        break
                    doubts += 1
            is_stuck = optimum.failure is not None and optimum.distance > 1
            if is_stuck and was_stuck and stage > 3:
                break
            was_stuck = is_stuck

            # A stage after adaptation mainly improves the proposals and the estimate, which takes few nodes.
            aim = np.minimum(self._target(found) * (4 if has_adapted else 1), 1e150)
            most = np.minimum(last - levels, 2 if has_adapted and stage > 1 else 3)
            doublings = budget.doublings(aim, sizes[levels], self.model.integrand.work, most)
            # Noise in the Hessian can fake a maximum, or hide one, while the error estimate looks fine.
            if (budget.error <= aim).all() and (stage > 1 or not has_adapted):
                doublings = np.minimum(1, most)
            doublings = np.maximum(doublings, least - levels)
            terms = by_level(levels + doublings, weights, self.order)
            design = Design(self.source, terms, self.stream.child(stage), self._matched(optimum.local))
            obstacle = None
            if not self.runner.can_afford(design, 3):
                obstacle = (
                    f"max_evaluations={checks.count_text(self.runner.meter.limit)} allows no finer nodes"
                )
            elif (budget.variances[levels == last].sum(axis=0) > aim**2 / 2).any() or not most.any():
                obstacle = f"the noisiest units have {rule.size(last):,} nodes, the most allowed"
            if obstacle is not None:
                found, _ = self._assess(self._polished(optimum, iterations=2))
                if not (found.error <= self._target(found)).all():
                    found.failure = f"the integration error exceeds tol={tol:g}: {obstacle}"
                break
            objective.design, levels, earlier = design, levels + doublings, found
            # In early stages theta may still travel far, and the proposals must then keep up.
            moved = self._recentre if self.is_centred and stage <= 4 else None
            optimum = objective.optimise(found.theta, 1.0, iterations=20 if moved else 60, moved=moved)
            has_adapted = objective.design is not design
        else:
            found.failure = found.failure or f"the integration error does not fall to tol={tol:g}"
        smallest, largest = (rule.size(int(level)) for level in (levels.min(), levels.max()))
        found.method = self._method(
            rule, f"{smallest:,}{f' to {largest:,}' * (largest > smallest)} nodes each"
        )
        return found

    def _polished(self, optimum: Optimum, iterations: int = 200) -> Optimum:
        """Iterates until the Newton step that is left can be taken on trust."""
        tol, theta, step = self.options.tol, optimum.local.theta, np.abs(optimum.step)
        errors = standard_errors(self.objective.inference(optimum).covariance)
        # Near zero, the objective may be far from quadratic in a standard deviation.
        is_tame = (step <= np.maximum(0.05 * np.abs(theta), tol / 10 * errors)).all()
        # Standard errors change over a step by about its length over the root of the number of units.
        is_short = optimum.distance <= tol * min(2, 0.1 * np.sqrt(len(self.model.weights)))
        if isinstance(self.objective, LikelihoodObjective) and is_tame and is_short:
            return optimum
        return self.objective.optimise(theta, max(tol / 10, self.tight), iterations=iterations)

    def _method(self, rule: Hierarchy, nodes: str) -> str:
        return f"{'centred ' * self.is_centred}{repr(rule).split('(')[0]}, {nodes}"

    def _assess(self, optimum: Optimum) -> tuple[Estimate, ErrorBudget]:
        found, influence = self._summarise(optimum)
        budget = ErrorBudget.of(optimum.local.totals, self.model.weights, influence)
        # A last step that was taken is only as good as the Hessian; one that was not is all error.
        unfinished = np.abs(self.model.jacobian(found.theta) @ optimum.step) * (1 if optimum.failure else 0.1)
        found.error = budget.error + unfinished
        return found, budget

    def _centred_start(self) -> tuple[Array, Proposal | None, int]:
        """Where fits on shared nodes begin, and how many starts are left to them."""
        if not self.is_centred:
            return self.model.start, None, self.options.starts
        optimum = self._rough_fit("default")
        return optimum.local.theta, self._matched(optimum.local), 1

    def _on_fixed_terms(
        self, terms: list[Tier], start: Array, proposal: Proposal | None, starts: int
    ) -> Estimate:
        objective, design = self.objective, Design(self.source, terms, None, proposal)
        self._require(design)
        # Signed terms can make the objective unbounded, so they only correct a fit on the coarsest level.
        objective.design = (
            design if len(terms) == 1 else replace(design, terms=self._everyone_at(terms[0].level))
        )
        climb = partial(objective.optimise, tolerance=self.tight if len(terms) == 1 else 0.3)
        optimum = climb(start) if starts == 1 else self._best_of(starts, climb)
        if len(terms) > 1:
            objective.design = design
            optimum = objective.optimise(optimum.local.theta, self.tight, iterations=50)
        return self._summarise(optimum)[0]

    def _with_fixed_nodes(self, rule: Hierarchy) -> Estimate:
        options, terms = self.options, self._everyone_at(1)
        if options.J is not None:
            terms = by_index_set(
                options.J,
                options.sigma,
                options.index_set,
                rule,
                self.model.weights,
                self.order,
                options.seed,
            )
        self._require(Design(self.source, terms))
        rule.checked_level(terms[-1].level)
        found = self._on_fixed_terms(terms, *self._centred_start())
        if self.model.integrand.measure is not None:
            found.error = partial(
                _audit, self.model, replace(options, inner=None, executor=None), replace(found)
            )
        sizes = " + ".join(f"{len(term.units):,} x {rule.size(term.level):,}" for term in terms)
        found.method = self._method(rule, f"{sizes} nodes")
        return found

    def _refine_by_level(self, rule: Hierarchy) -> Estimate:
        """Shared nodes: refit level after level until the estimates settle."""
        theta, proposal, starts = self._centred_start()
        history: list[Array] = []
        found, setback, level = None, None, 0
        while level != rule.max_level and (level == 0 or rule.size(level + 1) <= _MOST_NODES):
            level += 1
            terms = self._everyone_at(level)
            if rule.size(level) < 3 and level != rule.max_level:
                continue  # So few nodes cannot tell a variance.
            if found is not None and not self.runner.can_afford(Design(self.source, terms), 5):
                break
            try:
                found = self._on_fixed_terms(terms, theta, proposal, starts)
            except NotFiniteError as failure:
                setback, history = failure, []
                if rule.size(level) > 20_000:
                    break
                continue
            found.method = self._method(rule, f"{rule.size(level):,} nodes each")
            if found.failure is not None or found.flat.any():
                history = []
                continue
            theta, starts, history = found.theta, 1, [*history, found.params]
            differences = list(np.diff(history, axis=0))
            error = (
                0 if rule.is_exact(level) else tail(differences, rule) if len(differences) >= 2 else np.inf
            )
            found.error = np.where(np.isfinite(error), error + self.tight * found.bse, np.nan)
            if (found.error <= self._target(found)).all():
                return found
        if found is None:
            raise setback or ValueError(f"{rule!r} has no usable level")
        reason = f"; on one level, {setback}" if setback else ""
        found.failure = (
            found.failure
            or f"the integration error exceeds tol={self.options.tol:g} at the last usable level of {rule!r}{reason}"
        )
        return found
