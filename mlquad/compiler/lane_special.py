"""More functions in SIMD lanes: expm1, powers, arctan, and the gamma function's log with its derivatives."""

import math
from collections.abc import Callable

import numpy as np

from mlquad.compiler import lane_math, lane_normal
from mlquad.compiler.lane_math import Vector

# From this argument on, Stirling's series with these Bernoulli numbers B_2, B_4, ... is good to rounding.
_LARGE = 10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def expm1(x: Vector) -> Vector:
    series = x * x.polynomial([1 / math.factorial(k) for k in range(1, 15)])
    return (lane_math.exp(x) - 1).unless(abs(x).test("<", 0.4), series)


def power(x: Vector, y: Vector) -> Vector:
    """exp(y log x), and the C library's for the many special cases."""
    exponent = y * lane_math.log(x)
    is_special = x.builder.not_(abs(exponent).test("<", 100))
    return lane_math.exp(exponent).unless_rarely(is_special, lambda: x.call("pow", y))


def arctan(x: Vector) -> Vector:
    is_large = abs(x).test(">", 1)
    small = abs(x).unless(is_large, x.lift(1) / abs(x))
    angle = small * lane_normal.interpolant(
        lambda s: np.arctan(np.sqrt(s)) / np.sqrt(s), small * small, 0, 1, 22
    )
    angle = angle.unless(is_large, -angle + math.pi / 2)
    return angle.unless(x.test("<", 0), -angle)


def ndtri(p: Vector) -> Vector:
    return lane_normal.ndtri(p).unless(p.test("==", 0), -math.inf).unless(p.test("==", 1), math.inf)


def _reflecting(
    positive: Callable[[Vector], Vector], reflect: Callable[[Vector, Vector], Vector]
) -> Callable[[Vector], Vector]:
    """A function of x > 0, extended by its formula from f(1 - x) and pi x, which is taken less its whole turns."""

    def function(x: Vector) -> Vector:
        is_negative = x.test("<", 0)
        value = positive(x.unless(is_negative, -x + 1))
        return value.unless_rarely(
            is_negative, lambda: reflect(value, (x - (x + 0.5).call("floor")) * math.pi)
        )

    return function


def _raised(x: Vector) -> tuple[object, Vector, Vector]:
    """Which lanes are too small for the series, an argument that is not, and its inverse."""
    is_small = x.test("<", _LARGE)
    large = x.unless(is_small, x + _LARGE)
    return is_small, large, x.lift(1) / large


def _gammaln(x: Vector) -> Vector:
    is_small, large, inverse = _raised(x)
    series = (inverse * inverse).polynomial([b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)])
    value = (large - 0.5) * (lane_math.log(large) - 1) + (math.log(2 * math.pi) - 1) / 2 + inverse * series
    product = x
    for k in range(1, _LARGE):
        product = product * (x + k)
    return value.unless(is_small, value - lane_math.log(product))


def _inverse_sum(x: Vector, exponent: int) -> Vector:
    """sum_k (x + k)^-exponent over the steps up to the series, two at a division."""
    total = x.lift(0)
    for k in range(0, _LARGE, 2):
        one = x + k
        other = x + (k + 1)
        if exponent == 2:
            one = one * one
            other = other * other
        total = total + (one + other) / (one * other)
    return total


def _digamma(x: Vector) -> Vector:
    is_small, large, inverse = _raised(x)
    square = inverse * inverse
    series = square.polynomial([b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
    value = lane_math.log(large) - inverse * 0.5 - square * series
    return value.unless(is_small, value - _inverse_sum(x, 1))


def _trigamma(x: Vector) -> Vector:
    is_small, _, inverse = _raised(x)
    square = inverse * inverse
    value = inverse + square * 0.5 + inverse * square * square.polynomial(_BERNOULLI)
    return value.unless(is_small, value + _inverse_sum(x, 2))


def _pi_over_sine(angle: Vector) -> Vector:
    return angle.lift(math.pi) / angle.call("sin")


def _reflected_gammaln(value: Vector, angle: Vector) -> Vector:
    return (lane_math.log(abs(_pi_over_sine(angle))) - value).unless(angle.test("==", 0), math.inf)


gammaln = _reflecting(_gammaln, _reflected_gammaln)
digamma = _reflecting(_digamma, lambda value, angle: value - _pi_over_sine(angle) * angle.call("cos"))
trigamma = _reflecting(_trigamma, lambda value, angle: _pi_over_sine(angle) * _pi_over_sine(angle) - value)
