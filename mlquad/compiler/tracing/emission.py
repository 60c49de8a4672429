"""Turns nodes into LLVM vector instructions."""

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from llvmlite import ir

from mlquad.compiler import lane_math, lane_normal, lane_special
from mlquad.compiler.lane_math import REALS, Vector, splat
from mlquad.compiler.tracing.functions import IN_SIMPLER_TERMS
from mlquad.compiler.tracing.graph import COMPARISONS, Node, in_order

_RELATIONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_SHORT: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": operator.abs,
    "maximum": lambda x, y: x.at_least(y).unless(y.is_nan, y),
    "minimum": lambda x, y: x.at_most(y).unless(y.is_nan, y),
    "scaled": lambda x, y: (x * y).unless(x.test("==", 0), 0),
    "sqrt": lambda x: x.call("sqrt"),
    "floor": lambda x: x.call("floor"),
}
_LONG: dict[str, Callable[..., Vector]] = {
    "exp": lane_math.exp,
    "log": lane_math.log,
    "log1p": lane_math.log1p,
    "scaled_tail": lane_normal.scaled_tail,
    "sin": lambda x: x.call("sin"),
    "cos": lambda x: x.call("cos"),
    **{
        name: getattr(lane_special, name)
        for name in ("expm1", "power", "arctan", "ndtri", "gammaln", "digamma", "trigamma")
    },
}


def lowered(outputs: Sequence[Node], inputs: Mapping[Node, Any]) -> list[Node]:
    """The same values, from the `inputs`, in operations that lanes have."""
    simpler: dict[Node, Node] = {}
    for node in in_order(outputs, inputs):
        args = [simpler.get(each, each) for each in node.args]
        if node.op in IN_SIMPLER_TERMS:
            simpler[node] = IN_SIMPLER_TERMS[node.op](*args)
        elif args:
            simpler[node] = node.graph.apply(node.op, *args)
    return [simpler.get(output, output) for output in outputs]


def _subroutine(builder: Any, op: str, arity: int) -> Callable[..., Vector]:
    module = builder.module
    name = f"lanes_{op}"
    if name not in module.globals:
        function = ir.Function(module, ir.FunctionType(REALS, [REALS] * arity), name)
        function.linkage = "internal"
        own = ir.IRBuilder(function.append_basic_block())
        own.ret(_LONG[op](*(Vector(own, each) for each in function.args)).value)
    return lambda *args: Vector(builder, builder.call(module.globals[name], [each.value for each in args]))


def emit(
    builder: Any, outputs: Sequence[Node], inputs: Mapping[Node, Callable[[], Any]], most_inlined: float
) -> Iterator[Vector]:
    """Each output in turn, so that it can be stored before the next is computed. Inputs are loaded on first use.

    A long function that occurs more than `most_inlined` times becomes a subroutine, which compiles faster.
    """
    outputs = lowered(outputs, inputs)
    counts = Counter(node.op for node in in_order(outputs, inputs))
    values: dict[Node, Vector] = {}
    masks: dict[Node, Any] = {}
    done = set(inputs)

    def value(node: Node) -> Vector:
        if node not in values:
            if node in inputs:
                values[node] = Vector(builder, inputs[node]())
            elif node.op == "constant":
                values[node] = Vector(builder, splat(node.value))
            else:
                values[node] = Vector(builder, builder.select(masks[node], splat(1.0), splat(0.0)))
        return values[node]

    def mask(node: Node) -> Any:
        if node not in masks:
            masks[node] = builder.fcmp_unordered("!=", value(node).value, splat(0.0))
        return masks[node]

    for output in outputs:
        for node in in_order([output], done):
            done.add(node)
            op = node.op
            if op in COMPARISONS:
                masks[node] = value(node.args[0]).test(_RELATIONS[op], value(node.args[1]))
            elif op == "where":
                test, one, other = node.args
                values[node] = value(other).unless(mask(test), value(one))
            elif op in _SHORT:
                values[node] = _SHORT[op](*map(value, node.args))
            elif op != "constant":
                function = (
                    _LONG[op] if counts[op] <= most_inlined else _subroutine(builder, op, len(node.args))
                )
                values[node] = function(*map(value, node.args))
        yield value(output)
