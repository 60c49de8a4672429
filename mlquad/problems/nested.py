"""Nested integrals with known values."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlquad.measures import Exponential, Measure, Normal, Uniform
from mlquad.support import checks
from mlquad.support.checks import Array


@dataclass(frozen=True)
class NestedProblem:
    """E_z[F(z, E_u[phi(u, z)])] = `value`, for z from the measure `outer` and u from `inner`.

    `log` is the argument of that name for `nested_integrate`.

    >>> p = mq.problems.smooth_square()
    >>> r = mq.nested_integrate(p.F, p.phi, mq.Product(p.outer), mq.Product(p.inner), J=8, log=p.log)
    >>> abs(r.value - p.value) < 1e-8
    True
    """

    F: Callable[[Array, Array], Array]
    phi: Callable[[Array, Array], Array]
    outer: Measure
    inner: Measure
    value: float
    log: bool = False


def _log(z: Array, t: Array) -> Array:
    return np.log(t)


def gamma(theta: float = 1.0) -> NestedProblem:
    """E log Gamma(z + theta) = theta log theta - theta + log(2 pi) / 2 (Gilch 2020, 6.13).

    z is uniform on [0, 1], u is Exponential(1) and phi = u^(z + theta - 1), which is not smooth at
    u = 0. A larger theta makes it smoother.
    """
    theta = checks.positive("theta", theta)
    value = theta * math.log(theta) - theta + math.log(2 * math.pi) / 2
    return NestedProblem(
        _log, lambda u, z: u[..., 0] ** (z[..., 0] + theta - 1), Uniform(1), Exponential(1), value
    )


def log_expectation() -> NestedProblem:
    """E log E[exp((0.3 z + 0.3) . u) | z] = 0.18, for standard normal z and u in two dimensions."""

    def phi(u: Array, z: Array) -> Array:
        slope = 0.3 * z + 0.3
        return np.exp(slope[..., 0] * u[..., 0] + slope[..., 1] * u[..., 1])

    return NestedProblem(_log, phi, Normal(2), Normal(2), 0.18)


def information_gain(a: float = 1.0) -> NestedProblem:
    """The expected information gain E[log p(y | theta) - log p(y)] = log(1 + a^2) / 2.

    y = a theta + noise, with z = (theta, noise) standard normal. The evidence p(y) is the inner
    integral, over a second draw u of theta. It is posed in log space.
    """
    a = checks.positive("a", a, or_zero=True)

    def log_likelihood(u: Array, z: Array) -> Array:
        return -0.5 * (a * z[..., 0] + z[..., 1] - a * u[..., 0]) ** 2

    def gain(z: Array, log_evidence: Array) -> Array:
        return -0.5 * z[:, 1] ** 2 - log_evidence

    return NestedProblem(gain, log_likelihood, Normal(2), Normal(1), math.log1p(a * a) / 2, log=True)


def partial_information() -> NestedProblem:
    """The value of learning z before choosing between the payoffs 0 and z + u: 1 / sqrt(2 pi).

    z and u are standard normal (Giles and Goda 2019). phi is the vector of payoffs and F its maximum.
    """

    def payoffs(u: Array, z: Array) -> Array:
        risky = z[..., 0] + u[..., 0]
        return np.moveaxis(np.stack([np.zeros_like(risky), risky]), 0, -1)

    def best(z: Array, t: Array) -> Array:
        return np.maximum(t[:, 0], t[:, 1])

    return NestedProblem(best, payoffs, Normal(1), Normal(1), 1 / math.sqrt(2 * math.pi))


def smooth_square() -> NestedProblem:
    """E (E[u^2.5 + z^2.5 | z])^2 = 12/49 + 1/6 on the unit square (Chen, Naslidnyk and Briol 2025)."""
    return NestedProblem(
        lambda z, t: t**2,
        lambda u, z: u[..., 0] ** 2.5 + z[..., 0] ** 2.5,
        Uniform(1),
        Uniform(1),
        12 / 49 + 1 / 6,
    )


def loss_probability(threshold: float = 1.0) -> NestedProblem:
    """P(E[loss | z] > threshold) = Phi(-threshold), for a standard normal scenario z. F is a step.

    The loss given z is normal with mean z and variance 1 + z^2 / 4. That inner distribution depends on
    z, so phi builds it from a standard normal u.
    """
    threshold = float(checks.vector("threshold", threshold, 1)[0])

    def loss(u: Array, z: Array) -> Array:
        return z[..., 0] + np.sqrt(1 + z[..., 0] ** 2 / 4) * u[..., 0]

    return NestedProblem(
        lambda z, t: t > threshold, loss, Normal(1), Normal(1), math.erfc(threshold / math.sqrt(2)) / 2
    )
