"""Random integrands with known values: Genz's (1984) six families, and kinds that fool a naive error estimate.

Each function takes a generator, and gives a `Case`.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

import mlquad as mq


class Case(NamedTuple):
    f: Callable
    measure: object
    value: float


def _genz_parameters(rng, dim, difficulty):
    slopes = rng.uniform(0.05, 1, dim)
    return slopes * difficulty / slopes.sum(), rng.uniform(0.05, 0.95, dim)


def oscillatory(rng, dim):
    a, w = _genz_parameters(rng, dim, 9)
    value = np.cos(2 * np.pi * w[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a)
    return Case(lambda x: np.cos(2 * np.pi * w[0] + x @ a), mq.Uniform(dim), value)


def product_peak(rng, dim):
    a, w = _genz_parameters(rng, dim, 7.25)
    value = np.prod(a * (np.arctan(a * w) + np.arctan(a * (1 - w))))
    return Case(lambda x: 1 / (a**-2 + (x - w) ** 2).prod(axis=1), mq.Uniform(dim), value)


def corner_peak(rng, dim):
    a, _ = _genz_parameters(rng, dim, 1.85)
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    value = ((-1.0) ** corners.sum(axis=1) / (1 + corners @ a)).sum() / math.factorial(dim) / a.prod()
    return Case(lambda x: (1 + x @ a) ** -(dim + 1.0), mq.Uniform(dim), value)


def gaussian(rng, dim):
    a, w = _genz_parameters(rng, dim, 7.03)
    value = np.prod(np.sqrt(np.pi) / (2 * a) * (special.erf(a * w) + special.erf(a * (1 - w))))
    return Case(lambda x: np.exp(-((x - w) ** 2) @ a**2), mq.Uniform(dim), value)


def kinked(rng, dim):
    a, w = _genz_parameters(rng, dim, 20.4)
    value = np.prod((2 - np.exp(-a * w) - np.exp(-a * (1 - w))) / a)
    return Case(lambda x: np.exp(-np.abs(x - w) @ a), mq.Uniform(dim), value)


def discontinuous(rng, dim):
    a, w = _genz_parameters(rng, dim, 4.3)
    w[2:] = 1
    return Case(lambda x: np.exp(x @ a) * (x < w).all(axis=1), mq.Uniform(dim), np.prod(np.expm1(a * w) / a))


GENZ = {
    "oscillatory": oscillatory,
    "product peak": product_peak,
    "corner peak": corner_peak,
    "gaussian": gaussian,
    "kinked": kinked,
    "discontinuous": discontinuous,
}


def on_normal_scores(case):
    """The same integral under a normal measure, for rules that need one."""
    return Case(lambda x: case.f(special.ndtr(x)), mq.Normal(case.measure.dim), case.value)


def central_step(rng, dim):
    """Symmetric rules all give one half."""
    direction = rng.normal(size=dim)
    direction /= np.linalg.norm(direction)
    edge = 10 ** rng.uniform(-2.5, -0.5)
    return Case(lambda x: x @ direction < edge, mq.Normal(dim), special.ndtr(edge))


def step_on_a_line(rng, dim):
    """All replicates of a net can agree."""
    edge = rng.random()
    return Case(lambda x: x[:, 0] < edge, mq.Uniform(dim), edge)


def lognormal(rng, dim):
    """A sample that misses the tail is too low, and looks too precise."""
    spread = rng.uniform(1, 1.5)
    return Case(lambda x: np.exp(spread * x[:, 0]), mq.Normal(dim), np.exp(spread**2 / 2))


def rare_corner(rng, dim):
    """A small rule sees only zeros."""
    side = rng.uniform(0.002, 0.01) ** (1 / dim)
    return Case(lambda x: x.max(axis=1) < side, mq.Uniform(dim), side**dim)


def hidden_interaction(rng, dim):
    """It vanishes on the axes and on the planes between them."""
    dim += 4
    axes = rng.choice(dim, rng.integers(3, 5), replace=False)
    size = 10 ** rng.uniform(-1.5, 0)

    def f(x):
        return size * (x[:, axes] ** 2).prod(axis=1) + np.exp(0.1 * x.sum(axis=1))

    return Case(f, mq.Normal(dim), size + np.exp(0.005 * dim))


TRAPS = {
    "central step": central_step,
    "step on a line": step_on_a_line,
    "lognormal": lognormal,
    "rare corner": rare_corner,
    "hidden interaction": hidden_interaction,
}


def _over_normal(function, kink=0.0):
    return integrate.quad(lambda z: function(z) * stats.norm.pdf(z), -9, 9, points=[kink], limit=200)[0]


def _on_normal_lines(F, phi, value):
    return mq.problems.NestedProblem(F, phi, mq.Normal(1), mq.Normal(1), value)


def rare_loss(rng):
    """A decision whose rare loss no small inner sample weighs rightly."""
    chance = 10 ** rng.uniform(-3.5, -2)
    edge = -special.ndtri(chance)

    def payoff(u, z):
        return z[..., 0] + 1 - (u[..., 0] > edge) / chance

    return _on_normal_lines(lambda z, t: np.maximum(t, 0), payoff, stats.norm.pdf(0))


def saturating_excess(rng):
    """A smooth F that saturates at the first rare excess."""
    edge = rng.uniform(2.3, 3.2)

    def mean_excess(z):
        return stats.norm.pdf(edge - 0.3 * z) - (edge - 0.3 * z) * stats.norm.sf(edge - 0.3 * z)

    return _on_normal_lines(
        lambda z, t: 10 * -np.expm1(-100 * t),
        lambda u, z: np.maximum(0.3 * z[..., 0] + u[..., 0] - edge, 0),
        _over_normal(lambda z: 10 * -np.expm1(-100 * mean_excess(z))),
    )


def inner_step(rng):
    edge, slope = rng.uniform(0.02, 0.3), 10 ** rng.uniform(-2, 0)
    value = _over_normal(lambda z: 10 * special.ndtr(-edge - slope * z) ** 2)
    return _on_normal_lines(lambda z, t: 10 * t**2, lambda u, z: u[..., 0] > edge + slope * z[..., 0], value)


def outer_step(rng):
    edge = rng.uniform(0.02, 0.3)
    value = 10 * special.ndtr(-edge)
    return _on_normal_lines(lambda z, t: 10.0 * (t > edge), lambda u, z: z[..., 0] + 0.5 * u[..., 0], value)


NESTED_TRAPS = {
    "rare loss": rare_loss,
    "saturating excess": saturating_excess,
    "inner step": inner_step,
    "outer step": outer_step,
}


def nested_genz(family):
    """E_z[f(z) (E_u g(u) + 1)^2], for two members f and g of the family on a line, scaled to the mean size 1."""

    def make(rng):
        outer, inner = family(rng, 1), family(rng, 1)
        grid = np.linspace(0, 1, 1001)[:, None]
        outer_size, inner_size = (np.abs(case.f(grid)).mean() for case in (outer, inner))
        return mq.problems.NestedProblem(
            lambda z, t: outer.f(z) / outer_size * (t + 1) ** 2,
            lambda u, z: inner.f(u.reshape(-1, 1)).reshape(u.shape[:2]) / inner_size,
            outer.measure,
            inner.measure,
            outer.value / outer_size * (inner.value / inner_size + 1) ** 2,
        )

    return make
