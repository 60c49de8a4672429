"""The Gaussian family against its closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mlquad as mq


def closed_form(data, columns, params):
    names = ["Intercept", *columns]
    sd = params[[f"sd.{name}" for name in names]].to_numpy()
    correlations = np.array([[params.get(f"cor.{a}:{b}", 0) for b in names] for a in names])
    covariance = np.outer(sd, sd) * (np.eye(len(names)) + correlations + correlations.T)
    llf = 0
    for _, rows in data.groupby("g"):
        z = np.c_[np.ones(len(rows)), rows[columns]]
        spread = z @ covariance @ z.T + params["sigma"] ** 2 * np.eye(len(rows))
        llf += stats.multivariate_normal.logpdf(
            rows["y"], params["Intercept"] + params["x0"] * rows["x0"], spread
        )
    return llf


def simulated(groups, size, slopes, noise, seed):
    rng = np.random.default_rng(seed)
    g = np.arange(groups).repeat(size)
    x = rng.normal(3, 1, size=(len(g), max(slopes, 1)))
    effects = rng.normal(size=(groups, 1 + slopes))[g]
    y = 5 * effects[:, 0] + (effects[:, 1:] * x[:, :slopes]).sum(axis=1) + noise * rng.normal(size=len(g))
    return pd.DataFrame(x).add_prefix("x").assign(g=g, y=y)


@pytest.mark.parametrize("bar", ["|", "||"])
@pytest.mark.parametrize(
    ("groups", "size", "slopes", "noise"),
    [(5, 4, 0, 1), (5, 4, 1, 1), (8, 200, 1, 0.01), (30, 6, 2, 1), (40, 10, 4, 3), (30, 12, 7, 1)],
)
def test_llf_is_exact(groups, size, slopes, noise, bar):
    data, columns = simulated(groups, size, slopes, noise, 0), [f"x{k}" for k in range(slopes)]
    fit = mq.GLMM(f"y ~ x0 + ({' + '.join(['1', *columns])} {bar} g)", data).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(closed_form(data, columns, fit.params), abs=1e-6)
    assert fit.llf_error == 0


@pytest.mark.parametrize("seed", range(4))
def test_twenty_rows_reach_the_maximum(seed):
    data = simulated(5, 4, 1, 1, seed)
    fit = mq.GLMM("y ~ x0 + (x0 | g)", data).fit()
    bounds = [(None, None)] * 2 + [(1e-3, None)] + [(0, None)] * 2 + [(-1, 1)]
    best = optimize.minimize(
        lambda values: -closed_form(data, ["x0"], pd.Series(values, fit.params.index)),
        fit.params,
        bounds=bounds,
    )
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)


def test_without_a_random_term_it_is_least_squares():
    data = simulated(5, 4, 0, 1, 0)
    line = stats.linregress(data["x0"], data["y"])
    assert list(mq.GLMM("y ~ x0", data).fit().params[:2]) == pytest.approx([line.intercept, line.slope])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("seed", range(6))
def test_a_singular_covariance_is_a_boundary_and_no_ridge(family, seed):
    """Every group has the same total, so only the slope varies."""
    rng = np.random.default_rng(seed)
    x, slopes = np.linspace(-1, 1, 8), rng.normal(0, 0.5, 60)
    y = [rng.multinomial(24, np.exp(slope * x) / np.exp(slope * x).sum()) for slope in slopes]
    data = pd.DataFrame({"g": np.arange(60).repeat(8), "x": np.tile(x, 60), "y": np.ravel(y)})
    fit = mq.GLMM("y ~ x + (x | g)", data, family).fit()
    assert fit.converged and "boundary" in " ".join(fit.notes)
