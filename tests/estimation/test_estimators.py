"""maximum_likelihood and gmam on models whose exact answer is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mlquad as mq

LINE = mq.Normal(1)
SOBOL, GAUSS = mq.Sobol(LINE, seed=0), mq.Product(LINE)


def noisy_sample(seed=0, n=400):
    return 1 + np.random.default_rng(seed).normal(size=n) * np.hypot(1, 1.5)


def log_phi(u, z, theta):
    """y = mean + sd u + unit noise, so y is normal with variance 1 + sd^2."""
    return -0.5 * (z[..., 0] - theta[0] - theta[1] * u[..., 0]) ** 2 - 0.5 * np.log(2 * np.pi)


def log_phi_gradient(u, z, theta):
    residual = z[..., 0] - theta[0] - theta[1] * u[..., 0]
    return np.stack([residual, residual * u[..., 0]], axis=-1)


def exact(y):
    sd = np.sqrt(y.var() - 1)
    return np.array([y.mean(), sd]), np.array([y.std(), y.var() / sd / 2**0.5]) / len(y) ** 0.5


@mq.compiled
def compiled_log_phi(u, z, theta):
    return -0.5 * (z[0] - theta[0] - theta[1] * u[0]) ** 2 - 0.5 * np.log(2 * np.pi)


@pytest.mark.parametrize(
    "options",
    [
        {"inner": SOBOL},
        {"inner": SOBOL, "gradient": log_phi_gradient},
        {"inner": SOBOL, "log_phi": compiled_log_phi},
        {"inner": SOBOL, "centre": False},
        {"inner": SOBOL, "start": [30.0, 0.0]},
        {"inner": mq.MonteCarlo(LINE, 0)},
        {"inner": mq.LatinHypercube(LINE, 0)},
        {"inner": mq.Sobol(mq.Independent(stats.norm()), 0)},
        {"inner": GAUSS},
        {"inner": GAUSS, "centre": False},
        {"inner": SOBOL, "J": 12, "sigma": 1, "index_set": "full"},
        {"inner": SOBOL.starting_at(6), "J": 12, "sigma": 1},
    ],
)
def test_likelihood_reaches_the_closed_form(options):
    y = noisy_sample()
    params, bse = exact(y)
    fit = mq.maximum_likelihood(**({"log_phi": log_phi, "data": y, "start": [0.0, 1.0]} | options))
    assert fit.converged
    assert (abs(fit.params.abs() - params) <= fit.integration_error + 1e-7).all()
    assert (fit.integration_error <= (0.5 if "J" in options else 0.1) * bse * 1.03).all()
    assert_allclose(fit.bse, bse, rtol=0.03)
    assert fit.llf == pytest.approx(stats.norm(y.mean(), y.std()).logpdf(y).sum(), abs=1)


def test_nonstandard_normal_measure():
    y = noisy_sample()
    fit = mq.maximum_likelihood(
        log_phi, y, mq.Sobol(mq.Normal(1, mean=2, cov=9), 0), {"a": 0, "b": 1}, tol=0.01
    )
    mean, sd = exact(y)[0]
    assert_allclose(fit.params[["a", "b"]], [mean - 2 * sd / 3, sd / 3], atol=2e-3)


def test_multilevel_objective_is_the_solvers_sum():
    y, inner = noisy_sample(n=256), SOBOL.starting_at(5)
    for index_set, J in [("sparse", 11), ("full", 8)]:
        fit = mq.maximum_likelihood(
            log_phi, y, inner, [0, 1], J, 1, index_set=index_set, centre=False, seed=3
        )
        theta = fit.params.to_numpy()
        total = mq.nested_integrate(
            lambda z, t: t,
            lambda u, z, theta=theta: log_phi(u, z, theta),
            mq.Sample(y, seed=3),
            inner,
            J,
            1,
            index_set=index_set,
            log=True,
        )
        assert fit.llf == pytest.approx(256 * total.value, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_covariances_match_their_formulas(unit):
    y, rng = noisy_sample(), np.random.default_rng(1)
    weights, clusters = rng.integers(1, 4, 400), rng.integers(0, 40, 400)
    mean = np.average(y, weights=weights)
    variance = np.average((y - mean) ** 2, weights=weights)
    sd = np.sqrt(variance - 1)
    scores = np.c_[(y - mean) / variance, sd * ((y - mean) ** 2 / variance - 1) / variance]
    bread = np.diag([variance, variance**2 / (2 * sd**2)]) / weights.sum()
    sums = pd.DataFrame(scores * weights[:, None]).groupby(clusters).sum().to_numpy()
    meat = (scores.T * weights) @ scores
    cases = [
        ({}, bread),
        ({"cov": "opg"}, np.linalg.inv(meat)),
        ({"cov": "sandwich"}, bread @ meat @ bread),
        ({"cluster": clusters}, bread @ sums.T @ sums @ bread),
    ]
    for options, expected in cases:
        fit = mq.maximum_likelihood(
            lambda u, z, theta: log_phi(u, z, theta * unit),
            y,
            GAUSS.exact_to(199),
            [0, 1 / unit],
            weights=weights,
            **options,
        )
        assert_allclose(fit.cov_params() * unit**2, expected, rtol=1e-4, atol=1e-7)
        assert fit.integration_error.isna().all()


def test_bounds_are_never_crossed():
    def guarded(u, z, theta):
        assert 0 <= theta[1] <= 1
        return log_phi(u, z, [theta[0], np.sqrt(theta[1])])

    y = noisy_sample()
    fit = mq.maximum_likelihood(guarded, y, SOBOL, [0, 0.5], bounds=[(None, None), (0, 1)])
    assert fit.converged and fit.params.iloc[1] == 1 and "boundary" in fit.summary()
    assert fit.params.iloc[0] == pytest.approx(y.mean(), abs=0.01)


def test_unidentified_parameters_are_named():
    def redundant(u, z, theta):
        return log_phi(u, z, [theta[0] + theta[2], theta[1]])

    with pytest.warns(mq.AccuracyWarning, match="Not identified.*along a, c"):
        fit = mq.maximum_likelihood(redundant, noisy_sample(), SOBOL, {"a": 0, "b": 1, "c": 0})
    assert not fit.converged and np.isinf(fit.bse[["a", "c"]]).all() and np.isfinite(fit.bse["b"])


def test_several_starts_find_the_higher_peak():
    y = np.random.default_rng(0).normal(size=200) + 1.9

    def wavy(u, z, theta):
        return -0.5 * (z[..., 0] - 0.3 * theta[0] - np.sin(3 * theta[0]) - 0.1 * u[..., 0]) ** 2

    one, many = (
        mq.maximum_likelihood(wavy, y, GAUSS.exact_to(9), [1.4], starts=starts) for starts in (1, 12)
    )
    assert many.llf > one.llf + 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_phi": lambda u, z, theta: np.nan * u[..., 0]}, r"row \d+ is not finite: log_phi is nan"),
        ({"log_phi": lambda u, z, theta: -np.inf}, "zero at every node"),
        ({"log_phi": lambda u, z, theta: u}, r"log_phi returned shape \(\d+, \d+, 1\)"),
        ({"gradient": log_phi}, "gradient returned shape"),
        ({"start": [0, np.nan]}, "start holds nan"),
        ({"bounds": [(1, 2), (0, 2)]}, r"theta0=0 has \(1, 2\)"),
        ({"weights": [1, 2]}, r"weights must have shape \(400,\)"),
        ({"cluster": [1, 2]}, "one label for each"),
        ({"inner": "Sobol"}, "must be a rule"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mq.maximum_likelihood(
            **({"log_phi": log_phi, "data": noisy_sample(), "inner": SOBOL, "start": [0, 1]} | options)
        )


def counts(seed=0, n=600):
    """Poisson counts with a normal random effect: E[y | x] = exp(a + b x + 1/8)."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    return np.c_[rng.poisson(np.exp(0.5 + 0.7 * x + 0.5 * rng.normal(size=n))), x]


