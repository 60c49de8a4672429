"""Columns that are nearly collinear fit, in every model, and those that are collinear are refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mlquad as mq

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"year": RNG.integers(2019, 2023, 300), "x": RNG.normal(size=300), "f": RNG.choice(list("ab"), 300)}
)
DATA["y"] = RNG.poisson(np.exp(0.2 * (DATA["year"] - 2020) ** 2 + 0.3 * DATA["x"]))


@pytest.mark.parametrize("fixed", [None, {"x": 0.3}])
def test_raw_powers_have_the_centred_fits_estimates_and_errors(fixed):
    d = DATA["year"] - 2020
    columns = np.c_[np.ones(300), d, d**2] if fixed else np.c_[np.ones(300), d, d**2, DATA["x"]]
    peer = sm.GLM(DATA["y"], columns, sm.families.Poisson(), offset=0.3 * DATA["x"] if fixed else None).fit()
    to_raw = np.array([[1, -2020, 2020**2], [0, 1, -4040], [0, 0, 1]])
    model = mq.GLMM("y ~ year + I(year^2) + x", DATA, "poisson")
    fit = model.fit(fixed=fixed)
    assert_allclose(fit.params[:3], to_raw @ peer.params[:3], rtol=1e-6)
    assert_allclose(
        fit.bse[:3], np.sqrt(np.diag(to_raw @ peer.cov_params().to_numpy()[:3, :3] @ to_raw.T)), rtol=1e-4
    )
    assert_allclose(fit.predict(DATA[:5]), peer.fittedvalues[:5], rtol=1e-5)
    assert model.fit(fixed=fixed, start=fit.params).llf == pytest.approx(peer.llf)


@pytest.mark.parametrize(
    ("raw", "centred"),
    [
        ("0 + f + year + I(year^2)", "f + poly(year, 2)"),
        ("I(year^3) + I(year^2) + year", "C(year)"),
        ("I(1.7e9 + 100 * x)", "x"),
        ("f * (year + I(year^2))", "f * poly(year, 2)"),
    ],
)
def test_nearly_collinear_columns_fit(raw, centred):
    fits = [mq.GLMM(f"y ~ {terms}", DATA, "poisson").fit() for terms in (raw, centred)]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-4)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x + year + I(year - 2000)", r"^Intercept, year, I\(year - 2000\) are"),
        ("x + year + I(year^2) + I((year - 2020)^2)", "^Intercept, year, I"),
        ("year + x + inches", "^x, inches are"),
        ("x + year + total", "x, year, total are"),
    ],
)
def test_collinear_columns_are_named(terms, names):
    data = DATA.assign(inches=np.float32(DATA["x"] / 2.54), total=DATA["x"] + DATA["year"])
    with pytest.raises(ValueError, match=names):
        mq.GLMM(f"y ~ {terms}", data).fit()


@pytest.mark.parametrize(
    "build",
    [
        lambda *given, **roles: mq.MixedLogit(*given, **roles, random={"x": "normal"}).fit(tol=0.01),
        lambda *given, **roles: mq.MixedLogit(*given, **roles, price="p").fit(),
        lambda *given, **roles: mq.MultinomialProbit(*given, **roles).fit(tol=0.01),
        lambda *given, **roles: mq.MultinomialProbit(*given, **roles).fit(tol=0.01, method="gmam"),
    ],
)
def test_choice_models(build):
    data = mq.simulate_choices({"x": 1.0, "p": -1.0, "sd.x": 1.0}, 200, seed=0)
    roles = {
        "case": "case",
        "alternative": "alt",
        "panel": "id",
        "constants": True,
        "individual": ["year", "I(year^2)"],
    }
    raw, centred = (
        build("choice ~ x + p", data.assign(year=first + data["id"] % 4), **roles) for first in (2019, -1)
    )
    same = [name for name in raw.params.index if not name.startswith(("Intercept", "year"))]
    assert (abs(raw.params - centred.params)[same] < 0.03 * centred.bse[same]).all()
    assert_allclose(raw.bse[same], centred.bse[same], rtol=0.01)
    assert_allclose(
        raw.predict(data.assign(year=2020)[:9]), centred.predict(data.assign(year=0)[:9]), atol=3e-3
    )
    if hasattr(raw, "wtp"):
        assert_allclose(raw.conditional_coefficients()["year:1"], raw.params["year:1"], rtol=1e-6)
