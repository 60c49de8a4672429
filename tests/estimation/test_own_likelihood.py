"""The user's own likelihood: published models, frames and panels, latent classes, and the paths that it can take."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mlquad as mq
from experiments import own_likelihoods


def assert_close(fit, other, within=0.02):
    assert fit.converged
    assert (abs(fit.params.to_numpy() - other.params.to_numpy()) <= within * other.bse.to_numpy()).all()
    assert_allclose(fit.bse, other.bse, rtol=0.02)


@pytest.mark.parametrize(
    "name", ["theoph", "lsat7", "optima", "swissmetro_nested_logit", "swissmetro_two_classes", "electricity"]
)
def test_published_models(name, read, references):
    reference = (references["own_likelihood"] | references["exact_mixed_logit"])[name]
    fit = getattr(own_likelihoods, name)(read(name.split("_")[0])).fit()
    assert fit.converged and "exact derivatives" in fit.notes[-1]
    params = pd.Series(reference["params"])
    # The sign of a loading on u is not identified.
    is_loading = params.index.str.match(r"sd[._]|mix")
    found = fit.params[params.index]
    gaps = np.where(is_loading, abs(abs(found) - abs(params)), abs(found - params))
    assert (gaps < 0.15 * fit.bse[params.index]).all()
    if "bse" in reference:
        assert_allclose(fit.bse[params.index], list(reference["bse"].values()), rtol=0.03)
    llf = reference.get("llf", reference.get("loglik"))
    rounding = 0.5 * 10.0 ** -len(str(llf).split(".")[1])
    assert abs(fit.llf - llf) <= fit.llf_error + rounding


@pytest.fixture(scope="module")
def panel():
    """Ragged and shuffled, with columns that are no numbers."""
    rng = np.random.default_rng(0)
    person = rng.integers(150, size=700)
    x = rng.normal(size=700)
    y = 0.3 + 0.8 * x + rng.normal(size=150)[person] + rng.normal(size=700) > 0
    columns = {"note": "text", "id": [f"p{k}" for k in person], "x": x, "y": y, "w": 1 + person % 3}
    return pd.DataFrame(columns).assign(gap=np.where(x > 1, np.nan, x), town=person % 40)


START = {"a": 0.0, "b": 0.0, "sd": 0.5}


@mq.compiled
def probit(u, z, theta):
    return special.log_ndtr((2 * z["y"] - 1) * (theta["a"] + theta["b"] * z["x"] + theta["sd"] * u[0]))


def probit_in_blocks(u, z, theta):
    return special.log_ndtr((2 * z["y"] - 1) * (theta["a"] + theta["b"] * z["x"] + theta["sd"] * u[..., 0]))


@mq.compiled
def logit_untraced(u, z, theta):
    eta = theta["a"] + theta["b"] * z["x"] + theta["sd"] * np.sort(u)[0]
    return -np.log1p(np.exp(-(2 * z["y"] - 1) * eta))


@pytest.fixture(scope="module")
def built_in(panel):
    return mq.GLMM("y ~ x + (1 | id)", panel, "binomial", link="probit").fit(tol=0.001)


@pytest.mark.parametrize(
    ("log_phi", "said"), [(probit, "exact derivatives"), (probit_in_blocks, "runs as NumPy")]
)
def test_a_panel_equals_the_built_in_model(log_phi, said, panel, built_in):
    before = panel.copy()
    fit = mq.maximum_likelihood(log_phi, panel, mq.Normal(1), START, panel="id", tol=0.02)
    assert_close(fit, built_in)
    assert abs(fit.llf - built_in.llf) <= fit.llf_error + built_in.llf_error
    assert said in fit.summary() and fit.nobs == 700 and panel.equals(before)
    assert_allclose(fit.llf_obs, built_in.llf_obs[fit.llf_obs.index], atol=0.02)


def test_an_untraced_function_fits_and_says_why(panel):
    fit = mq.maximum_likelihood(logit_untraced, panel, mq.Normal(1), START, panel="id", tol=0.02)
    assert_close(fit, mq.GLMM("y ~ x + (1 | id)", panel, "binomial").fit(tol=0.001))
    assert "not traced, because it calls numpy.sort" in fit.notes[-1] and "numba loop" in fit.notes[-1]


def test_weights_clusters_and_constraints_by_name(panel):
    options = {"cluster": "town", "fixed": {"sd": 1.0}, "tied": [["a", "b"]]}
    fit = mq.maximum_likelihood(probit, panel, mq.Normal(1), START, panel="id", weights="w", **options)
    model = mq.GLMM("y ~ x + (1 | id)", panel, "binomial", link="probit", weights="w")
    assert_close(fit, model.fit(cluster="town", fixed={"sd.Intercept": 1.0}, tied=[["Intercept", "x"]]))


def test_a_bound_by_name(panel):
    fit = mq.maximum_likelihood(probit, panel, mq.Normal(1), START, panel="id", bounds={"b": (None, 0.5)})
    assert fit.params["b"] == 0.5


def test_posterior_means_equal_the_built_in_effects(panel, built_in):
    fit = mq.maximum_likelihood(probit, panel, mq.Normal(1), START, panel="id", tol=0.01)
    means = fit.posterior_mean(lambda u, z, theta: [theta["sd"] * u[0], z["x"]])
    assert_allclose(means[0], built_in.random_effects().iloc[:, 0][means.index], atol=0.01)
    assert_allclose(means[1], panel.groupby("id")["x"].first()[means.index])


def test_executors_pickles_and_files_change_nothing(panel, tmp_path):
    fit = mq.maximum_likelihood(probit, panel, mq.Normal(1), START, panel="id")
    with ThreadPoolExecutor(3) as executor:
        threaded = mq.maximum_likelihood(probit, panel, mq.Normal(1), START, panel="id", executor=executor)
    assert_allclose(threaded.params, fit.params, rtol=1e-10)
    fit.save(tmp_path / "fit.json")
    assert mq.load_fit(tmp_path / "fit.json").summary() == fit.summary()
    effects = [
        each.posterior_mean(lambda u, z, theta: u[0]) for each in (fit, pickle.loads(pickle.dumps(fit)))
    ]
    assert_allclose(*effects)


@pytest.mark.parametrize("wrap", [mq.compiled, lambda function: function], ids=["compiled", "plain"])
@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (lambda z, theta: z["gap"], {}, "'gap'.* missing value in row"),
        (lambda z, theta: z["note"], {}, "'note'.*'text'"),
        (lambda z, theta: z["note"] == "text", {}, "'note'.*'text'"),
        (lambda z, theta: z["X"], {}, "no column.* 'X'"),
        (lambda z, theta: theta["c"], {}, "no parameter.* 'c'"),
        (lambda z, theta: z["x"], {"panel": "gap"}, "panel is missing in row"),
        (lambda z, theta: z["x"], {"panel": "person"}, "'person'"),
        (lambda z, theta: z["x"], {"panel": "town", "weights": "w"}, "weights must be the same"),
        (lambda z, theta: z["x"], {"bounds": {"c": (0, 1)}}, "'c'"),
    ],
)
def test_faults_are_named(term, options, message, wrap, panel):
    log_phi = wrap(lambda u, z, theta: -((term(z, theta) - theta["a"] - u[..., 0]) ** 2))
    with pytest.raises(ValueError, match=message):
        mq.maximum_likelihood(log_phi, panel, mq.Normal(1), {"a": 0.0}, **options)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_latent_classes_with_a_random_effect(is_compiled):
    rng = np.random.default_rng(0)
    person = np.arange(200).repeat(3)
    age = rng.normal(size=200)
    is_second = rng.random(200) < special.expit(age - 0.5)
    y = (4 * is_second + 0.7 * rng.normal(size=200))[person] + rng.normal(size=600)
    data = pd.DataFrame({"id": person, "age": age[person], "y": y})

    def log_phi(u, z, theta):
        means = np.stack([theta[name] + theta["sd"] * u[..., 0] for name in ("low", "high")], axis=-1)
        return -0.5 * (z[..., 2:] - means) ** 2

    def log_odds(z, theta):
        return np.stack([0 * z["age"], theta["odds"] + theta["age"] * z["age"]], axis=-1)

    def by_class(theta):
        """In closed form."""
        residuals = y.reshape(200, 1, 3) - theta[:2, None]
        variance = theta[2] ** 2
        squares = (residuals**2).sum(axis=2) - variance / (1 + 3 * variance) * residuals.sum(axis=2) ** 2
        shares = special.log_expit(np.outer(theta[3] + theta[4] * age, [-1, 1]))
        return shares - squares / 2 - np.log1p(3 * variance) / 2

    start = {"low": 0.5, "high": 3.0, "sd": 1.0, "odds": 0.0, "age": 0.0}
    function = mq.compiled(log_phi) if is_compiled else log_phi
    fit = mq.maximum_likelihood(function, data, mq.Normal(1), start, panel="id", classes=log_odds)
    exact = optimize.minimize(lambda at: -special.logsumexp(by_class(at), axis=1).sum(), list(start.values()))
    assert fit.converged and (abs(fit.params - exact.x) < 0.1 * fit.bse).all()
    assert abs(fit.llf + exact.fun) <= fit.llf_error
    assert_allclose(
        fit.class_probabilities(), special.softmax(by_class(fit.params.to_numpy()), axis=1), atol=2e-3
    )


def test_a_kink_has_the_standard_error_of_the_integrated_likelihood():
    """Pointwise second derivatives are zero here, and would leave out most of the information."""
    rng = np.random.default_rng(0)
    y = 1 + rng.normal(size=400) + rng.laplace(size=400)
    log_phi = mq.compiled(lambda u, z, theta: -abs(z[0] - theta[0] - u[0]))
    fit = mq.maximum_likelihood(log_phi, y, mq.Normal(1), [0.0])

    def exact(mean):
        gap = y - mean
        return np.logaddexp(special.log_ndtr(gap - 1) - gap, special.log_ndtr(-gap - 1) + gap).sum()

    best = optimize.minimize_scalar(lambda mean: -exact(mean)).x
    bse = ((2 * exact(best) - exact(best + 1e-3) - exact(best - 1e-3)) / 1e-6) ** -0.5
    assert fit.converged and abs(fit.params.iloc[0] - best) < 0.1 * bse and "kink" in fit.summary()
    assert fit.bse.iloc[0] == pytest.approx(bse, rel=0.03)


def test_two_peaks_are_both_found():
    rng = np.random.default_rng(0)
    y = (0.5 + rng.normal(size=300)) ** 2 + 0.3 * rng.normal(size=300)
    log_phi = mq.compiled(lambda u, z, theta: -0.5 * ((z[0] - (theta[0] + u[0]) ** 2) / 0.3) ** 2)
    fit = mq.maximum_likelihood(log_phi, y, mq.Normal(1), [1.0])
    grid = np.linspace(-8, 8, 8001)

    def exact(mean):
        logs = -0.5 * ((y[:, None] - (mean + grid) ** 2) / 0.3) ** 2 - grid**2 / 2
        return (special.logsumexp(logs, axis=1) + np.log(0.002 / np.sqrt(2 * np.pi))).sum()

    best = optimize.minimize_scalar(lambda mean: -exact(mean), bounds=(0, 2)).x
    assert fit.converged and abs(abs(fit.params.iloc[0]) - best) < 0.1 * fit.bse.iloc[0]
    assert abs(fit.llf - exact(best)) <= fit.llf_error


def test_traced_moments_equal_plain_ones(panel):
    def phi(u, z, theta):
        return special.ndtr(theta["a"] + theta["b"] * z["x"] + u[..., 0])

    def moments(z, t, theta):
        return (z["y"] - t)[:, None] * np.c_[np.ones(len(z)), z["x"], z["x"] ** 2]

    start = {"a": 0.0, "b": 0.0}
    traced, plain = (mq.gmam(moments, each, panel, mq.Normal(1), start) for each in (mq.compiled(phi), phi))
    assert_close(traced, plain, within=1e-4)
    assert "exact gradient" in traced.summary() and traced.evaluations < plain.evaluations / 2


@pytest.mark.parametrize("reads_theta", [False, True])
def test_traced_moments_with_many_parameters(reads_theta, panel):
    """F is then differenced in t, and in theta only if it reads that."""

    def phi(u, z, theta):
        return np.exp(theta[0] + theta[1] * z["x"] + 0.3 * u[..., 0]) + theta[2] * z["w"]

    def moments(z, t, theta):
        residuals = 1 + z["y"] - t - reads_theta * (theta[1] - theta[2])
        return residuals[:, None] * np.c_[np.ones(len(z)), z["x"], z["w"], z["x"] ** 2]

    rule = mq.Product(mq.Normal(1))
    traced, plain = (mq.gmam(moments, each, panel, rule, [0.0] * 3) for each in (mq.compiled(phi), phi))
    assert_close(traced, plain, within=1e-4)
    assert_allclose(traced.bse, plain.bse, rtol=1e-5)


def test_a_panel_whose_index_is_not_that_of_the_data_is_refused(panel):
    with pytest.raises(ValueError, match="index"):
        mq.maximum_likelihood(probit, panel, mq.Normal(1), START, panel=panel["id"].sort_values())


def test_a_start_that_is_far_too_narrow_is_no_jump(panel):
    dollars = {"y": 3e5 + 1e5 * panel["x"]}
    log_phi = mq.compiled(lambda u, z, theta: stats.norm.logpdf(z["y"], *theta))
    fit = mq.maximum_likelihood(log_phi, dollars, None, [0, 1])
    assert_allclose(fit.params, [dollars["y"].mean(), dollars["y"].std(ddof=0)], rtol=1e-6)


@pytest.mark.parametrize("inner", [None, mq.Normal(1)])
def test_a_negative_log_likelihood_is_named(inner, panel):
    @mq.compiled
    def loss(u, z, theta):
        return -special.log_expit((2 * z["y"] - 1) * (theta[0] + theta[1] * (z["x"] + u.sum())))

    with pytest.warns(UserWarning, match="not its negative"):
        assert not mq.maximum_likelihood(loss, panel, inner, [0, 1], panel="id").converged


def test_dropped_constants_are_no_sign_of_that():
    y = np.random.default_rng(0).poisson(1e6, size=50)
    log_phi = mq.compiled(lambda u, z, theta: z[0] * theta[0] - np.exp(theta[0]))
    assert_allclose(mq.maximum_likelihood(log_phi, y, None, [0]).params, np.log(y.mean()))


@pytest.mark.parametrize("wrap", [mq.compiled, lambda function: function], ids=["compiled", "plain"])
@pytest.mark.parametrize("seed", range(2))
def test_a_median_regression_equals_its_linear_programme(wrap, seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(1000), rng.normal(size=1000)]
    y = X @ [1, 2] + rng.laplace(size=1000)

    def log_phi(u, z, theta):
        return -abs(z[..., 0] - theta[0] - theta[1] * z[..., 1]) / theta[2] - np.log(theta[2])

    fit = mq.maximum_likelihood(wrap(log_phi), np.c_[y, X[:, 1]], None, [0, 0, 1])
    dual = optimize.linprog(-y, A_eq=X.T, b_eq=[0, 0], bounds=(-1, 1))
    scale = -dual.fun / 1000
    errors = scale * np.sqrt([*np.diag(np.linalg.inv(X.T @ X)), 1 / 1000])
    assert fit.converged and "rough" in fit.notes[0]
    assert abs(fit.llf + 1000 * (1 + np.log(scale))) < 0.01
    assert_allclose(fit.bse, errors, rtol=0.2)


def test_further_functions_are_traced_and_an_unknown_one_is_located(panel):
    def term(z, theta):
        w = np.tanh(theta[0] * z["x"])
        parts = [
            np.arcsinh(9 * w),
            np.arcsin(w),
            np.arccos(w / 2),
            np.arccosh(2 + w),
            w * (z["town"] % 3 + z["town"] // 7),
        ]
        densities = [
            each.logpdf(w, 0.3, 2) for each in (stats.cauchy, stats.laplace, stats.gumbel_r, stats.gumbel_l)
        ]
        mixed = stats.betabinom.logpmf(z["w"], 4, 2 + w, 3) + np.polyval([1, w, 2], w)
        return np.std(np.array(parts), ddof=1) + sum(densities) + mixed

    log_phi = mq.compiled(lambda u, z, theta: -((term(z, theta) - theta[1]) ** 2))
    fit = mq.maximum_likelihood(log_phi, panel, None, [0.2, 0], fixed={"theta0": 0.2})
    assert any("was traced" in note for note in fit.notes)
    assert_allclose(fit.params["theta1"], np.mean([term(row, [0.2]) for _, row in panel.iterrows()]))
    unknown = mq.compiled(lambda u, z, theta: stats.skewnorm.logpdf(z["x"], 1, theta[0]))
    assert "stats.skewnorm" in mq.maximum_likelihood(unknown, panel[:20], None, [0]).notes[0]
