"""Two nested levels in every model, against the likelihood written out on a dense grid."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mlquad as mq
from experiments import nested_models

GRID = np.linspace(-6, 6, 33)
LOG_WEIGHTS = special.log_softmax(-(GRID**2) / 2)
U, V = GRID[:, None, None], GRID[:, None]


def joint_logs(by_row, outer, inner):
    """From log phi (u, v, rows): each unit's log weights of u (u, units), and each child's of v given u."""
    log_weights = special.log_softmax(-(np.linspace(-6, 6, len(by_row)) ** 2) / 2)[:, None]
    by_child = by_row @ np.eye(inner.max() + 1)[inner] + log_weights
    integrals = special.logsumexp(by_child, axis=1)
    parents = np.zeros(inner.max() + 1, int)
    parents[inner] = outer
    by_unit = integrals @ np.eye(outer.max() + 1)[parents] + log_weights
    return by_unit, by_child - integrals[:, None]


def posterior_of_rows(by_row, outer, inner):
    by_unit, given = joint_logs(by_row, outer, inner)
    return special.softmax(by_unit, axis=0)[:, None, outer] * np.exp(given[..., inner])


def assert_is_the_maximum(fit, log_phi, outer, inner):
    def llf(params):
        return special.logsumexp(joint_logs(log_phi(*params), outer, inner)[0], axis=0).sum()

    at = fit.params.to_numpy()
    # Along these axes the Hessian should be minus the identity, and the gradient is the distance in standard errors.
    axes = np.linalg.cholesky(fit.cov_params()).T
    middle = llf(at)
    up, down = (np.array([llf(at + sign * 0.05 * axis) for axis in axes]) for sign in (1, -1))
    assert fit.converged
    assert abs(fit.llf - middle) <= fit.llf_error + 2e-3
    assert (abs((up - down) / 0.1 @ axes) <= fit.integration_error + 0.01 * fit.bse).all()
    assert_allclose((up + down - 2 * middle) / 0.05**2, -1, atol=0.08)


@pytest.fixture(scope="module")
def pupils():
    """Ragged and shuffled. Classes are numbered anew in each school, and rooms throughout."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"school": rng.integers(30, size=480), "class": rng.integers(4, size=480)})
    data["room"] = data.groupby(["school", "class"]).ngroup()
    data["x"] = rng.normal(size=480)
    effects = 0.6 * rng.normal(size=30)[data["school"]] + 0.6 * rng.normal(size=120)[data["room"]]
    eta = 0.3 + 0.5 * data["x"] + effects
    return data.assign(
        passed=eta > rng.logistic(size=480),
        grade=np.digitize(eta + rng.logistic(size=480), [-1, 0.3, 1.5]),
        count=rng.poisson(np.exp(eta) * rng.gamma(4, 1 / 4, size=480)),
        time=rng.gamma(1.5, np.exp(eta)),
        score=eta + 1.2 * rng.normal(size=480),
    )


def ids(data):
    return data["school"].to_numpy(), data["room"].to_numpy()


def ordinal(distribution):
    def log_density(y, eta, *cuts):
        edges = np.r_[-np.inf, cuts, np.inf]
        return np.log(distribution.cdf(edges[y + 1] - eta) - distribution.cdf(edges[y] - eta) + 1e-300)

    return log_density


FAMILIES = {
    "binomial logit": ("passed", lambda y, eta: special.log_expit((2 * y - 1) * eta)),
    "binomial probit": ("passed", lambda y, eta: special.log_ndtr((2 * y - 1) * eta)),
    "binomial cloglog": ("passed", lambda y, eta: np.where(y, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta))),
    "ordinal logit": ("grade", ordinal(stats.logistic)),
    "ordinal probit": ("grade", ordinal(stats.norm)),
    "negative-binomial log": ("count", lambda y, eta, k: stats.nbinom.logpmf(y, k, k / (k + np.exp(eta)))),
    "gamma log": ("time", lambda y, eta, k: stats.gamma.logpdf(y, k, scale=np.exp(eta) / k)),
    "gaussian identity": ("score", stats.norm.logpdf),
}


def glmm_log_phi(name, data):
    outcome, log_density = FAMILIES[name]
    y, x = data[outcome].to_numpy(), data["x"].to_numpy()

    def log_phi(*params):
        a, b, *extra, outer, inner = (0, *params) if name.startswith("ordinal") else params
        return log_density(y, a + b * x + outer * U + inner * V, *extra)

    return log_phi


@pytest.fixture(scope="module")
def binary(pupils):
    return mq.GLMM("passed ~ x + (1 | school/class)", pupils, "binomial")


