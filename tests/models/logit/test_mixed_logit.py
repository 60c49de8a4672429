"""The mixed logit against references, closed forms and its own simulator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import mlquad as mq

TARIFF = ["pf", "cl", "loc", "wk", "tod", "seas"]
IDS = {"case": "case", "alternative": "alt", "panel": "id"}


def electricity(read, **options):
    options = {"random": dict.fromkeys(TARIFF, "normal")} | options
    return mq.MixedLogit(
        "choice ~ " + " + ".join(TARIFF),
        read("electricity"),
        case="chid",
        alternative="alt",
        panel="id",
        **options,
    )


def yogurt(read, **options):
    options = {"random": {"feat": "normal", "brand": "normal"}} | options
    return mq.MixedLogit(
        "choice ~ price + feat + brand",
        read("yogurt"),
        case="obsID",
        alternative="alt",
        panel="id",
        **options,
    )


@pytest.mark.parametrize(("tol", "bound", "seeds"), [(0.1, 0.15, 20), (0.02, 0.03, 5)])
@pytest.mark.parametrize("build", [electricity, yogurt])
def test_lands_on_the_exact_maximum(build, tol, bound, seeds, read, references):
    exact = references["exact_mixed_logit"][build.__name__]
    params, bse = (np.array(list(exact[key].values())) for key in ("params", "bse"))
    model, covered = build(read), []
    for seed in range(seeds):
        fit = model.fit(tol=tol, seed=seed)
        assert fit.converged and (fit.integration_error <= tol * fit.bse).all()
        assert (abs(fit.params - params) < bound * bse).all()
        assert_allclose(fit.bse, bse, rtol=0.03)
        assert abs(fit.llf - exact["loglik"]) < 2 * fit.llf_error + 0.02
        covered.append(abs(fit.params - params) <= fit.integration_error)
    assert np.mean(covered) >= 0.9


def test_plain_logit_on_yogurt(read, references):
    for price, key in [(None, "yogurt_mnl_pref_logitr"), ("price", "yogurt_mnl_wtp_logitr")]:
        fit, expected = yogurt(read, random=None, price=price).fit(), references["published"][key]
        assert fit.llf == pytest.approx(-2656.888, abs=1e-3)
        assert_allclose(fit.params, list(expected["estimates"].values()), rtol=2e-4)
        assert_allclose(fit.bse, list(expected["std_errors"].values()), rtol=2e-4)
        assert (fit.integration_error == 0).all()
    ratios = yogurt(read, random=None).fit().wtp("price")
    assert_allclose(ratios[["estimate", "bse"]], np.c_[fit.params, fit.bse][1:], rtol=1e-5)


def test_plain_logit_on_dutch_trains(read, references):
    expected = references["published"]["train_mnl_mlogit"]
    long = mq.wide_to_long(read("train_dutch"), "choice", {"A": "A", "B": "B"})
    formula = "choice ~ I(price * 0.0220371) + I(time / 60) + change + comfort"
    fit = mq.MixedLogit(formula, long, case="case", alternative="alt").fit()
    # mlogit's vignette negates every regressor.
    assert_allclose(-fit.params, list(expected["estimates"].values()), rtol=1e-5)
    assert_allclose(fit.bse, list(expected["std_errors"].values()), rtol=1e-5)


def test_swissmetro(read, references):
    wide = read("swissmetro").query("PURPOSE in (1, 3) and CHOICE != 0")
    long = mq.wide_to_long(wide, "CHOICE", {"TRAIN": 1, "SM": 2, "CAR": 3})
    long["cost"] = long["CO"] * ((long["GA"] == 0) | (long["alt"] == "CAR")) / 100
    options = {"case": "case", "alternative": "alt", "available": "AV", "constants": True, "reference": "SM"}
    plain, expected = (
        mq.MixedLogit("CHOICE ~ I(TT / 100) + cost", long, **options),
        references["published"]["swissmetro_mnl_biogeme"],
    )
    order = ["asc_train", "asc_car", "b_time", "b_cost"]
    fit = plain.fit()
    assert fit.llf == pytest.approx(-5331.252, abs=1e-3)
    assert_allclose(fit.params, [expected["estimates"][name] for name in order], atol=1e-5)
    assert_allclose(
        plain.fit(cov="sandwich").bse, [expected["robust_std_errors"][name] for name in order], rtol=1e-4
    )

    mixed = mq.MixedLogit("CHOICE ~ I(TT / 100) + cost", long, random={"I(TT / 100)": "normal"}, **options)
    assert mixed.fit(tol=0.01).llf == pytest.approx(-5214.89, abs=0.02)
    # Biogeme's 30 uncentred Gauss-Hermite nodes are the textbook estimator.
    textbook = mixed.fit(mq.Product(mq.Normal(1)).exact_to(59), centre=False)
    assert textbook.llf == pytest.approx(
        references["published"]["swissmetro_mxl_quadrature_biogeme"]["loglik"], abs=1e-3
    )


def test_individual_variables(read, references):
    expected = references["choice_runs"]["travelmode_mnl_mlogit"]
    fit = mq.MixedLogit(
        "choice ~ gc + ttme",
        read("travelmode"),
        case="individual",
        alternative="mode",
        constants=True,
        individual=["hinc"],
    ).fit()
    assert list(fit.params.index[[0, 3, 5]]) == ["Intercept:2", "gc", "hinc:2"]
    assert fit.llf == pytest.approx(expected["loglik"], abs=1e-10)
    assert (abs(fit.params - list(expected["estimates"].values())) < 1e-3 * fit.bse).all()


def test_correlated_electricity(read, references):
    expected = references["choice_runs"]["electricity_correlated_mlogit_500"]
    fit = electricity(read, correlated=True).fit()
    sd = np.sqrt(np.diag(expected["re_cov"]))
    theirs = np.r_[
        [expected["estimates"][name] for name in TARIFF],
        sd,
        (expected["re_cov"] / np.outer(sd, sd))[np.triu_indices(6, 1)],
    ]
    # 500 uncentred draws leave the independent model up to 1.6 standard errors off.
    assert (abs(fit.params - theirs) < 3 * fit.bse).all()
    assert np.median(abs(fit.params - theirs) / fit.bse) < 1
    assert fit.llf > expected["loglik"]
    assert fit.params.index[12] == "cor.pf:cl"


def test_willingness_to_pay_space(read, references):
    fit = yogurt(read, price="price").fit(tol=0.02, starts=3)
    exact = pd.Series(references["exact_mixed_logit"]["yogurt"]["params"]).to_numpy()
    assert (abs(fit.params - np.r_[-exact[0], exact[1:] / -exact[0]]) < 0.03 * fit.bse).all()
    published = list(references["published"]["yogurt_mxl_wtp_xlogit_10000"]["estimates"].values())
    assert (abs(fit.params - np.array(published)[[8, 0, 2, 3, 1, 4, 6, 7, 5]]) < 0.5 * fit.bse).all()


def literal_person(x, chosen, theta, rng):
    """One person's log-likelihood and score in the model below, by importance sampling. `x` is (cases, 4, 6)."""

    def at(u):
        draws = np.c_[u[:, :2], 2 * special.ndtr(u[:, 2]) - 1, u[:, 3:]]
        beta = theta[:6] + np.c_[np.zeros(len(u)), theta[6:] * draws]
        beta[:, 4:] = -np.exp(beta[:, 4:])
        logs = special.log_softmax(x @ beta.T, axis=1)
        slopes = x[chosen].sum(axis=0) - np.tensordot(np.exp(logs), x, axes=([0, 1], [0, 1]))
        slopes[:, 4:] *= beta[:, 4:]
        return logs[chosen].sum(axis=0) + stats.norm.logpdf(u).sum(axis=1), np.c_[
            slopes, slopes[:, 1:] * draws
        ]

    # Logistic proposals, whose tails are heavy, each with the posterior's moments as the one before measured them.
    mean, factor = np.zeros(5), np.eye(5)
    for size in (1024, 1024, 4096):
        t = stats.logistic.ppf(stats.qmc.Sobol(5, rng=rng).random(size), scale=0.65)
        u = mean + t @ factor.T
        logs, scores = at(u)
        logs += np.log(np.diag(factor)).sum() - stats.logistic.logpdf(t, scale=0.65).sum(axis=1)
        shares = special.softmax(logs)
        mean = shares @ u
        factor = np.linalg.cholesky((u - mean).T * shares @ (u - mean) + 0.03 * np.eye(5))
    return special.logsumexp(logs) - np.log(size), shares @ scores


