"""Elasticities, marginal effects, log-sums and tests, against statsmodels, closed forms and changed predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import mlquad as mq

ROLES = {"case": "case", "alternative": "alt"}


@pytest.fixture(scope="module")
def data():
    data = mq.simulate_choices({"cost": -1.0, "x": 0.5, "sd.x": 1.0}, people=150, cases=4, seed=0)
    data = data.assign(cost=data["cost"] + 5, income=np.exp(np.sin(data["id"])), w=1 + data["id"] % 3)
    return data[(data["choice"] == 1) | (data.index % 11 > 0)].sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def mixed(data):
    return mq.MixedLogit("choice ~ cost + x", data, **ROLES, panel="id", random={"x": "normal"}).fit(tol=0.01)


def test_a_persons_variable_equals_statsmodels():
    data = mq.simulate_choices({"x": 1.0}, people=500, cases=1, seed=0)
    data["age"] = data.groupby("case")["x"].transform("first") + 3
    fit = mq.MixedLogit("choice ~ 0", data, **ROLES, constants=True, individual=["age"]).fit()
    chosen = data[data["choice"] == 1]
    peer = sm.MNLogit(chosen["alt"], sm.add_constant(chosen["age"])).fit(disp=0)
    effects, theirs = fit.marginal_effects("age"), peer.get_margeff()
    assert_allclose(effects["estimate"], theirs.margeff.ravel(), rtol=1e-4)
    assert_allclose(effects["bse"], theirs.margeff_se.ravel(), rtol=1e-3)
    assert fit.llnull == pytest.approx(-500 * np.log(3)) and fit.prsquared == 1 - fit.llf / fit.llnull
    constants = mq.MixedLogit("choice ~ 0", data, **ROLES, constants=True).fit()
    assert_allclose(
        [fit.lr_test(constants).statistic, fit.lr_test(constants).pvalue],
        [peer.llr, peer.llr_pvalue],
        rtol=1e-4,
    )
    wald = peer.wald_test(np.eye(4)[[1, 3]], scalar=True)
    assert fit.wald_test(["age:1", "age:2"]).statistic == pytest.approx(wald.statistic, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (mq.MixedLogit, "np.log(cost) + cost:income + x", {"random": {"x": "normal"}, "weights": "w"}),
        (mq.MixedLogit, "cost + x", {"random": {"x": "normal", "scale": "lognormal"}, "price": "cost"}),
        (mq.MixedLogit, "bs(cost, df=4) + x + offset(-cost)", {}),
        (mq.MultinomialProbit, "cost + x", {}),
    ],
)
def test_elasticities_equal_changed_predictions(model, formula, options, data):
    fit = model(f"choice ~ {formula}", data, **ROLES, panel="id", **options).fit(tol=0.3)
    weights = data["w"] if "weights" in options else 1
    # The ends of a spline's range cannot move.
    is_inner = data["cost"].between(data["cost"].min() * 1.002, data["cost"].max() / 1.002)

    def log_shares(step):
        changed = data.assign(cost=data["cost"] * (1 + step * (is_inner & (data["alt"] == 1))))
        return np.log((fit.predict(changed, atol=1e-4) * weights).groupby(data["alt"]).sum())

    found = fit.elasticities("cost").xs(1, level="changed")
    assert_allclose(found["estimate"], (log_shares(1e-3) - log_shares(-1e-3)) / 2e-3, rtol=0.01)
    assert (found["integration_error"] < found["bse"]).all()
    assert_allclose(fit.marginal_effects("cost")["estimate"].unstack().sum(), 0, atol=5e-4)


def test_a_mixed_logit_equals_a_dense_grid(data, mixed):
    u, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()

    def utilities(params):
        return pd.DataFrame(
            params[0] * data[["cost"]].to_numpy() + data[["x"]].to_numpy() * (params[1] + params[2] * u)
        )

    def own_effect(params):
        odds = np.exp(utilities(params))
        chances = (odds / odds.groupby(data["case"].to_numpy()).transform("sum")).to_numpy()[data["alt"] == 0]
        return (chances * (1 - chances) * (params[1] + params[2] * u)).sum(axis=0) @ weights / 600

    at = mixed.params.to_numpy()
    slopes = np.array([own_effect(at + move) - own_effect(at - move) for move in 1e-5 * np.eye(3)]) / 2e-5
    found = mixed.marginal_effects("x").loc[(0, 0)]
    assert abs(found["estimate"] - own_effect(at)) < found["integration_error"]
    assert found["bse"] == pytest.approx(np.sqrt(slopes @ mixed.cov_params() @ slopes), rel=0.01)
    logsums = (
        utilities(at)
        .groupby(data["case"].to_numpy())
        .apply(lambda own: special.logsumexp(own, axis=0) @ weights)
    )
    assert_allclose(mixed.logsums().droplevel("id"), logsums, atol=2e-3)
    assert_allclose(mixed.logsums(data.assign(cost=data["cost"] + 1)) - mixed.logsums(), at[0], atol=1e-9)


def test_tests_allow_for_integration_error_and_saved_fits(data, mixed, tmp_path):
    mq.MixedLogit("choice ~ cost + x", data, **ROLES).fit().save(tmp_path / "plain.json")
    plain = mq.load_fit(tmp_path / "plain.json")
    test = mixed.lr_test(plain)
    assert (test.df, test.error) == (1, 2 * mixed.llf_error) and "boundary" in test.notes[0]
    assert test.pvalue_range[0] <= stats.chi2.sf(2 * (mixed.llf - plain.llf), 1) <= test.pvalue_range[1]
    assert plain.llnull == mixed.llnull == pytest.approx(-np.log(data.groupby("case").size()).sum())
    assert mixed.wald_test("sd.x").statistic == pytest.approx(mixed.tvalues["sd.x"] ** 2)
    assert "boundary" in mixed.wald_test("sd.x").notes[0] and not mixed.wald_test({"sd.x": 1}).notes
    wtp = mixed.wtp("cost").loc["x"]
    ratio = mixed.wald_test(lambda params: -params["x"] / params["cost"] - 1)
    assert ratio.statistic == pytest.approx(((wtp["estimate"] - 1) / wtp["bse"]) ** 2)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.elasticities("income"), "no term"),
        (lambda fit: fit.elasticities("price"), "'price'"),
        (lambda fit: fit.wald_test("price"), "'price'"),
        (lambda fit: fit.wald_test({"x": "cost", "cost": "x"}), "follow from the others"),
        (lambda fit: fit.lr_test(fit), "fewer free parameters"),
    ],
)
def test_bad_requests_are_named(ask, message, mixed):
    with pytest.raises(ValueError, match=message):
        ask(mixed)


@pytest.mark.parametrize("term", ["C(level)", "level + I(level >= 1)"])
def test_a_step_has_no_slope(term, data):
    fit = mq.MixedLogit(
        f"choice ~ {term}", data.assign(level=np.digitize(data["x"], [-0.5, 0.5, 1])), **ROLES
    ).fit()
    with pytest.raises(ValueError, match="Compare predictions"):
        fit.marginal_effects("level")


@pytest.mark.parametrize("spread", [1, 4])
def test_a_logarithm_over_many_orders_of_magnitude(spread):
    data = mq.simulate_choices({"x": 1.0}, people=200, seed=0)
    data["z"] = np.exp(spread * data["x"])
    fit = mq.MixedLogit("choice ~ log(z)", data, **ROLES).fit()
    z, b = data["z"].to_numpy().reshape(-1, 3), fit.params["log(z)"]
    p = special.softmax(b * np.log(z), axis=1)
    own = np.diag(fit.marginal_effects("z")["estimate"].unstack())
    assert_allclose(own, (b * p * (1 - p) / z).mean(axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    "term", ["I(cost > 5)", "floor(cost)", "I(cost > 5):I(alt == 2)", "I(cost^2 + 0.2 * (cost > 4.5))"]
)
def test_a_step_between_the_rows_is_refused(data, term):
    fit = mq.MixedLogit(f"choice ~ cost + {term}", data, **ROLES).fit()
    for response in (fit.marginal_effects, fit.elasticities):
        with pytest.raises(ValueError, match="jumps as 'cost' passes"):
            response("cost")


def test_a_root_of_zero_has_an_elasticity_but_no_slope():
    data = mq.simulate_choices({"x": 1.0}, people=200, seed=0)
    data["z"] = np.maximum(data["x"], 0)
    fit = mq.MixedLogit("choice ~ sqrt(z)", data, **ROLES).fit()
    with pytest.raises(ValueError, match="no finite slope where 'z' is 0"):
        fit.marginal_effects("z")
    utility = fit.params["sqrt(z)"] * np.sqrt(data["z"].to_numpy().reshape(-1, 3))
    p = special.softmax(utility, axis=1)
    own = np.diag(fit.elasticities("z")["estimate"].unstack())
    assert_allclose(own, (utility / 2 * p * (1 - p)).mean(axis=0) / p.mean(axis=0), rtol=1e-5)


def test_fits_to_other_rows_are_not_compared():
    data = mq.simulate_choices({"x": 1.0, "w": 0.0}, people=100, seed=0)
    small = mq.MixedLogit("choice ~ x", data[data["id"] < 50], **ROLES, panel="id").fit()
    fewer = data[(data["id"] < 50) & ((data["choice"] == 1) | (data.index % 40 > 0))]
    shifted = data[data["id"].isin(data["id"].unique()[-small.llf_obs.size :])]
    for rows in (fewer, shifted):
        with pytest.raises(ValueError, match="their data differ"):
            mq.MixedLogit("choice ~ x + w", rows, **ROLES, panel="id").fit().lr_test(small)


def test_a_loaded_fit_says_what_it_lacks(mixed, tmp_path):
    mixed.save(tmp_path / "fit.json")
    with pytest.raises(AttributeError, match="needs data that a saved one lacks"):
        mq.load_fit(tmp_path / "fit.json").elasticities("x")
