"""The route for many fixed columns, against the one that gives each group a matrix of its own."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.models.glmm import likelihood


def ragged(columns, groups=60):
    """Groups of 1 to 40 rows, so some have more rows than nodes."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.arange(groups).repeat(rng.integers(1, 41, groups)))
    x = rng.normal(size=(len(group), columns))
    eta = x.mean(axis=1) + rng.normal(0, 0.6, groups)[group] + rng.normal(0, 0.4, groups)[group] * x[:, 0]
    data = pd.DataFrame(x).add_prefix("x")
    counts = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, len(group)))
    return " + ".join(data), data.assign(g=group, y=counts, w=1 + group % 3, o=0.1 * rng.normal(size=len(x)))


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("I(y > 0) ~ {} + (1 | g)", {"family": "binomial", "weights": "w"}, {}),
        ("y ~ {} + offset(o) + (x0 | g)", {"family": "negative-binomial", "weights": "w"}, {}),
        ("y ~ {} + (x0 | g)", {"family": "gaussian"}, {"fixed": {"x3": 0.1}, "tied": [["x1", "x2"]]}),
        ("np.minimum(y, 3) ~ {} + (1 | g)", {"family": "ordinal"}, {}),
        ("y ~ {} + (x0 + x1 || g)", {"family": "poisson"}, {}),
        (
            "y ~ {} + (1 | g)",
            {"family": "poisson"},
            {"inner": mq.Product(mq.Normal(1)).at(6), "centre": False},
        ),
        ("y ~ {} + (x0 | g)", {"family": "poisson"}, {"inner": mq.Smolyak(mq.Normal(2)).exact_to(7)}),
        ("y ~ {}", {"family": "negative-binomial"}, {}),
    ],
)
def test_both_routes_give_one_fit(formula, model, options, monkeypatch):
    terms, data = ragged(likelihood.FEWEST_COLUMNS + 2)
    summed = mq.GLMM(formula.format(terms), data, **model).fit(**options)
    monkeypatch.setattr(likelihood, "FEWEST_COLUMNS", np.inf)
    by_group = mq.GLMM(formula.format(terms), data, **model).fit(**options)
    assert summed.converged
    assert_allclose(summed.params, by_group.params, atol=1e-7)
    assert_allclose(summed.cov_params(), by_group.cov_params(), atol=1e-8)
    assert_allclose(summed.integration_error, by_group.integration_error, atol=1e-7)


def test_agrees_with_statsmodels():
    terms, data = ragged(30)
    peer = smf.mixedlm(f"y ~ {terms}", data, groups="g").fit(reml=False, method="powell")
    fit = mq.GLMM(f"y ~ {terms} + (1 | g)", data).fit()
    assert fit.llf == pytest.approx(peer.llf, abs=1e-5)
    assert_allclose(fit.params.iloc[:31], peer.fe_params, atol=1e-4)


def test_memory_is_that_of_the_design():
    terms, data = ragged(150, groups=200)
    model = mq.GLMM(f"y ~ {terms} + (1 | g)", data, "poisson")
    model.fit()
    tracemalloc.start()
    model.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * data.memory_usage().sum()
