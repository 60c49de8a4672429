"""Turns a family's log density, written in NumPy, into what the kernel needs.

The density is traced and differentiated twice, in the linear predictor eta and in kappa, the log of the shape. Terms
with eta become vector code inside the cached kernel. The others are the same at every node, and NumPy computes them.
"""

import inspect
from collections import namedtuple
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, overload
from numba.np.arrayobj import make_array

from mlquad.compiler.kernels import HELPER_OPTIONS
from mlquad.compiler.lane_math import broadcast
from mlquad.compiler.lanes import Lanes
from mlquad.compiler.tracing.arrays import elementwise
from mlquad.compiler.tracing.derivatives import differentiate
from mlquad.compiler.tracing.emission import emit
from mlquad.compiler.tracing.graph import ROW, THETA, Graph, Interpreter, Node, U, frontier, substituted
from mlquad.compiler.tracing.regrouping import sum_of, terms_of
from mlquad.compiler.tracing.trace import MOST_TRACED, Argument, trace
from mlquad.support.checks import Array

# Past this, exp makes a node's likelihood zero anyway, and its powers in the Hessian are still numbers.
LARGEST_ETA = 60.0
_OWN_NAMES = ("eta", "shape", "log_shape", "upper", "lower")


def capped_exp(x: Any) -> Any:
    """exp(x), continued as a line past `LARGEST_ETA`, so that a search for modes still sees which way is down."""
    return np.exp(np.minimum(x, LARGEST_ETA)) * np.maximum(x + (1 - LARGEST_ETA), 1)


def held(x: Any) -> Any:
    """The same value, which the derivatives take as a constant."""
    return elementwise("held", x)


def row_derivatives(density: Any, row: int, eta: Any, kappa: Any) -> Any:
    """The terms with eta: their value, two derivatives in eta, and the first, mixed and second in kappa."""
    raise TypeError("row_derivatives works only inside a kernel")


class TracedDensity:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._names = list(inspect.signature(function).parameters)
        self._columns = [name for name in self._names if name not in _OWN_NAMES]

    @cached_property
    def _parts(self) -> tuple[list[Node], list[Node], list[Node]]:
        """eta and kappa; the kernel's six results; and the other terms, with two derivatives in kappa."""
        graph = Graph(MOST_TRACED)
        function = self._function
        columns = self._columns
        names = self._names

        def density(u: Any, z: Any, theta: Any) -> Any:
            known = {
                "eta": u[0],
                "log_shape": theta[0],
                "shape": np.exp(theta[0]),
                "upper": u[0],
                "lower": theta[0],
            }
            known |= dict(zip(columns, z, strict=True))
            return function(*(known[name] for name in names))

        arguments = [Argument("u", 1), Argument("z", len(columns)), Argument("theta", 1)]
        terms = terms_of(trace(graph, density, arguments).outputs.item())
        leaves = [graph.variable("u", 0, U), graph.variable("theta", 0, THETA)]
        zero = graph.lift(0)
        by_node = U | THETA if "lower" in names else U

        def with_derivatives(has_eta: bool) -> list[Node]:
            value = sum_of(
                [(True, zero), *(each for each in terms if bool(each[1].depends & by_node) == has_eta)]
            )
            first, second = differentiate(value, leaves)
            found = [first.get(0), second.get((0, 0)), first.get(1), second.get((1, 0)), second.get((1, 1))]
            return [value, *(zero if each is None else each for each in found)]

        value, _, _, slope, _, bend = with_derivatives(False)
        return leaves, with_derivatives(True), [value, slope, bend]

    @cached_property
    def _tabulated(self) -> tuple[list[Node], Interpreter, Interpreter]:
        """What depends on the row alone, and the other terms from a table of that."""
        _, results, others = self._parts
        columns = frontier([*results, *others], lambda node: node.depends == ROW)
        graph = results[0].graph
        from_table = {node: graph.variable("table", k, ROW) for k, node in enumerate(columns)}
        return columns, Interpreter(columns), Interpreter(substituted(others, from_table))

    def table(self, count: int, known: Mapping[str, Any]) -> Array:
        """`known` has a number or a column for each name that the density reads."""
        z = np.column_stack([np.broadcast_to(known[name], count) for name in self._columns])
        return self._tabulated[1].columns(count, z=z)

    def other_terms(self, table: Array, kappa: float) -> Array:
        """(rows, 3): the terms without eta, and their two derivatives in kappa."""
        return self._tabulated[2].columns(len(table), table=table, theta=np.array([kappa]))

    def in_kernel(self) -> Any:
        def typer(typingctx: Any, row: Any, eta: Any, kappa: Any) -> Any:
            return types.UniTuple(Lanes, 6)(row, Lanes, Lanes), generate

        def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
            row = make_array(typed.args[0])(context, builder, values[0]).data
            (eta, kappa), results, _ = self._parts

            def load(position: int) -> Any:
                return broadcast(builder, builder.load(builder.gep(row, [cgutils.intp_t(position)])))

            inputs: dict[Node, Callable[[], Any]] = {eta: lambda: values[1], kappa: lambda: values[2]}
            inputs |= {node: partial(load, k) for k, node in enumerate(self._tabulated[0])}
            vectors = [each.value for each in emit(builder, results, inputs, np.inf)]
            return context.make_tuple(builder, typed.return_type, vectors)

        return intrinsic(typer)


def row_density(function: Callable[..., Any]) -> Any:
    """Marks a function as a row's log density. It takes, by name, those that it needs of `eta`, `shape`, `log_shape`,
    `y`, `trials` and the family's `settings`. Between cuts, `upper` and `lower` stand for eta and kappa.

    The result is a class, whose type selects this density when the loop is compiled. An instance holds the `table`.
    """
    module = function.__module__
    # numba tells such classes apart by their name alone, while pickle finds them by the function's.
    make: Any = namedtuple
    marker = make(f"{module.replace('.', '_')}_{function.__name__}", "table", module=module)
    marker.__qualname__ = function.__qualname__
    marker.traced = TracedDensity(function)
    generated = marker.traced.in_kernel()

    def call(density: Any, row: Any, eta: Any, kappa: Any) -> Any:
        return generated(density.table[row], eta, kappa)

    @overload(row_derivatives, jit_options=HELPER_OPTIONS, strict=False)
    def choose(density: Any, row: Any, eta: Any, kappa: Any) -> Any:
        return call if getattr(density, "instance_class", None) is marker else None

    return marker