def test_mixed_distributions_on_electricity(read, references):
    random = {
        "cl": "normal",
        "loc": "normal",
        "wk": "uniform",
        "tod": "negative-lognormal",
        "seas": "negative-lognormal",
    }
    fit = electricity(read, random=random).fit()
    # mlogit's 100 draws understate the spreads and the likelihood, so its estimates are no yardstick.
    assert fit.llf > references["published"]["electricity_mixed_dists_mlogit"]["loglik"]

    rng = np.random.default_rng(0)
    people = [
        literal_person(
            rows[TARIFF].to_numpy(float).reshape(-1, 4, 6),
            rows["choice"].to_numpy().reshape(-1, 4) == 1,
            fit.params.to_numpy(),
            rng,
        )
        for _, rows in read("electricity").groupby("id")
    ]
    logs, scores = map(np.array, zip(*people, strict=True))
    # The literal sum is good to about 0.02: with four times the nodes it is -3898.62.
    assert abs(fit.llf - logs.sum()) <= fit.llf_error
    # Newton's step on the literal likelihood is the distance from its maximum, which tol=0.1 bounds.
    assert (abs(fit.cov_params() @ scores.sum(axis=0)) <= 0.1 * fit.bse).all()
    assert "median" in fit.summary()


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        (
            "fishing",
            "choice ~ price + catch",
            {"case": "id", "random": {"price": "normal", "catch": "normal"}},
        ),
        (
            "car100",
            "choice ~ price + opcost + range + ev + hybrid + hiperf + medhiperf",
            {
                "case": "choice_id",
                "panel": "person_id",
                "random": {
                    "price": "negative-lognormal",
                    "opcost": "negative-lognormal",
                    "ev": "normal",
                    "hybrid": "normal",
                },
            },
        ),
    ],
)
def test_error_covers_on_other_data(name, formula, options, read):
    model = mq.MixedLogit(formula, read(name), alternative="alt", **options)
    accurate, fits = model.fit(tol=0.005, seed=99), [model.fit(seed=seed) for seed in range(10)]
    assert np.mean([abs(fit.params - accurate.params) <= fit.integration_error for fit in fits]) >= 0.9
    assert all((abs(fit.params - accurate.params) < 0.15 * accurate.bse).all() for fit in fits)


