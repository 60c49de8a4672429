"""Skrainka and Judd (2011): tables 1 and 3, and false optima and standard errors under Monte Carlo nodes."""

import math
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import mlquad as mq
from experiments.common import STYLES, panels

NORMAL = mq.Normal(5)
BETA, SIGMA = np.array([2, 1.5, 1.5, 0.5, -3]), np.sqrt([0.5, 0.5, 0.5, 0.5, 0.2])
MONOMIALS = [
    (6,),
    (0, 6, 0, 4),
    (10,),
    (12,),
    (14,),
    (16,),
    (6, 6, 4, 2, 2),
    (8, 6, 4, 2, 2),
    (10, 10, 6, 4, 2),
    (16, 12, 4, 4, 2),
]
POLYNOMIAL_RULES = {
    **{f"Product {n}^5": mq.Product(NORMAL).exact_to(2 * n - 1) for n in (3, 4, 5, 7)},
    **{f"Monomial {variant}": mq.Monomial(NORMAL, variant).exact_to(11) for variant in ("left", "right")},
    "Genz-Keister SG": mq.Smolyak(NORMAL, "genz-keister").exact_to(11),
}
# Their Table 3: the largest and the mean absolute error of the shares.
TABLE_3 = {
    "MC 100": (7.29e-2, 6.73e-4), "MC 1000": (2.60e-2, 2.19e-4), "MC 10000": (7.05e-3, 6.83e-5),
    "Product 3^5": (1.21e-3, 1.60e-5), "Product 4^5": (2.51e-4, 2.51e-6), "Product 5^5": (4.94e-5, 5.43e-7),
    "Monomial left": (1.36e-2, 2.80e-5), "Monomial right": (1.14e-2, 4.02e-5), "Genz-Keister SG": (4.98e-4, 4.09e-6),
}  # fmt: skip


def rule_named(name, seed):
    if name in POLYNOMIAL_RULES:
        return POLYNOMIAL_RULES[name]
    size = int(name.split()[1])
    return mq.Quadrature(mq.MonteCarlo(NORMAL, seed).at(14).nodes[:size], np.full(size, 1 / size))


def shares(x, xi, q):
    """x is (markets, products, 5), and the outside good has utility zero."""
    utilities = (
        np.pad((own @ BETA + shock)[:, None] + own * SIGMA @ q.nodes.T, [(1, 0), (0, 0)])
        for own, shock in zip(x, xi, strict=True)
    )
    return np.array([special.softmax(each, axis=0)[1:] @ q.weights for each in utilities])


def markets(seed, count=50):
    """The paper's sizes and parameters. It does not print how attributes, prices and instruments are drawn."""
    rng = np.random.default_rng(seed)
    x = np.broadcast_to(
        rng.multivariate_normal(np.zeros(3), [[1, -0.8, 0.3], [-0.8, 1, 0.3], [0.3, 0.3, 1]], 25),
        (count, 25, 3),
    )
    xi, cost = rng.normal(size=(count, 25)), rng.normal(size=(count, 25)) + 1.1 * x.sum(axis=-1)
    full = np.dstack([np.ones_like(xi), x, 3 + np.abs(xi / 2 + cost)])
    z = (rng.random((count, 25, 6)) + cost[..., None] / 4).reshape(-1, 6)
    flat, rivals = x.reshape(-1, 3), np.abs(cost[..., None] - cost[:, None]).mean(axis=-1).ravel()
    instruments = np.c_[z, z**2, z**3, flat**2, flat**3, z * flat[:, :1], z * flat[:, 1:2], rivals]
    frame = pd.DataFrame(
        np.c_[full.reshape(-1, 5)[:, 1:], instruments],
        columns=[
            "x1",
            "x2",
            "x3",
            "prices",
            *(f"demand_instruments{k}" for k in range(instruments.shape[1])),
        ],
    )
    # As in the paper, the observed shares come from 100 simulated consumers.
    return (
        full,
        xi,
        frame.assign(
            market_ids=np.arange(count).repeat(25),
            shares=shares(full, xi, rule_named("MC 100", seed)).ravel(),
        ),
    )


def table_1(powers):
    exact = math.prod(math.prod(range(1, k, 2)) for k in powers)

    def error(q):
        return q.weights @ (q.nodes[:, : len(powers)] ** powers).prod(axis=1) - exact

    simulated = np.mean([abs(error(rule_named("MC 10000", seed))) for seed in range(100)])
    return [
        {"monomial": str(powers)}
        | {name: error(q) for name, q in POLYNOMIAL_RULES.items()}
        | {"MC 10000, mean absolute": simulated}
    ]


