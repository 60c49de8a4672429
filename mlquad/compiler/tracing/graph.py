"""Scalar expressions in which equal subexpressions are one node, and their evaluation with NumPy."""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import special

# What a value can depend on, as bits: the node u, the parameters, and the row z.
U = 1
THETA = 2
ROW = 4


class UntraceableError(Exception):
    """The message says what the function does that symbols cannot, as in "it loops until u is small"."""


def _mills(x: Any) -> Any:
    return math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))


def _as_numbers(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: test(*operands) * 1.0


# Every operation, as NumPy computes it. Truth is 1 or 0.
NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "negative", "power")},
    **{name: getattr(np, name) for name in ("absolute", "maximum", "minimum", "floor", "sqrt", "logaddexp")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "arctan")},
    **{name: getattr(special, name) for name in ("expit", "log_expit", "ndtr", "log_ndtr", "ndtri", "erf")},
    **{name: _as_numbers(getattr(np, name)) for name in ("less", "less_equal", "equal")},
    "gammaln": special.gammaln,
    "digamma": special.digamma,
    "trigamma": lambda x: special.zeta(2, x),
    "mills": _mills,  # the derivative of log_ndtr
    "scaled_tail": lambda x: special.erfcx(x / math.sqrt(2)) / 2,  # ndtr(-x) exp(x^2 / 2)
    "where": lambda test, one, other: np.where(test != 0, one, other),
    "scaled": lambda factor, x: np.where(factor == 0, 0.0, factor * x),  # a product in which zero beats NaN
    "held": np.positive,  # the same value, with no derivative
}
COMPARISONS = frozenset({"less", "less_equal", "equal"})
_FLAT = COMPARISONS | {"held", "floor"}
_COMMUTING = frozenset({"add", "multiply", "equal", "logaddexp"})

Operand: TypeAlias = "Node | float"


