"""fixed= and tied=, against the same model written without them."""

import json
import pickle

import numpy as np
import pandas as pd
import pyblp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mlquad as mq
from mlquad.estimation.parameters.blocks import Plain, Positive
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance

IDS = {"case": "case", "alternative": "alt", "panel": "id"}
CHOICES = mq.simulate_choices(
    {"a": 0.5, "b": 0.5, "x": 1.0, "sd.x": 1.0, "sd.a": 0.7, "sd.b": 0.7}, 150, 6, seed=0
)
ROWS = CHOICES.assign(y=np.random.default_rng(0).poisson(np.exp(CHOICES["a"] + np.sin(CHOICES["id"]))))
LINE = mq.Normal(1)
RANDOM = {"x": "normal"}


def assert_same_fit(constrained, smaller, names, rtol=1e-5):
    """`names` are the constrained fit's names for the smaller one's parameters."""
    assert constrained.converged and smaller.converged
    assert (abs(constrained.params[names].to_numpy() - smaller.params) <= 20 * rtol * smaller.bse).all()
    assert_allclose(constrained.bse[names], smaller.bse, rtol=rtol)
    for statistic in ("aic", "bic", "j_statistic", "j_df"):
        assert_allclose(getattr(constrained, statistic), getattr(smaller, statistic), rtol=rtol, atol=1e-7)


SUMMED = {
    "logit": (lambda terms: mq.MixedLogit(f"choice ~ {terms}", CHOICES, **IDS), {"cov": "cluster"}),
    "mixed logit": (
        lambda terms: mq.MixedLogit(f"choice ~ {terms}", CHOICES, **IDS, random=RANDOM),
        {"inner": mq.Product(LINE).exact_to(61)},
    ),
    "wtp": (
        lambda terms: mq.MixedLogit(f"choice ~ {terms}", CHOICES.eval("x = -x"), **IDS, price="x"),
        {"cov": "opg"},
    ),
    "probit": (
        lambda terms: mq.MultinomialProbit(f"choice ~ {terms}", CHOICES, **IDS),
        {"inner": mq.Product(mq.Uniform(1)).exact_to(61)},
    ),
    "probit by moments": (
        lambda terms: mq.MultinomialProbit(f"choice ~ {terms}", CHOICES, **IDS),
        {"inner": mq.Product(mq.Uniform(1)).exact_to(61), "method": "gmam"},
    ),
    "glmm": (
        lambda terms: mq.GLMM(f"y ~ 0 + {terms} + (1 | id)", ROWS, "poisson"),
        {"inner": mq.Product(LINE).exact_to(61)},
    ),
}


@pytest.mark.parametrize("name", SUMMED)
def test_tying_equals_fitting_the_sum_of_the_columns(name):
    build, options = SUMMED[name]
    tied, summed = build("a + b + x").fit(tied=[["a", "b"]], **options), build("I(a + b) + x").fit(**options)
    assert tied.params["a"] == tied.params["b"] and tied.bse["a"] == tied.bse["b"]
    # The moments' instruments rest on a first fit with random nodes.
    assert_same_fit(tied, summed, tied.params.index.drop("b"), 2e-3 if "moments" in name else 1e-4)


@pytest.mark.parametrize("model", [mq.MixedLogit, mq.MultinomialProbit])
def test_tying_under_the_default_nodes(model):
    tied = model("choice ~ a + b + x", CHOICES, **IDS, random=RANDOM).fit(tied=[["a", "b"]])
    summed = model("choice ~ I(a + b) + x", CHOICES, **IDS, random=RANDOM).fit()
    bound = tied.integration_error.drop("b").to_numpy() + summed.integration_error
    assert (abs(tied.params.drop("b").to_numpy() - summed.params) <= bound).all()
    assert abs(tied.aic - summed.aic) <= 2 * (tied.llf_error + summed.llf_error)


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "gaussian"])
def test_a_slope_of_one_is_an_offset(family):
    data = ROWS.assign(y=ROWS["y"] * (1 + ROWS.index % 3))
    nodes = mq.Product(LINE).exact_to(61)
    fixed = mq.GLMM("y ~ a + x + (1 | id)", data, family).fit(nodes, fixed={"a": 1})
    assert_same_fit(
        fixed, mq.GLMM("y ~ offset(a) + x + (1 | id)", data, family).fit(nodes), fixed.params.index.drop("a")
    )
    assert (fixed.params["a"], fixed.bse["a"], fixed.integration_error["a"]) == (1, 0, 0)
    assert np.isnan(fixed.pvalues["a"]) and "fixed" in fixed.summary().splitlines()[9]


