import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mlquad as mq


@pytest.mark.parametrize(
    ("name", "key", "formula", "options"),
    [
        ("cbpp", "cbpp_nAGQ25", "incidence ~ C(period) + (1 | herd)", {"trials": "size"}),
        ("cbpp", "cbpp_nAGQ25", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", {}),
        (
            "toenail",
            "toenail_nAGQ100",
            "I(outcome == 'moderate or severe') ~ treatment * time + (1 | patientID)",
            {},
        ),
        ("epil", "epil_poisson_nAGQ25", "y ~ lbase * trt + lage + V4 + (1 | subject)", {}),
        (
            "contraception",
            "contraception_nAGQ25",
            "use ~ age + I(age^2) + urban + livch + (1 | district)",
            {},
        ),
    ],
)
def test_matches_lme4(name, key, formula, options, read, references):
    expected = references["glmm"][key]
    model = mq.GLMM(formula, read(name), expected["family"], **options)
    params, bse = (
        [*expected["estimates"].values(), *expected["theta"]],
        np.r_[list(expected["std_errors"].values()), expected["theta_se"]],
    )
    for seed in range(3):
        fit = model.fit(tol=0.01, seed=seed)
        assert fit.llf == pytest.approx(expected["loglik_full"], abs=0.01)
        assert (abs(fit.params - params) < 0.02 * bse).all()
        assert_allclose(fit.bse, bse, rtol=0.01)


def test_sleepstudy_matches_the_exact_gaussian_fit(read, references):
    data, expected = read("sleepstudy"), references["glmm"]["sleepstudy_lmer_ml"]
    fit = mq.GLMM("Reaction ~ Days + (Days | Subject)", data).fit(tol=0.01)
    params = [
        *expected["estimates"].values(),
        expected["residual_sd"],
        *expected["re_sd"].values(),
        expected["re_corr"],
    ]
    assert fit.llf == pytest.approx(-875.9697, abs=0.005)
    assert (abs(fit.params - params) < 0.02 * fit.bse).all()

    z, cov = np.c_[np.ones(10), np.arange(10)], np.array(expected["re_cov"])
    residuals = data["Reaction"].to_numpy().reshape(18, 10) - z @ params[:2]
    blups = residuals @ np.linalg.solve(z @ cov @ z.T + params[2] ** 2 * np.eye(10), z @ cov)
    assert_allclose(fit.random_effects(), blups, atol=0.1)
    assert_allclose(fit.predict(conditional=True), (z @ params[:2] + blups @ z.T).ravel(), atol=0.5)
    assert_allclose(fit.predict(data.drop(columns=["Reaction", "Subject"])), np.tile(z @ fit.params[:2], 18))


def test_negative_binomial_improves_on_the_laplace_approximation(read, references):
    expected = references["glmm"]["epil_nbinom2_glmmTMB"]
    fit = mq.GLMM(expected["formula"], read("epil"), "negative-binomial").fit(tol=0.01)
    assert 0 < fit.llf - expected["loglik_full"] < 0.01
    assert fit.params["shape"] == pytest.approx(expected["dispersion"], rel=0.01)


def asymmetric_laplace(eta, scale):
    return stats.laplace_asymmetric((0.3 / 0.7) ** 0.5, eta, scale / 0.21**0.5)


FAMILIES = {
    "logit": ({"family": "binomial", "trials": "n"}, lambda eta, _: stats.binom(5, special.expit(eta))),
    "probit": (
        {"family": "binomial", "link": "probit", "trials": "n"},
        lambda eta, _: stats.binom(5, special.ndtr(eta)),
    ),
    "cloglog": (
        {"family": "binomial", "link": "cloglog", "trials": "n"},
        lambda eta, _: stats.binom(5, -np.expm1(-np.exp(eta))),
    ),
    "poisson": ({"family": "poisson"}, lambda eta, _: stats.poisson(np.exp(eta))),
    "negative-binomial": (
        {"family": "negative-binomial"},
        lambda eta, r: stats.nbinom(r, r / (r + np.exp(eta))),
    ),
    "gamma": ({"family": "gamma"}, lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape)),
    "inverse-gaussian": (
        {"family": "inverse-gaussian"},
        lambda eta, shape: stats.invgauss(np.exp(eta) / shape, scale=shape),
    ),
    "gaussian": ({"family": "gaussian"}, lambda eta, sigma: stats.norm(eta, sigma)),
    "laplace": ({"family": "laplace", "quantile": 0.3}, asymmetric_laplace),
}


