"""The first stage of most fits: many cheap iterations on few nodes, which are centred anew after each step."""

from dataclasses import replace
from functools import partial

import numpy as np

from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.nodes.design import Design, Tier
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.source import GROUPS
from mlquad.estimation.optimise.barrier import WithBarrier
from mlquad.estimation.optimise.trust_region import Local, Optimum, maximise
from mlquad.estimation.refine.starts import best_of_starts
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array

# The fewest nodes that give each group a full set of lanes.
FIRST_NODES = GROUPS * WIDTH
# With many more units than this, the first iterations use a sample of them.
_SAMPLE_UNITS = 3000
# In log-likelihood units. It moves a well-determined pivot by a fraction of its standard error.
_BARRIER = 1.5
# In standard errors. So few nodes leave the maximum about this far off anyway.
_TOLERANCE = 0.7
_ITERATIONS = 60


def rough_fit(bench: Workbench, source: str) -> Optimum:
    level = bench.runner.sources[source].rule.level_with(FIRST_NODES)
    everyone = bench.everyone_at(level)
    bench.require(Design(source, [everyone]))
    start = _start_from_a_sample(bench, source, level)
    if start is None:
        return best_of_starts(bench, bench.options.starts, partial(climb, bench, source, everyone))
    return climb(bench, source, everyone, start)


def _start_from_a_sample(bench: Workbench, source: str, level: int) -> Array | None:
    if len(bench.weights) <= 2 * _SAMPLE_UNITS or not bench.is_likelihood:
        return None
    units = bench.stream.child("sample").generator().choice(bench.dealing_order, _SAMPLE_UNITS, replace=False)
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
    pivots = bench.constraints.pivots
    if bench.is_likelihood and pivots and start[pivots].all():
        strength = _BARRIER * min(float(tier.coefficients.mean()), 1)
        held_back = WithBarrier(objective, pivots, start, strength)
        return maximise(held_back, start, _TOLERANCE, iterations=_ITERATIONS, moved=moved)
    return objective.optimise(start, _TOLERANCE, iterations=_ITERATIONS, moved=moved)


def recentre(bench: Workbench, theta: Array) -> None:
    """Moves every unit's nodes to its mode at theta, and learns their drift from a pass there."""
    objective = bench.objective
    before = objective.design
    assert before.proposal is not None
    units = np.concatenate([tier.units for tier in before.tiers])
    proposal = bench.runner.centred(theta, before.proposal, units)
    objective.design = replace(before, proposal=proposal)
    try:
        local = objective.local(theta)
    except NotFiniteError:
        objective.design = before
        raise
    # That pass has already used the drift that it learnt, so it need not be made again.
    objective.design = replace(before, proposal=replace(proposal, drift=local.totals["drift"]))
    objective.remember(local)


def matched_proposal(bench: Workbench, local: Local) -> Proposal | None:
    """The current proposal, fitted to the posteriors that this pass has measured."""
    proposal = bench.objective.design.proposal
    return None if proposal is None else proposal.matched(local.theta, local.totals.shape)
