import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from mlquad.levels.centring.mixture import FITTED, Mixture


def cube(dim, level, seed):
    return stats.qmc.Sobol(dim, rng=seed).random_base2(level).T[None]


def random_mixture(dim, seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(1, FITTED, dim, dim)) * 10 ** rng.uniform(-3, 0, (1, FITTED, 1, 1))
    return Mixture(rng.normal(size=(1, FITTED, dim)) * 2, factors @ factors.mT + 1e-8 * np.eye(dim))


@given(st.integers(1, 5), st.integers(0, 1000))
def test_any_mixture_integrates_the_population(dim, seed):
    placed = random_mixture(dim, seed).place(cube(dim, 15, seed))
    weights, points = np.exp(placed.log_weights[0]), placed.points[0]
    assert weights.sum() == pytest.approx(1, abs=0.02)
    assert_allclose((points * weights) @ points.T, np.eye(dim), atol=0.04)
    # The population has an eighth of the nodes, and its stretched density is nowhere far below the normal one.
    assert weights.max() * len(weights) < 16


def test_refitting_follows_a_thin_curve():
    def log_phi(u):
        return stats.norm.logpdf(u[:, 1], u[:, 0] ** 2 - 1, 0.1)

    line = np.linspace(-6, 6, 4001)
    exact = np.trapezoid(stats.norm.pdf(line) * stats.norm.pdf(line**2 - 1, scale=np.sqrt(1.01)), line)
    mixture = Mixture.around(np.zeros((1, 2)), np.eye(2)[None])
    shares = []
    for seed in range(12):
        placed = mixture.place(cube(2, 12, seed))
        logs = log_phi(placed.points) + placed.log_weights
        mixture, effective = mixture.refitted(placed, logs)
        shares.append(effective[0] / 4096)
    assert shares[-1] > 2.5 * shares[0]
    assert special.logsumexp(logs) == pytest.approx(np.log(exact), abs=0.03)
