"""A second level of nodes, for units whose children each have an integral of their own over the unit cube."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlquad.compiler.lane_math import WIDTH
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import CubePoints
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class InnerLevel(NamedTuple):
    """What an integrand declares to be given inner nodes."""

    dim: int
    child_starts: Array  # where each unit's children begin


@dataclass(frozen=True)
class InnerNodes:
    """The inner nodes of a batch's children, which are numbered by their place in the pass."""

    rule: Hierarchy
    stream: Stream
    children: range
    under_shared: int  # how many to take where the outer nodes form no groups
    _made: dict[tuple[int, int], Array] = field(default_factory=dict)

    def cube(self, count: int, groups: int) -> Array:
        """Points (children, groups, count, dim, WIDTH): a randomisation for each child, group and lane.

        Independent, unbiased inner estimates leave the product over children unbiased.
        """
        if (count, groups) not in self._made:
            each = groups * WIDTH
            copies = range(self.children.start * each, self.children.stop * each)
            points = self.rule.through(CubePoints).cube(self.stream, count, copies, range(count))
            by_lane = points.reshape(len(self.children), groups, WIDTH, count, -1)
            self._made[count, groups] = np.ascontiguousarray(np.moveaxis(by_lane, 2, -1))
        return self._made[count, groups]
