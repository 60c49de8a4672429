"""Models without a unique or a finite maximum are never converged, and sound ones are not accused."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mlquad as mq

NORMAL = mq.Normal(1)


def rows(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(40).repeat(8), "x": rng.normal(size=320), "obs": range(320)})
    effects = rng.normal(size=40)[data["g"]]
    return data.assign(
        odd=data["g"] % 2,
        t=data["obs"] % 2,
        pair=data["obs"] // 2,
        binary=data["x"] + rng.normal(size=320) > 0,
        count=rng.poisson(np.exp(effects)),
        y=data["x"] + effects + rng.normal(size=320),
        level=effects,
    )


def failing(fit, message):
    with pytest.warns(mq.AccuracyWarning, match=message):
        found = fit()
    assert not found.converged
    return found


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | obs)", "cannot separate sigma, sd.Intercept"),
        ("y ~ t + (t | pair)", "cannot separate sigma, sd.Intercept, sd.t, cor"),
        ("y ~ odd + (odd | g)", "cannot separate sd.odd, cor"),
        ("level ~ x + (1 | g)", "does not vary within any 'g'"),
    ],
)
def test_gaussian_variances_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        mq.GLMM(formula, rows(0)).fit()


@pytest.mark.parametrize(
    ("outcome", "family"), [("count", "poisson"), ("exp(y)", "gamma"), ("binary", "binomial")]
)
def test_a_slope_on_a_groups_own_dummy_is_refused(outcome, family):
    with pytest.raises(ValueError, match=r"cannot separate sd\.odd, cor"):
        mq.GLMM(f"{outcome} ~ odd + (odd | g)", rows(0), family).fit()


@pytest.mark.parametrize("seed", range(5))
def test_ridges_under_mixtures(seed):
    data = mq.simulate_choices({"p": -1.0, "a": 0.5, "sd.a": 1.0, "sd.p": 0.5}, 100, 10, 2, seed=seed)
    odd = data["id"] % 2
    data = data.assign(p0=data["p"] * (1 - odd), p1=data["p"] * odd, b=-data["a"])
    roles = {"case": "case", "alternative": "alt", "panel": "id"}
    # Nobody has both coefficients, so their correlation is not in the likelihood.
    random = dict.fromkeys(["p0", "p1"], "negative-lognormal")
    apart = mq.MixedLogit("choice ~ p0 + p1 + a", data, **roles, random=random, correlated=True)
    with pytest.raises(ValueError, match=r"cannot separate cor\.p0:p1"):
        apart.fit()
    # With a random scale, only the fit can find that one variance is there twice.
    random = {"a": "normal", "b": "normal", "scale": "lognormal"}
    twice = mq.MixedLogit("choice ~ p + a + b", data, **roles, random=random, price="p")
    assert failing(lambda: twice.fit(seed=seed, fixed={"b": 0}), "sd.[ab]").evaluations < 2e7


def test_fixing_one_variance_identifies_the_other():
    data = rows(0)
    fit = mq.GLMM("y ~ 1 + (1 | obs)", data).fit(fixed={"sigma": 1.0})
    assert fit.params["sd.Intercept"] == pytest.approx(np.sqrt(data["y"].var(ddof=0) - 1), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("binary ~ 1 + (1 | obs)", {"family": "binomial"}, "sd.Intercept"),
        ("binary ~ x + (1 | obs)", {"family": "binomial", "link": "probit"}, "sd.Intercept"),
    ],
)
def test_ridges_of_other_families(formula, options, name, seed):
    fit = failing(mq.GLMM(formula, rows(seed), **options).fit, f"Not identified.*{name}")
    assert fit.bse[name] == np.inf


@pytest.mark.parametrize("inner", [None, mq.Sobol(NORMAL, 0), mq.Product(NORMAL)])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_variance_that_grows_for_ever(link, inner):
    model = mq.GLMM("odd ~ x + (1 | g)", rows(0), "binomial", link=link)
    failing(lambda: model.fit(inner), "no finite maximum.*sd.Intercept")


@pytest.mark.parametrize("sd", [7, 15])
def test_a_large_variance_is_not_taken_for_an_infinite_one(sd):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(400).repeat(10), "x": rng.normal(size=4000)})
    data["y"] = rng.random(4000) < special.expit(data["x"] + sd * rng.normal(size=400)[data["g"]])
    fit = mq.GLMM("y ~ x + (1 | g)", data, "binomial").fit()
    assert fit.converged
    assert abs(fit.params["sd.Intercept"] - sd) < 3 * fit.bse["sd.Intercept"]


def test_a_users_curved_ridge():
    def log_phi(u, z, theta):
        return -0.5 * ((z[..., 0] - theta[0] - theta[1] * u[..., 0]) / theta[2]) ** 2 - np.log(abs(theta[2]))

    y = np.random.default_rng(0).normal(0, 2, 100)
    start = {"mean": 0, "between": 1, "within": 1}
    fit = failing(
        lambda: mq.maximum_likelihood(log_phi, y, mq.Sobol(NORMAL, 0), start), "along between, within"
    )
    assert fit.bse["mean"] == pytest.approx(y.std() / 10, rel=0.02)


def test_a_users_separated_outcome():
    def log_phi(u, z, theta):
        return special.log_expit(abs(z[..., 0]) * theta[0] + u[..., 0])

    x = np.random.default_rng(0).normal(size=200)
    failing(lambda: mq.maximum_likelihood(log_phi, x, mq.Sobol(NORMAL, 0), {"slope": 0}), "slope")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price": "p", "random": {"scale": "lognormal", "a": "normal"}}, "other sign for p"),
        ({"random": {"p": "negative-lognormal", "a": "normal"}}, "coefficient p shrinks to zero"),
    ],
)
def test_a_price_of_the_wrong_sign(options, message, seed):
    data = mq.simulate_choices({"p": 1.0, "a": 0.5, "sd.a": 0.8}, 200, 6, seed=seed)
    model = mq.MixedLogit("choice ~ p + a", data, case="case", alternative="alt", panel="id", **options)
    assert failing(model.fit, message).evaluations < 5e6
