"""A copy of the user's function in whose world `np.array`, `math.exp` and the like take symbols.

NumPy hands most calls over to symbols by itself, but not those that make an array, or get a list. So the copy's globals
and closure hold stand-ins for modules and functions. The user's own objects are never changed.
"""

import builtins
import contextlib
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mlquad.compiler.tracing.arrays import Context, Symbols, elementwise, holds_symbols, reduced
from mlquad.compiler.tracing.distributions import Distribution, is_known_distribution
from mlquad.compiler.tracing.graph import UntraceableError

_LIBRARIES = ("numpy", "scipy", "math", "pandas", "numba", "functools", "builtins")
_LONGEST_TABLE = 100
_RENAMED_IN_MATH = {
    "pow": "power",
    "lgamma": "gammaln",
    "atan": "arctan",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "sinh", "cosh", "tanh")},
}


class _Module:
    def __init__(self, namespace: "Namespace", module: Any) -> None:
        self._namespace = namespace
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return self._namespace.translated(getattr(self._module, name))


class _Library:
    """One of NumPy's or scipy's functions, whose lists of symbols become arrays of them first."""

    def __init__(self, context: Context, function: Any) -> None:
        self._context = context
        self._function = function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        takes_list = getattr(self._function, "__name__", "").endswith(("stack", "concatenate", "select"))
        if takes_list:
            arguments = ([self._gathered(each) for each in arguments[0]], *arguments[1:])
        else:
            arguments = tuple(map(self._gathered, arguments))
        return self._function(*arguments, **keywords)

    def _gathered(self, value: Any) -> Any:
        return Symbols.of(self._context, value) if holds_symbols(value) else value

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._function, name)
        return _Library(self._context, member) if callable(member) else member


