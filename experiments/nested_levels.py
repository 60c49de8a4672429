"""Error against cost with two nested levels: the default, and the sparse and full sets of Sobol nodes.

The error is the worst parameter's distance from an accurate fit, in standard errors. The cost is a whole fit's.
"""

import warnings

import numpy as np
import pandas as pd

import mlquad as mq
from experiments import nested_models
from experiments.common import COLOURS, DASHED, panels, rmse, share_legend

# Each method's options, and the values of tol or J that it runs through.
METHODS = {
    "default": ({}, [0.5, 0.2, 0.1, 0.05]),
    "sparse, centred": ({"index_set": "sparse"}, [3, 5, 7]),
    "full, centred": ({"index_set": "full"}, [1, 2, 3, 4]),
    "sparse, uncentred": ({"index_set": "sparse", "centre": False}, [3, 5, 7]),
    "full, uncentred": ({"index_set": "full", "centre": False}, [1, 2, 3, 4]),
}
STYLES = {
    name: {"color": COLOURS[k], "marker": "o^s"[k]} | (DASHED if "uncentred" in name else {})
    for name, k in zip(METHODS, [0, 1, 2, 1, 2], strict=True)
}


def pupils(schools):
    """A binary outcome, for 4 pupils in each of 5 classes a school."""
    rng = np.random.default_rng(0)
    room = np.arange(20 * schools) // 4
    x = rng.normal(size=len(room))
    effects = rng.normal(size=schools)[room // 5] + 1.5 * rng.normal(size=5 * schools)[room]
    data = {"school": room // 5, "room": room, "x": x, "y": x + effects > rng.logistic(size=len(room))}
    return mq.GLMM("y ~ x + (1 | school/room)", pd.DataFrame(data), "binomial")


def measured(model, dim, accurate, method, work, seeds):
    options = METHODS[method][0]
    errors, costs = [], []
    for seed in range(1, seeds + 1):
        # On fewer than 8 nodes a likelihood is too poor to correct, and a sparse fit seldom converges.
        rules = [mq.Sobol(mq.Normal(dim), seed=2 * seed + level).starting_at(3) for level in (0, 1)]
        nodes = {"inner": rules, "J": work, "sigma": 1} if options else {"tol": work}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mq.AccuracyWarning)
            fit = model.fit(**options, **nodes, seed=seed)
        errors.append((abs(fit.params - accurate.params) / accurate.bse).max() if fit.converged else np.nan)
        costs.append(fit.evaluations)
    found = np.array(errors)[np.isfinite(errors)]
    error = rmse(found) if len(found) else np.nan
    return {
        "method": method,
        "work": work,
        "evaluations": np.median(costs),
        "error": error,
        "converged": len(found),
    }


def four_at_both_levels(run):
    """Only the coarse tensor products are affordable, so the rest is extrapolated."""
    model = nested_models.within_people()

    def measure(_):
        default = model.fit()
        bound = (default.integration_error / default.bse).max()
        yield {"method": "default", "evaluations": default.evaluations, "error": bound}
        for J in (1, 2, 3, 4):
            yield measured(model, 4, default, "full, uncentred", J, seeds=1 if J == 4 else 2)

    run.save(run.table(measure, [0], part="-four"), part="-four")


def main(run):
    size = 30 if run.quick else 200
    models = {
        "three-level GLMM": (pupils(size // 2), 1, 1e-4),
        "logit, 2 coefficients at both levels": (nested_models.within_people("ab", size), 2, 0.02),
    }
    if run.quick:
        models.popitem()

    def measure(name):
        model, dim, tol = models[name]
        accurate = model.fit(tol=tol)
        for method, (_, amounts) in METHODS.items():
            for work in amounts[: 1 if run.quick else None]:
                yield {"model": name} | measured(model, dim, accurate, method, work, 1 if run.quick else 4)

    table = run.table(measure, models)
    figure, axes = panels(1, 2, size=(4.5, 3.6))
    for ax, (name, rows) in zip(axes, table.dropna().groupby("model", sort=False), strict=False):
        curves = {
            method: (own["evaluations"], own["error"]) for method, own in rows.groupby("method", sort=False)
        }
        mq.plot_convergence(curves, [], ax=ax, styles=STYLES).set(
            title=name, ylabel="error, in standard errors"
        )
    share_legend(figure)
    run.save(table, figure)
    if not run.quick:
        four_at_both_levels(run)