def intensity(u, z, theta):
    return np.exp(theta[0] + theta[1] * z[..., 1] + 0.5 * u[..., 0])


def intensity_gradient(u, z, theta):
    return intensity(u, z, theta)[..., None] * z[..., 1:] ** [0, 1]


def moments(z, t, theta):
    return (z[:, 0] - t)[:, None] * z[:, 1:] ** [0, 1, 2, 3]


def textbook_gmm(data, steps, first_matrix=None):
    def each(theta):
        return moments(data, np.exp(theta[0] + theta[1] * data[:, 1] + 0.125), theta)

    matrix = np.eye(4) if first_matrix is None else first_matrix
    theta = np.zeros(2)
    for _ in range(steps):
        used = matrix
        root = np.linalg.cholesky(used).T
        theta = optimize.least_squares(
            lambda theta, root=root: root @ each(theta).mean(axis=0),
            theta,
            jac="cs",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
        ).x
        spread = np.cov(each(theta).T, ddof=0)
        matrix = np.linalg.inv(spread)
    jacobian, mean = (
        optimize.approx_fprime(theta, lambda theta: each(theta).mean(axis=0)),
        each(theta).mean(axis=0),
    )
    influence = np.linalg.solve(jacobian.T @ used @ jacobian, jacobian.T @ used)
    return (
        theta,
        np.sqrt(np.diag(influence @ spread @ influence.T) / len(data)),
        len(data) * mean @ used @ mean,
    )