def simulate(name, groups, size, seed=0, slope_sd=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(groups).repeat(size), "x": rng.normal(size=groups * size), "n": 5})
    data["o"] = rng.uniform(-0.2, 0.2, len(data))
    effects = rng.normal(size=(groups, 2))[data["g"]] * [0.8, slope_sd]
    shape = 0.3 if name in ("gaussian", "laplace") else 3.0
    eta = 0.3 + (0.5 + effects[:, 1]) * data["x"] + effects[:, 0] + data["o"]
    return data.assign(y=FAMILIES[name][1](eta, shape).rvs(random_state=rng)), shape


@pytest.mark.parametrize("name", FAMILIES)
def test_random_slope_likelihood_matches_adaptive_integration(name):
    (data, _), (options, distribution) = simulate(name, 25, 6, slope_sd=0.6), FAMILIES[name]
    fit = mq.GLMM("y ~ x + offset(o) + (1 + x | g)", data, **options).fit(tol=0.01)
    p, shape = fit.params, fit.params.iloc[2]
    correlation = p["cor.Intercept:x"]
    factor = np.array(
        [[p["sd.Intercept"], 0], [p["sd.x"] * correlation, p["sd.x"] * np.sqrt(1 - correlation**2)]]
    )
    for group in range(2):
        rows = data[data["g"] == group]

        def integrand(u, rows=rows):
            b = u @ factor.T + p.to_numpy()[:2]
            frozen = distribution(b[:, :1] + b[:, 1:] * rows["x"].to_numpy() + rows["o"].to_numpy(), shape)
            logs = (frozen.logpmf if hasattr(frozen.dist, "logpmf") else frozen.logpdf)(rows["y"].to_numpy())
            return np.exp(logs.sum(axis=1) + stats.norm.logpdf(u).sum(axis=1))

        exact = integrate.cubature(integrand, [-6, -6], [6, 6], rtol=1e-4).estimate
        assert fit.llf_obs[group] == pytest.approx(np.log(exact), abs=2e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_recovers_each_family(name):
    data, shape = simulate(name, 400, 8)
    model = mq.GLMM("y ~ x + (1 | g)", data, offset="o", **FAMILIES[name][0])
    fit = model.fit()
    truth = [0.3, 0.5, shape, 0.8] if len(fit.params) == 4 else [0.3, 0.5, 0.8]
    assert fit.converged and (abs(fit.params - truth) < 3.5 * fit.bse).all()
    assert_allclose(fit.bse, model.fit(cov="opg").bse, rtol=0.2)


def test_quantile_model_has_honest_errors():
    fits = [
        mq.GLMM(
            "y ~ x + offset(o) + (1 | g)", simulate("laplace", 60, 6, seed)[0], "laplace", quantile=0.3
        ).fit()
        for seed in range(120)
    ]
    assert all(fit.converged for fit in fits)
    assert_allclose(
        np.mean([fit.bse for fit in fits], axis=0), np.std([fit.params for fit in fits], axis=0), rtol=0.2
    )


@pytest.mark.parametrize("name", ["poisson", "logit", "gaussian"])
def test_groups_of_five_thousand(name):
    data, _ = simulate(name, 12, 5000, slope_sd=0.4)
    options = {"offset": "o"} | FAMILIES[name][0]
    fit = mq.GLMM("y ~ x + (1 + x | g)", data, **options).fit()
    # Such groups all but reveal their effects, so the mean's error is that of a sample of twelve.
    assert fit.converged and fit.llf_obs.min() < -745
    assert_allclose(fit.bse[:2], fit.params[["sd.Intercept", "sd.x"]] / 12**0.5, rtol=0.02)


def test_population_prediction_has_the_closed_form():
    data, _ = simulate("poisson", 50, 5)
    fit = mq.GLMM("y ~ x + (1 | g)", data, "poisson", offset="o").fit()
    intercept, slope, sd = fit.params
    assert_allclose(fit.predict(), np.exp(intercept + slope * data["x"] + data["o"] + sd**2 / 2))
    with pytest.raises(ValueError, match="a group of the fitted data"):
        fit.predict(data.assign(g=-1), conditional=True)


def test_poisson_data_put_a_negative_binomial_on_its_boundary():
    data = simulate("logit", 100, 6)[0]
    fit = mq.GLMM("y ~ x + (1 | g)", data, "negative-binomial").fit()
    assert fit.converged and fit.params["shape"] > 1000
    assert fit.llf == pytest.approx(mq.GLMM("y ~ x + (1 | g)", data, "poisson").fit().llf, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ (x || g) + x", ["Intercept", "x", "sd.Intercept", "sd.x"]),
        ("y ~ x + (0 + x | g) - 1", ["x", "sd.x"]),
        ("y ~ 0 + x + (1|g)", ["x", "sd.Intercept"]),
        ("y ~ (1 | g)", ["Intercept", "sd.Intercept"]),
        ("y ~ x", ["Intercept", "x"]),
    ],
)
def test_formula_syntax(formula, names):
    assert (
        list(mq.GLMM(formula, simulate("poisson", 30, 5, slope_sd=0.5)[0], "poisson").fit().params.index)
        == names
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | g) + (1 | n)", {}, "column 'n' has one"),
        ("y ~ x + (1 | g/n)", {}, "cannot separate"),
        ("y ~ x + 1 | g", {}, "its own brackets"),
        ("y ~ x + (1 | n)", {}, "several groups"),
        ("y ~ x + n + (1 | g)", {}, "Intercept, n are collinear"),
        ("x ~ o + (1 | g)", {}, "must hold counts"),
        ("y ~ x + (1 | g)", {"family": "binomial"}, "give trials="),
        ("y ~ x + (1 | g)", {"family": "binomial", "trials": "n - 4"}, "no more than the trials"),
        ("y ~ x + (1 | g)", {"family": "gamma"}, "positive numbers"),
        ("y ~ x + (1 | g)", {"link": "logit"}, "link of the poisson family"),
        ("y ~ x + (1 | g)", {"quantile": 0.3}, "belongs to family='laplace'"),
        ("I(x > 0) ~ x + (1 | g)", {"family": "binomial"}, "perfect separation"),
        ("y ~ x + I(y == 0) + (1 | g)", {}, "perfect separation"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mq.GLMM(formula, simulate("poisson", 30, 5)[0], **({"family": "poisson"} | options)).fit()


def literal_poisson_groups(data, theta):
    """Each group's log-likelihood under y ~ x + (1 | g), by the trapezoid rule."""
    u = np.linspace(-8, 8, 321)
    means = np.exp(theta[0] + theta[1] * data[["x"]].to_numpy() + theta[2] * u)
    logs = pd.DataFrame(stats.poisson.logpmf(data[["y"]], means)).groupby(data["g"]).sum().to_numpy()
    return special.logsumexp(logs + stats.norm.logpdf(u), axis=1) + np.log(u[1] - u[0])


def central_differences(function, theta, step=1e-4):
    return np.transpose(
        [function(theta + move) - function(theta - move) for move in step * np.eye(len(theta))]
    ) / (2 * step)


@pytest.mark.parametrize("cov", ["hessian", "cluster"])
def test_weights_multiply_each_groups_log_likelihood(cov):
    data, _ = simulate("poisson", 40, 5)
    weights = np.random.default_rng(1).uniform(0.2, 4, 40)
    model = mq.GLMM("y ~ x + (1 | g)", data.assign(w=weights[data["g"]]), "poisson", weights="w")
    fit = model.fit(mq.Product(mq.Normal(1)).exact_to(61), cov=cov)
    theta = fit.params.to_numpy()

    def scores(theta):
        return central_differences(lambda theta: weights * literal_poisson_groups(data, theta), theta)

    bread = np.linalg.inv(-central_differences(lambda theta: scores(theta).sum(axis=0), theta))
    assert_allclose(fit.llf_obs, weights * literal_poisson_groups(data, theta), rtol=1e-7)
    assert_allclose(bread @ scores(theta).sum(axis=0), 0, atol=1e-5)
    # Without a column of clusters, each group is its own.
    expected = bread if cov == "hessian" else bread @ scores(theta).T @ scores(theta) @ bread
    assert_allclose(fit.cov_params(), expected, rtol=1e-3)


def test_whole_weights_equal_repeated_groups():
    data, _ = simulate("poisson", 30, 5)
    data["w"] = 1 + data["g"] % 3
    repeated = pd.concat(data[data["w"] > k].assign(g=lambda d, k=k: d["g"] + 100 * k) for k in range(3))
    nodes = mq.Product(mq.Normal(1)).exact_to(41)
    fit = mq.GLMM("y ~ x + (1 | g)", data, "poisson", weights="w").fit(nodes)
    other = mq.GLMM("y ~ x + (1 | g)", repeated, "poisson").fit(nodes)
    assert_allclose([*fit.params, *fit.bse, fit.llf], [*other.params, *other.bse, other.llf], rtol=1e-5)
    with pytest.raises(ValueError, match="same value in all rows of a group"):
        mq.GLMM("y ~ x + (1 | g)", data.assign(w=1 + data["x"] ** 2), "poisson", weights="w")
