"""Exact gradients and Hessians of a graph, as more nodes of it.

One sweep runs from the output to the variables. It carries the first derivative in each node, and the second in each
pair of nodes, keeping only those that are not zero and each pair once: the edge pushing of Gower and Mello.

The branch that `where` does not take may hold NaN, and so may its slopes. Its derivatives are exactly zero, so below
a branch every product is `scaled`, in which zero wins.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from mlquad.compiler.tracing.graph import Node, Operand, UntraceableError, in_order

_BRANCHES = frozenset({"where", "maximum", "minimum", "logaddexp"})
# Below this, x + mills(x) has lost more digits than its series in 1 / x^2 lacks.
_FAR_TAIL = -60
# A second form of the Hessian is tried if it has this many entries, and the graph at most this many nodes.
_FEWEST_ENTRIES = 6
_LONGEST_TRIED_TWICE = 400


def _density(x: Node) -> Node:
    return (x * x * -0.5).apply("exp") * (1 / math.sqrt(2 * math.pi))


def _bell(x: Node) -> Node:
    """The derivative of expit, in a form that keeps its digits in both tails."""
    return x.apply("expit") * (-x).apply("expit")


def _of_log_ndtr(x: Node, _: Node) -> tuple[Node, Node]:
    mills = x.apply("mills")
    small = 1 / (x * x)
    series = small * (1 - small * (6 - small * (50 - small * 518))) - 1
    return mills, (x < _FAR_TAIL).choose(series, -mills.apply("scaled", x + mills))


def _of_erf(x: Node, _: Node) -> tuple[Node, Node]:
    slope = (-(x * x)).apply("exp") * (2 / math.sqrt(math.pi))
    return slope, slope.apply("scaled", x * -2)


def _with_bend(slope: Node, bend: Callable[[Node], Node]) -> tuple[Node, Node]:
    return slope, bend(slope)


def _no_third_derivative(x: Node, _: Node) -> tuple[Node, Node]:
    raise UntraceableError("it differentiates digamma")


# The first and second derivative of y = f(x).
_UNARY: dict[str, Callable[[Node, Node], tuple[Operand, Operand]]] = {
    "negative": lambda x, y: (-1, 0),
    "absolute": lambda x, y: ((x > 0) - (x < 0), 0),
    "exp": lambda x, y: (y, y),
    "expm1": lambda x, y: (x.apply("exp"),) * 2,
    "log": lambda x, y: _with_bend(1 / x, lambda slope: -(slope * slope)),
    "log1p": lambda x, y: _with_bend(1 / (1 + x), lambda slope: -(slope * slope)),
    "sqrt": lambda x, y: _with_bend(0.5 / y, lambda slope: slope * (-0.5 / x)),
    "sin": lambda x, y: (x.apply("cos"), -y),
    "cos": lambda x, y: (-x.apply("sin"), -y),
    "tanh": lambda x, y: _with_bend(4 * _bell(2 * x), lambda slope: -2 * y * slope),
    "arctan": lambda x, y: _with_bend(1 / (1 + x * x), lambda slope: (slope * slope).apply("scaled", -2 * x)),
    "expit": lambda x, y: _with_bend(_bell(x), lambda slope: slope * ((-x).apply("expit") - y)),
    "log_expit": lambda x, y: ((-x).apply("expit"), -_bell(x)),
    "ndtr": lambda x, y: _with_bend(_density(x), lambda slope: slope.apply("scaled", -x)),
    "log_ndtr": _of_log_ndtr,
    "ndtri": lambda x, y: _with_bend(1 / _density(y), lambda slope: y * slope * slope),
    "erf": _of_erf,
    "gammaln": lambda x, y: (x.apply("digamma"), x.apply("trigamma")),
    "digamma": _no_third_derivative,
}


def _partials(node: Node) -> tuple[list[Operand], dict[tuple[int, int], Operand]]:
    """The derivative in each operand, and the second ones by the operands' positions."""
    op = node.op
    if op in _UNARY:
        slope, bend = _UNARY[op](node.args[0], node)
        return [slope], {(0, 0): bend}
    if op == "where":
        test = node.args[0]
        return [0, test.choose(1, 0), test.choose(0, 1)], {}
    x, y = node.args
    if op in ("add", "subtract"):
        return [1, 1 if op == "add" else -1], {}
    if op in ("multiply", "scaled"):
        return [y, x], {(0, 1): 1}
    if op == "divide":
        inverse = 1 / y
        if not y.moves:
            return [inverse, 0], {}
        in_divisor = -(node * inverse)
        return [inverse, in_divisor], {(0, 1): -(inverse * inverse), (1, 1): -2 * in_divisor * inverse}
    if op in ("maximum", "minimum"):
        takes_second = x < y if op == "maximum" else y < x
        return [takes_second.choose(0, 1), takes_second.choose(1, 0)], {}
    if op == "logaddexp":
        gap = x.apply("equal", y).choose(0, x - y)
        bend = _bell(gap)
        return [gap.apply("expit"), (-gap).apply("expit")], {(0, 0): bend, (0, 1): -bend, (1, 1): bend}
    assert op == "power", op
    lower = x.apply("power", y - 1)
    log = x.apply("log")
    in_exponent = node.apply("scaled", log)
    return [y.apply("scaled", lower), in_exponent], {
        (0, 0): (y * (y - 1)).apply("scaled", x.apply("power", y - 2)),
        (0, 1): lower.apply("scaled", 1 + y * log),
        (1, 1): in_exponent.apply("scaled", log),
    }


class Derivatives(NamedTuple):
    """By the variables' positions. Zeros are left out, and a pair is (larger, smaller)."""

    gradient: dict[int, Node]
    hessian: dict[tuple[int, int], Node]


