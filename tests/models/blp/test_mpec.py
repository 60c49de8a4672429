import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.models.blp import mpec


def nevo(read, references, markets=94, **options):
    start = references["blp"]["nevo_demog_1s"]["start"]
    products = read("nevo_products")[: 24 * markets]
    if markets < 94:
        products = products[products.index % 17 > 0].sample(frac=1, random_state=0)
    options = {"agents": read("nevo_agents"), "sigma": start["sigma_diag"], "pi": start["pi"]} | options
    demographics = "0 + income + income_squared + age + child" if options["agents"] is not None else None
    random = "1 + prices + sugar + mushy"
    return mq.BLP("0 + prices", random, products, demographics=demographics, absorb="product_ids", **options)


@pytest.fixture
def searches(monkeypatch):
    """Each problem that is handed to the solver, with its solution."""
    seen = []
    minimize = mpec.optimize.minimize

    def watched(objective, start, **options):
        result = minimize(objective, start, **options)
        seen.append((objective.__self__, result))
        return result

    monkeypatch.setattr(mpec.optimize, "minimize", watched)
    return seen


def test_the_solver_itself_reaches_nevos_minimum(read, references, searches):
    model = nevo(read, references)
    fit, expected = (model.fit(method=method, weighting="one-step") for method in ("mpec", "fixed-point"))
    assert fit.converged and fit.objective == pytest.approx(4.5615142, abs=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    ((problem, result),) = searches
    assert_allclose(abs(problem.free(result.x)), abs(expected.params), rtol=1e-3)
    assert any(note.startswith("MPEC took") and "did not" not in note for note in fit.notes)


def test_ragged_markets_with_constraints_and_two_steps(read, references, searches):
    model = nevo(read, references, markets=30, agents=None, pi=None, sigma=[0.5, 2, 0.05, 0.3])
    options = {
        "inner": mq.Sobol(mq.Normal(4), seed=0).at(5),
        "fixed": {"sd.sugar": 0.05},
        "tied": [["sd.Intercept", "sd.mushy"]],
    }
    fit, expected = (model.fit(method=method, **options) for method in ("mpec", "fixed-point"))
    assert len(searches) == 2 and fit.objective == pytest.approx(expected.objective, rel=1e-5)

    problem = searches[0][0]
    rng = np.random.default_rng(0)
    x = problem.start + 0.1 * rng.normal(size=len(problem.start))
    move, multipliers = 1e-6 * rng.normal(size=len(x)), rng.normal(size=len(problem.gaps(x)))
    assert_allclose(
        problem.jacobian(x) @ move, (problem.gaps(x + move) - problem.gaps(x - move)) / 2, atol=1e-12
    )
    change = multipliers @ (problem.jacobian(x + move) - problem.jacobian(x - move)) / 2
    assert_allclose(problem.hessian(x, multipliers) @ move, change, atol=1e-12)


def test_an_unfinished_search_is_reported(read, references, monkeypatch):
    monkeypatch.setattr(mpec, "_MOST_ITERATIONS", 2)
    fit = nevo(read, references).fit(method="mpec", weighting="one-step")
    assert fit.objective == pytest.approx(4.5615142, abs=1e-6) and "did not finish" in " ".join(fit.notes)
