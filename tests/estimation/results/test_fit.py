"""A fit's statistics against statsmodels, on models that it can fit too."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mlquad as mq


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "w": rng.normal(size=300)})
    return data.assign(y=rng.poisson(np.exp(0.1 + 0.15 * data["x"])))


def test_criteria_and_tests_equal_statsmodels(counts):
    fit = mq.GLMM("y ~ x + w", counts, "poisson").fit()
    theirs = smf.poisson("y ~ x + w", counts).fit(disp=False)
    assert_allclose([fit.llf, fit.aic, fit.bic], [theirs.llf, theirs.aic, theirs.bic], rtol=1e-10)
    assert_allclose(fit.tvalues, theirs.tvalues, atol=1e-5)
    assert_allclose(fit.pvalues, theirs.pvalues, rtol=1e-4)
    assert_allclose(fit.conf_int(0.2), theirs.conf_int(0.2), atol=1e-6)
    assert list(fit.pvalues.index) == list(theirs.pvalues.index)


def test_criteria_count_the_variances_and_the_rows(read):
    data = read("sleepstudy")
    fit = mq.GLMM("Reaction ~ Days + (Days | Subject)", data).fit(tol=0.01)
    theirs = smf.mixedlm("Reaction ~ Days", data, groups="Subject", re_formula="Days").fit(reml=False)
    assert_allclose([fit.aic, fit.bic], [theirs.aic, theirs.bic], atol=0.01)


def test_moments_have_no_information_criteria(counts):
    fit = mq.gmam(
        lambda z, t, theta: z[:, 0] - t,
        lambda u, z, theta: np.exp(theta[0] + u[..., 0]),
        counts[["y"]],
        mq.Product(mq.Normal(1)),
        [0.0],
    )
    assert np.isnan([fit.aic, fit.bic]).all()
