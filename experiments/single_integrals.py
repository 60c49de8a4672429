"""Gilch (2020), figures 3 to 12: single integrals of econometric models, by rule, dimension and variance."""

import warnings

import numpy as np
from scipy import integrate, special, stats

import mlquad as mq
from experiments.common import RULES, STYLES, equicorrelated, panels, rmse, share_legend
from experiments.nested_rates import genz
from mlquad.problems.dynamic import Integral, expected_maximum, growth_euler


def logit(dim, scale=1.0, rho=0.2):
    x = np.random.default_rng(0).random((8, dim))
    return Integral(
        lambda b: special.softmax(x @ b.T, axis=0)[0],
        mq.Normal(dim, 0.2, scale * equicorrelated(dim, rho)),
        np.nan,
    )


def one_observation(density, dim, mean, cov):
    """density(y, eta) at an outcome y near its mean. It depends on b through eta alone, which gives its value."""
    x = np.random.default_rng(0).random(dim)
    centre, sd = (0.2 + mean) * x.sum(), np.sqrt(x @ cov @ x)
    near = centre + np.r_[-np.logspace(0, -6, 7), 0, np.logspace(-6, 0, 7)]
    value = integrate.quad(
        lambda eta: density(centre, eta) * stats.norm.pdf(eta, centre, sd),
        centre - 12 * sd - 1,
        centre + 12 * sd + 1,
        points=near,
        epsabs=0,
        epsrel=1e-11,
        limit=500,
    )[0]
    return Integral(lambda b: density(centre, b @ x), mq.Normal(dim, 0.2 + mean, cov), value)


def poisson(dim, mean=0.0, scale=0.1, rho=0.2):
    def density(centre, eta):
        y = np.round(np.exp(centre))
        gap = np.minimum(eta - np.log(y), 500)
        return stats.poisson.pmf(y, y) * np.exp(y * (gap - np.expm1(gap)))

    return one_observation(density, dim, mean, scale * equicorrelated(dim, rho))


def quantile(dim):
    return one_observation(
        lambda centre, eta: np.exp(-np.abs(centre + 0.3 - eta) / 2) / 4, dim, 0, equicorrelated(dim, 0.2)
    )


def probit(dim):
    value = mq.integrate(
        lambda f: special.ndtr((0.5 - 0.2**0.5 * f[:, 0]) / 0.8**0.5) ** dim, mq.Product(mq.Normal(1)), 8
    ).value
    return Integral(
        lambda u: genz(u, np.full(dim, 0.5), equicorrelated(dim, 0.2)), mq.Uniform(dim - 1), value
    )


DIMS = (2, 4, 8, 12)
FIGURES = {
    "03-logit": {f"d = {d}": lambda d=d: logit(d) for d in DIMS},
    "04-logit-variance": {f"$\\kappa$ = {k}": lambda k=k: logit(4, k, 0.3) for k in (0.1, 2, 100, 1000)},
    "05-poisson": {f"d = {d}": lambda d=d: poisson(d) for d in DIMS},
    "06-poisson-variance": {
        f"$\\mu$ = {m}, $\\kappa$ = {k}": lambda m=m, k=k: poisson(4, m, k, 0.3)
        for m, k in [(0, 0.1), (4, 0.1), (0, 10), (8, 0.1)]
    },
    "07-quantile": {f"d = {d}": lambda d=d: quantile(d) for d in DIMS},
    "08-probit": {f"{d + 1} alternatives": lambda d=d: probit(d) for d in DIMS},
    **{
        name: {
            f"smoothing {a}" if a else "true maximum": lambda d=d, a=a: expected_maximum(d, a)
            for a in (None, 10, 1, 0.1)
        }
        for name, d in [("09-dynamic-choice-4", 4), ("10-dynamic-choice-8", 8)]
    },
    "11-growth": {f"{d} countries": lambda d=d: growth_euler(d) for d in (4, 8, 16, 32)},
    # The paper's fourth case, delta = 1, lets consumption cross zero, so that the integral does not exist.
    "12-growth-parameters": {
        "base case": lambda: growth_euler(8),
        "$\\gamma$ = 0.1": lambda: growth_euler(8, gamma=0.1),
        "$\\sigma$ = 10": lambda: growth_euler(8, sigma=10),
    },
}