def table_3(name, quick):
    errors = []
    for seed in range(1 if quick else 5):
        x, xi, _ = markets(seed, 3 if quick else 50)
        exact = shares(x, xi, mq.Product(NORMAL).exact_to(13 if quick else 21))
        errors += [
            shares(x, xi, rule_named(name, 100 + draw)) - exact
            for draw in range(20 if "MC" in name and not quick else 1)
        ]
    return [
        dict(
            zip(
                ("rule", "largest", "mean", "paper largest", "paper mean"),
                (name, np.abs(errors).max(), np.abs(errors).mean(), *TABLE_3[name]),
                strict=True,
            )
        )
    ]


def optima(case, quick):
    """Five starts, with either sign for each standard deviation, on one set of nodes."""
    seed, name = case
    frame, rng = markets(seed, 10 if quick else 50)[2], np.random.default_rng(seed)
    for start in range(2 if quick else 5):
        sigma = SIGMA * rng.uniform(0.5, 1.5, 5) * rng.choice([-1, 1], 5)
        row = {"data": seed, "rule": name, "start": start}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mq.AccuracyWarning)
                fit = mq.BLP("x1 + x2 + x3 + prices", "x1 + x2 + x3 + prices", frame, sigma=sigma).fit(
                    rule_named(name, 100 + seed), weighting="one-step", progress=False
                )
        except ValueError as error:
            if "negative weights" not in str(error):
                raise
            yield row | {"converged": False}
        else:
            yield (
                row
                | {"converged": fit.converged, "objective": fit.objective}
                | fit.params.to_dict()
                | fit.bse.add_prefix("se ").to_dict()
            )


def both_methods(seed, quick):
    """The paper estimates by MPEC. From the same start and on the same nodes, the fixed point should agree."""
    formula = "x1 + x2 + x3 + prices"
    model = mq.BLP(formula, formula, markets(seed, 10 if quick else 50)[2], sigma=SIGMA)
    for name in ["MC 100"] if quick else ["MC 100", "Genz-Keister SG"]:
        for method in ("fixed-point", "mpec"):
            start = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mq.AccuracyWarning)
                fit = model.fit(
                    rule_named(name, 100 + seed), method=method, weighting="one-step", progress=False
                )
            outcome = {
                "seconds": time.perf_counter() - start,
                "objective": fit.objective,
                "converged": fit.converged,
            }
            yield {
                "data": seed,
                "rule": name,
                "method": method,
                "finished": "did not finish" not in str(fit.notes),
            } | outcome


def main(run):
    run.save(
        run.table(lambda seed: both_methods(seed, run.quick), range(1 if run.quick else 3), "-mpec"),
        part="-mpec",
    )
    run.save(run.table(table_1, MONOMIALS[: 2 if run.quick else None], "-1"), part="-1")
    run.save(run.table(lambda name: table_3(name, run.quick), TABLE_3, "-3"), part="-3")
    names = (
        ["MC 100", "Product 3^5"]
        if run.quick
        else ["MC 100", "MC 1000", "Product 4^5", "Genz-Keister SG", "Monomial left"]
    )
    table = run.table(
        lambda case: optima(case, run.quick),
        [(seed, name) for seed in range(1 if run.quick else 3) for name in names],
        "-optima",
    )
    figure, axes = panels(1, 3, size=(4.4, 3.6))
    done = table[table["converged"]]
    excess = done["objective"] - done.groupby(["data", "rule"])["objective"].transform("min")
    errors = done.filter(like="se sd.")
    for ax, values, label in zip(
        axes,
        (excess + 1e-8, errors.median(axis=1), errors.max(axis=1)),
        (
            "objective above the best start's, + 1e-8",
            "median standard error of the five sd",
            "largest of them",
        ),
        strict=True,
    ):
        for position, name in enumerate(names):
            own, style = done["rule"] == name, STYLES.get(name, STYLES.get(name.split()[0]))
            ax.semilogy(position + (done["data"][own] - 1) / 6, values[own], linestyle="", **style)
        ax.set_xticks(range(len(names)), [name.replace(" ", "\n", 1) for name in names], fontsize="small")
        ax.set(ylabel=label, xlabel="rule; within each, data sets from left to right")
    run.save(table, figure, part="-optima")
