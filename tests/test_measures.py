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
