"""One fit on nodes that all units share, and where such fits begin. The strategies on shared nodes build on it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mlquad.estimation.nodes.design import Design, Tier
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.refine.by_mixture import ByMixture
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.rough_fit import matched_proposal, rough_fit
from mlquad.estimation.refine.starts import best_of_starts
from mlquad.estimation.refine.workbench import DEFAULT, Workbench
from mlquad.support.checks import Array

# In standard errors: how closely the coarsest tier is fitted before the corrections are added.
_COARSE_TOLERANCE = 0.3
_DRIFT_NODES = 256


class Beginning(NamedTuple):
    theta: Array
    proposal: Proposal | None
    starts: int  # how many are still to be tried


def beginning(bench: Workbench) -> Beginning:
    """Shared nodes can only be centred once the maximum is roughly known."""
    if not bench.is_centred:
        return Beginning(bench.start, None, bench.options.starts)
    if bench.needs_mixtures:
        survey = ByMixture(bench, DEFAULT).rough_survey()
        return from_mixtures(bench, survey.local.theta, survey.refitted)
    local = rough_fit(bench, DEFAULT).local
    return Beginning(local.theta, matched_proposal(bench, local), 1)


def from_mixtures(bench: Workbench, theta: Array, mixtures: MixtureProposal) -> Beginning:
    """One component for each unit. A pass on it finds the drift, without which values and gradients would disagree."""
    proposal = replace(mixtures.as_one_component(), anchor=theta)
    level = bench.runner.sources[DEFAULT].rule.level_with(_DRIFT_NODES)
    bench.objective.design = Design(
        DEFAULT, [bench.everyone_at(level)], bench.stream.child("drift"), proposal
    )
    return Beginning(theta, proposal.drifting(bench.objective.local(theta).totals.shape), 1)


def fit_on_shared_nodes(bench: Workbench, tiers: list[Tier], begin: Beginning) -> Estimate:
    objective = bench.objective
    design = Design(bench.source, tiers, None, begin.proposal)
    bench.runner.require(design)
    # Signed tiers can make the objective unbounded, so they only correct a fit on the first.
    is_multilevel = len(tiers) > 1
    alone = tiers[0]._replace(units=bench.dealing_order, coefficients=bench.weights[bench.dealing_order])
    objective.design = replace(design, tiers=[alone]) if is_multilevel else design
    climb = partial(objective.optimise, tolerance=_COARSE_TOLERANCE if is_multilevel else bench.tight)
    optimum = climb(begin.theta) if begin.starts == 1 else best_of_starts(bench, begin.starts, climb)
    if is_multilevel:
        objective.design = design
        optimum = objective.optimise(optimum.local.theta, bench.tight, iterations=50)
    return bench.summarise(optimum)[0]