@pytest.fixture(scope="module")
def exact(binary):
    return binary.fit(tol=0.001)


def assert_agree(fit, exact):
    assert fit.converged
    gaps = abs(fit.params.to_numpy() - exact.params.to_numpy())
    assert (gaps <= 1.5 * fit.integration_error.to_numpy() + 0.003 * exact.bse.to_numpy()).all()
    assert abs(fit.llf - exact.llf) <= 1.5 * fit.llf_error + 1e-3


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family(name, pupils):
    family, link = name.split()
    fit = mq.GLMM(f"{FAMILIES[name][0]} ~ x + (1 | school/class)", pupils, family, link=link).fit(tol=0.02)
    assert list(fit.params.index[-2:]) == ["sd.Intercept|school", "sd.Intercept|school:class"]
    assert_is_the_maximum(fit, glmm_log_phi(name, pupils), *ids(pupils))


@pytest.mark.parametrize("family", ["poisson", "inverse-gaussian", "laplace"])
def test_the_other_families_equal_one_level_if_the_outer_is_held_at_zero(family, pupils):
    outcome = {"poisson": "count", "inverse-gaussian": "time", "laplace": "score"}[family]
    data = pupils.assign(time=np.exp(pupils["score"] / 4))
    model = mq.GLMM(f"{outcome} ~ x + (1 | school/class)", data, family)
    two = model.fit(fixed={"sd.Intercept|school": 0})
    one = mq.GLMM(f"{outcome} ~ x + (1 | room)", data, family).fit(tol=0.02)
    assert two.converged and abs(two.llf - one.llf) <= two.llf_error + one.llf_error + 0.01
    assert (abs(two.params.drop("sd.Intercept|school").to_numpy() - one.params) < 0.12 * one.bse).all()
    assert model.fit().llf > two.llf


@pytest.mark.parametrize("terms", ["(1 | school) + (1 | school:class)", "(1 | room) + (1 | school)"])
def test_other_ways_to_write_it(terms, pupils, exact):
    assert_agree(mq.GLMM(f"passed ~ x + {terms}", pupils, "binomial").fit(), exact)


def test_slopes_at_both_levels_equal_the_closed_form(pupils):
    rng = np.random.default_rng(1)
    slopes = 0.5 * rng.normal(size=30)[pupils["school"]] + 0.6 * rng.normal(size=120)[pupils["room"]]
    data = pupils.assign(y=pupils["score"] + slopes * pupils["x"])
    fit = mq.GLMM("y ~ x + (x | school) + (x | room)", data).fit()
    z = np.c_[np.ones(480), data["x"]]
    params = fit.params

    def covariance(factor):
        spreads = params[[f"sd.Intercept|{factor}", f"sd.x|{factor}"]].to_numpy()
        rho = params[f"cor.Intercept:x|{factor}"]
        return np.outer(spreads, spreads) * [[1, rho], [rho, 1]]

    whole = params["sigma"] ** 2 * np.eye(480)
    for factor in ("school", "room"):
        whole += z @ covariance(factor) @ z.T * np.equal.outer(*[data[factor].to_numpy()] * 2)
    residuals = data["y"].to_numpy() - z @ params[:2]
    assert fit.converged and fit.llf == pytest.approx(stats.multivariate_normal(cov=whole).logpdf(residuals))
    scores = pd.DataFrame(z * np.linalg.solve(whole, residuals)[:, None])
    assert_allclose(scores.sum(), 0, atol=1e-3)
    for factor, effects in fit.random_effects().items():
        assert_allclose(
            effects.sort_index(), scores.groupby(data[factor]).sum() @ covariance(factor), atol=0.003
        )


def test_effects_and_predictions_of_each_level(pupils, exact):
    a, b, outer, inner = exact.params
    posterior = posterior_of_rows(glmm_log_phi("binomial logit", pupils)(*exact.params), *ids(pupils))
    chances = special.expit(a + b * pupils["x"].to_numpy() + outer * U + inner * V)
    prior = np.exp(LOG_WEIGHTS)
    effects = exact.random_effects()
    classes = pd.MultiIndex.from_frame(pupils[["school", "class"]])
    assert_allclose(
        effects["school"].loc[pupils["school"], "Intercept"], (posterior * outer * U).sum((0, 1)), atol=2e-3
    )
    assert_allclose(
        effects["school:class"].loc[classes, "Intercept"], (posterior * inner * V).sum((0, 1)), atol=2e-3
    )
    assert_allclose(exact.predict(conditional=True), (posterior * chances).sum((0, 1)), atol=1e-3)
    new = pupils.assign(**{"class": 99})
    assert_allclose(
        exact.predict(new, conditional="school"), (posterior.sum(1) * (prior @ chances)).sum(0), atol=1e-3
    )
    assert_allclose(exact.predict(new), prior @ (prior @ chances), atol=1e-6)
    with pytest.raises(ValueError, match="conditional='school'"):
        exact.predict(new, conditional=True)


