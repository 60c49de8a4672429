"""The normal distribution's functions in SIMD lanes.

Each is a Chebyshev interpolant of scipy's version, fitted when a kernel is compiled.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from mlquad.support import lane_math
from mlquad.support.checks import Array
from mlquad.support.lane_math import Vector

# In w = -log(4 p (1 - p)) the quantile is smooth. All but 0.1% of p lie below this w.
_CENTRAL_W = 6.25


def interpolant(
    function: Callable[[Array], Array], x: Vector, low: float, high: float, degree: int
) -> Vector:
    """The function at x in [low, high]."""
    angles = np.pi * (np.arange(256) + 0.5) / 256
    series = fft.dct(function(low + (high - low) * np.cos(angles / 2) ** 2))[: degree + 1] / 256
    series[0] /= 2
    t = x * (2 / (high - low)) - (high + low) / (high - low)
    if degree <= 26:
        return t.polynomial(list(map(float, chebyshev.cheb2poly(series))))
    # Past that degree the monomials' coefficients cancel, so use Clenshaw's recurrence.
    twice, current, previous = t * 2, t.lift(0), t.lift(0)
    for coefficient in series[:0:-1]:
        current, previous = twice * current + (t.lift(coefficient) - previous), current
    return t * current + (t.lift(series[0]) - previous)


def _quantile_over_offset(w: Array) -> Array:
    """ndtri(p) / (2 p - 1), as a function of w."""
    offset = np.sqrt(-np.expm1(-w))
    tail = -special.ndtri_exp(-w - np.log(2 + 2 * offset))
    return np.where(w < 1, math.sqrt(2) * special.erfinv(offset), tail) / offset


def ndtri(p: Vector) -> Vector:
    """The quantile function for 0 < p < 1, to about 1e-14."""
    w = -lane_math.log(p * 4 * (-p + 1))
    central = interpolant(_quantile_over_offset, w, 0, _CENTRAL_W, 25)

    def tail() -> Vector:
        def scaled(log_w: Array) -> Array:
            return _quantile_over_offset(np.exp(log_w)) * np.exp(-log_w / 2)

        return interpolant(scaled, lane_math.log(w), math.log(_CENTRAL_W), math.log(745), 46) * w.call("sqrt")

    return central.unless_rarely(w.test(">", _CENTRAL_W), tail) * (p * 2 - 1)
