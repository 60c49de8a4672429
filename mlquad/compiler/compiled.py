"""Pointwise functions that run as vector code."""

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.support import checks
from mlquad.support.checks import Array


def compiled(phi: Callable[..., Any]) -> Callable[..., Array]:
    """Compile a function of one point: `phi(u, z)`, `f(x)`, or an estimator's `log_phi(u, z, theta)`.

    The arguments are 1-D arrays, and it returns a number or k of them. Each integral or fit calls it once on
    symbols, so it sees the present values of what it captures. That trace is differentiated exactly and becomes
    code for 16 nodes at a time, which is checked against Python at a few points. It covers ordinary NumPy and
    scipy.special on small arrays; docs/own-likelihood.md has the list. What cannot be traced is compiled by
    numba, or else runs as Python, with derivatives by differences. The result or the summary then says why.

    >>> @mq.compiled
    ... def phi(u, z):
    ...     return np.exp(u[0] * z[0])
    >>> rule = mq.Product(mq.Uniform(1))
    >>> round(mq.nested_integrate(lambda z, t: t, phi, rule, rule, J=4, index_set="full").value, 6)
    1.317902
    """
    checks.function("phi", phi)
    return phi if isinstance(phi, Compiled) else Compiled(getattr(phi, "py_func", phi))


def is_compiled(function: object) -> bool:
    return isinstance(function, Compiled) or getattr(function, "takes_blocks_of_points", False)


def for_one_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """What an integral or a fit keeps. A compiled function reads what it captures once, at its first use."""
    if not isinstance(function, Compiled):
        return function
    from mlquad.compiler.evaluator import Evaluator

    return Evaluator(function)


class Compiled:
    """Has the array signature of a plain integrand too."""

    def __init__(self, pointwise: Callable[..., Any]) -> None:
        functools.update_wrapper(self, pointwise)
        self.py_func = pointwise
        self.name = getattr(pointwise, "__name__", "the function")
        self.fused_loops: dict[Any, Any] = {}  # numba is too slow to run for every integral

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _restore, (cloudpickle.dumps(by_value(self.py_func)),)

    def __call__(self, *arguments: Any, **keywords: Any) -> Array:
        if keywords or np.ndim(arguments[0]) < 2:
            is_list = [isinstance(each, list | tuple) for each in arguments]
            as_arrays = [
                np.array(each, dtype=float) if own else each
                for each, own in zip(arguments, is_list, strict=True)
            ]
            return self.py_func(*as_arrays, **keywords)
        return for_one_call(self)(*arguments)


def by_value(function: Any) -> Any:
    """A copy that pickle cannot look up by name, since that name now holds the compiled version."""
    if not isinstance(function, types.FunctionType):
        return function
    twin = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    twin.__qualname__ = f"<compiled>.{function.__name__}"
    return twin


def _restore(pickled: bytes) -> Compiled:
    import pickle

    return Compiled(pickle.loads(pickled))