def reference(problem, budget):
    """The value and its error: known, or from whichever rule does best with a far larger budget."""
    if np.isfinite(problem.value):
        return problem.value, 1e-13 * abs(problem.value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mq.AccuracyWarning)
        grid = mq.integrate(
            problem.f, mq.Smolyak(problem.measure, "gauss"), rtol=1e-14, max_evaluations=budget * 8
        )
        net = mq.integrate(
            problem.f, mq.Sobol(problem.measure, 10**6), rtol=1e-14, max_evaluations=budget * 512
        )
    candidates = [(grid.value, grid.error), (net.value, net.error)]
    if problem.measure.dim <= 10:
        values = [
            mq.integrate(problem.f, mq.Frolov(problem.measure, 10**6 + seed), budget.bit_length() - 1).value
            for seed in range(4)
        ]
        candidates.append((np.mean(values), 3.2 * stats.sem(values) + 1e-15))
    return min(candidates, key=lambda pair: np.nan_to_num(pair[1], nan=np.inf))


def on_the_cube(problem):
    """Clenshaw-Curtis reaches a normal measure through x = tan(pi (t - 1/2)), as in the paper."""
    factor = np.linalg.cholesky(problem.measure.cov)

    def f(t):
        x = np.tan(np.pi * (t - 0.5))
        weights = (stats.norm.pdf(x) * np.pi * (1 + x**2)).prod(axis=1)
        return weights * problem.f(problem.measure.mean + np.where(weights[:, None] > 1e-30, x, 0) @ factor.T)

    return f, mq.Uniform(problem.measure.dim)


def main(run):
    budget, seeds = (2**7, 2) if run.quick else (2**17, 10)

    def measure(case):
        figure, title = case
        problem = FIGURES[figure][title]()
        (value, error), is_normal = reference(problem, budget), isinstance(problem.measure, mq.Normal)
        names = ["MC", "Sobol", "Halton", *(["Gauss SG"] if is_normal else ["Gauss-log SG"])]
        names += (
            ["Product"]
            if "growth" in figure
            else ["CC SG"] * is_normal + ["Frolov"] * (2 <= problem.measure.dim <= 10)
        )
        for name in names:
            f, measure = on_the_cube(problem) if name == "CC SG" else (problem.f, problem.measure)
            rules = [
                RULES[name](measure, seed) for seed in range(seeds if RULES[name](measure, 0).random else 1)
            ]
            for level in range(1, 30):
                try:
                    results = [mq.integrate(f, rule, level, max_evaluations=budget) for rule in rules]
                except ValueError as refusal:
                    if "limit" in str(refusal) or "last level" in str(refusal):
                        break
                    raise
                if (size := rmse([result.value - value for result in results])) > 10 * error:
                    yield {
                        "figure": figure,
                        "panel": title,
                        "rule": name,
                        "evaluations": results[0].evaluations,
                        "relative error": size / abs(value),
                        "reference": value,
                        "reference error": error,
                    }

    table = run.table(measure, [(figure, title) for figure, cases in FIGURES.items() for title in cases])
    run.save(table)
    for name, rows in table.groupby("figure"):
        figure, axes = panels(1, len(FIGURES[name]), size=(3.4, 3.5))
        for ax, (title, own) in zip(axes, rows.groupby("panel", sort=False), strict=False):
            curves = {
                rule: (each["evaluations"], each["relative error"])
                for rule, each in own.groupby("rule", sort=False)
            }
            mq.plot_convergence(curves, (-0.5, -1, -2), ax=ax, styles=STYLES).set(
                title=title, ylabel="relative error"
            )
        share_legend(figure)
        run.save(figure=figure, part=f"-{name}")
