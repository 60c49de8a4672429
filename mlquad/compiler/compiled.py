"""Pointwise integrands, compiled into one loop over a block of nodes."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.support import checks
from mlquad.support.checks import Array


def compiled(phi: Callable[..., Any]) -> Callable[..., Array]:
    """Compile a pointwise `phi(u, z)` with numba. `u` and `z` are 1-D; it returns a number, or k of them.

    The whole of phi runs in one loop without temporary arrays, on all cores. If u enters only through
    indexing, arithmetic, exp, log, log1p, sqrt, sin, cos, abs, min and max, each instruction works on
    16 nodes at once. Anything else that numba compiles, such as a branch on u or a scratch array,
    runs one node at a time. `f(x)` for `integrate`, and the estimators' `phi(u, z, theta)`, work likewise.

    >>> @mq.compiled
    ... def phi(u, z):
    ...     return np.exp(u[0] * z[0])
    >>> rule = mq.Product(mq.Uniform(1))
    >>> round(mq.nested_integrate(lambda z, t: t, phi, rule, rule, J=4, index_set="full").value, 6)
    1.317902
    """
    checks.function("phi", phi)
    return phi if is_compiled(phi) else _Compiled(getattr(phi, "py_func", phi))


def is_compiled(function: object) -> bool:
    return isinstance(function, _Compiled)


class _Compiled:
    """Has the array signature of a plain integrand, so the solver need not know the difference."""

    def __init__(self, pointwise: Callable[..., Any]) -> None:
        functools.update_wrapper(self, pointwise)
        self._pointwise = pointwise
        self._kernels: dict[tuple[int, ...], Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _restore, (cloudpickle.dumps(_by_value(self._pointwise)),)

    def __call__(self, u: Array, z: Array | None = None, theta: Array | None = None) -> Array:
        u = np.asarray(u, dtype=float)
        arity = len([each for each in (u, z, theta) if each is not None])
        if u.ndim == 1:
            return self._pointwise(*(u, z, theta)[:arity])
        if z is None:
            u = u[None]
            z = np.zeros((1, 1, 1))
        else:
            z = np.array(z, dtype=float, order="C")
        if u.ndim != 3 or z.ndim != 3 or z.shape[1] != 1 or len(u) not in (1, len(z)):
            raise ValueError(f"expected u (n or 1, m, dim) and z (n, 1, dim), got {u.shape} and {z.shape}")
        theta = np.zeros(1) if theta is None else np.array(theta, dtype=float)
        values = self._kernel([u[0, 0], z[0, 0], theta][:arity])(u, z[:, 0], theta)
        return values[0] if arity == 1 else values

    def _kernel(self, arguments: list[Array]) -> Any:
        from mlquad.compiler.fused import FusedLoop

        key = tuple(map(len, arguments))
        with self._lock:
            if key not in self._kernels:
                self._kernels[key] = FusedLoop(self._pointwise, [each.copy() for each in arguments])
            return self._kernels[key]


def _by_value(function: Any) -> Any:
    """A copy that pickle cannot look up by name, since that name now holds the compiled version."""
    twin = type(function)(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    twin.__qualname__ = f"<compiled>.{function.__name__}"
    return twin


def _restore(pickled: bytes) -> _Compiled:
    import pickle

    return _Compiled(pickle.loads(pickled))
