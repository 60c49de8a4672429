"""Users' likelihoods whose posteriors one centred component would lose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import mlquad as mq

LINE = np.linspace(-8, 8, 4001)


def maximum(log_likelihood, start):
    found = optimize.minimize(lambda theta: -log_likelihood(theta), start, method="Nelder-Mead", tol=1e-7)
    return found.x, np.sqrt(np.diag(np.linalg.inv(-approx_hess(found.x, log_likelihood)))), -found.fun


def assert_lands_on(fit, params, bse, llf):
    assert fit.converged
    assert (abs(fit.params - params) < np.minimum(0.15 * bse, 2 * fit.integration_error + 1e-3 * bse)).all()
    assert abs(fit.llf - llf) < 2 * fit.llf_error
    assert_allclose(fit.bse, bse, rtol=0.1)


@pytest.fixture(scope="module")
def squares():
    """Only the square of each unit's effect is seen, so its posterior has two narrow peaks."""
    rng = np.random.default_rng(0)
    y = (1 + rng.normal(size=200)) ** 2 + 0.1 * rng.normal(size=200)
    kernel = np.exp(-0.5 * ((y[:, None] - LINE**2) / 0.1) ** 2) * (LINE[1] - LINE[0])
    return y, maximum(lambda theta: np.log(kernel @ stats.norm.pdf(LINE, *theta)).sum(), [1, 1])


def log_phi_of_square(u, z, theta):
    return -0.5 * ((z[..., 0] - (theta[0] + theta[1] * u[..., 0]) ** 2) / 0.1) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_two_narrow_peaks(squares, seed):
    y, exact = squares
    assert_lands_on(
        mq.maximum_likelihood(log_phi_of_square, y, mq.Sobol(mq.Normal(1), seed), [1.5, 0.6]), *exact
    )


def test_a_rule_that_follows_one_peak_says_so(squares):
    y, (params, _, llf) = squares
    with pytest.warns(mq.AccuracyWarning, match="do not follow every posterior"):
        fit = mq.maximum_likelihood(log_phi_of_square, y, mq.Product(mq.Normal(1)), [1.5, 0.6])
    assert not fit.converged
    assert (abs(fit.params - params) <= fit.integration_error).all()
    assert abs(fit.llf - llf) <= fit.llf_error


@pytest.mark.parametrize("seed", range(2))
def test_a_posterior_on_a_parabola(seed):
    rng = np.random.default_rng(1)
    y = 1 + rng.normal(size=150) ** 2 + 0.7 * rng.normal(size=150) + 0.2 * rng.normal(size=150)

    def log_phi(u, z, theta):
        return -0.5 * ((z[..., 0] - theta[0] - u[..., 0] ** 2 - theta[1] * u[..., 1]) / 0.2) ** 2

    def log_likelihood(theta):
        given = stats.norm.pdf(y[:, None], theta[0] + LINE**2, np.hypot(theta[1], 0.2))
        return np.log(np.trapezoid(given * stats.norm.pdf(LINE), LINE) * 0.2 * np.sqrt(2 * np.pi)).sum()

    fit = mq.maximum_likelihood(log_phi, y, mq.Sobol(mq.Normal(2), seed), [0.0, 1.0])
    assert_lands_on(fit, *maximum(log_likelihood, [1, 0.7]))


@pytest.mark.parametrize("start", [[0.0, 1.0], [0.3, 0.8], [-1.0, 3.0]])
def test_a_jump_that_moves_with_theta_is_refused(start):
    def outcome(u, z, theta):
        latent = theta[0] + theta[1] * u[..., 0] + 0 * z[..., 0]
        return np.where(latent > 0, latent, -2)

    y, rule = np.random.default_rng(0).normal(size=200), mq.Sobol(mq.Normal(1), 0)
    with pytest.raises(ValueError, match="log_phi jumps as theta changes"):
        mq.maximum_likelihood(lambda u, z, theta: -((z[..., 0] - outcome(u, z, theta)) ** 2), y, rule, start)
    with pytest.raises(ValueError, match="phi jumps as theta changes"):
        mq.gmam(lambda z, t, theta: np.c_[z, z**2] - t[:, None], outcome, y, rule, start)


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_that_stays_in_place(seed):
    """Two latent classes, by the sign of u."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)
    y = 2 * (u > 0) + u + 0.7 * rng.normal(size=300)

    def log_phi(u, z, theta):
        return -0.5 * ((z[..., 0] - theta[0] * (u[..., 0] > 0) - theta[1] * u[..., 0]) / 0.7) ** 2

    def log_likelihood(theta):
        middles = LINE + (LINE[1] - LINE[0]) / 2
        given = np.exp(log_phi(middles[None, :, None], y[:, None, None], theta))
        return np.log(given @ stats.norm.pdf(middles) * (LINE[1] - LINE[0])).sum()

    fit = mq.maximum_likelihood(log_phi, y, mq.Sobol(mq.Normal(1), seed), [1.0, 0.5])
    assert_lands_on(fit, *maximum(log_likelihood, [2, 1]))


@pytest.mark.parametrize("index_set", ["full", "sparse"])
def test_fixed_nodes_on_skewed_posteriors(index_set):
    random = {"p": "negative-lognormal", "x": "normal"}
    data = mq.simulate_choices({"p": 0.0, "x": 0.5, "sd.p": 0.8, "sd.x": 1.0}, 100, 10, random=random, seed=0)
    model = mq.MixedLogit("choice ~ p + x", data, case="case", alternative="alt", panel="id", random=random)
    fit, accurate = model.fit(J=7, index_set=index_set), model.fit(tol=0.01)
    assert fit.converged
    assert (abs(fit.params - accurate.params) <= fit.integration_error + accurate.integration_error).all()


@pytest.mark.parametrize("inner", [None, mq.Sobol(mq.Normal(1), 0)])
def test_posteriors_far_in_the_populations_tail(read, inner):
    """A coefficient fixed at 50 times its estimate leaves the effects to absorb up to 150 on the log scale."""
    data = read("epil")
    start = {"Intercept": -100, "sd.Intercept": 0.5}
    fit = mq.GLMM("y ~ base + (1 | subject)", data, "poisson").fit(inner, fixed={"base": 1}, start=start)
    llf = 0
    for _, rows in data.groupby("subject"):
        eta = np.linspace(-150, 6, 30_001)
        given = stats.poisson.pmf(rows["y"].to_numpy()[:, None], np.exp(eta)).prod(axis=0)
        mean = fit.params["Intercept"] + rows["base"].iloc[0]
        llf += np.log(np.trapezoid(given * stats.norm.pdf(eta, mean, fit.params["sd.Intercept"]), eta))
    assert fit.converged
    assert abs(fit.llf - llf) < 2 * fit.llf_error + 1e-3
