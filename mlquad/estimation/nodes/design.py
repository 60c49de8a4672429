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

# Inner nodes under shared outer ones, unless a strategy refines them.
FIRST_INNER_NODES = 32


class Tier(NamedTuple):
    units: Array
    coefficients: Array
    level: int


@dataclass(frozen=True, eq=False)
class Design:
    """Tiers come coarsest first. With a `stream`, each unit has its own random nodes; otherwise all share them."""

    source: str  # the key of a `NodeSource`
    tiers: list[Tier]
    stream: Stream | None = None
    proposal: Proposal | MixtureProposal | None = None
    inner_nodes: int = FIRST_INNER_NODES


def tiers_by_level(levels: Array, weights: Array, dealing_order: Array) -> list[Tier]:
    """Each unit at its own level."""
    tiers = []
    for level in np.unique(levels[dealing_order]):
        units = dealing_order[levels[dealing_order] == level]
        tiers.append(Tier(units, weights[units], int(level)))
    return tiers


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
