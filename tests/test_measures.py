import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlquad as mq

COV = [[2.0, -0.6], [-0.6, 1.0]]


@pytest.mark.parametrize(
    ("measure", "mean", "cov"),
    [
        (mq.Uniform(2, low=[-1, 0], high=[1, 6]), [0, 3], np.diag([1 / 3, 3])),
        (mq.Normal(2, mean=[1, -2], cov=COV), [1, -2], COV),
        (mq.Normal(2, cov=[4, 9]), [0, 0], np.diag([4, 9])),
        (mq.Exponential(2, rate=[2, 0.5]), [0.5, 2], np.diag([0.25, 4])),
        (mq.Independent(stats.beta(2, 3), stats.poisson(2)), [0.4, 2], np.diag([0.04, 2])),
    ],
)
def test_moments(measure, mean, cov):
    nodes = mq.Sobol(measure, seed=0).at(16).nodes
    assert_allclose(nodes.mean(axis=0), mean, atol=1e-3)
    assert_allclose(np.cov(nodes.T), cov, atol=1e-2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mq.Normal(2, cov=[[1, 2], [2, 1]]), "not positive definite.*-1"),
        (lambda: mq.Normal(2, cov=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: mq.Normal(2, cov=np.eye(3)), r"shape \(2, 2\)"),
        (lambda: mq.Normal(2, mean=[0, np.nan]), "mean holds nan at position 1"),
        (lambda: mq.Normal(0), "dim must be at least 1"),
        (lambda: mq.Normal(2.0), "dim must be an integer"),
        (lambda: mq.Uniform(1, low=1, high=1), "low must be below high"),
        (lambda: mq.Exponential(1, rate=0), "rate must be positive"),
        (lambda: mq.Independent(stats.norm), "frozen"),
        (lambda: mq.Independent(stats.norm(0, -1)), "valid scalar parameters"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    "cov", [np.minimum.outer(*[np.arange(1.0, 7)] * 2), np.array([1.0, 9, 4, 0.5, 16, 2])]
)
def test_principal_components_come_largest_first(cov):
    principal, plain = (
        mq.Normal(6, np.arange(6), cov, factor=factor) for factor in ("principal", "cholesky")
    )
    axes = principal.from_standard(np.eye(6)) - principal.mean
    assert np.allclose(axes.T @ axes, plain.cov)
    assert np.allclose(axes @ axes.T, np.diag(np.linalg.eigvalsh(plain.cov)[::-1]))
    cube = np.random.default_rng(0).random((20, 6))
    points = principal.from_cube(cube)
    assert np.allclose(principal.to_cube(points), cube)
    assert np.allclose(
        principal.log_density(points), stats.multivariate_normal(plain.mean, plain.cov).logpdf(points)
    )
    with pytest.raises(ValueError, match="factor must be one of"):
        mq.Normal(2, factor="pca")


def test_principal_components_pay_on_a_path():
    times = np.arange(1, 53) / 52
    principal, plain = (
        mq.integrate(
            lambda x: np.maximum(np.exp(0.2 * x).mean(axis=1) - 1, 0),
            mq.Sobol(mq.Normal(52, cov=np.minimum.outer(times, times), factor=factor), 0),
            atol=1e-4,
        )
        for factor in ("principal", "cholesky")
    )
    assert abs(principal.value - plain.value) <= principal.error + plain.error
    assert 8 * principal.evaluations < plain.evaluations


def test_principal_components_keep_the_smallest_variance():
    sd = np.array([1e-9, 1, 1e9, 1e3])
    correlations = 0.5 + 0.5 * np.eye(4)
    axes = mq.Normal(4, cov=correlations * np.outer(sd, sd), factor="principal").from_standard(np.eye(4)) / sd
    assert_allclose(axes.T @ axes, correlations, atol=1e-13)
