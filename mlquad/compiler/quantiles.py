"""The normal quantile function for large arrays, several times as fast as scipy's."""

import numpy as np
from scipy import special

from mlquad.compiler.kernels import JIT_IS_DISABLED, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes, ndtri
from mlquad.support.checks import Array


@kernel
def _in_place(flat: Array) -> None:
    groups = as_lanes(flat)
    for group in range(len(groups)):
        groups[group] = ndtri(groups[group])


def overwrite_with_quantiles(p: Array) -> Array:
    """Quantiles of probabilities inside (0, 1). `p` itself is used for the result if its layout allows."""
    if JIT_IS_DISABLED:
        return special.ndtri(p)
    axes = np.argsort(p.strides)[::-1]
    dense = np.ascontiguousarray(p.transpose(axes))
    flat = dense.reshape(-1)
    whole = len(flat) - len(flat) % WIDTH
    _in_place(flat[:whole])
    if whole < len(flat):
        rest = np.resize(flat[whole:], WIDTH)
        _in_place(rest)
        flat[whole:] = rest[: len(flat) - whole]
    return dense.transpose(np.argsort(axes))