class Node:
    """`moves` says whether it has a derivative in u or theta. A variable's `value` is its key."""

    __slots__ = ("args", "depends", "graph", "moves", "number", "op", "value")

    def __init__(
        self, graph: "Graph", op: str, args: tuple["Node", ...], value: Any, depends: int, moves: bool
    ) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        self.value = value
        self.depends = depends
        self.moves = moves
        self.number = len(graph)

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.value == number

    def apply(self, op: str, *others: Operand) -> "Node":
        return self.graph.apply(op, self, *others)

    def __add__(self, other: Operand) -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return self.graph.apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.apply("subtract", other, self)

    def __mul__(self, other: Operand) -> "Node":
        return self.graph.apply("multiply", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.graph.apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.apply("divide", other, self)

    def __neg__(self) -> "Node":
        return self.graph.apply("negative", self)

    def __abs__(self) -> "Node":
        return self.graph.apply("absolute", self)

    def __lt__(self, other: Operand) -> "Node":
        return self.graph.apply("less", self, other)

    def __gt__(self, other: Operand) -> "Node":
        return self.graph.apply("less", other, self)

    def __bool__(self) -> bool:
        raise UntraceableError("it sorts, searches or otherwise needs the values themselves")

    __radd__ = __add__
    __rmul__ = __mul__

    def choose(self, one: Operand, other: Operand) -> "Node":
        """`one` where this is true, and `other` elsewhere."""
        return self.graph.apply("where", self, one, other)


class Graph:
    """Nodes are numbered as they are made, so every node comes after its operands."""

    def __init__(self, most_nodes: int) -> None:
        self.most_nodes = most_nodes
        self._nodes: dict[Any, Node] = {}

    def __len__(self) -> int:
        return len(self._nodes)

    def _interned(
        self, key: Any, op: str, args: tuple[Node, ...], value: Any, depends: int, moves: bool
    ) -> Node:
        if len(self._nodes) >= self.most_nodes:
            raise UntraceableError(f"it unrolls to more than {self.most_nodes:,} operations")
        node = self._nodes[key] = Node(self, op, args, value, depends, moves)
        return node

    def lift(self, operand: Operand) -> Node:
        if isinstance(operand, Node):
            return operand
        value = float(operand)
        key = value.hex()
        known = self._nodes.get(key)
        return self._interned(key, "constant", (), value, 0, False) if known is None else known

    def variable(self, name: str, position: int, depends: int) -> Node:
        key = name, position
        known = self._nodes.get(key)
        return self._interned(key, "variable", (), key, depends, depends != ROW) if known is None else known

    def apply(self, op: str, *operands: Operand) -> Node:
        args = tuple(map(self.lift, operands))
        if op in _COMMUTING and args[0].number > args[1].number:
            args = args[::-1]
        key = op, *args
        if (known := self._nodes.get(key)) is not None:
            return known
        if (simpler := _simplified(op, args)) is not None:
            return self.lift(simpler)
        depends = 0
        for each in args:
            depends |= each.depends
        if not depends:
            with np.errstate(all="ignore"):
                return self.lift(NUMPY[op](*(np.float64(each.value) for each in args)))
        moves = op not in _FLAT and any(each.moves for each in (args[1:] if op == "where" else args))
        return self._interned(key, op, args, None, depends, moves)


def _simplified(op: str, args: tuple[Node, ...]) -> "Operand | None":
    """Only identities that hold for infinities and NaN too."""
    first = args[0]
    last = args[-1]
    if op in ("add", "subtract") and last.equals(0):
        return first
    if op == "add" and first.equals(0):
        return last
    if op in ("multiply", "scaled"):
        for one, other in ((first, last), (last, first)):
            if one.equals(1):
                return other
            if one.equals(-1):
                return -other
    if op == "scaled" and first.op == "constant":
        return 0.0 if first.value == 0 else first * last
    if op == "divide" and last.equals(1):
        return first
    if op == "negative" and first.op == "negative":
        return first.args[0]
    if op == "absolute" and first.op in ("negative", "absolute"):
        return abs(first.args[0])
    if op == "where" and (first.op == "constant" or args[1] is last):
        return last if first.equals(0) else args[1]
    return None


def in_order(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """What the outputs need beyond the `known` nodes, depth first, with operands before their uses."""
    order = []
    seen: set[Node] = set()
    for output in outputs:
        pending = [(output, False)]
        while pending:
            node, is_ready = pending.pop()
            if is_ready:
                order.append(node)
            elif node not in seen and node not in known:
                seen.add(node)
                pending.append((node, True))
                pending += [(each, False) for each in reversed(node.args)]
    return order


def frontier(outputs: Sequence[Node], is_outside: Callable[[Node], bool]) -> list[Node]:
    """The outermost nodes of some kind that the outputs need, constants apart."""

    class Outside:
        def __contains__(self, node: Any) -> bool:
            return is_outside(node)

    inside = in_order(outputs, Outside())
    used = [*(each for node in inside for each in node.args), *outputs]
    return [node for node in dict.fromkeys(used) if node.op != "constant" and is_outside(node)]


class Interpreter:
    """Evaluates fixed outputs with NumPy. Each variable's array has its positions on the last axis."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self._outputs = list(outputs)
        self._order = in_order(outputs)
        self._last_uses = {each: node for node in self._order for each in node.args}
        for output in outputs:
            self._last_uses.pop(output, None)

    def __call__(self, **variables: Any) -> list[Any]:
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._order:
                if node.op == "constant":
                    values[node] = node.value
                elif node.op == "variable":
                    name, position = node.value
                    values[node] = variables[name][..., position]
                else:
                    values[node] = NUMPY[node.op](*(values[each] for each in node.args))
                    for each in node.args:
                        if self._last_uses.get(each) is node:
                            values.pop(each, None)
        return [values[output] for output in self._outputs]

    def columns(self, count: int, **variables: Any) -> Any:
        """The outputs as (count, outputs)."""
        table = np.empty((count, len(self._outputs)))
        for k, column in enumerate(self(**variables)):
            table[:, k] = column
        return table


def substituted(outputs: Sequence[Node], replacements: dict[Node, Node]) -> list[Node]:
    new = dict(replacements)
    for node in in_order(outputs, replacements):
        new[node] = node.graph.apply(node.op, *map(new.__getitem__, node.args)) if node.args else node
    return [new[output] for output in outputs]
