"""Expectations from dynamic economic models (Gilch 2020, sections 2.4 and 4.3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate, special

from mlquad.measures import Measure, Normal
from mlquad.support import checks
from mlquad.support.checks import Array


@dataclass(frozen=True)
class Integral:
    """E f(x) for x from `measure`. `value` comes from a reduction to few dimensions, and is NaN if there is none.

    >>> p = mq.problems.growth_euler(4)
    >>> r = mq.integrate(p.f, mq.Smolyak(p.measure), rtol=1e-6)
    >>> abs(r.value - p.value) <= r.error
    True
    """

    f: Callable[[Array], Array]
    measure: Measure
    value: float


def expected_maximum(
    dim: int = 4, smoothing: float | None = None, *, linear: int = 2, rho: float = 0.2
) -> Integral:
    """E max(x_1, ..., x_K, exp(x_(K+1)), ..., exp(x_dim)), the value function of a dynamic discrete choice.

    K is `linear`, and x is normal with unit variances and correlations `rho`. With `smoothing` a, the
    maximum of the u_i becomes sum u_i exp(a u_i) / sum exp(a u_i), which is smoother for smaller a.
    """
    if (
        checks.integer("linear", linear, 0) > checks.integer("dim", dim)
        or checks.positive("rho", rho, or_zero=True) >= 1
    ):
        raise ValueError(f"need linear <= dim and rho < 1, got linear={linear}, dim={dim} and rho={rho}")
    sharpness = None if smoothing is None else checks.positive("smoothing", smoothing)

    def f(x: Array) -> Array:
        utilities = np.concatenate([x[:, :linear], np.exp(x[:, linear:])], axis=1)
        if sharpness is None:
            return utilities.max(axis=1)
        return (utilities * special.softmax(sharpness * utilities, axis=1)).sum(axis=1)

    measure = Normal(dim, cov=rho + (1 - rho) * np.eye(dim))
    return Integral(f, measure, _maximum_value(dim, linear, rho) if smoothing is None else math.nan)


def _maximum_value(dim: int, linear: int, rho: float) -> float:
    """Given their common factor the x_i are independent, so the maximum's CDF is a single integral."""
    factor = np.arange(-10, 10, 0.05 * math.sqrt(1 - rho))
    weights = special.softmax(-(factor**2) / 2)

    def log_below(t: float) -> Array:
        return special.log_ndtr((t - math.sqrt(rho) * factor) / math.sqrt(1 - rho))

    def above(log_t: float) -> float:
        return (
            -math.exp(log_t)
            * weights
            @ np.expm1(linear * log_below(math.exp(log_t)) + (dim - linear) * log_below(log_t))
        )

    accuracy = {"epsabs": 1e-13, "epsrel": 1e-13, "limit": 200}
    negative_part = (
        integrate.quad(lambda t: weights @ np.exp(dim * log_below(t)), -12, 0, **accuracy)[0]
        if linear == dim
        else 0
    )
    return integrate.quad(above, -36, 12, points=[-3, 0, 3], **accuracy)[0] - negative_part


def growth_euler(
    countries: int = 4, *, sigma: float = 0.5, gamma: float = 1.0, delta: float = 0.02
) -> Integral:
    """E[beta (c / c')^gamma (1 - delta + alpha a'_1 k'^(alpha - 1))] k', from a multi-country growth model.

    The shocks to log productivity have variances 2 sigma^2 and covariances sigma^2. Capital follows
    k' = 0.95 k + 0.5 a from k = 10 and a = 1.2, and consumption is what the budget leaves. alpha is 0.36,
    beta 0.99 and the persistence of productivity 0.95. Above delta = 0.05, c' can be negative.
    """
    countries = checks.integer("countries", countries)
    sigma = checks.positive("sigma", sigma)
    gamma = checks.positive("gamma", gamma)
    delta = checks.positive("delta", delta, or_zero=True)
    capital = 0.95 * 10 + 0.5 * 1.2
    persisting = 1.2**0.95
    today = (1 - delta) * 10 + 1.2 * 10**0.36 - capital
    # Tomorrow's consumption is floor + slope * mean exp(shock), and the return base + bonus * exp(first shock).
    floor = (0.05 - delta) * capital
    slope = (capital**0.36 - 0.5) * persisting
    base = 1 - delta
    bonus = 0.36 * capital**-0.64 * persisting

    def f(x: Array) -> Array:
        growth = np.exp(x)
        return (
            0.99
            * capital
            * (today / (floor + slope * growth.mean(axis=1))) ** gamma
            * (base + bonus * growth[:, 0])
        )

    measure = Normal(countries, cov=sigma**2 * (1 + np.eye(countries)))
    if floor <= 0 or sigma > 10 or gamma < 0.05:
        return Integral(f, measure, math.nan)
    plain, tilted = _inverse_moments(countries, sigma, gamma, floor, slope / countries)
    return Integral(f, measure, 0.99 * capital * today**gamma * (base * plain + bonus * tilted))


def _inverse_moments(
    countries: int, sigma: float, gamma: float, floor: float, each: float
) -> tuple[float, float]:
    """E c^-gamma and E exp(x_1) c^-gamma, for c = floor + each * sum exp(x_i).

    c^-gamma is the integral of s^(gamma - 1) exp(-s c) / Gamma(gamma), which factors over the countries given
    their common shock. With y = log s + that shock, three trapezoid rules finish the job.
    """
    shocks = np.arange(-10 * sigma, 10 * sigma + sigma**2, min(sigma / 3, 0.2))
    log_weights = special.log_softmax(-((shocks / sigma) ** 2) / 2)
    step = 0.15
    y = np.arange(-40 / gamma - 10 * sigma, math.log(60 * (1 + gamma) / floor) + shocks[-1], step)[:, None]
    with np.errstate(over="ignore"):
        common = (
            np.exp(log_weights + gamma * (y - shocks) - floor * np.exp(y - shocks) - special.gammaln(gamma))
            * step
        )
        own = np.exp(log_weights - each * np.exp(y + shocks))
    others = own.sum(axis=1) ** (countries - 1)
    return float(common.sum(axis=1) * own.sum(axis=1) @ others), float(
        (common @ np.exp(shocks)) * (own @ np.exp(shocks)) @ others
    )
