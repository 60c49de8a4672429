"""The multivariate normal distribution function against mvtnorm and one-dimensional integrals."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mlquad as mq


def test_normal_cdf_matches_mvtnorm(references):
    for case in references["mvn"].values():
        for options in ({}, {"atol": 1e-6}):
            result = mq.normal_cdf(case["upper"], case["corr"], **options)
            assert abs(result.value - case["value"]) <= result.error <= options.get("atol", 1e-5)


def one_factor_cdf(upper, loadings):
    def log_integrand(f):
        return (
            stats.norm.logpdf(f) + special.log_ndtr((upper - loadings * f) / np.sqrt(1 - loadings**2)).sum()
        )

    grid = np.linspace(-45, 45, 2001)
    peak = grid[np.argmax([log_integrand(f) for f in grid[::10]]) * 10]
    return integrate.quad(lambda f: np.exp(log_integrand(f)), peak - 10, peak + 10, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize("dim", [2, 3, 4, 7])
def test_normal_cdf_errors_cover_a_batch(dim):
    rng = np.random.default_rng(dim)
    loadings, upper, sd = (
        rng.uniform(-0.9, 0.9, (60, dim)),
        rng.normal(0.5, 1, (60, dim)),
        rng.uniform(0.1, 10, (60, dim)),
    )
    cov = (
        (loadings[:, None] * loadings[..., None] * (1 - np.eye(dim)) + np.eye(dim))
        * sd[:, None]
        * sd[..., None]
    )
    result = mq.normal_cdf((upper * sd).reshape(3, 20, dim), cov.reshape(3, 20, dim, dim))
    assert result.value.shape == (3, 20) and (result.error <= 1e-5).all()
    assert (
        np.mean(
            abs(result.value.ravel() - list(map(one_factor_cdf, upper, loadings))) <= result.error.ravel()
        )
        >= 0.95
    )


@pytest.mark.parametrize("bound", [-8, -25])
def test_normal_cdf_in_the_far_tail(bound):
    result = mq.normal_cdf([bound] * 3, 0.5 + 0.5 * np.eye(3), rtol=1e-4)
    assert result.value == pytest.approx(
        one_factor_cdf(np.full(3, bound), np.full(3, 0.5**0.5)), rel=2e-4, abs=0
    )


@given(st.floats(-37, 9))
def test_normal_cdf_in_one_dimension(x):
    result = mq.normal_cdf([2 * x], [[4]])
    # In the tail, scipy's own rounding is as large as the error bound.
    with mpmath.workdps(40):
        assert abs(float(result.value) - mpmath.ncdf(x)) <= float(result.error) < 1e-12 * result.value


def test_normal_cdf_edges():
    cov = [[1, 0.5], [0.5, 1]]
    result = mq.normal_cdf([[np.inf, 0], [-np.inf, 0], [np.inf, np.inf]], cov)
    assert_allclose(result.value, [0.5, 0, 1], atol=1e-14)
    for upper, matrix, message in [
        ([0, np.nan], cov, "nan"),
        ([0, 0], [[1, 2], [2, 1]], "not positive definite"),
        ([0], cov, r"\(1, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            mq.normal_cdf(upper, matrix)