@pytest.mark.parametrize(
    "kind", ["normal", "lognormal", "negative-lognormal", "uniform", "triangular", "censored-normal"]
)
def test_recovers_each_distribution(kind):
    truth = pd.Series({"x": 0.4, "w": -1.0, "sd.x": 0.5 if "log" in kind else 1.5})
    data = mq.simulate_choices(truth, 1500, 6, random={"x": kind}, seed=1)
    fit = mq.MixedLogit("choice ~ x + w", data, **IDS, random={"x": kind}).fit()
    assert fit.converged and (abs(fit.params - truth) < 3.5 * fit.bse).all()
    outer_product = mq.MixedLogit("choice ~ x + w", data, **IDS, random={"x": kind}).fit(cov="opg")
    assert_allclose(fit.bse, outer_product.bse, rtol=0.15)


@pytest.mark.parametrize(
    ("kind", "quantile"),
    [
        ("uniform", lambda p: 0.3 + 1.2 * (2 * p - 1)),
        ("triangular", lambda p: 0.3 + 1.2 * np.where(p < 0.5, np.sqrt(2 * p) - 1, 1 - np.sqrt(2 - 2 * p))),
        ("negative-lognormal", lambda p: -np.exp(0.3 + 1.2 * special.ndtri(p))),
        ("censored-normal", lambda p: np.maximum(0.3 + 1.2 * special.ndtri(p), 0)),
    ],
)
def test_likelihood_equals_a_literal_one(kind, quantile):
    data = mq.simulate_choices({"x": 1.0}, 4, 3, seed=0)
    likelihood = mq.MixedLogit("choice ~ x", data, **IDS, random={"x": kind})._estimand.integrand
    p = np.linspace(0.001, 0.999, 21)
    utilities = data["x"].to_numpy().reshape(4, 3, 3, 1) * quantile(p)
    expected = (
        special.log_softmax(utilities, axis=2)[data["choice"].to_numpy().reshape(4, 3, 3) == 1]
        .reshape(4, 3, -1)
        .sum(axis=1)
    )
    assert_allclose(
        likelihood.log_phi(np.array([0.3, 1.2]), np.arange(4), special.ndtri(p)[None, None]),
        expected,
        atol=1e-11,
    )


