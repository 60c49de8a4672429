"""The normal distribution's functions in SIMD lanes.

Each is a Chebyshev interpolant of scipy's version, fitted when a kernel is compiled.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from mlquad.compiler import lane_math
from mlquad.compiler.lane_math import Vector
from mlquad.support.checks import Array

# In w = -log(4 p (1 - p)) the quantile is smooth. All but 0.1% of p lie below this w.
_CENTRAL_W = 6.25
_FAR_W = 5000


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
    twice = t * 2
    current = t.lift(0)
    previous = t.lift(0)
    for coefficient in series[:0:-1]:
        following = twice * current + (t.lift(coefficient) - previous)
        previous = current
        current = following
    return t * current + (t.lift(series[0]) - previous)


def _quantile_over_offset(w: Array) -> Array:
    """ndtri(p) / (2 p - 1), as a function of w."""
    offset = np.sqrt(-np.expm1(-w))
    tail = -special.ndtri_exp(-w - np.log(2 + 2 * offset))
    return np.where(w < 1, math.sqrt(2) * special.erfinv(offset), tail) / offset


def _quantile(p: Vector, w: Vector) -> Vector:
    central = interpolant(_quantile_over_offset, w, 0, _CENTRAL_W, 25)

    def tail() -> Vector:
        def scaled(log_w: Array) -> Array:
            return _quantile_over_offset(np.exp(log_w)) * np.exp(-log_w / 2)

        near = interpolant(scaled, lane_math.log(w), math.log(_CENTRAL_W), math.log(_FAR_W), 64) * w.call(
            "sqrt"
        )
        # Farther out, the asymptotic series for the squared quantile is good to rounding.
        y = w * 2 + math.log(8 / math.pi)
        log_y = lane_math.log(y)
        far = y - log_y + (log_y - 2) / y + (log_y * log_y * 0.5 - log_y * 3 + 7) / (y * y)
        return near.unless(w.test(">", _FAR_W), far.call("sqrt"))

    return central.unless_rarely(w.test(">", _CENTRAL_W), tail) * (p * 2 - 1)


def ndtri(p: Vector) -> Vector:
    """The quantile function, for 0 < p < 1."""
    return _quantile(p, -lane_math.log(p * 4 * (-p + 1)))


def ndtri_exp(log_p: Vector) -> Vector:
    """The quantile of exp(log_p), however small that is."""
    p = lane_math.exp(log_p).at_most(1 - 2.0**-53)
    return _quantile(p, -(log_p + lane_math.log((-p + 1) * 4)))


def scaled_tail(a: Vector) -> Vector:
    """Phi(-a) exp(a^2 / 2), for a >= 0."""
    y = a.lift(5) / (a + 5)
    return interpolant(lambda y: special.erfcx((5 / y - 5) / math.sqrt(2)) / (2 * y), y, 0, 1, 23) * y
