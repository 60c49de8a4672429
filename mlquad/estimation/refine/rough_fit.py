"""The first stage of most fits: many cheap iterations on few nodes, which are centred anew after each step."""

from dataclasses import replace
from functools import partial

from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.nodes.design import Design, Tier
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.source import GROUPS
from mlquad.estimation.optimise.barrier import Barrier, WithBarrier
from mlquad.estimation.optimise.trust_region import Local, Optimum, maximise
from mlquad.estimation.refine.starts import best_of_starts, sample_of_units
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array

# The fewest nodes that give each group a full set of lanes.
FIRST_NODES = GROUPS * WIDTH
# In standard errors. So few nodes leave the maximum about this far off anyway.
_TOLERANCE = 0.7
_ITERATIONS = 60


def rough_fit(bench: Workbench, source: str, start: Array | None = None) -> Optimum:
    """Without `start`, it tries the workbench's starts."""
    level = bench.runner.sources[source].rule.level_with(FIRST_NODES)
    everyone = bench.everyone_at(level)
    bench.runner.require(Design(source, [everyone], bench.stream))
    start = _start_from_a_sample(bench, source, level) if start is None else start
    if start is None:
        return best_of_starts(bench, bench.options.starts, partial(climb, bench, source, everyone))
    return climb(bench, source, everyone, start)


def _start_from_a_sample(bench: Workbench, source: str, level: int) -> Array | None:
    units = sample_of_units(bench)
    if units is None:
        return None
    sample = Tier(units, bench.weights[units], level)
    optimum = best_of_starts(bench, bench.options.starts, partial(climb, bench, source, sample))
    # A rare variable may be missing from the sample.
    is_usable = optimum.failure is None and not bench.objective.inference(optimum).flat.any()
    return optimum.local.theta if is_usable else None


def climb(bench: Workbench, source: str, tier: Tier, start: Array) -> Optimum:
    objective = bench.objective
    objective.design = Design(source, [tier], bench.stream.child("rough"))
    moved = None
    if bench.is_centred:
        prior = Proposal.prior(start, len(bench.weights), bench.integrand.dim)
        objective.design = replace(objective.design, proposal=prior)
        moved = partial(recentre, bench)
        moved(start)
    barrier = Barrier.for_start(bench.constraints.pivots, start, tier.coefficients)
    if bench.is_likelihood and barrier is not None:
        held_back = WithBarrier(objective, barrier, start)
        return maximise(held_back, start, _TOLERANCE, iterations=_ITERATIONS, moved=moved)
    return objective.optimise(start, _TOLERANCE, iterations=_ITERATIONS, moved=moved)


def recentre(bench: Workbench, theta: Array) -> None:
    """Moves every unit's nodes to its mode at theta, and learns their drift from a pass there."""
    objective = bench.objective
    before = objective.design
    assert isinstance(before.proposal, Proposal)
    objective.design = bench.runner.centred(theta, before.proposal, before)
    proposal = objective.design.proposal
    assert isinstance(proposal, Proposal)
    try:
        local = objective.local(theta)
    except NotFiniteError:
        objective.design = before
        raise
    # That pass has already used the drift that it learnt, so it need not be made again.
    objective.design = replace(before, proposal=proposal.drifting(local.totals.shape))
    objective.remember(local)


def matched_proposal(bench: Workbench, local: Local) -> Proposal | None:
    """The current proposal, fitted to the posteriors that this pass has measured."""
    proposal = bench.objective.design.proposal
    return proposal.matched(local.theta, local.totals.shape) if isinstance(proposal, Proposal) else None