def test_an_error_component_beside_the_constants_is_recovered():
    rng = np.random.default_rng(0)
    data = mq.simulate_choices({"x": 0.0}, 1000, 6, 4, seed=0).eval("nest = 1.0 * (alt >= 2)")
    utility = data["x"] + 0.2 * data["alt"] + 1.5 * rng.normal(size=1000)[data["id"]] * data["nest"]
    utility += rng.gumbel(size=len(data))
    data["choice"] = utility == utility.groupby(data["case"]).transform("max")
    model = mq.MixedLogit("choice ~ x + nest", data, **IDS, constants=True, random={"nest": "normal"})
    fit = model.fit(fixed={"nest": 0})
    assert fit.converged and (abs(fit.params - [0.2, 0.4, 0.6, 1, 0, 1.5]) <= 3 * fit.bse).all()
    assert fit.bse["sd.nest"] < 0.1
    with pytest.raises(ValueError, match="nest are collinear"):
        model.fit()


def test_a_deviation_of_zero_is_a_fixed_coefficient():
    both = mq.MixedLogit("choice ~ a + x", CHOICES, **IDS, random={"a": "normal", "x": "normal"})
    fixed = both.fit(mq.Product(mq.Normal(2)).exact_to(41), fixed={"sd.a": 0})
    one = mq.MixedLogit("choice ~ a + x", CHOICES, **IDS, random=RANDOM).fit(mq.Product(LINE).exact_to(41))
    assert_same_fit(fixed, one, one.params.index, 1e-4)
    assert_allclose(fixed.predict(conditional=True), one.predict(conditional=True), atol=2e-3)
    assert not any("boundary" in note for note in fixed.notes)


def test_a_triangle_that_ends_at_zero():
    """Its half-width is tied to its mean. The reference is a literal likelihood under scipy's optimiser."""
    fit = mq.MixedLogit("choice ~ x", CHOICES, **IDS, random={"x": "triangular"}).fit(
        tied=[["x", "sd.x"]], tol=0.01
    )
    grid = np.linspace(0, 2, 801)
    x, chosen = (CHOICES[name].to_numpy().reshape(150, 6, 3, 1) for name in ("x", "choice"))

    def loss(mean):
        logs = (special.log_softmax(x * mean * grid, axis=2) * chosen).sum(axis=(1, 2))
        return -special.logsumexp(logs, b=(1 - abs(grid - 1)) / 400, axis=1).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 3))
    assert_allclose(fit.params, best.x, atol=0.02 * fit.bse["x"])
    assert fit.aic == pytest.approx(2 + 2 * best.fun, abs=0.02)


def test_independent_probit_errors():
    values = np.linalg.cholesky([[1, 0.5], [0.5, 1]])[1]
    fixed = dict(zip(["chol.1:2", "chol.2:2"], values, strict=True))
    fit = mq.MultinomialProbit("choice ~ x", CHOICES, **IDS).fit(fixed=fixed, tol=0.01)
    x, chosen = (CHOICES[name].to_numpy().reshape(-1, 3) for name in ("x", "choice"))
    gaps = (x[chosen == 1][:, None] - x)[chosen == 0].reshape(-1, 2, 1)
    nodes, weights = special.roots_hermitenorm(60)

    def loss(beta):
        return -np.log(
            special.ndtr(2**0.5 * beta * gaps + nodes).prod(axis=1) @ weights / weights.sum()
        ).sum()

    assert fit.params["x"] == pytest.approx(
        optimize.minimize_scalar(loss, bounds=(0, 3)).x, abs=0.02 * fit.bse["x"]
    )


