"""Gilch (2020), figures 13 to 16 and tables 4 and 5: the sparse tensor product against the full one."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

import mlquad as mq
from experiments.common import DASHED, RULES, STYLES, equicorrelated, exponent_with_error, panels, rmse
from experiments.sweeps import predicted_exponent, sweep

Problem = mq.problems.NestedProblem


def genz(u, bounds, cov, direction=None):
    """Genz's integrand for P(e <= bounds), e ~ N(0, cov); with a direction of the bounds, also its derivative."""
    factor, draws, slopes, value, log_slope = np.linalg.cholesky(cov), [], [], 1.0, 0.0
    for k, row in enumerate(factor):
        limit = (bounds[..., k] - sum(c * e for c, e in zip(row, draws, strict=False))) / row[k]
        cdf = special.ndtr(limit)
        value = value * cdf
        if k < len(factor) - 1:
            draws.append(special.ndtri(np.maximum(u[..., k] * cdf, 1e-300)))
        if direction is not None:
            slope = (direction[..., k] - sum(c * s for c, s in zip(row, slopes, strict=False))) / row[k]
            log_slope = log_slope + slope * np.exp(-(limit**2) / 2) / (np.sqrt(2 * np.pi) * cdf)
            if k < len(factor) - 1:
                slopes.append(slope * u[..., k] * np.exp((draws[k] ** 2 - limit**2) / 2))
    return value if direction is None else np.stack([value, value * log_slope], axis=-1)


def logit(u, z):
    x = z.reshape(len(z), 3, 4)
    return 1 / (1 + np.exp((x[:, 1:] - x[:, :1]) @ u.mT).sum(axis=1))


def probit_and_slope(u, z):
    x = z.reshape(len(z), 1, 5, 3)
    gaps = x[..., :1, :] - x[..., 1:, :]
    return genz(u, gaps.sum(axis=-1), equicorrelated(4, 0.1), gaps[..., 0])


def mixed_probit(u, beta):
    x = np.random.default_rng(0).random((5, 4))
    return genz(u, beta @ (x[0] - x[1:]).T, equicorrelated(4, 0.2))


def mixed_probit_value(atol):
    """Normal coefficients only widen a single choice's covariance."""
    x = np.random.default_rng(0).random((5, 4))
    gaps = x[0] - x[1:]
    return mq.normal_cdf(
        gaps @ np.full(4, 0.2), equicorrelated(4, 0.2) + gaps @ equicorrelated(4, 0.1) @ gaps.T, atol=atol
    )


DATA_PAIRS = [(outer, inner) for outer in ("MC", "Optimal weights") for inner in ("MC", "Sobol", "SG")]
MODEL_PAIRS = [
    ("MC", "MC"),
    ("Sobol", "Sobol"),
    ("Gauss SG", "SG"),
    ("MC", "Sobol"),
    ("MC", "SG"),
    ("Optimal weights", "Sobol"),
]
# The problem, its inner sparse grid, and the pairs of rules.
FIGURES = {
    "gamma": (mq.problems.gamma(1), "Gauss SG", MODEL_PAIRS),
    "mixed-logit": (
        Problem(
            lambda z, t: np.log(t), logit, mq.Uniform(12), mq.Normal(4, cov=equicorrelated(4, 0.1)), np.nan
        ),
        "Gauss SG",
        DATA_PAIRS,
    ),
    "probit-gmm": (
        Problem(lambda z, t: t[:, 1] / t[:, 0], probit_and_slope, mq.Uniform(15), mq.Uniform(3), np.nan),
        "Gauss-log SG",
        DATA_PAIRS,
    ),
    "mixed-probit": (
        Problem(
            lambda z, t: t, mixed_probit, mq.Normal(4, 0.2, equicorrelated(4, 0.1)), mq.Uniform(3), np.nan
        ),
        "Gauss-log SG",
        MODEL_PAIRS,
    ),
}


def reference(name, quick):
    problem = FIGURES[name][0]
    if name == "gamma":
        return [{"value": problem.value, "error": 1e-15}]
    if name == "mixed-probit":
        result = mixed_probit_value(1e-5 if quick else 1e-8)
    else:
        inner = RULES["Gauss SG" if name == "mixed-logit" else "Sobol"](problem.inner, 10**6)
        rules = mq.Sobol(problem.outer, 10**6), inner
        result = mq.nested_integrate(problem.F, problem.phi, *rules, atol=1e-3 if quick else 1e-5)
    return [{"value": result.value, "error": result.error}]


def main(run):
    exact = run.table(lambda name: reference(name, run.quick), FIGURES, "-references").set_axis(list(FIGURES))

    def measure(case):
        name, outer, inner, index_set = case
        problem = replace(FIGURES[name][0], value=exact["value"][name])
        cost, errors = sweep(
            problem, outer, inner, index_set, 3 if run.quick else 20, 2**12 if run.quick else 2**19
        )
        # A point counts only where the reference is ten times as accurate, and is fitted from 100 evaluations on.
        is_known = rmse(errors) > 10 * exact["error"][name]
        exponent, error = exponent_with_error(
            cost[is_known & (cost >= 100)], errors[:, is_known & (cost >= 100)]
        )
        rates = RULES[outer](problem.outer, 0).rate, RULES[inner](problem.inner, 0).rate
        predicted = predicted_exponent(*rates, (rates[0] / rates[1]) ** 0.5, index_set)
        shared = {
            "problem": name,
            "outer": outer,
            "inner": inner,
            "index set": index_set,
            "exponent": exponent,
            "exponent error": error,
            "predicted": predicted,
        }
        return [
            shared | {"evaluations": n, "rmse": e}
            for n, e in zip(cost[is_known], rmse(errors)[is_known], strict=True)
        ]

    cases = [
        (name, outer, grid if inner == "SG" else inner, index_set)
        for name, (_, grid, pairs) in FIGURES.items()
        for outer, inner in pairs
        for index_set in ("full", "sparse")
    ]
    table = run.table(measure, cases)
    run.save(table)
    keys = ["problem", "outer", "inner", "index set"]
    run.save(table.groupby(keys, sort=False).last().reset_index(), part="-exponents")
    run.save(pd.DataFrame(exact).rename_axis("problem").reset_index(), part="-references")
    for name, rows in table.groupby("problem"):
        figure, axes = panels(2, 3)
        for ax, ((outer, inner), pair) in zip(
            axes, rows.groupby(["outer", "inner"], sort=False), strict=False
        ):
            curves = {kind: (own["evaluations"], own["rmse"]) for kind, own in pair.groupby("index set")}
            styles = {"sparse": STYLES[inner], "full": STYLES[inner] | DASHED}
            mq.plot_convergence(curves, pair["predicted"].unique(), ax=ax, styles=styles)
            ax.set(title=f"{outer} outside, {inner} inside", ylabel="RMSE")
            ax.title.set_fontsize("small")
        run.save(figure=figure, part=f"-{name}")
