"""The numba loops behind `compiled`."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from mlquad.compiler.kernels import in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes
from mlquad.support.checks import Array

# Only compiled code calls these, and Python could not be handed their lanes.
_jit = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class FusedLoop:
    """Evaluates phi on u (1 or n, m, inner dim) and z (n, outer dim), in SIMD lanes if phi allows it."""

    def __init__(self, pointwise: Callable[..., Any], arguments: list[Array]) -> None:
        """`arguments` are examples of u, and of z and theta if phi takes them."""
        self._name = getattr(pointwise, "__name__", "phi")
        self._trailing = self._probe(pointwise, arguments)
        function = _jit(pointwise)
        if len(arguments) == 1:
            phi = _jit(lambda u, z, theta: function(u))
        elif len(arguments) == 2:
            phi = _jit(lambda u, z, theta: function(u, z))
        else:
            phi = function
        components = _jit(lambda u, z, theta: (phi(u, z, theta),)) if self._trailing == () else phi
        self._loop = _loop(components, _jit(lambda array: as_lanes(array)))
        self.width = WIDTH
        u, z, theta = [*arguments, np.zeros(1), np.zeros(1)][:3]
        try:
            self(u[None, None], z[None], theta)
        except Exception:  # numba reports what lanes cannot do through many kinds of error.
            self._loop = _loop(components, _jit(lambda array: array))
            self.width = 1

    def _probe(self, pointwise: Callable[..., Any], arguments: list[Array]) -> tuple[int, ...]:
        """One call with bounds checks: compiled code would read past a short u or z in silence."""
        try:
            returned = numba.njit(boundscheck=True, error_model="numpy")(pointwise)(*arguments)
            shape = np.shape(returned)
        except IndexError:
            sizes = " and ".join(str(len(each)) for each in arguments)
            raise ValueError(
                f"{self._name} indexes out of bounds; its arguments have {sizes} entries"
            ) from None
        except numba.core.errors.NumbaError as error:
            raise TypeError(f"numba cannot compile {self._name}, which gets 1-D arrays:\n{error}") from None
        if len(shape) > 1 or np.asarray(returned).dtype.kind not in "fiub":
            raise ValueError(f"{self._name} returned shape {shape}, but expected a real number or k of them")
        return shape

    def __call__(self, u: Array, z: Array, theta: Array) -> Array:
        m = u.shape[1]
        grouped = in_blocks(u.mT) if self.width > 1 else np.array(u, order="C")
        out = np.empty((len(z), *(self._trailing or (1,)), grouped.shape[1] * self.width))
        if not self._loop(grouped, z, theta, out):
            raise ValueError(f"{self._name} must return {self._trailing[0]} components at every point")
        return out[:, :, :m].transpose(0, 2, 1) if self._trailing else out[:, 0, :m]


def _loop(components: Any, view: Any) -> Any:
    @numba.njit(nogil=True)
    def loop(grouped: Array, z: Array, theta: Array, out: Array) -> bool:
        u = view(grouped)
        values = view(out)
        for row in range(len(z)):
            nodes = u[min(row, len(u) - 1)]
            point = z[row]
            for group in range(len(nodes)):
                result = components(nodes[group], point, theta)
                if len(result) != values.shape[1]:
                    return False
                for k in range(len(result)):
                    values[row, k, group] = result[k]
        return True

    return loop