def log_phi(u, z, theta):
    """sqrt has no derivative at a variance of 0, and no value below it."""
    return stats.norm.logpdf(z[..., 0], theta[0] + theta[1] * z[..., 1] + np.sqrt(theta[2]) * u[..., 0])


@pytest.mark.parametrize("variance", [0.0, 2.0])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_the_users_likelihood_never_moves_a_fixed_parameter(variance, has_gradient):
    def gradient(u, z, theta):
        residual = z[..., 0] - theta[0] - theta[1] * z[..., 1] - np.sqrt(theta[2]) * u[..., 0]
        return np.stack(
            [residual, residual * z[..., 1], residual * u[..., 0] / np.sqrt(4 * theta[2])], axis=-1
        )

    data = CHOICES[["a", "x"]].to_numpy()[:300]
    start = {"p": 0, "q": 1, "variance": 1}
    options = {
        "fixed": {"variance": variance},
        "tied": [("p", "q")],
        "gradient": gradient if has_gradient else None,
    }
    fit = mq.maximum_likelihood(log_phi, data, mq.Product(LINE).exact_to(81), start, **options)
    column = 1 + data[:, 1]
    assert_allclose(fit.params, [*[column @ data[:, 0] / (column @ column)] * 2, variance], atol=1e-6)
    assert_allclose(fit.bse, [*[np.sqrt((1 + variance) / (column @ column))] * 2, 0], rtol=1e-4)


def test_moments_count_only_free_parameters():
    def fit(phi, start, **options):
        def moments(z, t, theta):
            return (z[:, 0] - t)[:, None] * np.c_[np.ones(len(z)), z[:, 1:]]

        return mq.gmam(moments, phi, ROWS[["y", "a", "b"]], mq.Product(LINE).exact_to(21), start, **options)

    def mean(u, z, theta):
        return np.exp(theta[0] + theta[1] * z[..., 1] + theta[2] * z[..., 2] + theta[3] * u[..., 0])

    constrained = fit(mean, [0, 1, 0, 1], fixed={"theta3": 0.5}, tied=[["theta0", "theta2"]])
    smaller = fit(lambda u, z, theta: mean(u, z, [theta[0], theta[1], theta[0], 0.5]), [0, 1])
    assert_same_fit(constrained, smaller, ["theta0", "theta1"])
    assert constrained.j_df == 1


def test_demand_with_constraints():
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION).iloc[:480]
    nodes = mq.Product(LINE).exact_to(9)
    tied = mq.BLP("prices + I(sugar * prices)", "0 + prices", products, absorb="product_ids")
    summed = mq.BLP("I(prices + sugar * prices)", "0 + prices", products, absorb="product_ids")
    fit = tied.fit(nodes, tied=[["prices", "I(sugar * prices)"]], fixed={"sd.prices": 3})
    assert_same_fit(fit, summed.fit(nodes, fixed={"sd.prices": 3}), ["prices", "sd.prices"])
    assert fit.j_df == 19
    plain = mq.BLP("I(prices + sugar * prices)", "0", products, absorb="product_ids").fit()
    assert_same_fit(summed.fit(nodes, fixed={"sd.prices": 0}), plain, plain.params.index)


@pytest.mark.parametrize(
    "model",
    [
        lambda: mq.MixedLogit("choice ~ x", CHOICES, **IDS, random=RANDOM),
        lambda: mq.MultinomialProbit("choice ~ x", CHOICES, **IDS),
        lambda: mq.GLMM("y ~ a + (1 | id)", ROWS, "negative-binomial"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"cov": "cluster"}])
def test_fixing_everything_evaluates_the_likelihood(model, options):
    free = model().fit(tol=0.02)
    fixed = model().fit(fixed=free.params, **options)
    assert fixed.converged and fixed.params.equals(free.params) and not fixed.bse.any()
    assert abs(fixed.llf - free.llf) <= fixed.llf_error + free.llf_error + 1e-6
    assert fixed.aic == -2 * fixed.llf


