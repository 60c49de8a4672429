from unittest.mock import Mock

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mlquad as mq
from mlquad.estimation.nodes.design import Design
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.refine.by_unit import ByUnit
from mlquad.estimation.refine.dispatch import workbench
from mlquad.models.blp.estimand import DemandEstimand
from mlquad.support.meter import BudgetError, Meter

pyblp.options.verbose = False


def test_nevo(read, references):
    expected = references["blp"]["nevo_demog_1s"]
    fit = mq.BLP(
        "0 + prices",
        "1 + prices + sugar + mushy",
        read("nevo_products"),
        agents=read("nevo_agents"),
        demographics="0 + income + income_squared + age + child",
        sigma=expected["start"]["sigma_diag"],
        pi=expected["start"]["pi"],
        absorb="product_ids",
    ).fit(weighting="one-step")
    pi, pi_se = np.array(expected["pi"]), np.array(expected["pi_se"], dtype=float)
    assert fit.converged and fit.objective == pytest.approx(4.5615142, abs=1e-6)
    assert_allclose(
        fit.params, [expected["beta"]["prices"], *np.abs(expected["sigma_diag"]), *pi[pi != 0]], rtol=1e-4
    )
    assert_allclose(
        fit.bse, [expected["beta_se"]["prices"], *expected["sigma_diag_se"], *pi_se[pi != 0]], rtol=1e-4
    )
    assert fit.elasticities().mean() == pytest.approx(-3.618105, abs=1e-5)
    assert_allclose(fit.mean_utilities()[:5].T, [expected["delta_first5"], expected["xi_first5"]], rtol=1e-5)
    assert fit.integration_error.isna().all()


def test_nevo_without_demographics_ends_on_the_boundary(read, references):
    model = mq.BLP(
        "0 + prices",
        "1 + prices + sugar + mushy",
        read("nevo_products"),
        sigma=np.eye(4),
        absorb="product_ids",
    )
    fit, expected = model.fit(mq.Product(mq.Normal(4)).exact_to(5)), references["blp"]["nevo_nodemog_2s"]
    assert fit.converged and fit.objective == pytest.approx(expected["objective"], rel=1e-7)
    assert fit.params["prices"] == pytest.approx(expected["beta"]["prices"], rel=1e-6)
    assert "boundary" in fit.summary()


def simulate(markets=60, seed=0, correlation=0.0):
    rng, parts = np.random.default_rng(seed), []
    q = mq.Product(mq.Normal(2, cov=[[1, correlation], [correlation, 1]])).exact_to(41)
    for market in range(markets):
        count = rng.integers(3, 12)
        x, cost, xi = rng.normal(size=count), rng.uniform(0, 2, count), 0.2 * rng.normal(size=count)
        prices = 1 + cost + xi
        odds = np.exp((-1 + x - 1.5 * prices + xi)[:, None] + np.c_[x, 0.5 * prices] @ q.nodes.T)
        instruments = [
            cost,
            cost**2,
            x**2,
            ((x - x[:, None]) ** 2).sum(axis=1),
            ((cost - cost[:, None]) ** 2).sum(axis=1),
            x * cost,
        ]
        columns = {
            "market_ids": f"m{market}",
            "product_ids": np.arange(count),
            "x": x,
            "prices": prices,
            "region": market % 7,
        }
        columns |= {f"demand_instruments{k}": z for k, z in enumerate(instruments)}
        parts.append(pd.DataFrame(columns | {"shares": odds / (1 + odds.sum(axis=0)) @ q.weights}))
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def products():
    return simulate()


