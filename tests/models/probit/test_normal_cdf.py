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


def one_factor_log(lower, upper, loadings):
    """By Gauss's rule on panels that are fine around the peak and wherever a bound switches on."""
    sd = np.sqrt((1 - loadings) * (1 + loadings))

    def log_integrand(f):
        low, high = (
            (bound - loadings * f[:, None]) / sd
            for bound in (np.maximum(lower, -1e9), np.minimum(upper, 1e9))
        )
        near, far = np.where(low + high > 0, [-low, -high], [high, low])
        logs = special.log_ndtr(near) + np.log1p(-np.exp(special.log_ndtr(far) - special.log_ndtr(near)))
        return stats.norm.logpdf(f) + logs.sum(axis=1)

    grid = np.linspace(-100, 100, 4001)
    peak = grid[log_integrand(grid).argmax()]
    switches = (np.array([lower, upper]) / loadings)[..., None] + (sd / loadings)[:, None] * np.linspace(
        -40, 40, 81
    )
    edges = np.unique(
        np.clip(np.r_[peak + np.linspace(-12, 12, 481), switches.ravel()], peak - 12, peak + 12)
    )
    nodes, weights = special.roots_legendre(10)
    halves = np.diff(edges)[:, None] / 2
    return special.logsumexp(
        log_integrand((edges[:-1, None] + halves * (1 + nodes)).ravel()), b=(halves * weights).ravel()
    )


def hard_case(kind, rng):
    dim = rng.choice([2, 3, 5, 10])
    loadings, lower, upper = rng.uniform(-0.97, 0.97, dim), np.full(dim, -np.inf), rng.normal(0.5, 1, dim)
    if kind == "upper tail":
        return lower, rng.uniform(3, 4.5, dim), np.full(dim, rng.uniform(0.5, 0.99)), {}
    if kind == "both tails":
        upper = rng.uniform(2.5, 5, dim)
        return -upper, upper, loadings, {"log": True, "rtol": 1e-3}
    if kind == "one tight bound":
        upper[1:] = rng.uniform(2, 4.5, dim - 1)
        return lower, upper, np.sign(loadings) * rng.uniform(0.85, 0.995, dim), {}
    if kind == "nearly singular":
        return lower, np.full(dim, upper[0]), np.full(dim, 1 - 10 ** rng.uniform(-10, -2)), {"atol": 1e-4}
    if kind == "box":
        return upper - rng.exponential(1, dim), upper, loadings, {"rtol": 1e-3}
    return rng.uniform(20, 60, dim), np.full(dim, np.inf), np.abs(loadings), {"log": True}


@pytest.mark.parametrize(
    "kind", ["upper tail", "both tails", "one tight bound", "nearly singular", "box", "far tail"]
)
def test_errors_cover_hard_cases(kind):
    misses = 0
    for seed in range(60):
        lower, upper, loadings, options = hard_case(kind, np.random.default_rng(seed))
        cov = np.where(np.eye(len(upper)), 1, np.outer(loadings, loadings))
        result = mq.normal_cdf(3 + 2 * upper, 4 * cov, lower=3 + 2 * lower, mean=3, seed=seed, **options)
        truth = one_factor_log(lower, upper, loadings)
        truth = truth if options.get("log") else np.exp(truth)
        misses += abs(result.value - truth) > result.error + 1e-14 * (
            1 + abs(truth)
        )  # The reference's rounding.
    assert misses <= 4


def test_empty_and_impossible_boxes():
    cov = [[1, 0.5], [0.5, 1]]
    result = mq.normal_cdf([[1, 1], [np.inf, np.inf]], cov, lower=[[1, 0], [-np.inf, -np.inf]], log=True)
    assert result.value.tolist() == [-np.inf, 0] and result.converged
    with pytest.raises(ValueError, match=r"lower is above upper at position \(1,\)"):
        mq.normal_cdf([0, 0], cov, lower=[-1, 1])
    with pytest.raises(ValueError, match=r"mean \(3,\)"):
        mq.normal_cdf([0, 0], cov, mean=[0, 0, 0])
    with pytest.warns(mq.AccuracyWarning, match="log=True"):
        mq.normal_cdf([-50, -50], cov, rtol=1e-3)
