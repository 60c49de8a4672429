"""A second level of nodes, for units whose children each have an integral of their own."""

from dataclasses import dataclass, field
from typing import NamedTuple

from mlquad.estimation.integrands.child_proposal import ChildProposal
from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import CubePoints
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class InnerLevel(NamedTuple):
    """What an integrand declares to be given inner nodes. The counts are for each child and outer node."""

    measure: Measure
    child_starts: Array  # where each unit's children begin
    first_nodes: int  # under random outer nodes
    usual_nodes: int  # under shared ones
    most_nodes: int = 2**14
    takes_any_rule: bool = True  # False if it needs random points of the unit cube

    def counts(self, units: Array) -> Array:
        return self.child_starts[units + 1] - self.child_starts[units]


class SharedNodes(NamedTuple):
    """The same under every outer node of every child. They are standardised if they are to be centred."""

    points: Array  # (dim, size)
    weights: Array
    widening: float = 1.0


@dataclass(frozen=True)
class RandomNodes:
    """A randomisation for each child and outer node. Independent, unbiased estimates leave their product unbiased."""

    rule: Hierarchy
    size: int
    stream: Stream
    first_child: int  # the batch's, by its place in the tier

    def cube(self, children: slice, outer: slice, outer_size: int) -> Array:
        """(children, outer nodes, dim, size), for one of the batch's children or for all of the outer nodes."""
        first = (self.first_child + children.start) * outer_size + outer.start
        last = (self.first_child + children.stop - 1) * outer_size + outer.stop
        points = self.rule.through(CubePoints).cube(
            self.stream, self.size, range(first, last), range(self.size)
        )
        return points.mT.reshape(children.stop - children.start, -1, self.rule.dim, self.size)


@dataclass(frozen=True)
class InnerNodes:
    """Those of a batch's children. `made` keeps what an integrand has built from them, for difference quotients."""

    nodes: SharedNodes | RandomNodes
    proposal: ChildProposal | None
    made: dict[object, Array] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.nodes.size if isinstance(self.nodes, RandomNodes) else len(self.nodes.weights)