@pytest.mark.parametrize(
    "options",
    [
        {"inner": mq.Sobol(mq.Normal(1), seed=0)},
        {"inner": mq.Product(mq.Normal(1))},
        {"inner": [mq.Sobol(mq.Normal(1), seed=0), mq.MonteCarlo(mq.Normal(1), seed=1)]},
        {"inner": [mq.Product(mq.Normal(1)).at(3), mq.Product(mq.Normal(1)).at(2)]},
        {"centre": False},
        {"J": 10},
        {"J": 6, "index_set": "full"},
        {"J": 12, "sigma": 1.0, "centre": False},
    ],
    ids=str,
)
def test_other_nodes_have_a_bound_that_holds(options, binary, exact):
    fit = binary.fit(**options)
    assert_agree(fit, exact)
    assert (fit.integration_error < fit.bse).all()


def test_weights_count_schools_twice_and_ties_hold(pupils):
    twice = pupils[pupils["school"] < 10]
    repeated = pd.concat([pupils, twice.assign(school=twice["school"] + 30)])
    formula, tied = "passed ~ x + (1 | school/class)", [["sd.Intercept|school", "sd.Intercept|school:class"]]
    weighted = mq.GLMM(formula, pupils.assign(w=1 + (pupils["school"] < 10)), "binomial", weights="w").fit(
        tied=tied
    )
    plain = mq.GLMM(formula, repeated, "binomial").fit(tied=tied)
    assert_allclose(weighted.params, plain.params, rtol=1e-3)
    assert_allclose(weighted.bse, plain.bse, rtol=1e-3)
    assert weighted.params.iloc[-1] == weighted.params.iloc[-2]


