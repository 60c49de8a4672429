"""Gilch (2020), Theorem 6.7: fitted exponents over sigma, and over the Hoelder exponent of F."""

import numpy as np

import mlquad as mq
from experiments.common import DASHED, STYLES, exponent_with_error, panels
from experiments.sweeps import predicted_exponent, sweep

LOG = mq.problems.log_expectation()
SIGMAS = 2 ** np.linspace(-1, 0.75, 8)
INNER_RATES = {"MC": 0.5, "Sobol": 1.0}


def cusp(holder):
    """F has its cusp just where the inner integral lies, so the inner error counts to the power `holder`."""

    def F(z, t):
        return z[:, 0] + np.abs(t - z[:, 0]) ** holder

    return mq.problems.NestedProblem(F, lambda u, z: z[..., 0] + u[..., 0], mq.Normal(1), mq.Normal(1), 0.0)


def main(run):
    def measure(case):
        panel, x, index_set = case
        inner, holder = (panel, 1.0) if panel in INNER_RATES else ("MC", x)
        problem, sigma = (LOG, x) if panel in INNER_RATES else (cusp(holder), holder**-0.5)
        cost, errors = sweep(
            problem, "MC", inner, index_set, 2 if run.quick else 100, 2**13 if run.quick else 2**21, sigma
        )
        exponent, error = exponent_with_error(cost[cost >= 100], errors[:, cost >= 100])
        predicted = predicted_exponent(0.5, holder * INNER_RATES[inner], sigma, index_set)
        return [
            {
                "panel": panel,
                "sigma": sigma,
                "holder": holder,
                "index set": index_set,
                "exponent": exponent,
                "error": error,
                "predicted": predicted,
            }
        ]

    points = [(inner, sigma) for inner in INNER_RATES for sigma in SIGMAS] + [
        ("holder", h) for h in (0.25, 0.5, 0.75, 1.0)
    ]
    table = run.table(measure, [(*point, index_set) for point in points for index_set in ("full", "sparse")])
    figure, axes = panels(1, 3, size=(3.9, 3.4))
    for ax, (panel, rows) in zip(axes, table.groupby("panel", sort=False), strict=True):
        x = "sigma" if panel in INNER_RATES else "holder"
        for index_set, own in rows.groupby("index set"):
            style = STYLES.get(panel, STYLES["MC"]) | (DASHED if index_set == "full" else {})
            ax.errorbar(own[x], -own["exponent"], 2 * own["error"].astype(float), label=index_set, **style)
            ax.plot(
                own[x],
                -own["predicted"],
                color="0.45",
                linestyle=":",
                label="predicted" if index_set == "sparse" else None,
            )
        title = f"MC outside, {panel} inside" if x == "sigma" else "MC on both sides, best $\\sigma$"
        ax.set(
            xlabel="$\\sigma$" if x == "sigma" else "Hölder exponent of F",
            ylabel="fitted rate",
            title=title,
            ylim=(0, 0.6),
        )
        ax.legend(fontsize="small")
    run.save(table, figure)
