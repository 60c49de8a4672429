"""Which units are integrated at which level: the objective is sum over tiers and their units of c_i f_i(level)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.options import Options
from mlquad.levels.index_sets import optimal_sigma, staircase
from mlquad.levels.telescoping import corners, outer_difference
from mlquad.rules.defaults import subset_rule
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class Tier(NamedTuple):
    units: Array
    coefficients: Array
    level: int
    inner_level: int = 0  # for the children's nodes; 0 is the source's first
    sign: int = 0  # its own in a combination of tensor products, all of which hold every unit


@dataclass(frozen=True, eq=False)
class Design:
    """With a `stream`, each unit has its own random nodes; otherwise all share them. The first tier can stand alone."""

    source: str  # the key of a `NodeSource`
    tiers: list[Tier]
    stream: Stream | None = None
    proposal: Proposal | MixtureProposal | None = None
    wants_curvature: bool = True  # False if it only serves to judge another design's scores
    wants_errors: bool = True  # False if only its Jacobian is used
    wants_moments: bool = (
        True  # False if only the drift of the posteriors' shape is used, which is less to send
    )
    pull: Array | None = None  # see `Batch`
    noise_pull: Array | None = None  # likewise
    hints: Array | None = None  # likewise


def tiers_by_combination(options: Options, outer: Hierarchy, inner: Hierarchy, everyone: Tier) -> list[Tier]:
    """The index set of two nested levels: its corners' tensor products, less those where two corners overlap.

    They are combined as log-likelihoods, so that no unit's likelihood can turn negative. The squarest comes first.
    """
    assert options.J is not None
    sigma = optimal_sigma(outer.rate, inner.rate, 1) if options.sigma is None else options.sigma
    tiers = []
    for corner in corners(staircase(options.J, sigma, options.index_set, outer, inner)):
        tiers.append(everyone._replace(level=corner.outer, inner_level=corner.inner, sign=1))
        if corner.coarser_outer:
            tiers.append(Tier(everyone.units, -everyone.coefficients, corner.coarser_outer, corner.inner, -1))
    return sorted(tiers, key=lambda tier: (-tier.sign, -min(tier.level, tier.inner_level)))


def tiers_by_index_set(options: Options, rule: Hierarchy, weights: Array, dealing_order: Array) -> list[Tier]:
    """Every unit on a coarse level, and random subsets, as the index set has them, on finer ones."""
    assert options.J is not None
    subsets = subset_rule(dealing_order, weights[dealing_order], options.seed)
    sigma = optimal_sigma(subsets.rate, rule.rate, 1) if options.sigma is None else options.sigma
    first, *finer = corners(staircase(options.J, sigma, options.index_set, subsets, rule))
    # Whatever J is, no unit's data go unused.
    everyone = first._replace(outer=subsets.level_with(len(weights)))
    tiers = []
    for corner in (everyone, *finer):
        units = subsets.at(corner.outer).nodes[:, 0].astype(int)
        shares = outer_difference(corner, lambda level: subsets.at(level).weights)
        tiers.append(Tier(units, shares * weights.sum(), corner.inner))
    return tiers


def describe_nodes(sizes: Array, inner_sizes: Array | None = None) -> str:
    def extent(counts: Array) -> str:
        smallest = int(np.min(counts))
        largest = int(np.max(counts))
        return f"{smallest:,}" if smallest == largest else f"{smallest:,} to {largest:,}"

    within = "" if inner_sizes is None else f" x {extent(inner_sizes)}"
    return f"{extent(sizes)}{within} nodes each"