class _Joiner:
    """`np.r_`."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def __getitem__(self, parts: Any) -> Any:
        if not holds_symbols(parts):
            return np.r_[parts]
        each_part = parts if isinstance(parts, tuple) else (parts,)
        return np.concatenate([np.atleast_1d(Symbols.of(self._context, each)) for each in each_part])


class Namespace:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._copies: dict[int, Any] = {}
        # By identity, since some of these cannot be hashed.
        self._stand_ins = {id(original): stand_in for original, stand_in in self._replacements()}
        self._builtins = {name: self._stand_ins.get(id(each), each) for name, each in vars(builtins).items()}
        self._builtins["__import__"] = lambda *arguments: self.translated(__import__(*arguments))

    def _symbols(self, value: Any) -> Symbols:
        return Symbols.of(self._context, value)

    def _replacements(self) -> list[tuple[Any, Any]]:
        def for_symbols(original: Any, stand_in: Callable[..., Any]) -> tuple[Any, Any]:
            def either(*arguments: Any, **keywords: Any) -> Any:
                return (stand_in if holds_symbols(arguments) else original)(*arguments, **keywords)

            return original, either

        def log_sum(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
            return reduced("logaddexp", self._symbols(a), axis, keepdims)

        def log_shares(x: Any, axis: Any = None) -> Any:
            return self._symbols(x) - log_sum(x, axis, True)

        def extreme(original: Any, ufunc: Any) -> tuple[Any, Any]:
            def either(*arguments: Any, **keywords: Any) -> Any:
                values = list(arguments[0] if len(arguments) == 1 else arguments)
                return (
                    functools.reduce(ufunc, values)
                    if holds_symbols(values) and not keywords
                    else original(values, **keywords)
                )

            return original, either

        def from_math(name: str) -> Callable[..., Any]:
            return lambda *numbers: elementwise(
                _RENAMED_IN_MATH.get(name, name), *map(self._symbols, numbers)
            )

        return [
            *((maker, self._making(maker)) for maker in (np.array, np.asarray)),
            *(
                (maker, self._making_empty(maker))
                for maker in (np.zeros, np.ones, np.empty, np.eye, np.identity)
            ),
            (np.full, lambda shape, value, **_: self._symbols(np.zeros(shape)) + value),
            (np.r_, _Joiner(self._context)),
            for_symbols(special.logsumexp, log_sum),
            for_symbols(special.log_softmax, log_shares),
            for_symbols(special.softmax, lambda x, axis=None: np.exp(log_shares(x, axis))),
            *(for_symbols(each, from_math(name)) for name, each in vars(math).items() if callable(each)),
            extreme(max, np.maximum),
            extreme(min, np.minimum),
            (float, _Float),
        ]

    def _making(self, maker: Any) -> Callable[..., Any]:
        def make(values: Any, dtype: Any = None, **keywords: Any) -> Any:
            if not holds_symbols(values):
                return maker(values, dtype, **keywords)
            symbols = self._symbols(values).copy()
            return symbols if dtype is None else symbols.astype(dtype)

        return make

    def _making_empty(self, maker: Any) -> Callable[..., Any]:
        def make(*arguments: Any, **keywords: Any) -> Any:
            array = maker(*arguments, **keywords)
            if maker is np.empty and array.dtype == float:
                array[...] = np.nan
            return self._symbols(array) if array.dtype == float else array

        return make

    def translated(self, value: Any) -> Any:
        if id(value) in self._stand_ins:
            return self._stand_ins[id(value)]
        if isinstance(value, types.ModuleType):
            return _Module(self, value)
        if is_known_distribution(value):
            return Distribution(value, self._symbols)
        if _holds_functions(value):
            if isinstance(value, dict):
                return {key: self.translated(each) for key, each in value.items()}
            return type(value)(map(self.translated, value))
        if isinstance(value, types.MethodType):
            if is_known_distribution(value.__self__):
                return getattr(self.translated(value.__self__), value.__name__)
            return types.MethodType(self.translated(value.__func__), value.__self__)
        # Functions that numba or mlquad have compiled keep their Python form.
        value = getattr(value, "py_func", value) if callable(value) else value
        module = str(getattr(value, "__module__", ""))
        home = module.partition(".")[0]
        if (
            isinstance(value, types.FunctionType)
            and home not in _LIBRARIES
            and not module.startswith(__package__)
        ):
            return self.copy_of(value)
        if isinstance(value, functools.partial):
            return functools.partial(self.translated(value.func), *value.args, **value.keywords)
        if isinstance(value, np.ufunc) or (
            home == "numpy" and callable(value) and not isinstance(value, type)
        ):
            return _Library(self._context, value)
        return value

    def copy_of(self, function: Any) -> Any:
        if not isinstance(function, types.FunctionType):
            raise UntraceableError(f"it is a {type(function).__name__}, not a function")
        if id(function) in self._copies:
            return self._copies[id(function)]
        scope = function.__globals__ | {"__builtins__": self._builtins}
        cells = [types.CellType() for _ in function.__closure__ or ()]
        twin = types.FunctionType(function.__code__, scope, None, function.__defaults__, tuple(cells))
        twin.__kwdefaults__ = function.__kwdefaults__
        self._copies[id(function)] = twin
        for name in _names_in(function.__code__) & function.__globals__.keys():
            scope[name] = self.translated(scope[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                cell.cell_contents = self.translated(original.cell_contents)
        return twin


def _holds_functions(value: Any) -> bool:
    """A short table of helpers, or of tuples of them."""
    if type(value) not in (list, tuple, dict) or len(value) > _LONGEST_TABLE:
        return False
    entries = value.values() if isinstance(value, dict) else value
    return any(callable(each) or (type(each) is tuple and any(map(callable, each))) for each in entries)


class _Float:
    """`float`, which leaves a symbol as it is, and still serves as a dtype."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return value.astype(float).reshape(()) if isinstance(value, Symbols) else float(value)


def _names_in(code: types.CodeType) -> set[str]:
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return set(code.co_names).union(*inner)
