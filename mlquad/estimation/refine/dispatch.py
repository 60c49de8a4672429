"""Sets up the workers for a criterion, and picks the strategy that suits its posteriors and its rule."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.integrands.restricted import restricted
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.passes import Runner, WorkerData
from mlquad.estimation.optimise.objective import NoFiniteMaximumError
from mlquad.estimation.options import Options
from mlquad.estimation.refine.assessment import best_so_far
from mlquad.estimation.refine.by_gauss import ByGauss
from mlquad.estimation.refine.by_level import ByLevel
from mlquad.estimation.refine.by_mixture import ByMixture
from mlquad.estimation.refine.by_unit import ByUnit
from mlquad.estimation.refine.estimate import Errors, Estimate
from mlquad.estimation.refine.fixed_nodes import fit_on_fixed_nodes, fit_without_integral
from mlquad.estimation.refine.rough_fit import rough_fit
from mlquad.estimation.refine.shared_nodes import beginning, from_mixtures
from mlquad.estimation.refine.sources import node_sources
from mlquad.estimation.refine.verification import verify
from mlquad.estimation.refine.workbench import DEFAULT, GAUSS, Workbench
from mlquad.levels.tolerance import INTERRUPTED, out_of_budget
from mlquad.rules.protocols import CubePoints, Replicable
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import DEFAULT_MAX_EVALUATIONS, BudgetError, Meter
from mlquad.support.remote import Loan
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers


def estimate(
    criterion: Criterion, start: Array, options: Options, meter: Meter, *, may_stop_short: bool = False
) -> Estimate:
    """`start` is the whole of theta, and `options` must have been checked.

    With `may_stop_short`, the end of the budget or Ctrl-C gives the best estimate so far, if there is one.
    """
    with workbench(criterion, start, options, meter) as bench:
        try:
            found = _by_strategy(bench)
            if found.failure is None:
                bench.require_finite_maximum(found)
            if not options.is_start:
                verify(bench, found)
        except NoFiniteMaximumError as error:
            return best_so_far(bench, str(error)).without_errors(str(error), criterion.constraints.is_fixed)
        except (BudgetError, KeyboardInterrupt) as error:
            if not may_stop_short or bench.objective.latest is None:
                raise
            found = best_so_far(
                bench, INTERRUPTED if isinstance(error, KeyboardInterrupt) else out_of_budget(meter)
            )
        except (NotFiniteError, np.linalg.LinAlgError) as error:
            # At the start, or on nodes of the user's choice, the message tells them what to change.
            if (
                bench.objective.latest is None
                or (bench.integrand.dim and not bench.rule.offers(Replicable))
                or options.J
            ):
                raise
            found = best_so_far(bench, f"the objective cannot be computed near the last estimate: {error}")
    found = _more_accurate(found, bench.last_assessed, options.tol)
    if bench.has_fixed_nodes and found.failure != INTERRUPTED and criterion.integrand.measure is not None:
        found.audit = partial(
            _audit, criterion, _accurate(options), replace(found), meter.remaining, Loan(options.executor)
        )
    return found


def _more_accurate(found: Estimate, earlier: Estimate | None, tol: float) -> Estimate:
    """A fit that stops short may have been more accurate under an earlier strategy."""
    if found.failure is None or earlier is None or earlier.flat.any():
        return found
    target = earlier.target(tol)
    if np.max(found.error / target, initial=0) <= np.max(earlier.error / target, initial=0):
        return found
    return replace(earlier, failure=found.failure)


def _by_strategy(bench: Workbench) -> Estimate:
    if bench.integrand.dim == 0:
        return fit_without_integral(bench)
    if bench.has_fixed_nodes:
        return fit_on_fixed_nodes(bench)
    start = None
    if GAUSS in bench.runner.sources:
        outcome = ByGauss(bench).run()
        if isinstance(outcome, Estimate):
            return outcome
        start = outcome
    can_mix = bench.can_use_mixtures and bench.rule.offers(CubePoints)
    if can_mix and bench.needs_mixtures:
        return ByMixture(bench).run()
    if bench.needs_mixtures:
        return _with_second_opinion(bench)
    if not bench.rule.offers(Replicable):
        return ByLevel(bench, beginning(bench)).run()
    by_unit = ByUnit(bench, gives_way=can_mix)
    found = by_unit.run(start)
    return ByMixture(bench).run() if by_unit.has_given_way else found


def _with_second_opinion(bench: Workbench) -> Estimate:
    """The user's rule can only be centred on one component, which may lose part of a posterior on every level."""
    reference = ByMixture(bench, DEFAULT).run()
    verify(bench, reference)
    if reference.failure is not None or reference.flat.any():
        return reference
    if bench.rule.offers(Replicable):
        found = ByUnit(bench, gives_way=False).run(reference.free)
    else:
        assert isinstance(reference.proposal, MixtureProposal)
        found = ByLevel(bench, from_mixtures(bench, reference.free, reference.proposal)).run()
    gaps = Errors.between(found, reference)
    # Each is a 95% bound, and there are several. Twice their sum is not exceeded by chance.
    is_off = np.abs(found.params - reference.params) > 2 * (found.error + reference.error)
    allowed = 2 * (found.statistics["llf_error"] + reference.statistics["llf_error"]) + 1e-3
    is_off = is_off.any() or abs(found.statistics["llf"] - reference.statistics["llf"]) > allowed
    if is_off or found.failure is not None:
        found.error = gaps.params
        found.statistics["llf_error"] = gaps.llf
        if not found.meets(bench.options.tol):
            found.failure = (
                f"the centred nodes of {bench.rule!r} do not follow every posterior; use the default rule"
            )
    return found


