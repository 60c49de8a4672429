"""NumPy's and scipy's elementwise functions on nodes, and how the operations reduce to those that lanes have."""

import functools
import math
from collections.abc import Callable, Sequence

from mlquad.compiler.tracing.graph import NUMPY, Node

_ROOT_TWO = math.sqrt(2)
# Whole powers up to this are products, which are exact for a negative base too.
_LARGEST_PRODUCT = 16


def _power(x: Node, y: Node) -> Node:
    if y.op != "constant" or not (y.value.is_integer() and abs(y.value) <= _LARGEST_PRODUCT):
        return x.apply("sqrt") if y.equals(0.5) else x.apply("power", y)
    count = int(abs(y.value))
    result = x.graph.lift(1)
    while count:
        if count & 1:
            result = result * x
        count >>= 1
        x = x * x if count else x
    return result if y.value >= 0 else 1 / result


def _is_true(x: Node) -> Node:
    return x.choose(1, 0)


def _is_nan(x: Node) -> Node:
    return x.apply("equal", x).choose(0, 1)


def _times_log(op: str) -> Callable[[Node, Node], Node]:
    return lambda x, y: x.apply("scaled", y.apply(op)) if x.moves else x.choose(x * y.apply(op), 0)


def _with_log(name: str, x: Node) -> Node:
    return x.apply("log") * (1 / math.log({"log2": 2, "log10": 10}[name]))


def _gammaln(x: Node) -> Node:
    return x.apply("gammaln")


def _arcsin(x: Node) -> Node:
    return 2 * (x / (1 + ((1 - x) * (1 + x)).apply("sqrt"))).apply("arctan")


def _arcsinh(x: Node) -> Node:
    def upper(size: Node) -> Node:
        return (size + size * (size / (1 + (1 + size * size).apply("sqrt")))).apply("log1p")

    return (x < 0).choose(-upper(-x), upper(x))


def _direct(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(op, *others)


# Those that give truth values.
TESTS: dict[str, Callable[..., Node]] = {
    **{op: _direct(op) for op in ("less", "less_equal", "equal")},
    "greater": lambda x, y: y < x,
    "greater_equal": lambda x, y: y.apply("less_equal", x),
    "not_equal": lambda x, y: x.apply("equal", y).choose(0, 1),
    "logical_and": lambda x, y: x.choose(_is_true(y), 0),
    "logical_or": lambda x, y: x.choose(1, _is_true(y)),
    "logical_xor": lambda x, y: x.choose(y.choose(0, 1), _is_true(y)),
    "logical_not": lambda x: x.choose(0, 1),
    "isnan": _is_nan,
    "isfinite": lambda x: abs(x) < math.inf,
    "isinf": lambda x: abs(x).apply("equal", math.inf),
}
# By the name of the ufunc.
ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _direct(op) for op in NUMPY},
    **TESTS,
    "power": _power,
    "float_power": _power,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "sign": lambda x: _is_nan(x).choose(x, (x > 0) - (x < 0)),
    "ceil": lambda x: -(-x).apply("floor"),
    "fmax": lambda x, y: _is_nan(y).choose(x, _is_nan(x).choose(y, x.apply("maximum", y))),
    "fmin": lambda x, y: _is_nan(y).choose(x, _is_nan(x).choose(y, x.apply("minimum", y))),
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    **{name: functools.partial(_with_log, name) for name in ("log2", "log10")},
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) * 0.5,
    "cosh": lambda x: (x.apply("exp") + (-x).apply("exp")) * 0.5,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "arctanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) * 0.5,
    "arcsinh": _arcsinh,
    "arccosh": lambda x: (x + ((x - 1) * (x + 1)).apply("sqrt")).apply("log"),
    "arcsin": _arcsin,
    "arccos": lambda x: math.pi / 2 - _arcsin(x),
    "floor_divide": lambda x, y: (x / y).apply("floor"),
    "remainder": lambda x, y: x - y * (x / y).apply("floor"),
    "logit": lambda x: x.apply("log") - (-x).apply("log1p"),
    "erfc": lambda x: 2 * (x * -_ROOT_TWO).apply("ndtr"),
    "xlogy": _times_log("log"),
    "xlog1py": _times_log("log1p"),
    "betaln": lambda x, y: _gammaln(x) + _gammaln(y) - _gammaln(x + y),
    "psi": _direct("digamma"),
}


def log_sum_exp(terms: Sequence[Node]) -> Node:
    """The shift is held, so the result is smooth although a maximum is not."""
    if len(terms) <= 2:
        return functools.reduce(_direct("logaddexp"), terms)
    largest = functools.reduce(_direct("maximum"), terms).apply("held")
    shift = (abs(largest) < math.inf).choose(largest, 0)
    return (
        functools.reduce(_direct("add"), [(term - shift).apply("exp") for term in terms]).apply("log") + shift
    )


# What follows is built from a few shared parts, so that a function and its derivatives cost one exponential.


def _decay(x: Node) -> Node:
    return (-abs(x)).apply("exp")


def _gaussian(x: Node) -> Node:
    return (abs(x) * abs(x) * -0.5).apply("exp")


def _tail(x: Node) -> Node:
    return abs(x).apply("scaled_tail") * _gaussian(x)


def _log_ndtr(x: Node) -> Node:
    # One logarithm serves both sides. log(1 - tail) gets back what rounding 1 - tail has lost.
    is_upper = x > 0
    nearly_one = 1 - _tail(x)
    log = is_upper.choose(nearly_one, abs(x).apply("scaled_tail")).apply("log")
    return log + is_upper.choose((1 - nearly_one) - _tail(x), abs(x) * abs(x) * -0.5)


def _mills(x: Node) -> Node:
    is_upper = x > 0
    top = is_upper.choose(_gaussian(x), 1) * (1 / math.sqrt(2 * math.pi))
    return top / is_upper.choose(1 - _tail(x), abs(x).apply("scaled_tail"))


def _erf(x: Node) -> Node:
    square = x * x
    series = x.graph.lift(0)
    for k in range(13, -1, -1):
        series = series * square + (-1) ** k / (math.factorial(k) * (2 * k + 1))
    far = 1 - 2 * _tail(x * _ROOT_TWO)
    return (abs(x) < 0.5).choose(x * series * (2 / math.sqrt(math.pi)), (x < 0).choose(-far, far))


def _tanh(x: Node) -> Node:
    change = (abs(x) * -2).apply("expm1")
    size = -change / (2 + change)
    return (x < 0).choose(-size, size)


def _logaddexp(x: Node, y: Node) -> Node:
    return x.apply("maximum", y) + _decay(x.apply("equal", y).choose(0, x - y)).apply("log1p")


IN_SIMPLER_TERMS: dict[str, Callable[..., Node]] = {
    "expit": lambda x: (x > 0).choose(1, _decay(x)) * (1 / (1 + _decay(x))),
    "log_expit": lambda x: (x > 0).choose(0, x) - _decay(x).apply("log1p"),
    "logaddexp": _logaddexp,
    "ndtr": lambda x: (x > 0).choose(1 - _tail(x), _tail(x)),
    "log_ndtr": _log_ndtr,
    "mills": _mills,
    "erf": _erf,
    "tanh": _tanh,
    "held": lambda x: x,
}
