"""Cost against tolerance, beside the best single-level nested Monte Carlo."""

import numpy as np
from scipy import optimize, stats

import mlquad as mq
from experiments.common import DASHED, STYLES, fitted_exponent, panels, share_legend

PROBLEMS = {"information gain": mq.problems.information_gain(), "maximum": mq.problems.partial_information()}
RULES = {"MC": mq.MonteCarlo, "Sobol": mq.Sobol}


def single_level_model(problem, outer_nodes):
    """c and v in bias = c / m and variance = v / n, measured with m = 64 fresh inner draws an outer node."""
    rng, values = np.random.default_rng(0), []
    for _ in range(outer_nodes // 10_000):
        z = rng.normal(size=(10_000, problem.outer.dim))
        phi = problem.phi(rng.normal(size=(10_000, 128, problem.inner.dim)), z[:, None])
        parts = (phi, phi[:, :64], phi[:, 64:])
        means = [np.log(np.exp(part).mean(axis=1)) if problem.log else part.mean(axis=1) for part in parts]
        whole, one, other = (problem.F(z, t) for t in means)
        values.append([whole, (one + other) / 2 - whole])
    whole, gap = np.concatenate(values, axis=1)
    return 128 * abs(gap.mean()), whole.var()


def single_level_cost(bias, variance, tolerance):
    """The least n m with the error within the tolerance 95% of the time. Extrapolated, not run."""

    def cost(share):
        sd = optimize.brentq(lambda sd: stats.foldnorm(share / sd, scale=sd).cdf(1) - 0.95, 1e-3, 1)
        return variance / (sd * tolerance) ** 2 * bias / (share * tolerance)

    return min(map(cost, np.linspace(0.1, 0.8, 15)))


def main(run):
    tolerances = [1e-2, 3e-3] if run.quick else [1e-2, 3e-3, 1e-3, 3e-4, 1e-4]

    def measure(case):
        name, method = case
        problem = PROBLEMS[name]
        model = (
            single_level_model(problem, 20_000 if run.quick else 10**6)
            if method == "single-level MC"
            else None
        )
        for atol in tolerances:
            if model:
                cost = single_level_cost(*model, atol)
            else:
                pairs = [
                    (RULES[method](problem.outer, seed), RULES[method](problem.inner, seed))
                    for seed in range(5)
                ]
                options = {"log": problem.log, "atol": atol, "max_evaluations": 1e11}
                results = [
                    mq.nested_integrate(problem.F, problem.phi, *pair, **options)
                    for pair in pairs[: 5 if atol >= 1e-3 else 1]
                ]
                cost = np.median([result.evaluations for result in results])
            yield {"problem": name, "method": method, "tolerance": atol, "evaluations": cost}

    table = run.table(
        measure, [(name, method) for name in PROBLEMS for method in [*RULES, "single-level MC"]]
    )
    figure, axes = panels(1, 2, size=(4.5, 3.6))
    for ax, (name, rows) in zip(axes, table.groupby("problem"), strict=True):
        curves = {method: (own["evaluations"], own["tolerance"]) for method, own in rows.groupby("method")}
        for _, own in rows.groupby("method"):
            table.loc[own.index, "exponent"] = fitted_exponent(own["tolerance"], own["evaluations"])
        styles = STYLES | {"single-level MC": STYLES["MC"] | DASHED}
        mq.plot_convergence(curves, [-1 / 3, -1 / 2, -1], ax=ax, styles=styles).set(
            title=name, ylabel="tolerance"
        )
    share_legend(figure)
    run.save(table, figure)
