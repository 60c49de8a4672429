"""Nested integrals from practice: the design of a study, the risk of a portfolio, and the value of information."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mlquad.measures import Normal
from mlquad.problems.nested import NestedProblem
from mlquad.support import checks
from mlquad.support.checks import Array

_TIMES = 0.94 * 1.25 ** np.arange(15)
_NOISE_SD = 0.1


def _concentrations(theta: Array, times: Array) -> Array:
    absorption, elimination, volume = (
        typical * np.exp(math.sqrt(0.05) * theta[..., k, None]) for k, typical in enumerate((1, 0.1, 20))
    )
    # (exp(-ke t) - exp(-ka t)) / (ka - ke), in a form that stays finite where the two rates meet.
    slower = np.minimum(absorption, elimination)
    shape = times * np.exp(-slower * times) * special.exprel(-np.abs(absorption - elimination) * times)
    return 400 * absorption / volume * shape


def _drug_log_likelihood(times: Array, u: Array, z: Array) -> Array:
    observed = _concentrations(z[..., :3], times) + _NOISE_SD * z[..., 3:]
    return -0.5 * (((observed - _concentrations(u, times)) / _NOISE_SD) ** 2).sum(axis=-1)


def _drug_gain(z: Array, log_evidence: Array) -> Array:
    return -0.5 * (z[:, 3:] ** 2).sum(axis=1) - log_evidence


def drug_study(times: ArrayLike | None = None) -> NestedProblem:
    """The expected information gain from blood samples after one dose (after Ryan et al. 2014). Use `centre=True`.

    theta is standard normal, and (ka, ke, V) = (1, 0.1, 20) exp(sqrt(0.05) theta). At each of the `times` t,
    400 ka (exp(-ke t) - exp(-ka t)) / (V (ka - ke)) is observed with noise of sd 0.1. z is theta and the
    standardised noise, and u another theta. The default times are 0.94 * 1.25^j for j = 0 to 14, where the
    value is 10.736 +/- 0.004. For other times it is NaN.

    >>> p = mq.problems.drug_study()
    >>> rules = mq.Sobol(p.outer, seed=0), mq.Sobol(p.inner, seed=0)
    >>> r = mq.nested_integrate(p.F, p.phi, *rules, log=True, centre=True, atol=0.1)
    >>> abs(r.value - p.value) <= r.error
    True
    """
    hours = _TIMES if times is None else np.atleast_1d(checks.finite_array("times", times))
    if hours.ndim != 1 or not hours.size or (hours < 0).any():
        raise ValueError(f"times must be one or more numbers that are not negative, got {hours}")
    value = 10.736 if times is None else math.nan
    return NestedProblem(
        _drug_gain, partial(_drug_log_likelihood, hours), Normal(3 + len(hours)), Normal(3), value, log=True
    )


_SPOT = 100.0
_STRIKE = 95.0
_RATE = 0.03
_DRIFT = 0.08
_VOLATILITY = 0.2
_MATURITY = 0.25
_HORIZON = 1 / 52


def _moved(price: Array | float, drift: float, years: float, shock: Array | float) -> Array:
    return price * np.exp((drift - _VOLATILITY**2 / 2) * years + _VOLATILITY * math.sqrt(years) * shock)


def _put_price(spot: Array | float, years: float) -> Array:
    """By Black and Scholes."""
    spread = _VOLATILITY * math.sqrt(years)
    upper = (np.log(spot / _STRIKE) + _RATE * years) / spread + spread / 2
    return _STRIKE * math.exp(-_RATE * years) * special.ndtr(spread - upper) - spot * special.ndtr(-upper)


def _exact_loss(scenario: float) -> float:
    later = _put_price(_moved(_SPOT, _DRIFT, _HORIZON, scenario), _MATURITY - _HORIZON)
    return float(_put_price(_SPOT, _MATURITY) - later)


def _simulated_loss(u: Array, z: Array) -> Array:
    left = _MATURITY - _HORIZON
    final = _moved(_moved(_SPOT, _DRIFT, _HORIZON, z[..., 0]), _RATE, left, u[..., 0])
    return _put_price(_SPOT, _MATURITY) - math.exp(-_RATE * left) * np.maximum(_STRIKE - final, 0)


def put_loss(probability: float = 0.01) -> NestedProblem:
    """The probability that a put loses more than a threshold in a week (after Broadie, Du and Moallemi 2011).

    The spot is 100, the strike 95, the rate 0.03, the volatility 0.2, the maturity 0.25 and the real drift
    0.08. z moves the price over the week, u from there to maturity, and phi is today's price less the
    discounted payoff. Black and Scholes's formula gives the threshold that has this `probability`, which is
    the value: about 1.221 for 0.01.

    >>> p = mq.problems.put_loss()
    >>> r = mq.nested_integrate(p.F, p.phi, mq.Sobol(p.outer, seed=0), mq.Sobol(p.inner, seed=0), rtol=0.1)
    >>> abs(r.value - 0.01) <= r.error
    True
    """
    if not 0 < checks.finite_number("probability", probability) < 1:
        raise ValueError(f"probability must lie between 0 and 1, got {probability}")
    threshold = _exact_loss(-special.ndtri(probability))
    return NestedProblem(
        lambda z, t: t > threshold, _simulated_loss, Normal(1), Normal(1), float(probability)
    )


_MEANS = np.array(
    [1000, 0.1, 5.2, 400, 0.7, 0.3, 3, 0.25, -0.1, 0.5, 1500, 0.08, 6.1, 0.8, 0.3, 3, 0.2, -0.1, 0.5]
)
_SDS = np.array([1, 0.02, 1, 200, 0.1, 0.1, 0.5, 0.1, 0.02, 0.2, 1, 0.02, 1, 0.1, 0.05, 1, 0.05, 0.02, 0.2])
_CORRELATED = np.array([5, 7, 14, 16]) - 1
# The second treatment's net benefit less the first's, as products of inputs numbered from 1.
_ADVANTAGE = [
    *[(1e4, (14, 15, 16)), (1e4, (17, 18, 19)), (-1.0, (11,)), (-1.0, (12, 13, 4))],
    *[(-1e4, (5, 6, 7)), (-1e4, (8, 9, 10)), (1.0, (1,)), (1.0, (2, 3, 4))],
]
_PARTIAL_VALUES = {(5, 14): 247.9, (5, 6, 14, 15): 841.2, (7, 16): 536.5}


def medical_decision(known: Iterable[int] = (5, 14)) -> NestedProblem:
    """The value of learning some of 19 inputs before choosing a treatment (Brennan et al. 2007).

    The inputs x1 to x19 are normal, and x5, x7, x14 and x16 have pairwise correlation 0.6. The benefits are
    1e4 (x5 x6 x7 + x8 x9 x10) - x1 - x2 x3 x4 and 1e4 (x14 x15 x16 + x17 x18 x19) - x11 - x12 x13 x4. z holds
    the `known` inputs, numbered from 1, and u the standardised others. The second treatment is better on
    average, so phi is what the first would gain over it, and F = max(t, 0).

    The value is 247.9 for (5, 14), 841.2 for (5, 6, 14, 15) and 536.5 for (7, 16), where Giles and Goda
    (2019) print 538. For other sets it is NaN.

    >>> p = mq.problems.medical_decision((7, 16))
    >>> r = mq.nested_integrate(p.F, p.phi, mq.Sobol(p.outer, seed=0), mq.Sobol(p.inner, seed=0), atol=10)
    >>> abs(r.value - p.value) <= r.error
    True
    """
    numbers = tuple(sorted(checks.integer("each of known", each) for each in known))
    if not 0 < len(set(numbers)) == len(numbers) < len(_MEANS) or numbers[-1] > len(_MEANS):
        raise ValueError(f"known must be 1 to 18 different numbers from 1 to 19, got {numbers}")
    correlations = np.eye(len(_MEANS))
    correlations[np.ix_(_CORRELATED, _CORRELATED)] = 0.6 + 0.4 * np.eye(len(_CORRELATED))
    cov = correlations * np.outer(_SDS, _SDS)
    learnt = np.array(numbers) - 1
    others = np.setdiff1d(np.arange(len(_MEANS)), learnt)
    slopes = np.linalg.solve(cov[np.ix_(learnt, learnt)], cov[np.ix_(learnt, others)])
    factor = np.linalg.cholesky(cov[np.ix_(others, others)] - cov[np.ix_(others, learnt)] @ slopes)

    def gain(u: Array, z: Array) -> Array:
        rest = _MEANS[others] + (z - _MEANS[learnt]) @ slopes + u @ factor.T
        x = dict(
            zip([*learnt + 1, *others + 1], [*np.moveaxis(z, -1, 0), *np.moveaxis(rest, -1, 0)], strict=True)
        )
        return -np.asarray(sum(weight * math.prod(x[k] for k in inputs) for weight, inputs in _ADVANTAGE))

    outer = Normal(len(learnt), _MEANS[learnt], cov[np.ix_(learnt, learnt)])
    value = _PARTIAL_VALUES.get(numbers, math.nan)
    return NestedProblem(lambda z, t: np.maximum(t, 0), gain, outer, Normal(len(others)), value)
