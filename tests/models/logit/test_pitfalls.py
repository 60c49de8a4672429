"""Inputs that trip up other choice packages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlquad as mq

TRUTH = {"x": 1.0, "price": -1.0, "sd.x": 1.0, "sd.price": 0.6, "cor.x:price": 0.3}


def model(data, formula="choice ~ x + price", **options):
    defaults = {
        "case": "case",
        "alternative": "alt",
        "panel": "id",
        "random": {"x": "normal", "price": "normal"},
    }
    return mq.MixedLogit(formula, data, **(defaults | options))


@pytest.fixture(scope="module")
def offered():
    data = mq.simulate_choices(TRUTH, 200, 6, 4, seed=0)
    data["offered"] = (data["choice"] == 1) | (np.random.default_rng(0).random(len(data)) < 0.7)
    return data


@pytest.fixture(scope="module")
def tidy(offered):
    return offered[offered["offered"]].reset_index(drop=True)


def assert_same(fit, other, scale=1):
    assert_allclose(fit.params * scale, other.params, rtol=1e-7)
    assert_allclose(fit.bse * scale, other.bse, rtol=1e-7)


def assert_agree(fit, other):
    gaps = (fit.params - other.params).abs()
    assert (gaps <= fit.integration_error + other.integration_error).all()


def test_row_order_text_ids_and_restarting_cases(tidy):
    messy = tidy.assign(
        id="person " + tidy["id"].astype(str),
        case=tidy["case"] % 6,
        alt=tidy["alt"].map(dict(enumerate("wzxy"))),
        choice=tidy["choice"].map({0: "No", 1: "YES"}),
    ).sample(frac=1, random_state=0)
    before = messy.copy()
    assert_same(model(messy).fit(), model(tidy).fit())
    pd.testing.assert_frame_equal(messy, before)
    with pytest.raises(ValueError, match="twice; if case ids restart"):
        model(messy, panel=None)


def test_availability_with_missing_attributes(offered, tidy):
    holes = offered.assign(x=offered["x"].where(offered["offered"]))
    fit = model(holes, available="offered").fit()
    assert_same(fit, model(tidy).fit())
    assert (fit.predict()[~offered["offered"]] == 0).all()


def test_bad_choices_name_the_case(offered):
    for choice, message in [(0, "case case 7 of id 1.*no chosen"), (1, "case case 7 of id 1.*4 chosen")]:
        with pytest.raises(ValueError, match=message):
            model(offered.assign(choice=offered["choice"].mask(offered["case"] == 7, choice)))
    with pytest.raises(ValueError, match=r"case case 7.*unavailable"):
        model(offered.assign(offered=(offered["case"] != 7) | (offered["choice"] == 0)), available="offered")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x=d["x"].mask(d.index == 5)), {}, "'x' has a missing value in row 5"),
        (lambda d: d.assign(x=d["x"].mask(d.index == 5, np.inf)), {}, "'x' is inf in row 5"),
        (lambda d: d.assign(x=d["x"].astype(str).mask(d.index == 5, "n.a.")), {}, "also the text 'n.a.'"),
        (lambda d: d.assign(id=d["id"].mask(d.index == 5)), {}, "'id' has a missing value in row 5"),
        (lambda d: d.assign(choice=d["choice"] * 2), {}, "'choice' holds 2 in row"),
        (lambda d: d, {"formula": "choice ~ x + prize"}, "did you mean 'price'"),
        (lambda d: d, {"formula": "choice ~ x + (price"}, "cannot read the formula"),
        (lambda d: d, {"formula": "choice ~ x + price | id"}, "individual="),
        (lambda d: d, {"formula": "choice ~ x + price + log(x)"}, r"'log\(x\)' is nan in row"),
        (lambda d: d, {"random": {"y": "normal"}}, "random names 'y'"),
        (lambda d: d, {"random": {"x": "n"}}, "must be one of"),
        (lambda d: d, {"random": {"x": "uniform"}, "correlated": ["x"]}, "cannot be correlated"),
        (lambda d: d, {"weights": "case"}, "same value in all rows of a person"),
        (lambda d: d, {"weights": "x"}, "not negative"),
        (
            lambda d: d.assign(z=d["x"] - 2 * d["price"]),
            {"formula": "choice ~ x + price + z"},
            "x, price, z are collinear",
        ),
        (
            lambda d: d.assign(age=d["id"]),
            {"formula": "choice ~ x + price + age"},
            "cannot estimate age: it does not vary",
        ),
        (
            lambda d: d.assign(alt=d["alt"].astype(str).mask(d.index == d["choice"].idxmin(), "typo")),
            {"constants": True},
            "'typo' is offered in 1 of .* never chosen",
        ),
        (
            lambda d: d.assign(alt=d["alt"].astype(str).mask(d.index == d["choice"].idxmax(), "typo")),
            {"constants": True},
            "'typo' is offered in 1 of .* always chosen",
        ),
        (lambda d: d.assign(z=d["choice"]), {"formula": "choice ~ x + price + z"}, "perfect separation:.* z"),
        (
            lambda d: d.assign(z=d["choice"] * (d["id"] < 3)),
            {"formula": "choice ~ x + price + z"},
            "perfect separation: z can",
        ),
        (lambda d: d.to_numpy(), {}, "pandas or polars"),
    ],
)
def test_bad_data(tidy, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(change(tidy), **options).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inner": mq.Sobol(mq.Normal(3))}, "integrates over 2"),
        ({"inner": mq.Sobol(mq.Uniform(2))}, "standard measure"),
        ({"tol": 0}, "tol must be positive"),
        ({"cov": "robust"}, "'sandwich'"),
        ({"cluster": "case"}, "same value in all rows"),
        ({"start": {"y": 1}}, "start names 'y'"),
        ({"J": 60}, "more than the limit"),
    ],
)
def test_bad_options(tidy, options, message):
    with pytest.raises(ValueError, match=message):
        model(tidy).fit(**options)


def test_one_choice_beside_two_thousand():
    long = mq.simulate_choices(TRUTH, 5, 2000, seed=1)
    short = mq.simulate_choices(TRUTH, 300, 1, seed=2)
    data = pd.concat([long, short.assign(id=short["id"] + 5)])
    fit, accurate = model(data).fit(), model(data).fit(tol=0.01, seed=1)
    assert fit.converged and fit.llf_obs.iloc[:5].max() < -745  # exp of this underflows
    assert_agree(fit, accurate)
    assert_allclose(fit.bse, accurate.bse, rtol=0.03)
    assert len(model(data)._estimand.integrand.data.gaps) == 2 * (5 * 2000 + 300)


@pytest.mark.parametrize("cov", ["hessian", "opg", "sandwich"])
def test_a_weight_of_two_is_a_person_twice(tidy, cov):
    weighted = model(tidy.assign(w=1 + (tidy["id"] < 50)), weights="w")
    doubled = model(pd.concat([tidy, tidy[tidy["id"] < 50].assign(id=lambda d: d["id"] + 1000)]))
    nodes = mq.Product(mq.Normal(2)).exact_to(21)
    assert_same(weighted.fit(nodes, centre=False, cov=cov), doubled.fit(nodes, centre=False, cov=cov))
    assert_agree(weighted.fit(cov=cov), doubled.fit(cov=cov))


@pytest.mark.parametrize("factor", [100, 1e-3, 1e6])
def test_price_in_other_units(tidy, factor):
    data = tidy.assign(town=tidy["id"] // 5)
    rescaled = model(data.assign(price=data["price"] * factor)).fit(cluster="town")
    assert_same(rescaled, model(data).fit(cluster="town"), np.array([1, factor, 1, factor]))


def test_variables_in_another_order_with_correlation(tidy):
    one, other = model(tidy, correlated=True).fit(), model(tidy, "choice ~ price + x", correlated=True).fit()
    order = [1, 0, 3, 2, 4]
    assert (
        abs(one.params.to_numpy() - other.params.to_numpy()[order])
        <= one.integration_error + other.integration_error.to_numpy()[order]
    ).all()


@pytest.mark.parametrize(
    ("truth", "correlated", "name"),
    [
        ({"x": 1.0, "price": -1.0, "sd.x": 1.0}, False, "sd.price"),
        ({"x": 1.0, "price": -1.0, "sd.x": 1.0}, True, "sd.price"),
        ({"x": 1.0, "price": -1.0}, True, "sd.x"),
        (TRUTH | {"cor.x:price": 0.9999}, True, "cor.x:price"),
    ],
)
def test_boundary(truth, correlated, name):
    fits = [
        model(mq.simulate_choices(truth, 300, 6, seed=seed), correlated=correlated).fit()
        for seed in range(12)
    ]
    for fit in fits:
        assert fit.converged and np.isfinite(fit.bse).all()
        assert (fit.params.filter(like="sd.") >= 0).all() and (
            fit.params.filter(like="cor.").abs() <= 1 + 1e-12
        ).all()
    # Half of all samples put the estimate inside, and a sixth more than two standard errors inside.
    assert sum(any("boundary" in note and name in note for note in fit.notes) for fit in fits) >= 7


def test_negative_lognormal_survives_far_nodes():
    random = {"price": "negative-lognormal"}
    data = mq.simulate_choices({"x": 1.0, "price": 0.0, "sd.price": 2.0}, 500, 6, random=random, seed=0)
    fit = model(data, random=random).fit()
    assert abs(fit.params["sd.price"] - 2) < 3 * fit.bse["sd.price"]
    far = model(data, random=random).fit(mq.Product(mq.Normal(1)).at(11), centre=False)
    assert (abs(far.params - fit.params) < 0.15 * fit.bse).all()


def test_bias_from_few_shared_nodes_is_reported_and_removed():
    truth = pd.Series({"x": 1.0, "price": -1.0, "sd.x": 1.0, "sd.price": 1.0})
    large = model(mq.simulate_choices(truth, 20_000, 5, seed=0))
    few, fit = large.fit(mq.MonteCarlo(mq.Normal(2), seed=0).at(5), centre=False), large.fit()
    assert (abs(fit.params - truth) < 3.5 * fit.bse).all() and (fit.integration_error <= 0.1 * fit.bse).all()
    assert (abs(few.params - fit.params) / fit.bse).max() > 5
    assert_allclose(few.integration_error, abs(few.params - fit.params), atol=0.2 * fit.bse.max())


def test_ten_random_coefficients():
    names = [f"x{k}" for k in range(10)]
    truth = pd.Series(dict.fromkeys(names, 0.5) | {f"sd.{name}": 0.6 for name in names})
    data = mq.simulate_choices(truth, 300, 10, seed=0)
    fit = model(data, "choice ~ " + " + ".join(names), random=dict.fromkeys(names, "normal")).fit()
    assert fit.converged and (abs(fit.params - truth) < 4 * fit.bse).all()


def test_signed_weights_get_an_explanation(read):
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    electricity = model(
        read("electricity"), "choice ~ " + "+".join(names), case="chid", random=dict.fromkeys(names, "normal")
    )
    with pytest.raises(
        ValueError, match=r"likelihood of person \d+ is not positive, because the rule has negative weights"
    ):
        electricity.fit(mq.Smolyak(mq.Normal(6)).exact_to(5), centre=False)


def test_log_likelihood_is_comparable_across_rules(tidy):
    normal, built = mq.Normal(2), model(tidy)
    fits = [
        built.fit(tol=0.01),
        built.fit(mq.Product(normal).exact_to(61), centre=False),
        built.fit(mq.Product(normal).exact_to(21)),
        built.fit(mq.Product(normal), tol=0.01),
        built.fit(mq.Smolyak(normal), tol=0.01),
        built.fit(mq.Halton(normal, 0), tol=0.01),
        built.fit(mq.Sobol(normal, 0).starting_at(3), tol=0.02),
        built.fit(mq.Sobol(normal, 0), centre=False, tol=0.02),
        built.fit(mq.Sobol(normal, 0), J=13, sigma=1, index_set="full"),
    ]
    for fit in fits:
        assert fit.llf == pytest.approx(fits[0].llf, abs=0.15)
        assert_agree(fit, fits[0])


def test_budget_gives_the_best_fit_so_far(tidy):
    with pytest.warns(mq.AccuracyWarning, match="max_evaluations"):
        fit = model(tidy).fit(tol=1e-4, max_evaluations=5e5)
    assert not fit.converged and fit.evaluations <= 5e5
    assert_agree(fit, model(tidy).fit(tol=0.01))


def test_threads_do_not_change_the_fit(tidy, monkeypatch, two_threads):
    expected = model(tidy).fit(tol=0.02)
    monkeypatch.setenv("MLQUAD_NUM_THREADS", "1")
    monkeypatch.setattr("mlquad.estimation.nodes.batching._TASK_UNITS", 7)
    assert_same(model(tidy).fit(tol=0.02), expected)


def test_wide_to_long_refuses_an_unknown_choice():
    wide = pd.DataFrame({"choice": ["a", "c"], "x_a": [1, 2], "x_b": [3, 4]})
    with pytest.raises(ValueError, match="'c' in row 1"):
        mq.wide_to_long(wide, "choice", ["a", "b"])
