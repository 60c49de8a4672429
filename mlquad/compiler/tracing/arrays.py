"""Small arrays of symbols, on which ordinary NumPy code builds a graph instead of computing."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mlquad.compiler.tracing.functions import ELEMENTWISE, TESTS, log_sum_exp
from mlquad.compiler.tracing.graph import Graph, Node, UntraceableError
from mlquad.support.checks import Array
from mlquad.support.named import Names, UnknownNameError, is_name

# What NumPy makes of these operators between truth values.
_ON_TRUTH = {
    **dict.fromkeys(("add", "bitwise_or", "maximum"), "logical_or"),
    **dict.fromkeys(("multiply", "bitwise_and", "minimum"), "logical_and"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_IDENTITIES = {"add": 0, "multiply": 1, "logaddexp": -np.inf, "logical_or": 0, "logical_and": 1}
# NumPy's own code for these only moves entries about, or adds and multiplies them, which nodes can do.
_MOVING = [
    *(
        "stack",
        "hstack",
        "vstack",
        "column_stack",
        "concatenate",
        "append",
        "split",
        "delete",
        "take",
        "copy",
    ),
    *("reshape", "ravel", "transpose", "squeeze", "expand_dims", "moveaxis", "swapaxes", "roll", "flip"),
    *("broadcast_to", "atleast_1d", "atleast_2d", "repeat", "tile", "diag", "diagonal", "tril", "triu"),
]
_ARITHMETIC = ["dot", "inner", "outer", "tensordot", "einsum", "trace", "kron", "diff"]
_DESCRIBING = ("shape", "ndim", "size")


class Context(Protocol):
    """The trace that is being taken."""

    graph: Graph

    def truth_of(self, node: Node) -> bool: ...

    def integer_of(self, node: Node) -> int: ...


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *arguments, **keywords: function(self, *arguments, **keywords)


class Symbols(NDArrayOperatorsMixin):
    """`nodes` is an array of objects, and has no axes for a number. `names` label its last axis."""

    def __init__(
        self, context: Context, nodes: Any, is_truth: bool = False, names: Names | None = None
    ) -> None:
        self.context = context
        self.nodes = np.asarray(nodes, dtype=object)
        self.is_truth = is_truth
        self._names = names

    @classmethod
    def of(cls, context: Context, value: Any) -> "Symbols":
        """From symbols, numbers, arrays, or nested lists of them."""
        if isinstance(value, Symbols):
            return value
        if isinstance(value, Node):
            return cls(context, value)
        if isinstance(value, list | tuple) or (
            isinstance(value, np.ndarray) and value.dtype == object and value.ndim
        ):
            parts = [cls.of(context, each) for each in value]
            nodes: Any = np.stack([part.nodes for part in parts]) if parts else []
            return cls(context, nodes, bool(parts) and all(part.is_truth for part in parts))
        array = np.asarray(value)
        if array.dtype.kind == "U":
            raise UnknownNameError(
                f"a number is compared or combined with the text {value!r}; z holds numbers only"
            )
        if array.dtype.kind not in "fiubO" or value is None:
            raise UntraceableError(f"it computes with {type(value).__name__}")
        return cls(context, np.frompyfunc(context.graph.lift, 1, 1)(array), array.dtype.kind == "b")

    def like(self, nodes: Any, is_truth: bool = False) -> "Symbols":
        """NumPy fills gaps, as in `tril`, with plain zeros."""
        lifted = np.frompyfunc(self.context.graph.lift, 1, 1)(np.asarray(nodes, dtype=object))
        return Symbols(self.context, lifted, is_truth)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if self.is_truth else float)

    @property
    def T(self) -> "Symbols":
        return Symbols(self.context, self.nodes.T, self.is_truth)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Symbols"]:
        return (self[k] for k in range(len(self)))

    def _key(self, key: Any) -> Any:
        if self._names is not None and is_name(key):
            return self._names.positions(key)
        parts = key if isinstance(key, tuple) else (key,)
        return tuple(each.as_index() if isinstance(each, Symbols) else each for each in parts)

    def as_index(self) -> Array:
        """Its value on the path that is being traced."""
        decide = self.context.truth_of if self.is_truth else self.context.integer_of
        return np.array([decide(node) for node in self.nodes.flat]).reshape(self.shape)

    def __getitem__(self, key: Any) -> "Symbols":
        picked = self.nodes[self._key(key)]
        return Symbols(self.context, picked, self.is_truth)

    def __setitem__(self, key: Any, value: Any) -> None:
        nodes = Symbols.of(self.context, value).nodes
        self.nodes[self._key(key)] = nodes if nodes.ndim else nodes.item()

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous")
        return self.context.truth_of(self.nodes.item())

    def __int__(self) -> int:
        return self.context.integer_of(self.nodes.item())

    def __float__(self) -> float:
        if (node := self.nodes.item()).op == "constant":
            return float(node.value)
        raise UntraceableError("it passes a value to code that needs a plain number")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if all(node.op == "constant" for node in self.nodes.flat):
            return np.array([node.value for node in self.nodes.flat], dtype=dtype).reshape(self.shape)
        raise UntraceableError("it passes values to code that needs a plain array")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
        operands = [Symbols.of(self.context, each) for each in inputs]
        name = ufunc.__name__
        if method == "reduce":
            keywords.setdefault("axis", 0)
            result = reduced(name, operands[0], **keywords)
        elif method != "__call__" or keywords:
            raise UntraceableError(f"it calls {name} with {', '.join(keywords) or method}")
        elif name == "matmul":
            result = self.like(np.matmul(operands[0].nodes, operands[1].nodes))
        else:
            result = elementwise(name, *operands)
        # `total += x` must not change a number, which other names may share.
        if out is None or (isinstance(out[0], Symbols) and not out[0].ndim):
            return result
        if not isinstance(out[0], Symbols):
            raise UntraceableError("it writes into an array that it did not make")
        out[0].nodes[...] = result.nodes if result.ndim else result.nodes.item()
        return out[0]

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, keywords: Any) -> Any:
        name = function.__name__
        if name in _SPECIAL:
            return _SPECIAL[name](self.context, *arguments, **keywords)
        if name not in (*_MOVING, *_ARITHMETIC, *_DESCRIBING):
            raise UntraceableError(f"it calls {function.__module__}.{name}")
        if name in ("stack", "hstack", "vstack", "column_stack", "concatenate"):
            parts = [Symbols.of(self.context, each) for each in arguments[0]]
            joined = function([part.nodes for part in parts], *arguments[1:], **keywords)
            return self.like(joined, all(part.is_truth for part in parts))
        plain = [Symbols.of(self.context, each).nodes if holds_symbols(each) else each for each in arguments]
        result = function(*plain, **keywords)
        if name in _DESCRIBING:
            return result
        is_truth = self.is_truth and name in _MOVING and name != "append"
        return (
            [self.like(each, is_truth) for each in result] if name == "split" else self.like(result, is_truth)
        )

    def reshape(self, *shape: Any) -> "Symbols":
        return Symbols(self.context, self.nodes.reshape(*shape), self.is_truth)

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self != 0
        if kind == "f" or self.is_truth:
            return self.like(self.nodes)
        return self.as_index()

    def item(self) -> "Symbols":
        return self.reshape(())

    sum = _method(np.sum)
    prod = _method(np.prod)
    mean = _method(np.mean)
    var = _method(np.var)
    std = _method(np.std)
    max = _method(np.max)
    min = _method(np.min)
    any = _method(np.any)
    all = _method(np.all)
    cumsum = _method(np.cumsum)
    cumprod = _method(np.cumprod)
    dot = _method(np.dot)
    clip = _method(np.clip)
    copy = _method(np.copy)
    ravel = flatten = _method(np.ravel)
    squeeze = _method(np.squeeze)


def holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, Symbols)


def elementwise(name: str, *operands: Symbols) -> Symbols:
    if all(each.is_truth for each in operands):
        name = _ON_TRUTH.get(name, name)
    if name not in ELEMENTWISE:
        raise UntraceableError(f"it calls {name}")
    context = operands[0].context
    if not any(each.ndim for each in operands):
        return Symbols(context, ELEMENTWISE[name](*(each.nodes.item() for each in operands)), name in TESTS)
    nodes = np.frompyfunc(ELEMENTWISE[name], len(operands), 1)(*(each.nodes for each in operands))
    return Symbols(context, nodes, name in TESTS)


def reduced(
    name: str, array: Symbols, axis: Any = None, keepdims: bool = False, dtype: Any = None
) -> Symbols:
    """By the ufunc of this name. Log-sum-exp is "logaddexp"."""
    axes = range(array.ndim) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, array.ndim)
    kept = [length for k, length in enumerate(array.shape) if k not in axes]
    rows = np.moveaxis(array.nodes, list(axes), range(len(kept), array.ndim)).reshape(*kept, -1)

    def combine(terms: Sequence[Node]) -> Any:
        if not len(terms):
            return _IDENTITIES[name]
        if name in TESTS:
            terms = [term.choose(1, 0) for term in terms]
        return log_sum_exp(terms) if name == "logaddexp" else functools.reduce(ELEMENTWISE[name], terms)

    results = np.empty(kept, dtype=object)
    for place in np.ndindex(*kept):
        results[place] = combine(list(rows[place]))
    return array.like(np.expand_dims(results, tuple(axes)) if keepdims else results, name in TESTS)


def _reduction(name: str) -> Callable[..., Symbols]:
    return lambda context, array, axis=None, **keywords: reduced(
        name, Symbols.of(context, array), axis, **keywords
    )


def _running(function: Callable[..., Any]) -> Callable[..., Symbols]:
    return lambda context, array, axis=None: array.like(function(array.nodes, axis=axis))


def _mean(context: Context, array: Symbols, axis: Any = None, **keywords: Any) -> Any:
    total = reduced("add", array, axis, **keywords)
    return total / (array.size // total.size)


def _variance(context: Context, array: Symbols, axis: Any = None, ddof: int = 0) -> Any:
    total = reduced("add", (array - _mean(context, array, axis, keepdims=True)) ** 2, axis)
    return total / (array.size // total.size - ddof)


def _polynomial(context: Context, coefficients: Any, x: Any) -> Any:
    return functools.reduce(lambda total, each: total * x + each, Symbols.of(context, coefficients))


def _where(context: Context, test: Any, one: Any, other: Any) -> Symbols:
    return elementwise("where", *(Symbols.of(context, each) for each in (test, one, other)))


def _select(context: Context, tests: Any, choices: Any, default: Any = 0) -> Any:
    result = default
    for test, choice in zip(tests[::-1], choices[::-1], strict=True):
        result = _where(context, test, choice, result)
    return result


def _clip(context: Context, array: Any, a_min: Any = None, a_max: Any = None) -> Any:
    array = Symbols.of(context, array)
    array = array if a_min is None else np.maximum(array, a_min)
    return array if a_max is None else np.minimum(array, a_max)


def _filled_like(value: float) -> Callable[..., Symbols]:
    return lambda context, array, dtype=None: array.like(np.full(array.shape, value))


_SPECIAL: dict[str, Callable[..., Any]] = {
    **{name: _reduction("maximum") for name in ("max", "amax")},
    **{name: _reduction("minimum") for name in ("min", "amin")},
    "sum": _reduction("add"),
    "prod": _reduction("multiply"),
    "any": _reduction("logical_or"),
    "all": _reduction("logical_and"),
    "mean": _mean,
    "var": _variance,
    "std": lambda *arguments, **keywords: np.sqrt(_variance(*arguments, **keywords)),
    "polyval": _polynomial,
    "cumsum": _running(np.cumsum),
    "cumprod": _running(np.cumprod),
    "norm": lambda context, array, axis=None: np.sqrt(reduced("add", array * array, axis)),
    "where": _where,
    "select": _select,
    "clip": _clip,
    "zeros_like": _filled_like(0),
    "ones_like": _filled_like(1),
    "empty_like": _filled_like(np.nan),
}
