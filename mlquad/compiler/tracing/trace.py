"""Calls a function on symbols. Where it branches, it is called once for each way, and `where` joins the results."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlquad.compiler.tracing.arrays import Symbols
from mlquad.compiler.tracing.graph import ROW, THETA, Graph, Interpreter, Node, U, UntraceableError
from mlquad.compiler.tracing.namespace import Namespace
from mlquad.support.checks import Array
from mlquad.support.named import Names

# LLVM takes about a second for every 5,000 operations. Derivatives may add to what a trace has.
MOST_TRACED = 20_000
MOST_DIFFERENTIATED = 150_000
# Every way through the function is computed at every point, so only a few are worth it.
_MOST_WAYS = 32
_DEPENDS = {"u": U, "z": ROW, "theta": THETA}


class Argument(NamedTuple):
    name: str  # "u", "z" or "theta"
    size: int
    names: Names | None = None
    # For u as an affine image of standardised nodes: the offsets (size,), and the matrix (size, size).
    affine: tuple[Array, Array] | None = None


class Trace(NamedTuple):
    outputs: Array  # of nodes, with the shape of the function's value
    ways: int


def variables(graph: Graph, name: str, size: int) -> list[Node]:
    return [graph.variable(name, position, _DEPENDS[name]) for position in range(size)]


class _Fork(BaseException):
    """Ends a call at a new decision. It is no Exception, so that the user's handlers let it pass."""

    def __init__(self, options: list[tuple[Node, Any]], key: tuple[str, Node]) -> None:
        self.options = options  # each outcome, with the test that leads to it
        self.key = key


class _Tracer:
    def __init__(
        self, graph: Graph, function: Any, arguments: Sequence[Argument], rows: Array | None
    ) -> None:
        self.graph = graph
        self._function = Namespace(self).copy_of(function)
        self._arguments = arguments
        self._rows = rows
        self._decided: dict[tuple[str, Node], Any] = {}
        self.ways = 1

    def truth_of(self, node: Node) -> bool:
        if node.op == "constant":
            return bool(node.value)
        if ("truth", node) not in self._decided:
            raise _Fork([(node, True), (node, False)], ("truth", node))
        return self._decided["truth", node]

    def integer_of(self, node: Node) -> int:
        if node.op == "constant":
            return int(node.value)
        if ("integer", node) in self._decided:
            return self._decided["integer", node]
        if node.depends != ROW or self._rows is None:
            raise UntraceableError(f"it takes a loop's length or an index from {_sources(node)}")
        values = np.trunc(Interpreter([node])(z=self._rows)[0])
        whole = (node < 0).choose(-(-node).apply("floor"), node.apply("floor"))
        options = np.unique(values[np.isfinite(values)])[: _MOST_WAYS + 1]
        raise _Fork([(whole.apply("equal", each), int(each)) for each in options], ("integer", node))

    def _symbols(self, argument: Argument) -> Symbols:
        nodes = variables(self.graph, argument.name, argument.size)
        if argument.affine is not None:
            nodes = [
                sum(
                    (slope * nodes[k] for k, slope in enumerate(row.tolist()) if slope),
                    self.graph.lift(offset),
                )
                for offset, row in zip(*argument.affine, strict=True)
            ]
        return Symbols(self, nodes, names=argument.names)

    def outputs(self, decided: dict[tuple[str, Node], Any]) -> Array:
        self._decided = decided
        try:
            with np.errstate(all="ignore"):
                return Symbols.of(self, self._function(*map(self._symbols, self._arguments))).nodes
        except _Fork as fork:
            options = fork.options
            key = fork.key
        self.ways += len(options) - 1
        if self.ways > _MOST_WAYS or not options:
            raise UntraceableError(
                f"it branches or loops on {_sources(key[1])} in more than {_MOST_WAYS} ways"
            )
        results = [self.outputs(decided | {key: outcome}) for _, outcome in options]
        if len({each.shape for each in results}) > 1:
            raise UntraceableError("the shape of its value depends on a branch")
        joined = results[-1]
        for (test, _), result in zip(options[-2::-1], results[-2::-1], strict=True):
            joined = np.asarray(np.frompyfunc(test.choose, 2, 1)(result, joined), dtype=object)
        return joined


def _sources(node: Node) -> str:
    return " and ".join(name for name, bit in _DEPENDS.items() if node.depends & bit)


def _place(error: Exception, function: Callable[..., Any]) -> str:
    """The last line of the user's own file that the error came through."""
    file = getattr(getattr(function, "__code__", None), "co_filename", None)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if not frames:
        return ""
    return (
        f" (line {frames[-1].lineno}: {frames[-1].line})"
        if frames[-1].line
        else f" (line {frames[-1].lineno})"
    )


def trace(
    graph: Graph, function: Callable[..., Any], arguments: Sequence[Argument], rows: Array | None = None
) -> Trace:
    """With all `rows` of z known, an index or a loop's length may come from them.

    Call the function on numbers first: any error here is put down to the symbols.
    """
    graph.most_nodes = len(graph) + MOST_TRACED
    try:
        tracer = _Tracer(graph, function, arguments, rows)
        return Trace(tracer.outputs({}), tracer.ways)
    except Exception as error:
        cause = error if isinstance(error, UntraceableError) else error.__cause__ or error.__context__
        is_known = isinstance(cause, UntraceableError)
        reason = str(cause) if is_known else f"on symbols it raises {type(error).__name__}: {error}"
        raise UntraceableError(reason + _place(error, function)) from None
    finally:
        graph.most_nodes = len(graph) + MOST_DIFFERENTIATED
