"""Means after a fit with two levels: under each unit's posterior of u, or under each child's of (u, v)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from mlquad.estimation.integrands.child_nodes import ChildNodes
from mlquad.estimation.integrands.inner_level import InnerNodes, RandomNodes
from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.nested import NestedLikelihood, siblings_logs
from mlquad.estimation.integrands.two_levels import inner_noise
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.source import GROUPS
from mlquad.levels.centring.mixture import in_lane_order
from mlquad.levels.log_sums import log_sum_and_shares
from mlquad.measures import Uniform
from mlquad.rules.defaults import random_rule
from mlquad.rules.protocols import CubePoints
from mlquad.support.checks import Array
from mlquad.support.streams import Stream

# The variance that the inner nodes may give an outer node's log weight.
_MOST_NOISE = 0.05


class OuterPosterior(NamedTuple):
    nodes: Nodes  # with weights that sum to 1 for each unit
    placed: ChildNodes
    by_child: Array  # each child's log integral at each outer node

    def child_tiles(self, is_wanted: Array) -> Iterator[tuple[Array, slice, Nodes]]:
        """The places of some wanted children, some outer nodes, and the joint nodes with their posterior weights.

        The weights still lack the child's own likelihood.
        """
        placed = self.placed
        for run in placed.runs():
            if not (own := is_wanted[run]).any():
                continue
            for chunk in placed.chunks():
                siblings = siblings_logs(
                    self.nodes.log_weights[placed.owners[run], chunk], self.by_child[run, chunk]
                )
                tile = placed.weighted(placed.tile(run, chunk), siblings, None)
                places = np.arange(run.start, run.stop)[own]
                yield places, chunk, tile._replace(points=tile.points[own], log_weights=tile.log_weights[own])


def outer_posterior(
    likelihood: NestedLikelihood,
    theta: Array,
    units: Array,
    proposal: Proposal | MixtureProposal | None,
    sizes: tuple[int, int],
    stream: Stream,
    fresh_dims: int = 0,
) -> OuterPosterior:
    """On at least so many outer and inner nodes. The points get `fresh_dims` further standard normal coordinates."""
    size, inner_size = sizes
    dim = likelihood.dim
    level = likelihood.inner_level
    rule = random_rule(Uniform(dim + fresh_dims), 0, vanishes_at_ends=likelihood.can_centre)
    cube = rule.through(CubePoints).cube(stream, size, range(len(units)), range(size)).mT
    own = np.ascontiguousarray(cube[:, :dim])
    if proposal is None:
        points = np.ascontiguousarray(likelihood.nesting.outer.from_cube(own.mT).mT)
        nodes = Nodes(points, np.full((1, size), -np.log(size)), None, GROUPS)
    elif isinstance(proposal, MixtureProposal):
        nodes = proposal.nodes(own, GROUPS)
        cube = in_lane_order(cube)
    else:
        nodes = proposal.carry_cube(theta, own, GROUPS)
    inner_rule = random_rule(level.measure, 1, vanishes_at_ends=likelihood.can_centre)
    while True:
        inner = InnerNodes(
            RandomNodes(inner_rule, inner_size, stream.child("inner"), 0),
            None if proposal is None else proposal.children,
        )
        placed = likelihood.child_nodes(theta, units, nodes.points, inner)
        by_child, given = likelihood.child_logs(theta, placed)
        logs = given.logs + nodes.log_weights
        log_likelihood, shares = log_sum_and_shares(logs)
        assert given.noise is not None
        if inner_size >= level.most_nodes or not inner_noise(shares, given.noise)[:, 0].max() > _MOST_NOISE:
            break
        inner_size *= 2
    points = np.concatenate([nodes.points, special.ndtri(cube[:, dim:])], axis=1)
    return OuterPosterior(Nodes(points, logs - log_likelihood[:, None], None, GROUPS), placed, by_child)