def test_intervals_cover():
    truth, covered = pd.Series({"x": 1.0, "w": -0.5, "sd.x": 1.0, "sd.w": 0.8, "cor.x:w": 0.4}), []
    for seed in range(150):
        data = mq.simulate_choices(truth, 300, 6, seed=seed)
        intervals = (
            mq.MixedLogit(
                "choice ~ x + w", data, **IDS, random={"x": "normal", "w": "normal"}, correlated=True
            )
            .fit()
            .conf_int()
        )
        covered.append((intervals[0] <= truth) & (truth <= intervals[1]))
    assert 0.925 <= np.mean(covered) <= 0.975


@pytest.fixture(scope="module")
def small():
    data = mq.simulate_choices({"x": 1.0, "p": -1.0, "sd.x": 1.0}, 120, 4, seed=0)
    return data, mq.MixedLogit("choice ~ x + p", data, **IDS, random={"x": "normal"}).fit(tol=0.01)


def test_predictions_and_conditional_coefficients_equal_gauss_quadrature(small):
    data, fit = small
    q = mq.Product(mq.Normal(1, fit.params["x"], fit.params["sd.x"] ** 2)).exact_to(301)
    utilities = np.outer(data["x"], q.nodes) + fit.params["p"] * data[["p"]].to_numpy()
    probabilities = special.softmax(utilities.reshape(120, 4, 3, -1), axis=2)
    joint = (
        probabilities[data["choice"].to_numpy().reshape(120, 4, 3) == 1].reshape(120, 4, -1).prod(axis=1)
        * q.weights
    )
    posterior = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(fit.llf_obs, np.log(joint.sum(axis=1)), atol=1e-4)
    assert fit.llf_obs.sum() == pytest.approx(fit.llf)
    assert_allclose(fit.predict(), (probabilities @ q.weights).ravel(), atol=1.5e-3)
    assert_allclose(
        fit.predict(conditional=True),
        np.einsum("itjm,im->itj", probabilities, posterior).ravel(),
        atol=1.5e-3,
    )
    assert_allclose(
        fit.conditional_coefficients(), np.c_[posterior @ q.nodes, np.full(120, fit.params["p"])], atol=0.01
    )


def test_prediction_on_new_data(small):
    data, fit = small
    new = data.drop(columns="choice").iloc[:60].sample(frac=1, random_state=0)
    for conditional in (False, True):
        pd.testing.assert_series_equal(
            fit.predict(new, conditional=conditional),
            fit.predict(conditional=conditional)[new.index],
            atol=2e-3,
        )
    assert_allclose(
        fit.predict(new.drop(columns="id").assign(alt=new["alt"] + 7)).groupby(new["case"]).sum(), 1
    )
    with pytest.raises(ValueError, match="id 1000 is not one"):
        fit.predict(new.assign(id=new["id"] + 1000), conditional=True)


def test_wtp_by_the_delta_method(small):
    _, fit = small
    (b, p, sd), table = fit.params, fit.wtp("p")
    slopes = np.array([[-1 / p, b / p**2, 0], [0, sd / p**2, -1 / p]])
    assert_allclose(table["estimate"], [-b / p, -sd / p])
    assert_allclose(table["bse"] ** 2, np.diag(slopes @ fit.cov_params() @ slopes.T))


def test_results_are_frozen(small):
    _, fit = small
    params = fit.params
    params.iloc[0] = 99
    assert fit.params.iloc[0] != 99
    with pytest.raises(AttributeError):
        fit.llf = 0
    assert "integ. error" in str(fit.summary())


@pytest.mark.parametrize("cluster", [None, "town"])
def test_clustered_errors_equal_statsmodels(cluster):
    data = mq.simulate_choices({"x": 1.0, "w": -0.5, "sd.x": 1.5}, 150, 6, seed=0)
    data = data[data["alt"] != data["alt"].max()].assign(town=lambda d: d["id"] % 25)
    data = data[data.groupby("case")["choice"].transform("sum") == 1]
    first, second = data.iloc[::2], data.iloc[1::2]
    theirs = sm.Logit(
        second["choice"].to_numpy(), second[["x", "w"]].to_numpy() - first[["x", "w"]].to_numpy()
    ).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": first[cluster or "id"], "use_correction": False}
    )
    fit = mq.MixedLogit("choice ~ x + w", data, **IDS).fit(cov="cluster", cluster=cluster)
    assert_allclose(fit.cov_params(), theirs.cov_params(), rtol=1e-5)
