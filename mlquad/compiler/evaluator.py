"""A compiled function on blocks of points, by the fastest path that gives Python's numbers."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mlquad.compiler.compiled import Compiled
from mlquad.compiler.fused import fused_loop
from mlquad.compiler.kernels import JIT_IS_DISABLED
from mlquad.compiler.reference import Reference, first_disagreement
from mlquad.compiler.tracing.blocks import TracedLoop
from mlquad.compiler.tracing.graph import Graph, UntraceableError
from mlquad.compiler.tracing.trace import MOST_TRACED, Argument, Trace, trace
from mlquad.support.checks import Array
from mlquad.support.named import Names

# From u (1 or n, m, dim), z (n, columns) and theta, to (n, m) or (n, m, k).
Loop = Callable[[Array, Array, Array], Array]
_CHECKED_POINTS = 6


def describe_trace(name: str, traced: Trace) -> str:
    ways = f", once for each of its {traced.ways} branches," if traced.ways > 1 else ""
    return f"{name} was traced{ways} and runs as vector code"


class Evaluator:
    """Has the array signature of a plain integrand. It chooses its path at the first call, on that call's points.

    `rows` are all of z, if they are known.
    """

    takes_blocks_of_points = True

    def __init__(
        self,
        function: Compiled,
        names: tuple[Names | None, Names | None] = (None, None),
        rows: Array | None = None,
    ) -> None:
        self._function = function
        self._names = names
        self._rows = rows
        self._lock = threading.Lock()
        self._loops: dict[tuple[int, ...], Loop] = {}
        self.traced: TracedLoop | None = None
        self.path = ""
        self.why_not_traced: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._function, self._names, self._rows)

    def __call__(self, u: Array, z: Array | None = None, theta: Array | None = None) -> Array:
        arity = 1 + (z is not None) + (theta is not None)
        u = np.asarray(u, dtype=float)
        if z is None:
            u = u[None]
            z = np.zeros((1, 1, 1))
        z = np.array(z, dtype=float, order="C")
        if u.ndim != 3 or z.ndim != 3 or z.shape[1] != 1 or len(u) not in (1, len(z)):
            raise ValueError(f"expected u (n or 1, m, dim) and z (n, 1, dim), got {u.shape} and {z.shape}")
        theta = np.zeros(1) if theta is None else np.array(theta, dtype=float)
        key = (u.shape[2], z.shape[2], len(theta))[:arity]
        with self._lock:
            if key not in self._loops:
                self._loops[key] = self._checked_loop(key, u, z[:, 0], theta)
        values = self._loops[key](u, z[:, 0], theta)
        return values[0] if arity == 1 else values

    def _checked_loop(self, sizes: tuple[int, ...], u: Array, z: Array, theta: Array) -> Loop:
        name = self._function.name
        described = zip(("u", "z", "theta"), sizes, (None, *self._names), strict=False)
        arguments = [Argument(*each) for each in described]
        reference = Reference(self._function.py_func, name, arguments)
        rows, nodes = (
            np.linspace(0, length - 1, _CHECKED_POINTS).astype(int) for length in (len(z), u.shape[1])
        )
        u = u[np.minimum(rows, len(u) - 1), nodes]
        z = z[rows]
        points = [(one, row, theta)[: len(sizes)] for one, row in zip(u, z, strict=True)]
        expected = reference.at_each(points)
        is_random = not np.array_equal(expected, reference.at_each(points), equal_nan=True)

        def disagreement(loop: Loop) -> str | None:
            found = loop(u[:, None], z, theta)[:, 0]
            k = None if is_random else first_disagreement(expected, found)
            return (
                None
                if k is None
                else f"gives {found[k]} where Python gives {expected[k]}, at u={u[k]}, z={z[k]}"
            )

        try:
            self.traced = self._traced(arguments, is_random, disagreement)
            return self.traced
        except UntraceableError as error:
            self.why_not_traced = str(error)
        self.path = f"{name} was not traced, because {self.why_not_traced}. It runs "
        if not JIT_IS_DISABLED:
            names = tuple(() if each is None else tuple(each.names) for each in self._names)
            for is_stale in (False, True):
                loop = fused_loop(self._function, points[0], names, expected.shape[1:], is_random, is_stale)
                if loop is None:
                    break
                if (wrong := disagreement(loop)) is None:
                    self.path += "in a numba loop"
                    return loop
            else:
                raise ValueError(
                    f"{name} cannot be traced, because {self.why_not_traced}, and under numba it {wrong}. numba "
                    "differs from Python on whole numbers, as in 2 ** -k: write 2.0 ** -k."
                )
        self.path += "as plain Python, which is very slow"
        return _in_python(reference, len(sizes), expected.shape[1:])

    def _traced(
        self, arguments: Sequence[Argument], is_random: bool, disagreement: Callable[[Loop], str | None]
    ) -> TracedLoop:
        if JIT_IS_DISABLED:
            raise UntraceableError("NUMBA_DISABLE_JIT is set")
        if is_random:
            raise UntraceableError("it gives different values at the same point")
        traced = trace(Graph(MOST_TRACED), self._function.py_func, arguments, self._rows)
        loop = TracedLoop(traced.outputs, arguments)
        if (wrong := disagreement(loop)) is not None:
            raise UntraceableError(f"its trace {wrong}")
        self.path = describe_trace(self._function.name, traced)
        return loop


def _in_python(reference: Reference, arity: int, trailing: tuple[int, ...]) -> Loop:
    def loop(u: Array, z: Array, theta: Array) -> Array:
        values = np.empty((len(z), u.shape[1], *trailing))
        for row, node in np.ndindex(values.shape[:2]):
            values[row, node] = reference.at(*(u[min(row, len(u) - 1), node], z[row], theta)[:arity])
        return values

    return loop