@pytest.mark.parametrize(
    ("absorb", "cluster"), [(None, None), ("product_ids", "market_ids"), (["product_ids", "region"], None)]
)
def test_two_steps_equal_pyblp(products, absorb, cluster):
    nodes = mq.Product(mq.Normal(2)).exact_to(9)
    fit = mq.BLP("x + prices", "0 + x + prices", products, absorb=absorb).fit(nodes, cluster=cluster)
    effects = {} if absorb is None else {"absorb": " + ".join(f"C({name})" for name in np.atleast_1d(absorb))}
    formulations = pyblp.Formulation("x + prices", **effects), pyblp.Formulation("0 + x + prices")
    problem = pyblp.Problem(
        formulations,
        products.assign(clustering_ids=products["market_ids"]),
        agent_data=nodes.to_frame(products["market_ids"]),
    )
    kind = "clustered" if cluster else "robust"
    theirs = problem.solve(
        np.diag(fit.params[-2:]),
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-8}),
        W_type=kind,
        se_type=kind,
    )
    assert_allclose(fit.params, np.r_[theirs.beta.ravel(), abs(np.diag(theirs.sigma))], rtol=1e-5)
    assert_allclose(fit.bse, np.r_[theirs.beta_se.ravel(), np.diag(theirs.sigma_se)], rtol=1e-4)
    assert fit.objective == pytest.approx(theirs.objective.item(), rel=1e-5)
    assert_allclose(fit.elasticities("m3"), theirs.compute_elasticities(market_id="m3"), rtol=1e-4)
    assert_allclose(
        fit.elasticities(), theirs.extract_diagonals(theirs.compute_elasticities()).ravel(), rtol=1e-4
    )


def test_correlated_tastes_equal_pyblp():
    products = simulate(correlation=0.5)
    nodes = mq.Product(mq.Normal(2)).exact_to(9)
    fit = mq.BLP("x + prices", "0 + x + prices", products, correlated=True).fit(nodes)
    formulations = pyblp.Formulation("x + prices"), pyblp.Formulation("0 + x + prices")
    problem = pyblp.Problem(formulations, products, agent_data=nodes.to_frame(products["market_ids"]))
    truth = np.linalg.cholesky([[1, 0.25], [0.25, 0.25]])
    theirs = problem.solve(
        truth, optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}), check_optimality="gradient"
    )

    def as_ours(theta):
        """PyBLP has the three entries of the Cholesky factor, and then beta."""
        spread = np.hypot(theta[1], theta[2])
        return np.r_[theta[3:], theta[0], spread, theta[1] / spread]

    theta = theirs.parameters.ravel()
    slopes = optimize.approx_fprime(theta, as_ours)
    assert list(fit.params.index[3:]) == ["sd.x", "sd.prices", "cor.x:prices"]
    assert_allclose(fit.params, as_ours(theta), rtol=1e-5)
    assert_allclose(
        fit.bse**2, np.diag(slopes @ theirs.parameter_covariances @ slopes.T) / problem.N, rtol=1e-4
    )
    assert fit.objective == pytest.approx(theirs.objective.item(), rel=1e-5)
    assert_allclose(fit.elasticities("m3"), theirs.compute_elasticities(market_id="m3"), rtol=1e-4)


def test_default_nodes_meet_the_tolerance(products):
    model = mq.BLP("x + prices", "0 + x + prices", products)
    exact, fits = (
        model.fit(mq.Product(mq.Normal(2)).exact_to(41)),
        [model.fit(seed=seed) for seed in range(5)],
    )
    assert (abs(exact.params - [-1, 1, -1.5, 1, 0.5]) < 3.5 * exact.bse).all()
    assert all(fit.converged and (fit.integration_error <= 0.1 * fit.bse).all() for fit in fits)
    assert np.mean([abs(fit.params - exact.params) <= fit.integration_error for fit in fits]) >= 0.9
    crude = model.fit(mq.MonteCarlo(mq.Normal(2), 0).at(5))
    assert (abs(crude.params - exact.params) <= crude.integration_error).all()
    for fit in (
        model.fit(mq.Smolyak(mq.Normal(2))),
        model.fit(mq.Sobol(mq.Normal(2), 0).starting_at(8), J=9, sigma=1),
    ):
        assert (abs(fit.params - exact.params) <= fit.integration_error).all()


def test_a_fit_that_is_stopped_keeps_its_last_measured_error(products, monkeypatch):
    model = mq.BLP("x + prices", "0 + x + prices", products)
    exact = model.fit(mq.Product(mq.Normal(2)).exact_to(41))
    advance = ByUnit._advance

    def stopped(self, *arguments):
        advance(self, *arguments)
        raise BudgetError

    monkeypatch.setattr(ByUnit, "_advance", stopped)
    with pytest.warns(mq.AccuracyWarning, match="max_evaluations"):
        fit = model.fit(tol=1e-3)
    assert not fit.converged and (abs(fit.params - exact.params) <= 2 * fit.integration_error).all()