def test_a_constrained_fit_is_saved_in_a_version_that_older_readers_refuse(tmp_path):
    model = mq.MixedLogit("choice ~ a + b + x", CHOICES, **IDS, random=RANDOM)
    for options, version in [({}, 1), ({"fixed": {"x": 1}, "tied": [["a", "b"]]}, 2)]:
        fit = model.fit(**options)
        fit.save(tmp_path / "fit.json")
        assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == version
        for twin in (mq.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
            assert (twin.aic, twin.summary()) == (fit.aic, fit.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"z": 0}}, "fixed names 'z', but the parameters are Intercept, a"),
        ({"tied": [["a", "z"]]}, "tied names 'z'"),
        ({"fixed": {"a": np.nan}}, r"fixed\['a'\] must be finite"),
        ({"fixed": {"a": "1"}}, r"fixed\['a'\] must be a number"),
        ({"fixed": ["a"]}, "fixed must map names to values"),
        ({"tied": ["a", "b"]}, "tied must list groups"),
        ({"tied": [["a", "a"]]}, "two different names"),
        ({"fixed": {"shape": 0}}, "cannot fix shape at 0: it must be above 0"),
        ({"fixed": {"shape": 1e9}}, "cannot fix shape at 1e.09: it must be at most"),
        ({"fixed": {"sd.a": 1}}, "cannot fix sd.a: it belongs to a block of correlated"),
        ({"tied": [["a", "cor.Intercept:a"]]}, "cannot tie cor.Intercept:a: it belongs"),
        ({"tied": [["a", "shape"]]}, "cannot tie a, shape"),
        (
            {"fixed": {"a": 1, "b": 2}, "tied": [["a", "x"], ["x", "b"]]},
            "cannot tie a, b: they are fixed at different",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mq.GLMM("y ~ a + b + x + (a | id)", ROWS, "negative-binomial").fit(**options)


def test_values_out_of_range():
    with pytest.raises(ValueError, match=r"cannot fix sd\.x at -1: it must be at least 0"):
        mq.MixedLogit("choice ~ x", CHOICES, **IDS, random=RANDOM).fit(fixed={"sd.x": -1})
    with pytest.raises(ValueError, match=r"cannot fix chol\.2:2 at 0: it must be above 0"):
        mq.MultinomialProbit("choice ~ x", CHOICES, **IDS).fit(fixed={"chol.2:2": 0})
    bounds = [(0, 1), (2, 3), (0, None)]
    for options, message in [
        ({"fixed": {"theta0": 2}}, "at most 1"),
        ({"tied": [["theta0", "theta1"]]}, "no common"),
    ]:
        with pytest.raises(ValueError, match=message):
            mq.maximum_likelihood(
                log_phi, ROWS[["a", "x"]], mq.Product(LINE), [0, 2, 1], bounds=bounds, **options
            )


NAMES = ["a", "b", "c", "sd.a", "sd.d"]


@given(
    fixed=st.dictionaries(st.sampled_from([*NAMES, "s"]), st.just(0.7)),
    tied=st.lists(st.lists(st.sampled_from(NAMES), min_size=2, unique=True), max_size=3),
    seed=st.integers(0, 99),
)
def test_constraints_hold_wherever_the_optimiser_may_go(fixed, tied, seed):
    parameters = ParameterMap(
        mean=Plain("abc"), shape=Positive("s"), covariance=RandomCovariance("abcd", [[1, 2]])
    )
    constraints = Constraints(parameters, fixed, tied)
    free = np.clip(np.random.default_rng(seed).normal(size=constraints.count), *constraints.bounds)
    reported = pd.Series(parameters.report(constraints.expand(free)), parameters.names)
    assert_allclose(reported[list(fixed)], 0.7)
    assert all(reported[group].nunique() == 1 for group in tied)
    assert_allclose(constraints.reduce(constraints.expand(free)), free)
