"""Offsets, and interactions with what is the same for all alternatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlquad as mq

ROLES = {"case": "case", "alternative": "alt", "panel": "id"}
RNG = np.random.default_rng(0)
DATA = mq.simulate_choices({"x": 0.5, "z": 1.0, "p": -1.0, "sd.x": 1.0}, 150, seed=0)
DATA = DATA.assign(
    brand=RNG.choice(list("abc"), len(DATA)),
    income=RNG.uniform(1, 5, 150)[DATA["id"]],
    sex=RNG.choice(list("fm"), 150)[DATA["id"]],
    size=np.exp(DATA["z"]),
)


@pytest.mark.parametrize(
    ("model", "arguments", "options"),
    [
        (mq.MixedLogit, {}, {}),
        (mq.MixedLogit, {"random": {"x": "normal"}}, {}),
        (mq.MixedLogit, {"random": {"p": "negative-lognormal"}}, {}),
        (mq.MultinomialProbit, {}, {}),
        (mq.MultinomialProbit, {}, {"method": "gmam"}),
        (mq.MultinomialProbit, {"random": {"x": "normal"}}, {}),
    ],
)
def test_an_offset_is_a_coefficient_of_one(model, arguments, options):
    fit = model("choice ~ x + p + offset(log(size))", DATA, **ROLES, **arguments).fit(**options)
    held = model("choice ~ x + p + z", DATA, **ROLES, **arguments).fit(fixed={"z": 1}, **options)
    assert (abs(fit.params - held.params.drop("z")) < 0.1 * fit.bse).all()
    new = DATA[:12].assign(z=-DATA["z"], size=1 / DATA["size"])
    assert_allclose(fit.predict(new), held.predict(new), atol=0.01)


def test_an_offset_is_in_utility_in_wtp_space_too():
    formula = "choice ~ x + p + offset(z)"
    fits = [mq.MixedLogit(formula, DATA, **ROLES, price=price).fit() for price in (None, "p")]
    assert fits[0].llf == pytest.approx(fits[1].llf)


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("brand + brand:income", "b + c + b:income + c:income"),
        ("brand * income", "b + c + b:income + c:income"),
        ("log(income):brand", "b:log(income) + c:log(income)"),
        ("brand * sex", "b + c + b:male + c:male"),
        ("brand:sex", "b + c + b:male + c:male"),
        ("brand * sex * income", "(b + c):(1 + male + income + male:income)"),
        ("x * income", "x + x:income"),
        ("x:sex", "x + x:male"),
    ],
)
def test_a_persons_variable_cancels(terms, by_hand):
    data = DATA.assign(b=DATA["brand"] == "b", c=DATA["brand"] == "c", male=DATA["sex"] == "m")
    fit, expected = (mq.MixedLogit(f"choice ~ p + {each}", data, **ROLES).fit() for each in (terms, by_hand))
    assert len(fit.params) == len(expected.params)
    assert fit.llf == pytest.approx(expected.llf)
    assert_allclose(fit.predict(data[:3]), expected.predict()[:3], atol=1e-6)
    assert ("Left out" in " ".join(fit.notes)) == ("*" in terms)