def test_a_rule_is_crossed_with_demographics(products):
    people = pd.DataFrame({"market_ids": products["market_ids"].unique()}).merge(
        pd.DataFrame({"d": [-1, 0.5], "weights": [0.25, 0.75]}), how="cross"
    )
    nodes = mq.Product(mq.Normal(1)).exact_to(9)
    crossed = people.merge(nodes.to_frame().rename(columns={"weights": "w"}), how="cross").eval(
        "weights = weights * w"
    )
    options = {"demographics": "d", "sigma": [1, 0], "pi": [[0], [0.5]]}
    one, other = (
        mq.BLP("x + prices", "0 + x + prices", products, agents=agents, **options)
        for agents in (people, crossed)
    )
    pd.testing.assert_series_equal(one.fit(nodes).params, other.fit().params)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.assign(shares=d["shares"].mask(d["market_ids"] == "m7", 0)),
            {},
            r"\(0, 1\), but market m7",
        ),
        (lambda d: d.assign(shares=d["shares"].mask(d["market_ids"] == "m7", 0.4)), {}, "market m7 sum to"),
        (lambda d: d.filter(regex=r"^(?!demand_instruments[1-9])"), {}, "3 instruments cannot identify 5"),
        (lambda d: d.assign(x=d["region"]), {"absorb": "region"}, "cannot estimate x"),
        (lambda d: d, {"sigma": [1, 2, 3]}, r"sigma must have shape \(2,\)"),
        (lambda d: d, {"sigma": [1e7, 1e7]}, r"inversion failed in market m\d+"),
        (lambda d: d, {"agents": pd.DataFrame({"market_ids": ["m0"], "weights": 1})}, "no row for market m1"),
        (
            lambda d: d,
            {"agents": pd.DataFrame({"market_ids": [f"m{k}" for k in range(60)], "weights": 0.01})},
            "weights sum to 0.01 in market",
        ),
    ],
)
def test_refusals(products, change, options, message):
    with pytest.raises(ValueError, match=message):
        mq.BLP("x + prices", "0 + x + prices", change(products), **options).fit()


def test_negative_share_names_the_market_and_the_cause(products):
    with pytest.raises(
        ValueError, match=r"market m\d+: a share is negative, because the rule has negative weights"
    ):
        mq.BLP("x + prices", "0 + x + prices", products, sigma=[3, 3]).fit(
            mq.Quadrature([[0, 0], [1, 1], [-1, -1]], [3, -1, -1])
        )


@pytest.mark.parametrize("options", [{}, {"seed": 1}, {"inner": mq.Product(mq.Normal(4)).exact_to(5)}])
def test_errors_beside_deviations_of_zero_are_the_plain_logits(read, options):
    products = read("nevo_products")
    fit = mq.BLP("0 + prices", "1 + prices + sugar + mushy", products, absorb="product_ids").fit(**options)
    plain = mq.BLP("0 + prices", None, products, absorb="product_ids").fit()
    assert fit.bse["prices"] == pytest.approx(plain.bse["prices"], rel=0.01)


def test_tastes_by_distribution_are_refused(products):
    with pytest.raises(TypeError, match="no lognormal"):
        mq.BLP("1 + x", {"prices": "lognormal"}, products)


@pytest.fixture(scope="module")
def agents(products):
    markets = products["market_ids"].unique().repeat(5)
    income = np.random.default_rng(0).lognormal(0, 0.3, len(markets))
    return pd.DataFrame({"market_ids": markets, "weights": 0.2, "income": income})


def test_a_demographic_constant_is_the_mean_taste(products, agents):
    shared = {"agents": agents, "sigma": [0]}
    fit = mq.BLP("1 + x", "0 + prices", products, demographics="1 + income", pi=[[-1, 0.1]], **shared)
    linear = mq.BLP("1 + x + prices", "0 + prices", products, demographics="0 + income", pi=[[0.1]], **shared)
    assert_allclose(fit.fit(weighting="one-step").params, linear.fit(weighting="one-step").params, rtol=1e-3)


