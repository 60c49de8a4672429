"""A numba loop for a pointwise function that cannot be traced."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numba
import numpy as np

from mlquad.compiler.compiled import Compiled, by_value
from mlquad.compiler.kernels import in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes
from mlquad.compiler.named_vectors import naming
from mlquad.support.checks import Array

ByArgument = tuple[tuple[str, ...], ...]  # the names of z and of theta
# Only compiled code calls these, and Python could not be handed their lanes.
_jit = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def fused_loop(
    function: Compiled,
    point: Sequence[Array],
    names: ByArgument,
    trailing: tuple[int, ...],
    is_random: bool,
    is_stale: bool,
) -> "FusedLoop | None":
    """None if numba cannot compile it. numba freezes what a function captures, so a change makes a new loop."""
    captured = None
    with contextlib.suppress(Exception):  # What cannot be pickled gets a new loop every time.
        captured = hashlib.sha256(cloudpickle.dumps(by_value(function.py_func))).digest()
    key = *map(len, point), names
    earlier, loop = function.fused_loops.get(key, (None, None))
    if is_stale or captured is None or captured != earlier:
        try:
            loop = FusedLoop(function, point, names, trailing, is_random)
        except (numba.core.errors.NumbaError, numba.core.errors.UnsupportedBytecodeError, TypeError):
            loop = None
        function.fused_loops[key] = captured, loop
    return loop


class FusedLoop:
    """Evaluates phi on u (1 or n, m, inner dim) and z (n, outer dim), in SIMD lanes if phi allows it."""

    def __init__(
        self,
        function: Compiled,
        point: Sequence[Array],
        names: ByArgument,
        trailing: tuple[int, ...],
        is_random: bool,
    ) -> None:
        self._name = function.name
        self._trailing = trailing
        own = _jit(function.py_func)
        if len(point) == 1:
            phi = _jit(lambda u, z, theta: own(u))
        elif len(point) == 2:
            phi = _jit(lambda u, z, theta: own(u, z))
        else:
            phi = own
        listed = _jit(lambda u, z, theta: (phi(u, z, theta),)) if trailing == () else phi
        as_row, as_parameters = map(naming, names)
        with_names = _jit(lambda u, z, theta: listed(u, as_row(z), as_parameters(theta)))
        components = with_names if any(names) else listed
        on_copies = _jit(lambda u, z, theta: components(u.copy(), z.copy(), theta.copy()))
        u, z, theta = [*point, np.zeros(1), np.zeros(1)][:3]
        # Arguments are shared between points, so they are read-only, and a function that writes to them gets copies.
        # In lanes, one random draw would serve all 16 nodes.
        attempts = [(components, WIDTH), (components, 1), (on_copies, 1)][is_random:]
        if any(names):  # Some of numba's functions take only plain arrays.
            attempts.append((listed, 1))
        for attempt in attempts:
            self.width = attempt[1]
            view = _jit(lambda array: as_lanes(array)) if self.width > 1 else _jit(lambda array: array)
            self._loop = _loop(attempt[0], view)
            try:
                self(u[None, None], z[None], theta)
                return
            except Exception:  # numba reports what it cannot do through many kinds of error.
                if attempt is attempts[-1]:
                    raise

    def __call__(self, u: Array, z: Array, theta: Array) -> Array:
        m = u.shape[1]
        grouped = in_blocks(u.mT) if self.width > 1 else np.array(u, order="C")
        out = np.empty((len(z), *(self._trailing or (1,)), grouped.shape[1] * self.width))
        shared = [np.ascontiguousarray(each).view(np.ndarray) for each in (grouped, z, theta)]
        for array in shared:
            array.flags.writeable = False
        if not self._loop(*shared, out):
            raise ValueError(f"{self._name} must return {self._trailing[0]} components at every point")
        return out[:, :, :m].transpose(0, 2, 1) if self._trailing else out[:, 0, :m]


def _loop(components: Any, view: Any) -> Callable[..., bool]:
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
