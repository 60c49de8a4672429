"""What the node sets look like, and how the rules compare on one mixed logit probability."""

import numpy as np

import mlquad as mq
from experiments.common import RULES, STYLES, panels, rmse, share_legend
from experiments.single_integrals import logit

SHOWN = {
    "MC": 7,
    "Sobol": 7,
    "Halton": 7,
    "Lattice": 7,
    "MLHS": 7,
    "Frolov": 4,
    "Product": 7,
    "Gauss SG": 5,
    "Genz-Keister SG": 6,
    "Monomial": 2,
}


def main(run):
    figure, axes = panels(2, 5, size=(2.3, 2.5))
    for ax, (name, level) in zip(axes, SHOWN.items(), strict=True):
        q = RULES[name](mq.Normal(2), 0).at(level)
        sizes, colour = 2 + 60 * np.sqrt(np.abs(q.weights)), STYLES[name]["color"]
        ax.scatter(
            *q.nodes.T,
            s=sizes,
            edgecolors=colour,
            facecolors=[colour if w > 0 else "none" for w in q.weights],
            linewidths=0.6,
        )
        ax.set(xlim=(-5.5, 5.5), ylim=(-5.5, 5.5), aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
        ax.set_title(f"{name}, {len(q)} nodes", fontsize="small")
    run.save(figure=figure, part="-nodes")

    def measure(variance):
        problem = logit(4, variance)
        values = [
            mq.integrate(problem.f, mq.Frolov(problem.measure, 10**6 + s), 10 if run.quick else 18).value
            for s in range(3)
        ]
        for name in SHOWN:
            rules = [RULES[name](problem.measure, seed) for seed in range(2 if run.quick else 20)]
            for level in range(1, min(rules[0].max_level or 99, 15) + 1):
                results = [
                    mq.integrate(problem.f, rule, level) for rule in rules[: None if rules[0].random else 1]
                ]
                if results[0].evaluations > (500 if run.quick else 20_000):
                    break
                if (error := rmse([r.value - np.mean(values) for r in results])) > 20 * np.std(values):
                    yield {
                        "variance": variance,
                        "rule": name,
                        "evaluations": results[0].evaluations,
                        "relative error": error / np.mean(values),
                    }

    table = run.table(measure, (1, 25))
    figure, axes = panels(1, 2, size=(4.8, 4.2))
    for ax, (variance, rows) in zip(axes, table.groupby("variance"), strict=True):
        curves = {
            name: (own["evaluations"], own["relative error"])
            for name, own in rows.groupby("rule", sort=False)
        }
        mq.plot_convergence(curves, (-0.5, -1, -2), ax=ax, styles=STYLES).set(
            title=f"variance {variance}", ylabel="relative error"
        )
    share_legend(figure)
    run.save(table, figure)