def test_executors_pickles_and_files_change_nothing(binary, tmp_path):
    options = {"inner": mq.Sobol(mq.Normal(1), seed=0)}
    fit = binary.fit(**options)
    with ThreadPoolExecutor(3) as executor:
        assert binary.fit(**options, executor=executor).params.equals(fit.params)
    fit.save(tmp_path / "fit.json")
    assert mq.load_fit(tmp_path / "fit.json").summary() == fit.summary()
    assert pickle.loads(pickle.dumps(fit)).predict(conditional=True).equals(fit.predict(conditional=True))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            "(1 | school) + (1 | class)",
            r"crossed, not nested: .* lies in .* in row \d+, and in .* in row \d+",
        ),
        ("(1 | town/school/class)", "at most two nested .* row 0 lies in"),
    ],
)
def test_other_groupings_are_refused_with_a_row(terms, message, pupils):
    with pytest.raises(ValueError, match=message):
        mq.GLMM(f"passed ~ x + {terms}", pupils.assign(town=pupils["school"] // 5), "binomial")


def test_thousands_of_children_neither_underflow_nor_cost_more_each():
    def fitted(children):
        rng = np.random.default_rng(0)
        child = np.arange(4 * children).repeat(2)
        eta = np.array([-1, 0, 0.5, 1])[child // children] + rng.normal(size=4 * children)[child]
        data = pd.DataFrame({"a": child // children, "b": child, "y": rng.poisson(np.exp(eta))})
        return mq.GLMM("y ~ 1 + (1 | a/b)", data, "poisson").fit()

    few = fitted(300)
    tracemalloc.start()
    many = fitted(3000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert many.converged and (many.llf_obs < -5000).all() and peak < 4e8
    assert_allclose(many.params, [0.125, 0.74, 1], atol=0.04)
    assert many.evaluations < 13 * few.evaluations


def logit(u, z, theta):
    eta = theta["a"] + theta["b"] * z["x"] + theta["outer"] * u[..., 0] + theta["inner"] * u[..., 1]
    return special.log_expit((2 * z["passed"] - 1) * eta)


@pytest.mark.parametrize("wrap", [mq.compiled, lambda function: function], ids=["compiled", "plain"])
def test_the_users_likelihood(wrap, pupils, exact):
    start = {"a": 0, "b": 0, "outer": 0.5, "inner": 0.5}
    fit = mq.maximum_likelihood(
        wrap(logit), pupils, [mq.Normal(1), mq.Normal(1)], start, panel=["school", "class"]
    )
    assert_agree(fit, exact)
    assert_allclose(fit.bse, exact.bse, rtol=0.04)
    effects = fit.posterior_mean(lambda u, z, theta: theta["inner"] * u[..., 1])
    assert_allclose(effects, exact.random_effects("school:class")["Intercept"].loc[effects.index], atol=0.03)


def test_the_users_likelihood_with_a_measure_that_is_not_normal(pupils, exact):
    @mq.compiled
    def log_phi(u, z, theta):
        return logit(np.array([u[0], special.ndtri(u[1])]), z, theta)

    start = {"a": 0, "b": 0, "outer": 0.5, "inner": 0.5}
    assert_agree(
        mq.maximum_likelihood(
            log_phi, pupils, [mq.Normal(1), mq.Uniform(1)], start, panel=["school", "room"]
        ),
        exact,
    )


@pytest.mark.parametrize("kind", ["normal", "lognormal"])
def test_tastes_that_vary_within_people(kind):
    truth = {"cost": -1.0, "x": 0.5, "sd.x": 0.8, "sd_within.x": 1.0}
    data = mq.simulate_choices(truth, 120, cases=6, alternatives=2, random={"x": kind}, seed=0)
    roles = {"case": "case", "alternative": "alt", "panel": "id"}
    fit = mq.MixedLogit("choice ~ cost + x", data, **roles, random={"x": kind}, within=["x"]).fit()
    chosen, other = (data[data["choice"] == each] for each in (1, 0))
    cost, x = (chosen[["cost", "x"]].to_numpy() - other[["cost", "x"]].to_numpy()).T
    link = np.exp if kind == "lognormal" else np.positive
    people, cases = chosen["id"].to_numpy(), np.arange(720)

    def log_phi(b, mean, between, within):
        return special.log_expit(b * cost + link(mean + between * U + within * V) * x)

    assert list(fit.params.index) == list(truth)
    assert_is_the_maximum(fit, log_phi, people, cases)
    prior = np.exp(LOG_WEIGHTS)
    chances = prior @ np.exp(log_phi(*fit.params))
    posterior = posterior_of_rows(log_phi(*fit.params), people, cases).sum(axis=1)
    assert_allclose(fit.predict()[chosen.index], prior @ chances, atol=1.5e-3)
    assert_allclose(
        fit.predict(conditional=True)[chosen.index], (posterior * chances).sum(axis=0), atol=1.5e-3
    )

    b, mean, between, within = fit.params
    values = link(mean + between * U + within * V)[..., 0] / -b
    own = values @ prior
    spreads = np.sqrt([prior @ (own - prior @ own) ** 2, prior @ (values - own[:, None]) ** 2 @ prior])
    assert_allclose(
        fit.wtp("cost").loc[["x", "sd.x", "sd_within.x"], "estimate"], [prior @ own, *spreads], rtol=0.01
    )
    assert_allclose(
        fit.conditional_coefficients()["x"].to_numpy()[people], -b * own @ posterior, rtol=0.02, atol=0.03
    )


def test_correlated_tastes_at_both_levels_are_recovered():
    fit = nested_models.within_people("ab", people=500).fit(tol=0.2)
    truth = pd.Series(nested_models.simulated_tastes("ab"))[fit.params.index]
    assert fit.converged and (abs(fit.params - truth) < 3 * fit.bse).all() and len(truth) == 8


@pytest.mark.parametrize(
    ("name", "data"),
    [
        *(
            (name, name)
            for name in ("guatemala_immunisation", "guatemala_prenatal", "tvsfp", "wine", "chem97")
        ),
        ("swiss_route_within", "swiss_route"),
    ],
)
def test_published_models(name, data, read, references):
    reference = references["nested_levels"][name]
    fit = getattr(nested_models, data)(read(data)).fit(tol=0.02)
    params = pd.Series(reference["params"])
    assert fit.converged and abs(fit.llf - reference["llf"]) < 0.03
    assert (abs(fit.params[params.index] - params) < 0.04 * fit.bse[params.index]).all()


def test_a_new_inner_groups_mean_count_has_its_lognormal_factor(pupils):
    fit = mq.GLMM("count ~ x + (1 | school/class)", pupils, "poisson").fit(tol=0.01)
    a, b, outer, inner = fit.params
    v = np.linspace(-6, 6, 101)[:, None]  # Large counts make narrow posteriors.
    eta = a + b * pupils["x"].to_numpy() + outer * v[..., None]
    posterior = posterior_of_rows(
        stats.poisson.logpmf(pupils["count"], np.exp(eta + inner * v)), *ids(pupils)
    )
    expected = (posterior * np.exp(eta + inner**2 / 2)).sum(axis=(0, 1))
    assert_allclose(fit.predict(conditional="school"), expected, rtol=2e-3, atol=2e-3 * expected.mean())