@pytest.mark.parametrize(("weighting", "steps"), [("one-step", 1), ("two-step", 2), ("iterated", 30)])
def test_a_bound_that_leaves_no_root_makes_the_weight_matrix_matter(weighting, steps):
    """With the slope held at its bound, the moments are linear in exp(intercept), so each step is a regression."""
    data = counts()
    instruments = (100 * data[:, 1:]) ** [0, 1]
    observed, unit = instruments * data[:, :1], instruments * np.exp(0.3 * data[:, 1:] + 0.125)
    matrix = np.eye(2)
    for _ in range(steps):
        level = unit.sum(0) @ matrix @ observed.sum(0) / (unit.sum(0) @ matrix @ unit.sum(0))
        matrix = np.linalg.inv(np.cov((observed - level * unit).T))

    def two_moments(z, t, theta):
        return (z[:, 0] - t)[:, None] * (100 * z[:, 1:]) ** [0, 1]

    options = {"weighting": weighting, "bounds": [(-5, 5), (0, 0.3)]}
    fit = mq.gmam(two_moments, intensity, data, GAUSS.exact_to(31), [0, 0], **options)
    assert fit.converged and "not zero at the estimate" in str(fit.notes)
    assert_allclose(fit.params, [np.log(level), 0.3], atol=1e-5)
    free = mq.gmam(two_moments, intensity, data, GAUSS.exact_to(31), [0, 0], weighting=weighting)
    assert free.converged and free.j_statistic < 1e-8 and "not zero" not in str(free.notes)


@pytest.mark.parametrize("gradient", [None, intensity_gradient])
@pytest.mark.parametrize(("weighting", "steps"), [("one-step", 1), ("two-step", 2), ("iterated", 20)])
def test_gmam_equals_textbook_gmm(weighting, steps, gradient):
    params, bse, statistic = textbook_gmm(counts(), steps)
    fit = mq.gmam(
        moments, intensity, counts(), GAUSS.exact_to(31), [0, 0], weighting=weighting, gradient=gradient
    )
    assert_allclose(fit.params, params, atol=1e-6)
    assert_allclose(fit.bse, bse, rtol=1e-4)
    assert fit.j_df == 2 and np.isnan(fit.llf) and "J test" in fit.summary()
    assert fit.j_statistic == pytest.approx(
        textbook_gmm(counts(), 2)[2] if steps == 1 else statistic, rel=0.02 if steps == 1 else 1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {"inner": SOBOL},
        {"inner": mq.MonteCarlo(LINE, 0), "tol": 0.05},
        {"inner": GAUSS},
        {"inner": SOBOL, "J": 14, "sigma": 1},
        {"inner": SOBOL, "J": 7, "index_set": "full"},
    ],
)
def test_gmam_integration_error_covers(options):
    params, bse, _ = textbook_gmm(counts(), 2)
    fit = mq.gmam(moments, intensity, counts(), start=[0, 0], **options)
    assert fit.converged and (abs(fit.params - params) <= fit.integration_error).all()
    assert "J" in options or (fit.integration_error <= options.get("tol", 0.1) * fit.bse).all()
    assert_allclose(fit.bse, bse, rtol=0.1)