def test_no_linear_parameter_is_left_after_absorbing(products, agents):
    options = {"demographics": "0 + I(1 / income)", "sigma": [0], "pi": [[-1]], "absorb": "product_ids"}
    fit = mq.BLP("1", "0 + prices", products, agents=agents, **options).fit()
    assert fit.converged and len(fit.params) == 1 and fit.params.iloc[0] < 0


def test_automobiles_with_importance_weights():
    """The figures are PyBLP's, whose gradient is below 1e-6 there."""
    cars, people = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)
    starts = {"sigma": [3.612, 0, 4.628, 1.818, 1.05, 2.056], "pi": np.c_[[0, -43.501, 0, 0, 0, 0]]}
    formulas = "1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space"
    model = mq.BLP(*formulas, cars, agents=people, demographics="0 + I(1 / income)", **starts)
    fit = model.fit(weighting="one-step", cluster="clustering_ids")
    assert_allclose(
        [fit.params.iloc[-1], fit.objective, fit.elasticities().mean()],
        [-15.0473, 361.1676, -1.6547],
        atol=1e-4,
    )
    assert "used as given" in " ".join(fit.notes)


def test_endogenous_columns(products):
    expected = mq.BLP("x + prices + prices:x", None, products).fit()
    renamed = products.rename(columns={"prices": "unit.cost"})
    formula = "x + unit.cost + unit.cost:x"
    fit = mq.BLP(formula, None, renamed, endogenous="unit.cost").fit()
    assert_allclose(fit.params, expected.params)
    assert "Instrumented: unit.cost, unit.cost:x." in str(fit.summary())
    by_terms = mq.BLP(
        "x * prices + I(prices^2)", None, products, endogenous=["prices:x", "I(prices^2)"]
    ).fit()
    assert by_terms.specification["endogenous"] == ["I(prices ** 2)", "x:prices"]
    with pytest.warns(mq.AccuracyWarning, match="No column is instrumented"):
        mq.BLP("x + unit.cost", None, renamed)
    with pytest.raises(ValueError, match="endogenous names 'price'"):
        mq.BLP(formula, None, renamed, endogenous=["price"])


def test_two_endogenous_columns_equal_two_stage_least_squares(products):
    fit = mq.BLP("x + prices", None, products, endogenous=["x", "prices"]).fit(weighting="one-step")
    delta = np.log(products["shares"] / (1 - products.groupby("market_ids")["shares"].transform("sum")))
    x, z = (
        np.c_[np.ones(len(products)), each]
        for each in (products[["x", "prices"]], products.filter(like="instr"))
    )
    assert_allclose(fit.params, np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], delta)[0])


def test_statistics_and_calendar_years_leave_elasticities_alone(products):
    data = products.assign(year=2019 + products["region"] % 4, nesting_ids=1)
    nodes = mq.Product(mq.Normal(1)).exact_to(19)
    plain = mq.BLP("x + prices + poly(year, 2)", "0 + x", data).fit(nodes)
    fit = mq.BLP("x + I(prices / prices.mean()) + year + I(year^2)", "0 + x", data).fit(nodes)
    assert_allclose(fit.elasticities(), plain.elasticities(), rtol=1e-4)
    assert_allclose(fit.mean_utilities(), plain.mean_utilities(), atol=1e-4)
    assert "no nested logit" in " ".join(fit.notes)


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
@pytest.mark.parametrize("seed", range(2))
def test_a_deviation_that_only_the_nodes_keep_from_zero_is_within_its_error(read, seed, weighting):
    random = "1 + prices + sugar + mushy"
    model = mq.BLP("0 + prices", random, read("nevo_products"), sigma=np.eye(4), absorb="product_ids")
    fit = model.fit(seed=seed, weighting=weighting)
    symmetric = model.fit(mq.Product(mq.Normal(4)).exact_to(5), weighting=weighting)
    assert fit.converged and (symmetric.params.iloc[1:] < 1e-6).all()
    assert (abs(fit.params - symmetric.params) <= fit.integration_error + 1e-6).all()


