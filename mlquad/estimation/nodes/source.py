"""Turns a rule into the nodes of a batch of units: shared or each unit's own, centred or not."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildProposal
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes, RandomNodes, SharedNodes
from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import NORMAL_WIDENING, Proposal
from mlquad.measures import Normal
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import CubePoints, Replicable
from mlquad.support.checks import Array
from mlquad.support.streams import Stream

# A unit's own nodes fall into this many runs, each a rule by itself, whose spread shows the error. More would give
# more degrees of freedom, but small runs of a net overstate the error of the whole; the units supply the freedom.
GROUPS = 4


@dataclass(frozen=True)
class NodeSource:
    rule: Hierarchy
    inner: "NodeSource | None" = None  # that of the children's nodes
    first_inner_level: int = 0
    last_inner_level: int = 0
    _shared: dict[tuple[int, bool], Nodes] = field(default_factory=dict)

    @classmethod
    def of_two(cls, rule: Hierarchy, inner: Hierarchy, level: InnerLevel) -> "NodeSource":
        return cls(rule, cls(inner), inner.level_with(level.first_nodes), inner.level_with(level.most_nodes))

    def inner_size(self, level: int) -> int:
        return 1 if self.inner is None else self.inner.rule.size(level or self.first_inner_level)

    def inner_nodes(
        self, level: int, stream: Stream | None, first_child: int, proposal: ChildProposal | None
    ) -> InnerNodes:
        """With a stream, and a rule that allows it, each child has its own under each outer node."""
        assert self.inner is not None
        rule = self.inner.rule
        if stream is not None and rule.offers(CubePoints):
            return InnerNodes(RandomNodes(rule, self.inner_size(level), stream, first_child), proposal)
        nodes = self.inner._shared_nodes(level or self.first_inner_level, is_centred=proposal is not None)
        widening = NORMAL_WIDENING if rule.random else 1.0
        return InnerNodes(SharedNodes(nodes.points[0], nodes.weights[0], widening), proposal)

    def nodes_at(
        self, level: int, stream: Stream | None, copies: range, proposal: Proposal | MixtureProposal | None
    ) -> Callable[[Array], Nodes]:
        """The nodes as a function of theta. With a stream, unit k of the batch gets randomisation copies[k]."""
        rule = self.rule
        size = rule.size(level)
        if isinstance(proposal, MixtureProposal):
            assert stream is not None
            mixed = proposal.nodes(
                rule.through(CubePoints).cube(stream, size, copies, range(size)).mT, GROUPS
            )
            return lambda theta: mixed
        if stream is None:
            nodes = self._shared_nodes(level, is_centred=proposal is not None)
        elif proposal is not None and rule.offers(CubePoints):
            cube = np.ascontiguousarray(rule.through(CubePoints).cube(stream, size, copies, range(size)).mT)
            return partial(proposal.carry_cube, cube=cube, groups=GROUPS)
        else:
            points, ratios = rule.through(Replicable).copies(stream, level, copies, range(size))
            ratios = np.ones((1, size)) if ratios is None else ratios
            nodes = self._nodes(points, ratios / size, GROUPS, is_centred=proposal is not None)
        if proposal is None:
            return lambda theta: nodes
        return partial(
            proposal.carry_normal, standard=nodes, widening=NORMAL_WIDENING if rule.random else 1.0
        )

    def _shared_nodes(self, level: int, is_centred: bool) -> Nodes:
        if (level, is_centred) not in self._shared:
            quadrature = self.rule.at(level)
            nodes = self._nodes(quadrature.nodes[None], quadrature.weights[None], 1, is_centred)
            self._shared[level, is_centred] = nodes
        return self._shared[level, is_centred]

    def _nodes(self, points: Array, weights: Array, groups: int, is_centred: bool) -> Nodes:
        if is_centred and isinstance(self.rule.measure, Normal):
            points = self.rule.measure.to_standard(points)
        return Nodes.weighted(points.mT, weights, groups)