def differentiate(output: Node, variables: list[Node], *, twice: bool = True) -> Derivatives:
    """The `variables` may be any nodes. They count as independent, and every path to u or theta must meet one."""
    positions = {node: k for k, node in enumerate(variables)}
    ends = {*positions, *(node for node in in_order([output], positions) if not node.moves)}
    order = [node for node in in_order([output], ends) if node.args and node not in ends]
    guarded = _below_branches(order)
    sweep = _Sweep(output, guarded, twice)
    for node in reversed(order):
        sweep.eliminate(node)
    gradient = {positions[node]: each for node, each in sweep.first.items() if node in positions}
    hessian = {
        (positions[one], positions[other]): each
        for one, row in sweep.second.items()
        for other, each in row.items()
        if one in positions and positions[one] >= positions.get(other, math.inf)
    }
    if twice and not guarded and len(hessian) >= _FEWEST_ENTRIES and len(order) <= _LONGEST_TRIED_TWICE:
        forward = _from_outer_products(order, positions, sweep.adjoints)
        hessian = min(hessian, forward, key=lambda entries: len(in_order(list(entries.values()), ends)))
    return Derivatives(gradient, hessian)


def _from_outer_products(
    order: list[Node], positions: dict[Node, int], adjoints: dict[Node, Node]
) -> dict[tuple[int, int], Node]:
    """The Hessian as a sum over curved nodes, of their curvature times the product of their operands' gradients.

    That is shorter where edge pushing fills a block that has a low rank, as under a log-sum-exp.
    """
    lift = order[0].graph.lift
    tangents = {node: {k: lift(1)} for node, k in positions.items()}
    hessian: dict[tuple[int, int], Node] = {}
    for node in order:
        partials, bends = _partials(node)
        of_operands = [tangents.get(each, {}) for each in node.args]
        own = tangents[node] = {}
        for slope, tangent in zip(partials, of_operands, strict=True):
            for k, entry in tangent.items():
                own[k] = own.get(k, lift(0)) + entry * slope
        for (i, j), bend in bends.items():
            weight = adjoints.get(node, lift(0)) * bend
            for (k, one), (m, other) in itertools.product(of_operands[i].items(), of_operands[j].items()):
                if not weight.equals(0) and (i != j or k >= m):
                    term = weight * one * other
                    pair = max(k, m), min(k, m)
                    hessian[pair] = hessian.get(pair, lift(0)) + (term * 2 if i != j and k == m else term)
    return hessian


def _below_branches(order: list[Node]) -> set[Node]:
    below: set[Node] = set()
    for node in reversed(order):
        if node.op in _BRANCHES or node in below:
            below.update(node.args)
    return below


def _is_finite(node: Node) -> bool:
    """For certain. Data, nodes and parameters are, but a variable that stands for a sum need not be."""
    if node.op == "constant":
        return math.isfinite(node.value)
    return node.op == "variable" and node.value[0] in ("u", "z", "theta")


class _Sweep:
    def __init__(self, output: Node, guarded: Collection[Node], twice: bool) -> None:
        self._graph = output.graph
        self._guarded = guarded
        self._twice = twice
        self.first: dict[Node, Node] = {output: output.graph.lift(1)} if output.moves else {}
        self.adjoints: dict[Node, Node] = {}  # the first derivatives in nodes that are done
        self.second: dict[Node, dict[Node, Node]] = defaultdict(dict)

    def _add_second(self, one: Node, other: Node, term: Node) -> None:
        before = self.second[one].get(other)
        self.second[one][other] = self.second[other][one] = term if before is None else before + term

    def eliminate(self, node: Node) -> None:
        """Hands the node's derivatives on to its operands."""
        adjoint = self.first.pop(node, None)
        pairs = self.second.pop(node, {})
        if adjoint is None and not pairs:
            return
        lift = self._graph.lift
        partials, bends = _partials(node)
        slopes: dict[Node, Node] = {}
        for operand, slope in zip(node.args, map(lift, partials), strict=True):
            if operand.moves and not slope.equals(0):
                slopes[operand] = slopes[operand] + slope if operand in slopes else slope

        def times(derivative: Node, slope: Any) -> Node:
            slope = lift(slope)
            if slope.op == "where" and slope.args[1].op == slope.args[2].op == "constant":
                # A branch's slope is 1 or 0. It selects, so that what came from above cannot turn 0 into NaN.
                test, one, other = slope.args
                return test.choose(one.apply("scaled", derivative), other.apply("scaled", derivative))
            may_hide_nan = node in self._guarded and not _is_finite(slope)
            return derivative.apply("scaled", slope) if may_hide_nan else derivative * slope

        own = pairs.pop(node, None)
        for other, weight in pairs.items():
            del self.second[other][node]
            for operand, slope in slopes.items():
                term = times(weight, slope)
                self._add_second(operand, other, term * 2 if operand is other else term)
        if own is not None:
            for one, other in itertools.combinations_with_replacement(slopes, 2):
                if node.op not in ("where", "maximum", "minimum") or one is other:
                    self._add_second(one, other, times(times(own, slopes[one]), slopes[other]))
        if adjoint is None:
            return
        self.adjoints[node] = adjoint
        for (i, j), bend in bends.items() if self._twice else ():
            one = node.args[i]
            other = node.args[j]
            if one.moves and other.moves and not lift(bend).equals(0):
                term = times(adjoint, bend)
                self._add_second(one, other, term * 2 if one is other and i != j else term)
        for operand, slope in slopes.items():
            term = times(adjoint, slope)
            self.first[operand] = self.first[operand] + term if operand in self.first else term
