import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlquad as mq

ROLES = {"case": "case", "alternative": "alt", "panel": "id"}


def coefficient(kind, mean, spread, normal, rng):
    variable = {
        "uniform": rng.uniform(-1, 1, len(normal)),
        "triangular": rng.triangular(-1, 0, 1, len(normal)),
    }
    index = mean + spread * variable.get(kind, normal)
    links = {
        "lognormal": np.exp(index),
        "negative-lognormal": -np.exp(index),
        "censored-normal": index.clip(0),
    }
    return links.get(kind, index)


@pytest.mark.parametrize(
    ("price", "attribute", "correlated"),
    [
        ("negative-lognormal", "normal", True),
        ("negative-lognormal", "lognormal", True),
        ("negative-lognormal", "censored-normal", True),
        ("uniform", "normal", False),
        ("triangular", "uniform", False),
        ("normal", "normal", True),
    ],
)
def test_mean_and_median_equal_a_simulation(price, attribute, correlated):
    random = {"p": price, "x": attribute}
    truth = {"p": 0.0 if "log" in price else -1.5, "x": 0.6, "sd.p": 0.8, "sd.x": 0.7}
    truth |= {"cor.p:x": 0.5} if correlated else {}
    data = mq.simulate_choices(truth, 400, 12, random=random, seed=0)
    fit = mq.MixedLogit("choice ~ p + x", data, **ROLES, random=random, correlated=correlated).fit(tol=0.3)
    params, rng = fit.params, np.random.default_rng(0)
    correlation = params.get("cor.p:x", 0)
    normals = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 2_000_000).T
    p, x = (
        coefficient(random[k], params[k], params[f"sd.{k}"], e, rng)
        for k, e in zip("px", normals, strict=True)
    )
    row = fit.wtp("p").loc["x"]
    assert row["meaning"].startswith("ratio of means")
    assert_allclose(
        row[["estimate", "median"]].astype(float), [-x.mean() / p.mean(), np.median(-x / p)], rtol=0.005
    )
    if price == "normal":
        assert np.isnan(row["mean"]) and "no mean exists" in row["meaning"]
    else:
        assert row["mean"] == pytest.approx(np.mean(-x / p), rel=0.01)
        assert 0 < row["mean_bse"] < row["mean"]


@pytest.mark.parametrize("term", ["p:income", "I(p**2)", "I(p / income)"])
def test_an_interacted_price_is_refused(term):
    data = mq.simulate_choices({"p": -1.0, "x": 1.0}, 100, seed=0)
    fit = mq.MixedLogit(f"choice ~ x + p + {term}", data.assign(income=3 + data["id"] % 3), **ROLES).fit()
    with pytest.raises(ValueError, match="p also enters"):
        fit.wtp("p")


@pytest.mark.parametrize("offset", ["p", "x", "-0.1 * p^2"])
def test_an_attribute_in_the_offset_is_refused(offset):
    data = mq.simulate_choices({"p": -1.0, "x": 1.0}, 100, seed=0)
    with pytest.raises(ValueError, match="also enters the offset"):
        mq.MixedLogit(f"choice ~ x + p + offset({offset})", data, **ROLES).fit().wtp("p")
