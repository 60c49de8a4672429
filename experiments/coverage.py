"""Whether `error` holds: coverage and sharpness over many seeds, for each problem and rule pair.

The second part, in `second_opinion`, has Genz's families and known traps.
"""

import warnings

import numpy as np

import mlquad as mq
from experiments import second_opinion
from experiments.common import COLOURS, panels

PROBLEMS = {
    "gamma": mq.problems.gamma(),
    "log": mq.problems.log_expectation(),
    "information gain": mq.problems.information_gain(),
    "maximum": mq.problems.partial_information(),
    "square": mq.problems.smooth_square(),
    "step": mq.problems.loss_probability(),
    # exp(z) has tail index 1.5 for this z: a finite mean, and no variance.
    "heavy tails": mq.problems.NestedProblem(
        lambda z, t: t, lambda u, z: np.exp(z[..., 0]) + u[..., 0], mq.Exponential(1, 1.5), mq.Normal(1), 3.0
    ),
}
RULES = {"MC": mq.MonteCarlo, "Sobol": mq.Sobol, "Gauss": lambda measure, seed: mq.Product(measure)}
PAIRS = [(outer, inner) for outer in RULES for inner in RULES if (outer, inner) != ("Gauss", "Gauss")]
MODES = {"atol=1e-2": {"atol": 1e-2}, "atol=3e-3": {"atol": 3e-3}, "J=12": {"J": 12, "sigma": 1}}


def trial(problem, outer, inner, seeds, **work):
    errors, bounds, costs, warned = [], [], [], 0
    for seed in range(seeds):
        rules = RULES[outer](problem.outer, seed), RULES[inner](problem.inner, seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mq.AccuracyWarning)
            result = mq.nested_integrate(problem.F, problem.phi, *rules, log=problem.log, **work)
        errors.append(abs(result.value - problem.value))
        bounds.append(result.error)
        costs.append(result.evaluations)
        warned += bool(caught)
    return {
        "estimated": np.mean(np.isfinite(bounds)),
        "coverage": 1 - np.mean(np.greater(errors, bounds)) / np.mean(np.isfinite(bounds)),
        "error / RMSE": np.nanmedian(bounds) / np.sqrt(np.mean(np.square(errors))),
        "evaluations": np.median(costs),
        "warned": warned / seeds,
    }


def cases(quick):
    for name in PROBLEMS:
        for outer, inner in PAIRS:
            for mode, work in MODES.items():
                # These two are here to show where the bound fails, which takes no fine tolerance.
                is_hard = name in ("step", "heavy tails")
                if (quick or is_hard) and mode == "atol=3e-3":
                    continue
                if name == "heavy tails" and "atol" in work:
                    mode, work = "atol=1e-1", {"atol": 0.1}
                yield name, outer, inner, mode, work | ({"max_evaluations": 1e7} if is_hard else {})


def main(run):
    def measure(case):
        name, outer, inner, mode, work = case
        statistics = trial(PROBLEMS[name], outer, inner, 2 if run.quick else 200, **work)
        return [{"problem": name, "outer": outer, "inner": inner, "mode": mode} | statistics]

    table = run.table(measure, cases(run.quick))
    figure, axes = panels(1, 2, size=(4.5, 3.6))
    for position, (name, rows) in enumerate(table.groupby("problem", sort=False)):
        for ax, is_fixed in zip(axes, (False, True), strict=True):
            shown = rows[rows["mode"].str.startswith("J") == is_fixed]
            ax.semilogx(
                shown["error / RMSE"],
                shown["coverage"],
                "os^Dv<>"[position],
                color=COLOURS[position],
                label=name,
            )
    for ax, title in zip(axes, ("to a tolerance", "fixed J"), strict=True):
        ax.axhline(0.95, color="0.5", linestyle=":")
        ax.set(xlabel="median reported error / RMSE", ylabel="coverage", title=title, xlim=(0.4, 40))
    axes[0].legend(fontsize="small")
    run.save(table, figure)
    second_opinion.study(run)
