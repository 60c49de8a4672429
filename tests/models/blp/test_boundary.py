"""BLP where a standard deviation is estimated at zero, so that the model is a plain logit and GMM is linear."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import mlquad as mq

EXOGENOUS = ["hpwt", "air", "mpd", "space"]


def cars(instruments):
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    kept = {
        f"demand_instruments{k}": products[f"demand_instruments{old}"] for k, old in enumerate(instruments)
    }
    return products[["market_ids", "shares", "prices", *EXOGENOUS]].assign(**kept)


def linear_gmm(products, steps):
    """The logit's coefficients, and the J statistic of an efficient step from the last but one."""
    outside = 1 - products.groupby("market_ids")["shares"].transform("sum")
    delta = np.log(products["shares"] / outside).to_numpy()
    x = np.c_[np.ones(len(delta)), products[[*EXOGENOUS, "prices"]]]
    z = np.c_[x[:, :-1], products.filter(like="instruments")]
    following = np.linalg.inv(z.T @ z)
    for _ in range(steps):
        matrix = following
        beta = np.linalg.solve(x.T @ z @ matrix @ z.T @ x, x.T @ z @ matrix @ z.T @ delta)
        rows = z * (delta - x @ beta)[:, None]
        following = np.linalg.inv(np.cov(rows.T, ddof=0) * len(rows))
    return beta, rows.sum(axis=0) @ matrix @ rows.sum(axis=0)


def random_air(products, start=0.5):
    return mq.BLP(f"1 + {' + '.join(EXOGENOUS)} + prices", "0 + air", products, sigma=[start])


@pytest.mark.parametrize("instruments", [(2, 6), (0, 4)])
@pytest.mark.parametrize(("weighting", "steps"), [("one-step", 1), ("two-step", 2), ("iterated", 50)])
def test_as_many_moments_as_parameters_but_no_root(instruments, weighting, steps):
    products = cars(instruments)
    fit = random_air(products).fit(weighting=weighting)
    beta, _ = linear_gmm(products, steps)
    assert fit.converged and any("not zero at the estimate" in note for note in fit.notes)
    assert (abs(fit.params.iloc[:-1] - beta) < 0.01 * fit.bse.iloc[:-1]).all()
    assert fit.j_statistic == pytest.approx(linear_gmm(products, max(steps, 2))[1], rel=0.01)


def test_the_one_step_j_statistic_does_not_follow_the_nodes_noise():
    products = cars((2, 6, 7))
    fits = [random_air(products).fit(weighting="one-step", seed=seed) for seed in range(4)]
    assert all(fit.params["sd.air"] < 0.1 * fit.bse["sd.air"] for fit in fits)
    assert_allclose([fit.j_statistic for fit in fits], linear_gmm(products, 2)[1], rtol=1e-3)


def test_standard_errors_on_the_boundary_do_not_depend_on_the_start():
    rule = mq.Product(mq.Normal(1)).exact_to(31)
    near, far = (random_air(cars((2, 6, 7)), start).fit(rule, weighting="one-step") for start in (0.1, 4))
    assert near.converged and far.converged
    assert_allclose(near.bse, far.bse, rtol=1e-4)
