"""`mlquad demo`: the sparse index set against the full one, then a likelihood on real data."""

from importlib import resources
from pathlib import Path

import numpy as np

import mlquad as mq
from mlquad.support.checks import Array

_SEEDS = 100
# Both sets end at about a million evaluations.
_SIZES = {"full": range(4, 11), "sparse": range(6, 17, 2)}


def run(figure: Path) -> None:
    problem = mq.problems.log_expectation()
    print(f"E_z log E_u exp((0.3 z + 0.3) . u) = {problem.value}; RMSE over {_SEEDS} seeds\n")
    print(f"{'rules':<12}{'index set':<11}{'evaluations':>12}{'error':>10}{'fitted rate':>13}")
    curves = {}
    for rule in (mq.MonteCarlo, mq.Sobol):
        for index_set in _SIZES:
            cost, rmse = curves[f"{rule.__name__}, {index_set}"] = _curve(problem, rule, index_set)
            rate = np.polyfit(np.log(cost), np.log(rmse), 1)[0]
            print(f"{rule.__name__:<12}{index_set:<11}{cost[-1]:>12,}{rmse[-1]:>10.1e}{rate:>13.2f}")
    print(f"\nMixed logit log-likelihood of 210 travellers' mode choices: {_travel_mode_likelihood()}")
    ax = mq.plot_convergence(curves, slopes=(-0.25, -0.5, -0.75))
    ax.set(ylabel="RMSE", title="Sparse against full tensor product")
    ax.figure.savefig(figure, dpi=150)
    print(f"Saved the convergence plot to {figure}")


def _curve(problem: mq.problems.NestedProblem, rule: type, index_set: str) -> tuple[Array, Array]:
    runs = []
    for seed in range(_SEEDS):
        rules = rule(problem.outer, seed), rule(problem.inner, seed)
        runs.append(
            [
                mq.nested_integrate(problem.F, problem.phi, *rules, J, index_set=index_set)
                for J in _SIZES[index_set]
            ]
        )
    errors = np.array([[result.value - problem.value for result in row] for row in runs])
    return np.array([result.evaluations for result in runs[0]]), np.sqrt((errors**2).mean(axis=0))


def _travel_mode_likelihood() -> mq.Result:
    """Utility is a constant, plus generalised cost, plus waiting time with a normal coefficient."""
    with (resources.files("mlquad") / "data" / "travelmode.csv").open() as file:
        table = np.genfromtxt(file, delimiter=",", names=True).reshape(-1, 4)
    chosen = table["choice"] == 1
    fixed = np.array([10.0, 9.0, 8.0, 0.0]) - 0.025 * table["gc"]
    rows = np.hstack([each - each[chosen][:, None] for each in (fixed, table["ttme"])])

    def log_probability(u: Array, z: Array) -> Array:
        return -np.logaddexp.reduce(z[..., :4] + u * z[..., 4:], axis=-1)

    waiting_time = mq.Sobol(mq.Normal(1, mean=-0.2, cov=0.12**2), seed=0)
    return mq.nested_integrate(
        lambda z, log_t: len(rows) * log_t,
        log_probability,
        mq.Sample(rows, seed=0),
        waiting_time,
        J=12,
        sigma=1,
        index_set="full",
        log=True,
    )
