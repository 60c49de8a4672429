"""The joint nodes (u, v) of a batch's children, in tiles of bounded size.

Under each outer node lie its inner ones, padded to fill their lanes. So each outer node is one `group` of a tile.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlquad.compiler.kernels import aligned
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.child_kernels import place_children, sum_children
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes, RandomNodes, SharedNodes
from mlquad.estimation.integrands.interface import Nodes
from mlquad.levels.centring.placement import logistic_scale
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array

# Smaller tiles spend more time in Python, where threads wait for each other.
_TILE_NUMBERS = 2**19
# Each child of a tile has matrices of its own.
_TILE_CHILDREN = 1024
# Nodes are needed twice, and are kept in between up to this many numbers.
_KEPT = 2**22


class ChildNodes:
    """For outer points (n or 1, dim, m). With `is_defended`, half of the random nodes stay on the population."""

    def __init__(
        self,
        level: InnerLevel,
        theta: Array,
        units: Array,
        points: Array,
        inner: InnerNodes,
        is_defended: bool,
    ) -> None:
        self._measure = level.measure
        self.counts = level.counts(units)
        self.children = rows_of(level.child_starts, units)
        self.owners = np.arange(len(units)).repeat(self.counts)
        self._outer = np.broadcast_to(points, (len(units), *points.shape[1:]))
        self.outer_size = points.shape[-1]
        self._nodes = inner.nodes
        self.proposal = None if inner.proposal is None else inner.proposal.held_at(theta)
        self.size = inner.size
        self.padded_size = inner.size + -inner.size % WIDTH
        self._tile_nodes = _TILE_NUMBERS // (points.shape[1] + level.measure.dim)
        self._is_defended = is_defended
        self._kept: dict[tuple[int, int], Nodes] = {}
        self._room = _KEPT
        self._signs = np.ones(self.padded_size)
        if isinstance(inner.nodes, SharedNodes):
            self._signs[: self.size] = np.where(inner.nodes.weights < 0, -1, 1)

    def runs(self) -> Iterator[slice]:
        """Of the children."""
        length = np.clip(self._tile_nodes // (self.outer_size * self.padded_size), 1, _TILE_CHILDREN)
        return _slices(0, len(self.children), int(length))

    def chunks(self) -> Iterator[slice]:
        """Of the outer nodes. There are several only if a run is a single child."""
        return _slices(0, self.outer_size, max(self._tile_nodes // self.padded_size, 1))

    def tile(self, run: slice, chunk: slice) -> Nodes:
        """With the inner weights alone."""
        if (found := self._kept.get((run.start, chunk.start))) is not None:
            return found
        outer = np.ascontiguousarray(self._outer[self.owners[run], :, chunk])
        count, outer_dim, groups = outer.shape
        points = aligned((count, outer_dim + self._measure.dim, groups * self.padded_size))
        if isinstance(self._nodes, SharedNodes):
            log_weights = self._place_shared(self._nodes, run, outer, points)
        else:
            log_weights = self._place_random(self._nodes, run, chunk, outer, points)
        signs = np.tile(self._signs, groups)[None] if (self._signs < 0).any() else None
        found = Nodes(points, log_weights, signs, groups)
        if points.size <= self._room:
            self._room -= points.size
            self._kept[run.start, chunk.start] = found
        return found

    def _centres(self, run: slice, outer: Array) -> Array:
        assert self.proposal is not None
        return self.proposal.intercept[run, :, None] + self.proposal.slope[run] @ outer

    def _place_shared(self, shared: SharedNodes, run: slice, outer: Array, points: Array) -> Array:
        count, outer_dim, groups = outer.shape
        places = np.minimum(np.arange(self.padded_size), self.size - 1)
        standard = shared.points[:, places]
        log_weights = np.log(np.abs(shared.weights[places]))
        log_weights[self.size :] = -np.inf
        by_node = points.reshape(count, -1, groups, self.padded_size)
        by_node[:, :outer_dim] = outer[..., None]
        inner = by_node[:, outer_dim:]
        if self.proposal is None:
            inner[...] = standard[:, None]
            return np.tile(log_weights, groups)[None]
        factor = shared.widening * self.proposal.factor[run]
        np.add(self._centres(run, outer)[..., None], (factor @ standard)[:, :, None], out=inner)
        log_volumes = np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        placed = np.einsum("ndm,ndm->nm", points[:, outer_dim:], points[:, outer_dim:])
        placed *= -0.5
        placed += np.tile(log_weights + (standard**2).sum(axis=0) / 2, groups)
        placed += log_volumes[:, None]
        return placed

    def _place_random(
        self, random: RandomNodes, run: slice, chunk: slice, outer: Array, points: Array
    ) -> Array:
        count, outer_dim, groups = outer.shape
        dim = self._measure.dim
        cube = np.ascontiguousarray(random.cube(run, chunk, self.outer_size))
        if self.proposal is None:
            by_node = points.reshape(count, -1, groups, self.size)
            by_node[:, :outer_dim] = outer[..., None]
            inner = self._measure.from_cube(cube.mT.reshape(-1, self.size, dim))
            by_node[:, outer_dim:] = np.moveaxis(inner.reshape(count, groups, self.size, dim), -1, 1)
            return np.full((1, points.shape[-1]), -np.log(self.size))
        is_wide = np.empty(0)
        if self._is_defended:
            # Each kind keeps one half of the net, and each half of the nodes has both kinds.
            cube = cube.reshape(-1, 2, 2, self.size // 4).swapaxes(1, 2).reshape(cube.shape)
            is_wide = np.repeat([0.0, 1.0, 0.0, 1.0], self.size // 4)
        scale = logistic_scale(dim)
        log_weights = aligned((count, points.shape[-1]))
        place_children(
            np.ascontiguousarray(cube),
            outer,
            np.ascontiguousarray(self._centres(run, outer).mT),
            scale * self.proposal.factor[run],
            scale,
            is_wide,
            aligned((3, dim * WIDTH)),
            points,
            log_weights,
        )
        return log_weights

    def summed(self, tile: Nodes, log_phi: Array) -> "ChildLogs":
        sums, gaps = np.empty((2, len(log_phi), tile.groups))
        halves = np.repeat([1.0, -1.0], self.padded_size // 2)
        sum_children(
            np.require(log_phi, float, ["C", "W"]), tile.log_weights, self._signs, halves, sums, gaps
        )
        return ChildLogs(sums, gaps**2)

    def weighted(self, tile: Nodes, log_factors: Array, signs: Array | None) -> Nodes:
        """With a factor on the weights under each outer node, (children or 1, outer nodes)."""
        by_node = tile.log_weights.reshape(len(tile.log_weights), tile.groups, -1) + log_factors[..., None]
        if signs is not None:
            tile = tile._replace(signs=(signs[..., None] * self._signs).reshape(len(signs), -1))
        return tile._replace(log_weights=by_node.reshape(len(by_node), -1))

    def add_by_unit(self, totals: Array, run: slice, values: Array) -> None:
        owners = self.owners[run]
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        totals[owners[firsts]] += np.add.reduceat(values, firsts, axis=0)


class ChildLogs(NamedTuple):
    """The log of each child's integral at each outer node, and its variance if the nodes are random."""

    logs: Array
    noise: Array


def _slices(start: int, stop: int, length: int) -> Iterator[slice]:
    return (slice(first, min(first + length, stop)) for first in range(start, stop, length))