@pytest.mark.parametrize("tied", [None, [["x", "prices"]]])
@pytest.mark.parametrize(("step", "passes", "accuracy"), [(0, 0, 1e-6), (1e-3, 1, 1e-4), (0.4, 2, 1e-6)])
def test_the_exact_hessian_is_that_of_the_objective(products, tied, step, passes, accuracy, monkeypatch):
    """After a short step it comes with the moments, from their forecast. After a long one it takes its own pass."""
    agents = pd.DataFrame({"market_ids": products["market_ids"].unique().repeat(3), "weights": 1 / 3})
    agents["income"] = np.random.default_rng(0).normal(size=len(agents))
    model = mq.BLP(
        "x + prices", "0 + x + prices", products, agents=agents, demographics="0 + income", correlated=True
    )
    estimand = DemandEstimand(model._data, model._agents, model._loadings, "one-step", {})
    constraints = Constraints(estimand.parameters, tied=tied)
    options = Options(inner=mq.Product(mq.Normal(2)), centre=False).checked(
        estimand.integrand, estimand.weights
    )
    with workbench(
        estimand.criterion(constraints), model._loadings.start, options, Meter(None, False)
    ) as bench:
        objective, theta = bench.objective, bench.start + 0.1
        objective.design = Design(bench.source, [bench.everyone_at(3)])
        objective.optimise(theta, np.inf, iterations=0)
        objective.sharpened(objective.local(theta))
        monkeypatch.setattr(bench.runner, "run", Mock(wraps=bench.runner.run))
        theta = theta + step
        hessian = objective.local(theta).hessian
        assert bench.runner.run.call_count == passes
        bends = [
            (objective.local(theta + move).gradient - objective.local(theta - move).gradient) / 2e-5
            for move in 1e-5 * np.eye(len(theta))
        ]
    assert_allclose(hessian, bends, atol=accuracy * abs(hessian).max())


@pytest.mark.parametrize("seed", range(3))
def test_widely_spread_tastes_are_within_their_error(seed):
    rng = np.random.default_rng(0)
    x, cost, xi = rng.normal(size=(3, 40, 8))
    grid = np.linspace(-6.5, 6.5, 401)
    trapezoid = mq.Quadrature(grid, np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum())
    prices = 3 + 0.5 * cost + 0.1 * xi
    odds = np.exp((1 + x - prices + 0.3 * xi)[..., None] + 2.5 * x[..., None] * grid)
    columns = {"shares": odds / (1 + odds.sum(axis=1, keepdims=True)) @ trapezoid.weights}
    columns |= {"prices": prices, "x": x, "demand_instruments0": cost, "demand_instruments1": x**2}
    columns["demand_instruments2"] = ((x[:, :, None] - x[:, None]) ** 2).mean(axis=-1)
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    model = mq.BLP("1 + x + prices", "0 + x", frame.assign(market_ids=np.arange(40).repeat(8)))
    fit = model.fit(seed=seed)
    assert fit.converged and (abs(fit.params - model.fit(trapezoid).params) <= fit.integration_error).all()


@pytest.mark.parametrize("data_seed", [0, 4])
def test_noise_in_the_jacobian_counts_beside_a_small_deviation(data_seed):
    rng = np.random.default_rng(data_seed)
    x, cost, xi = rng.normal(size=(3, 60, 6))
    prices = 3 + 0.5 * cost + 0.1 * xi
    odds = np.exp(1 + x - prices + 0.3 * xi)
    columns = {"shares": odds / (1 + odds.sum(axis=1, keepdims=True)), "prices": prices, "x": x}
    instruments = [
        cost,
        x**2,
        cost**2,
        x * cost,
        *((each - each.mean(axis=1, keepdims=True)) ** 2 for each in (x, cost)),
    ]
    columns |= {f"demand_instruments{k}": each for k, each in enumerate(instruments)}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    model = mq.BLP("1 + x + prices", "0 + x + prices", frame.assign(market_ids=np.arange(60).repeat(6)))
    exact = model.fit(mq.Product(mq.Normal(2)).exact_to(15), weighting="one-step")
    fits = [model.fit(seed=seed, weighting="one-step") for seed in range(8)]
    # The reference's own optimiser stops within 1e-6 standard errors.
    allowed = [fit.integration_error + 1e-6 * fit.bse for fit in fits]
    assert np.mean(abs(np.array([fit.params - exact.params for fit in fits])) <= allowed) >= 0.9
