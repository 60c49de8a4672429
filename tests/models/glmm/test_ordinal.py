import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from typer.testing import CliRunner

import mlquad as mq
from mlquad.cli.commands import app

LEVELS = ["poor", "fair", "good", "best"]


@pytest.fixture(scope="module")
def ratings():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"judge": rng.integers(40, size=400), "x": rng.normal(size=400)})
    latent = data["x"] + rng.normal(size=40)[data["judge"]] + rng.logistic(size=400)
    data["y"] = np.digitize(latent, [-1, 0.3, 1.5])
    return data.assign(text=np.array(LEVELS)[data["y"]])


@pytest.fixture(scope="module")
def by_number(ratings):
    return mq.GLMM("y ~ x + (1 | judge)", ratings, "ordinal").fit()


@pytest.mark.parametrize(("link", "cdf"), [("logit", special.expit), ("probit", special.ndtr)])
def test_without_effects_it_is_the_plain_ordered_model(link, cdf, ratings):
    def chances(params):
        return np.diff(cdf(np.r_[-np.inf, params[1:], np.inf] - params[0] * ratings[["x"]].to_numpy()))

    def loss(params):
        return -np.log(chances(params)[range(400), ratings["y"]]).sum()

    best = optimize.minimize(loss, [0.5, -1, 0, 1], method="Nelder-Mead", tol=1e-7)
    fit = mq.GLMM("y ~ x", ratings, "ordinal", link=link).fit()
    assert list(fit.params.index) == ["x", "cut1", "cut2", "cut3"]
    assert_allclose(fit.params, best.x, atol=1e-4)
    assert_allclose(fit.predict(), chances(best.x), atol=1e-4)


def test_labels_keep_their_order(ratings, by_number):
    ordered = ratings.assign(text=pd.Categorical(ratings["text"], ["none", *LEVELS], ordered=True))
    for outcome, data in [("text", ordered), (f"ordered(text, levels={LEVELS})", ratings)]:
        fit = mq.GLMM(f"{outcome} ~ x + (1 | judge)", data, "ordinal").fit()
        assert_allclose(fit.params, by_number.params)
        assert list(fit.predict(data[["x"]]).columns) == LEVELS
        assert ("No row has text = none" in " ".join(fit.notes)) == (data is ordered)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_without_an_order_is_refused_with_the_remedy(dtype, ratings):
    with pytest.raises(ValueError, match=r"ordered\(column, levels="):
        mq.GLMM("text ~ x + (1 | judge)", ratings.astype({"text": dtype}), "ordinal")


def test_probabilities_equal_a_dense_grid(ratings, by_number):
    b, *cuts, sd = by_number.params
    u = np.linspace(-7, 7, 141)
    eta = b * ratings["x"].to_numpy() + sd * u[:, None]
    chances = np.diff(special.expit(np.r_[-np.inf, cuts, np.inf] - eta[..., None]))
    logs = np.log(chances[:, range(400), ratings["y"]]) @ np.eye(40)[ratings["judge"]] - u[:, None] ** 2 / 2
    posterior = special.softmax(logs, axis=0)[:, ratings["judge"], None]
    assert_allclose(by_number.predict(), np.tensordot(special.softmax(-(u**2) / 2), chances, 1), atol=1e-8)
    assert_allclose(by_number.predict(conditional=True), (posterior * chances).sum(axis=0), atol=1e-3)


def test_a_far_off_regressor_only_moves_the_cuts(ratings, by_number):
    fit = mq.GLMM("y ~ x + (1 | judge)", ratings.assign(x=ratings["x"] + 1e6), "ordinal").fit()
    assert fit.converged and fit.llf == pytest.approx(by_number.llf, abs=1e-3)
    assert_allclose(fit.bse[["x", "sd.Intercept"]], by_number.bse[["x", "sd.Intercept"]], rtol=1e-3)
    assert_allclose(fit.predict(), by_number.predict(), atol=1e-4)


def test_two_categories_are_the_binomial(ratings):
    data = ratings.assign(y=ratings["y"] > 1)
    cut, binomial = (
        mq.GLMM("y ~ x + (x | judge)", data, each).fit(tol=0.01) for each in ("ordinal", "binomial")
    )
    assert cut.llf == pytest.approx(binomial.llf, abs=0.005)
    assert cut.params["cut1"] == pytest.approx(-binomial.params["Intercept"], abs=0.005)


@pytest.mark.parametrize(
    ("regressor", "message"),
    [("I(y > 1)", "separat"), ("I(y == 3)", "separat"), ("I(0 * x + 2)", "cut|constant")],
)
def test_regressors_that_rule_out_a_maximum_are_refused(regressor, message, ratings):
    with pytest.raises(ValueError, match=message):
        mq.GLMM(f"y ~ x + {regressor} + (1 | judge)", ratings, "ordinal").fit()


def test_intervals_and_enums_have_an_order(ratings, by_number):
    enum = pl.from_dict(ratings.to_dict("list")).with_columns(pl.col("text").cast(pl.Enum(LEVELS)))
    for outcome, data in [("cut(y, c(-1, 0, 1, 2, 3))", ratings), ("text", enum)]:
        assert_allclose(
            mq.GLMM(f"{outcome} ~ x + (1 | judge)", data, "ordinal").fit().params, by_number.params
        )


def test_value_labels_keep_the_order_of_their_codes(ratings, by_number, tmp_path):
    ratings.to_stata(tmp_path / "data.dta", value_labels={"y": dict(enumerate(LEVELS))})
    flags = ["--formula=y ~ x + (1 | judge)", "--family=ordinal", f"--output={tmp_path / 'fit.json'}"]
    CliRunner().invoke(app, ["fit", "glmm", str(tmp_path / "data.dta"), *flags], catch_exceptions=False)
    assert_allclose(mq.load_fit(tmp_path / "fit.json").params, by_number.params, rtol=1e-4)


def test_other_cuts_make_room_for_a_start(ratings, by_number):
    model = mq.GLMM("y ~ x + (1 | judge)", ratings, "ordinal")
    assert_allclose(model.fit(start={"cut1": 2}).params, by_number.params, atol=0.005)
    with pytest.raises(ValueError, match="cuts of start must increase"):
        model.fit(start={"cut1": 2, "cut3": 1})