def test_integration_error_covers_over_seeds():
    """Monte Carlo leaves errors near their bounds. A true 95% falls below 54 of 60 with probability 0.03."""
    y, data = noisy_sample(n=100), counts(n=200)
    rules = [mq.MonteCarlo(LINE, seed) for seed in range(60)]
    likelihood_fits = [
        mq.maximum_likelihood(log_phi, y, rule, [0, 1], gradient=log_phi_gradient, tol=0.3, seed=rule.seed)
        for rule in rules
    ]
    moment_fits = [
        mq.gmam(moments, intensity, data, rule, [0, 0], gradient=intensity_gradient, tol=0.3, seed=rule.seed)
        for rule in rules
    ]
    for fits, truth in [(likelihood_fits, exact(y)[0]), (moment_fits, textbook_gmm(data, 2)[0])]:
        covered = [abs(fit.params.abs() - truth) <= fit.integration_error for fit in fits]
        assert (np.sum(covered, axis=0) >= 54).all()


def test_intervals_and_j_test_hold_their_levels():
    fits = [mq.gmam(moments, intensity, counts(seed), SOBOL, [0, 0]) for seed in range(200)]
    assert 0.92 <= np.mean([abs(fit.params - [0.5, 0.7]) <= 1.96 * fit.bse for fit in fits]) <= 0.98
    assert stats.kstest([fit.j_pvalue for fit in fits], "uniform").pvalue > 0.01
    fits = [
        mq.maximum_likelihood(log_phi, noisy_sample(seed), SOBOL, [0, 1], gradient=log_phi_gradient)
        for seed in range(150)
    ]
    assert 0.92 <= np.mean([abs(fit.params - [1, 1.5]) <= 1.96 * fit.bse for fit in fits]) <= 0.98


@pytest.mark.parametrize(
    ("F", "message"),
    [
        (lambda z, t, theta: z[:, 0] - t, "1 moments cannot identify 2"),
        (
            lambda z, t, theta: moments(z, t, theta)[:, [0, 1, 2, 2]],
            r"moments \[2, 3\] are linearly dependent",
        ),
        (lambda z, t, theta: moments(z, t, theta) * np.nan, "F is not finite for row 0"),
    ],
)
def test_bad_moments(F, message):
    with pytest.raises(ValueError, match=message):
        mq.gmam(F, intensity, counts(), SOBOL, [0, 0])


@pytest.mark.parametrize(("weighting", "steps"), [("one-step", 1), ("two-step", 2)])
def test_weight_matrix_weights_the_first_step(weighting, steps):
    instruments = counts()[:, 1:] ** [0, 1, 2, 3]
    matrix = np.linalg.inv(instruments.T @ instruments / 600)
    params, bse, _ = textbook_gmm(counts(), steps, matrix)
    fit = mq.gmam(
        moments, intensity, counts(), GAUSS.exact_to(31), [0, 0], weighting=weighting, weight_matrix=matrix
    )
    assert abs(params - textbook_gmm(counts(), steps)[0]).max() > 1e-5, "the matrix must matter"
    assert_allclose(fit.params, params, atol=1e-6)
    assert_allclose(fit.bse, bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((4, 3)), "must be square"),
        (np.eye(3), r"shape \(4, 4\)"),
        (-np.eye(4), "not positive definite"),
    ],
)
def test_bad_weight_matrix(matrix, message):
    with pytest.raises(ValueError, match=message):
        mq.gmam(moments, intensity, counts(), SOBOL, [0, 0], weight_matrix=matrix)
