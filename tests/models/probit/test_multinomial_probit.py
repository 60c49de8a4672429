import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlquad as mq

FACTOR = np.array([[1, 0, 0], [0.5, 0.9, 0], [-0.3, 0.4, 0.8]])
TRUTH = {
    "x": 0.8,
    "w": -0.5,
    "chol.1:2": 0.5,
    "chol.1:3": -0.3,
    "chol.2:2": 0.9,
    "chol.2:3": 0.4,
    "chol.3:3": 0.8,
}
IDS = {"case": "case", "alternative": "alt"}


def test_travel_mode(read, references):
    expected = references["choice_runs"]["travelmode_probit_tvpack"]
    model = mq.MultinomialProbit(
        "choice ~ gc + ttme",
        read("travelmode"),
        case="individual",
        alternative="mode",
        constants=True,
        individual=["hinc"],
    )
    params, bse = (np.array(list(expected[key].values())) for key in ("estimates", "std_errors"))
    for fit in [
        *(model.fit(seed=seed) for seed in range(5)),
        model.fit(mq.Product(mq.Uniform(2))),
    ]:
        assert fit.llf == pytest.approx(-190.0925, abs=0.02)
        assert (abs(fit.params - params) < 0.15 * bse).all()
        assert_allclose(fit.bse, bse, rtol=0.03)
    assert (abs(model.fit(method="gmam").params - params) < 0.15 * bse).all()
    assert "Normalisation" in fit.summary()
    predicted = fit.predict(atol=1e-6)
    assert np.log(predicted[read("travelmode")["choice"] == 1]).sum() == pytest.approx(-190.0925, abs=0.01)
    assert_allclose(predicted.to_numpy().reshape(-1, 4).sum(axis=1), 1, atol=1e-5)


def simulate(people, cases, sd=0.0, alternatives=4, seed=0):
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=(2, people, cases, alternatives))
    utility = (0.8 + sd * rng.normal(size=(people, 1, 1))) * x - 0.5 * w
    utility[..., 1:] += (
        rng.normal(size=(people, cases, alternatives - 1)) @ FACTOR[: alternatives - 1, : alternatives - 1].T
    )
    offered = (rng.random(x.shape) < 0.85) | (
        np.arange(alternatives) == rng.integers(alternatives, size=(people, cases, 1))
    )
    choice = np.where(offered, utility, -np.inf).argmax(axis=-1)[..., None] == np.arange(alternatives)
    ids = dict(zip(("id", "case", "alt"), np.indices(x.shape).reshape(3, -1), strict=True))
    data = pd.DataFrame(ids | {"x": x.ravel(), "w": w.ravel(), "choice": choice.ravel()})
    return data[offered.ravel()]


@pytest.mark.parametrize("method", ["ml", "gmam"])
def test_recovers_the_parameters_from_ragged_sets(method):
    fit = mq.MultinomialProbit("choice ~ x + w", simulate(2000, 2), **IDS, panel="id").fit(method=method)
    assert (
        fit.converged
        and (abs(fit.params - pd.Series(TRUTH)) < 3.5 * fit.bse).all()
        and (fit.bse < 0.15).all()
    )
    assert_allclose(fit.error_covariance(), FACTOR @ FACTOR.T, atol=0.3)


def test_mixed_probit_recovers_the_parameters():
    fit = mq.MultinomialProbit(
        "choice ~ x + w", simulate(400, 6, sd=0.7), **IDS, panel="id", random={"x": "normal"}
    ).fit()
    assert (
        fit.converged
        and (abs(fit.params - pd.Series(TRUTH | {"sd.x": 0.7})[fit.params.index]) < 3.5 * fit.bse).all()
    )


def test_mixed_probit_of_single_choices_is_a_wider_probit():
    data = simulate(600, 1, sd=0.7, alternatives=3)
    fit = mq.MultinomialProbit(
        "choice ~ x + w", data, case="id", alternative="alt", random={"x": "normal"}
    ).fit(tol=0.02)
    exact = np.log(fit.predict(atol=1e-7)[data["choice"]].to_numpy())
    assert abs(fit.llf - exact.sum()) <= fit.llf_error < 0.3
    assert np.median(abs(fit.llf_obs - exact)) < 2e-3


def test_binary_probits_equal_the_binomial_glmm():
    data = simulate(200, 6, sd=0.7, alternatives=2)
    pairs = data.pivot(index=["id", "case"], columns="alt").dropna().astype(float)
    rows = (
        pd.DataFrame({name: pairs[name][1] - pairs[name][0] for name in "xw"})
        .assign(y=pairs["choice"][1])
        .reset_index()
    )
    for random, term in [(None, ""), ({"x": "normal"}, "+ (0 + x | id)")]:
        fit = mq.MultinomialProbit("choice ~ x + w", data, **IDS, panel="id", random=random).fit(tol=0.01)
        other = mq.GLMM(f"y ~ 0 + x + w {term}", rows, "binomial", link="probit").fit(tol=0.01)
        assert_allclose([*fit.params, *fit.bse, fit.llf], [*other.params, *other.bse, other.llf], atol=2e-3)


def test_an_outlying_choice_does_not_underflow():
    data = simulate(300, 1).assign(weight=lambda d: np.where(d["id"] == 0, 1e-6, 1))
    data.loc[(data["id"] == 0) & data["choice"], "x"] = -300
    fit = mq.MultinomialProbit("choice ~ x + w", data, case="id", alternative="alt", weights="weight").fit(
        start=TRUTH
    )
    assert fit.converged and -1 < fit.llf_obs[0] < -1e-6 * 5000


def test_weak_identification_is_flagged():
    data = simulate(400, 1, alternatives=3).assign(age=lambda d: np.sin(d["id"]))
    with pytest.warns(mq.AccuracyWarning) as caught:
        fit = mq.MultinomialProbit(
            "choice ~ 1", data, case="id", alternative="alt", constants=True, individual=["age"]
        ).fit()
    assert any("weakly identified" in str(warning.message) for warning in caught)
    assert "weakly identified" in " ".join(fit.notes)
