"""Lognormal scales and coefficients, on real data and on models drawn at random."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlquad as mq
from experiments import hard_models


def dutch(read):
    data = mq.wide_to_long(read("train_dutch"), "choice", ["A", "B"])
    data = data.assign(price=data["price"] * 0.0220371, time=data["time"] / 60)
    random = {"scale": "lognormal"} | dict.fromkeys(["time", "change", "comfort"], "normal")
    formula = "choice ~ price + time + change + comfort"
    return mq.MixedLogit(
        formula, data, case="case", alternative="alt", panel="id", price="price", random=random
    )


def yogurt(read):
    random = {"feat": "normal", "brand": "normal", "scale": "lognormal"}
    roles = {"case": "obsID", "alternative": "brand", "panel": "id"}
    return mq.MixedLogit(
        "choice ~ price + feat + brand", read("yogurt"), **roles, price="price", random=random
    )


def electricity(read):
    random = dict.fromkeys(["cl", "loc", "wk", "tod", "seas"], "normal") | {"pf": "negative-lognormal"}
    roles = {"case": "chid", "alternative": "alt", "panel": "id"}
    formula = "choice ~ pf + cl + loc + wk + tod + seas"
    return mq.MixedLogit(formula, read("electricity"), **roles, random=random, correlated=True)


@pytest.mark.parametrize(
    ("build", "key", "seeds"),
    [
        (dutch, "dutch_wtp", 2),
        (yogurt, "yogurt_wtp", 5),
        (electricity, "electricity_lognormal_correlated", 1),
    ],
)
def test_real_data_land_on_the_maximum(build, key, seeds, read, references):
    expected, model = references["skewed_mixed_logit"][key], build(read)
    params, bse = (np.array(list(expected[part].values())) for part in ("params", "bse"))
    covered = []
    for seed in range(seeds):
        fit = model.fit(seed=seed)
        gaps = abs(fit.params.iloc[: len(params)] - params)
        assert fit.converged and fit.evaluations < 6e7
        assert (gaps < 0.15 * bse).all()
        assert abs(fit.llf - expected["llf"]) < 1.5 * fit.llf_error + 0.02
        assert_allclose(fit.bse.iloc[: len(params)], bse, rtol=0.1)
        covered += list(gaps <= fit.integration_error.iloc[: len(params)])
    assert np.mean(covered) >= 0.9


def test_random_hard_models_against_an_independent_integration():
    table = pd.DataFrame([hard_models.trial(number) for number in range(1, 9)])
    summary = hard_models.summary(table)
    assert summary["converged"] == 8
    assert summary["parameters covered"] > 0.85
    assert summary["worst in standard errors"] < 0.15
    assert (table["llf gap"].abs() < 2 * table["llf_error"]).all()


def test_predictions_after_a_fit_with_mixtures():
    random = {"p": "negative-lognormal", "x": "normal"}
    data = mq.simulate_choices({"p": 0.0, "x": 0.5, "sd.p": 1.2, "sd.x": 1.0}, 100, 8, random=random, seed=0)
    fit = mq.MixedLogit(
        "choice ~ p + x", data, case="case", alternative="alt", panel="id", random=random
    ).fit()
    params, line = fit.params, np.linspace(-6, 6, 161)
    u, v = (each.ravel() for each in np.meshgrid(line, line))
    tastes = np.array([-np.exp(params["p"] + params["sd.p"] * u), params["x"] + params["sd.x"] * v])
    expected = []
    for _, rows in data[data["id"] < 20].groupby("id"):
        utility = (rows[["p", "x"]].to_numpy() @ tastes).reshape(8, 3, -1)
        logs = (utility - np.logaddexp.reduce(utility, axis=1, keepdims=True)).reshape(24, -1)
        weights = np.exp(rows["choice"].to_numpy() @ logs - (u**2 + v**2) / 2)
        expected.append(tastes @ weights / weights.sum())
    assert_allclose(fit.conditional_coefficients().iloc[:20], expected, atol=0.03, rtol=0.01)


def test_so_many_people_that_the_fit_begins_on_a_sample():
    random = {"p": "negative-lognormal", "x": "normal"}
    truth = {"p": 0.0, "x": 0.5, "sd.p": 1.0, "sd.x": 1.0}
    data = mq.simulate_choices(truth, 12_000, 4, random=random, seed=0)
    fit = mq.MixedLogit(
        "choice ~ p + x", data, case="case", alternative="alt", panel="id", random=random
    ).fit()
    assert fit.converged
    assert (abs(fit.params - pd.Series(truth)) < 3 * fit.bse).all()
