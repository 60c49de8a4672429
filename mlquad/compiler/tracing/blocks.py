"""A traced function on blocks of points: its values, or their weighted sums with the gradients in theta."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes, total
from mlquad.compiler.tracing.derivatives import differentiate
from mlquad.compiler.tracing.graph import Node, U, frontier
from mlquad.compiler.tracing.machine_code import Routine, call_routine, compile_routines
from mlquad.compiler.tracing.trace import Argument, variables
from mlquad.support.checks import Array


@kernel
def _values(
    code: Array, nodes: Array, z: Array, theta: Array, inputs: Array, results: Array, out: Array
) -> None:
    """`inputs` holds a block's u, and then what the first routine computes once for each row."""
    u = as_lanes(nodes)
    lanes = as_lanes(inputs)
    found = as_lanes(results)
    values = as_lanes(out)
    dim = u.shape[2]
    for row in range(len(z)):
        call_routine(code[0], theta, z[row], theta, lanes[dim:])
        for block in range(u.shape[1]):
            for k in range(dim):
                lanes[k] = u[min(row, len(u) - 1), block, k]
            call_routine(code[1], lanes, z[row], theta, found)
            for k in range(len(found)):
                values[row, k, block] = found[k]


@kernel
def _sums(
    code: Array,
    nodes: Array,
    weights: Array,
    z: Array,
    theta: Array,
    inputs: Array,
    results: Array,
    out: Array,
) -> None:
    """The nodes are (n or 1, groups, blocks, dim) in lanes, and the weight is one more input, after u."""
    u = as_lanes(nodes)
    weight = as_lanes(weights)
    lanes = as_lanes(inputs)
    sums = as_lanes(results)
    dim = u.shape[3]
    for row in range(len(z)):
        call_routine(code[0], theta, z[row], theta, lanes[dim + 1 :])
        for group in range(u.shape[1]):
            for k in range(len(sums)):
                sums[k] = 0.0
            for block in range(u.shape[2]):
                for k in range(dim):
                    lanes[k] = u[min(row, len(u) - 1), group, block, k]
                lanes[dim] = weight[min(row, len(weight) - 1), group, block, 0]
                call_routine(code[1], lanes, z[row], theta, sums)
            for k in range(len(sums)):
                out[row, group, k] = total(sums[k])


class _Stages:
    """Routines for what does not depend on the node, and for the rest."""

    def __init__(
        self, outputs: Sequence[Node], lanes: list[Node], z: list[Node], theta: list[Node], added: int
    ) -> None:
        hoisted = [node for node in frontier(outputs, lambda node: not node.depends & U) if node.args]
        self.code = compile_routines(
            [Routine(hoisted, (), z, theta), Routine(outputs, [*lanes, *hoisted], z, theta, added=added)]
        )
        self._sizes = len(lanes) + len(hoisted), len(outputs)

    def space(self) -> list[Array]:
        return [aligned(size * WIDTH) for size in self._sizes]


class TracedLoop:
    def __init__(self, outputs: Array, arguments: Sequence[Argument]) -> None:
        self._trailing = outputs.shape
        self.outputs: list[Node] = list(outputs.flat)
        graph = self.outputs[0].graph
        sizes = {each.name: each.size for each in arguments}
        self._u, self._z, self._theta = (
            variables(graph, name, sizes.get(name, 0)) for name in ("u", "z", "theta")
        )
        self._plain = _Stages(self.outputs, self._u, self._z, self._theta, 0)

    def __call__(self, u: Array, z: Array, theta: Array) -> Array:
        size = u.shape[1]
        nodes = in_blocks(u.mT)
        out = aligned((len(z), len(self.outputs), nodes.shape[1] * WIDTH))
        _values(self._plain.code.addresses, nodes, _writable(z), _writable(theta), *self._plain.space(), out)
        return out[:, :, :size].transpose(0, 2, 1) if self._trailing else out[:, 0, :size]

    @cached_property
    def _gradient_layout(self) -> tuple[Array, list[Node]]:
        """Where each entry that is not zero lies in (components, 1 + parameters), and those entries."""
        places = []
        entries: list[Node] = []
        for k, output in enumerate(self.outputs):
            gradient = differentiate(output, [*self._theta, *self._u], twice=False).gradient
            own = {-1: output} | {p: entry for p, entry in gradient.items() if p < len(self._theta)}
            places += [k * (1 + len(self._theta)) + 1 + p for p in own]
            entries += own.values()
        return np.array(places), entries

    @cached_property
    def _weighted(self) -> _Stages:
        entries = self._gradient_layout[1]
        weight = entries[0].graph.variable("weight", 0, U)
        weighted = [weight * entry for entry in entries]
        return _Stages(weighted, [*self._u, weight], self._z, self._theta, len(entries))

    def prepare_sums(self) -> None:
        """Differentiates and compiles now, rather than in several threads at once."""
        self._weighted.space()

    def sums(self, points: Array, weights: Array, groups: int, z: Array, theta: Array) -> tuple[Array, Array]:
        """For points (n or 1, dim, m): each group's weighted sum (n, groups, ...), and the whole one's gradient."""
        size = points.shape[-1] // groups
        nodes = in_blocks(points.reshape(*points.shape[:2], groups, size).swapaxes(1, 2))
        padded = np.zeros((len(weights), groups, 1, size + -size % WIDTH))
        padded[:, :, 0, :size] = weights.reshape(len(weights), groups, size)
        places = self._gradient_layout[0]
        out = np.empty((len(z), groups, len(places)))
        stages = self._weighted
        _sums(
            stages.code.addresses,
            nodes,
            in_blocks(padded),
            _writable(z),
            _writable(theta),
            *stages.space(),
            out,
        )
        width = 1 + len(theta)
        whole = np.zeros((len(z), math.prod(self._trailing) * width))
        whole[:, places] = out.sum(axis=1)
        values = out[:, :, places % width == 0].reshape(len(z), groups, *self._trailing)
        return values, whole.reshape(len(z), *self._trailing, width)[..., 1:]


def _writable(array: Array) -> Array:
    """A read-only array would make numba compile a second version of the kernel."""
    return np.require(array, float, ["C", "W", "E"])