@contextmanager
def workbench(criterion: Criterion, start: Array, options: Options, meter: Meter) -> Iterator[Workbench]:
    constraints = criterion.constraints
    integrand = restricted(criterion.integrand, constraints)
    stream = Stream(options.seed).child("fit")
    for rule in (options.inner, options.child_rule):
        if rule is not None and rule.stream is not None:
            stream = stream.child(*rule.stream.seed_sequence().generate_state(4))
    shared = WorkerData(integrand, node_sources(integrand, options), constraints.bounds, stream)
    with Workers(shared, options.executor) as workers:
        yield Workbench(criterion, constraints.reduce(start), options, Runner(workers, meter), stream)


def _accurate(options: Options) -> Options:
    return Options(tol=options.tol / 2, seed=options.seed, cov=options.cov, clusters=options.clusters)


def _audit(criterion: Criterion, accurate: Options, found: Estimate, budget: int, loan: Loan) -> Errors:
    """The error of a fit on fixed nodes: its distance from an accurate fit, plus that fit's own error."""
    limit = None if budget > DEFAULT_MAX_EVALUATIONS / 2 else max(budget, 1)
    try:
        with Meter(limit, None) as meter:
            reference = estimate(criterion, found.theta, replace(accurate, executor=loan.if_running()), meter)
    except (BudgetError, NotFiniteError) as error:
        cause = "max_evaluations leaves too little for it" if isinstance(error, BudgetError) else str(error)
    else:
        if reference.has_maximum and np.isfinite(reference.optimum.distance):
            return Errors.between(found, reference)
        cause = str(reference.failure)
    checks.warn(f"the integration error is unknown, because the accurate fit to compare with failed: {cause}")
    return Errors(found.error, np.nan)


def rough_theta(criterion: Criterion, start: Array, options: Options, meter: Meter) -> Array:
    """About the maximum, on few nodes, as the start of another model."""
    with workbench(criterion, start, options, meter) as bench:
        free = (
            rough_fit(bench, DEFAULT).local.theta if bench.integrand.dim else fit_without_integral(bench).free
        )
    return criterion.constraints.expand(free)
