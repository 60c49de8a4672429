"""Heiss and Winschel (2008), tables 1 to 4, with their figures in the column "paper"."""

import warnings

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import mlquad as mq
from experiments.common import STYLES, panels, rmse, share_legend

# Table 2: choices of each kind and the variance; then simulation and quadrature errors by number of nodes.
TABLE_2 = {
    (0, 1, 0.25): ([0.0944, 0.0569, 0.0421, 0.0130, 0.0043], [0.0046, 0.0008, 0.0002, 0.0]),
    (0, 1, 1): ([0.1846, 0.1111, 0.0822, 0.0253, 0.0085], [0.0102, 0.0012, 0.0002, 0.0]),
    (8, 12, 4): ([1.0206, 0.6745, 0.4841, 0.1516, 0.0484], [0.8115, 0.2472, 0.0024, 0.0]),
    (10, 20, 9): ([1.5222, 0.9658, 0.6591, 0.2121, 0.0677], [1.0, 0.6336, 0.0402, 0.0]),
}
# Table 3: (dimension, nodes): simulation, MLHS, and the product rule or sparse grid of that size.
TABLE_3 = {
    (3, 7): (0.3373, 0.2287, 0.0303), (3, 8): (0.2971, 0.1802, 0.0669), (3, 87): (0.0879, 0.0382, 0.0050),
    (3, 125): (0.0776, 0.0331, 0.0112), (3, 495): (0.0372, 0.0161, 0.0020), (3, 512): (0.0382, 0.0152, 0.0048),
    (5, 11): (0.2663, 0.1486, 0.0243), (5, 32): (0.1448, 0.0796, 0.0567), (5, 151): (0.0705, 0.0310, 0.0049),
    (5, 243): (0.0536, 0.0257, 0.0277), (5, 903): (0.0303, 0.0127, 0.0043), (5, 1024): (0.0278, 0.0130, 0.0171),
    (10, 21): (0.1987, 0.1076, 0.0173), (10, 201): (0.0654, 0.0317, 0.0211), (10, 1024): (0.0284, 0.0135, 0.0420),
    (10, 1201): (0.0255, 0.0128, 0.0035), (20, 41): (0.1428, 0.0795, 0.0125), (20, 801): (0.0324, 0.0156, 0.0160),
    (20, 10001): (0.0095, 0.0048, 0.0027),
}  # fmt: skip
# Table 4: (dimension, nodes): RMSE of the mean by simulation, MLHS and sparse grid, then of the standard deviation.
# The three costliest rows, (14, 3361), (20, 801) and (20, 10001), are left out.
TABLE_4 = {
    (2, 9): (0.0486, 0.0458, 0.0448, 0.3648, 0.1648, 0.1177),
    (2, 45): (0.0458, 0.0452, 0.0448, 0.1712, 0.1246, 0.1177),
    (2, 961): (0.0449, 0.0449, 0.0448, 0.1179, 0.1170, 0.1177),
    (4, 9): (0.0411, 0.0361, 0.0340, 0.3857, 0.1985, 0.0902),
    (4, 81): (0.0341, 0.0340, 0.0339, 0.1319, 0.0963, 0.0923),
    (4, 1305): (0.0338, 0.0339, 0.0339, 0.0921, 0.0916, 0.0923),
    (10, 21): (0.0481, 0.0353, 0.0272, 0.2951, 0.1554, 0.0668),
    (10, 201): (0.0298, 0.0277, 0.0272, 0.0874, 0.0708, 0.0654),
    (10, 1201): (0.0276, 0.0271, 0.0271, 0.0691, 0.0662, 0.0654),
    (14, 29): (0.0507, 0.0348, 0.0240, 0.2493, 0.1321, 0.0601),
    (14, 393): (0.0252, 0.0247, 0.0252, 0.0665, 0.0618, 0.0632),
    (20, 41): (0.0655, 0.0465, 0.0290, 0.2323, 0.1390, 0.0620),
}
# Each of a person's own draws takes a random coefficient, so the cost of a fit grows at least as their cube.
MOST_OWN_DRAWS = 21


def through_quantiles(q):
    return mq.Quadrature(special.ndtri(q.nodes), q.weights)


def grids(dim, size):
    """The product rule of this size, or the nearest Patterson and Genz-Keister grids."""
    if (side := round(size ** (1 / dim))) ** dim == size and size not in (9, 81, 961):
        return {"Product": through_quantiles(mq.Product(mq.Uniform(dim)).exact_to(2 * side - 1))}
    found = {}
    for name, rule in [
        ("Patterson SG", mq.Smolyak(mq.Uniform(dim), "patterson")),
        ("Genz-Keister SG", mq.Smolyak(mq.Normal(dim), "genz-keister")),
    ]:
        members = [rule.exact_to(3)]
        while len(members[-1]) < size and len(members) < 25:
            members.append(rule.exact_to(2 * len(members) + 3))
        found[name] = min(members, key=lambda q: abs(len(q) - size))
    return found | {"Patterson SG": through_quantiles(found["Patterson SG"])}


def draws(name, size, dim, rng):
    """The paper's sizes are no powers of two, so its two kinds of draws are made here."""
    if name == "MC":
        return rng.standard_normal((size, dim))
    return rng.permuted(special.ndtri((np.arange(size) + rng.random((dim, 1))) / size), axis=1).T


def person(dim, sd, rng):
    """Five choices among five: the attributes (5, 4, dim) of those not chosen, less the chosen one's."""
    x = rng.random((5, 5, dim))
    order = np.argsort(-(x @ rng.normal(1, sd, dim) + rng.gumbel(size=(5, 5))), axis=1)
    x = np.take_along_axis(x, order[..., None], axis=1)
    return x[:, 1:] - x[:, :1]


def table_1():
    for dim, degree in [(dim, degree) for degree in (3, 5, 7, 9) for dim in (1, 5, 10, 20)]:
        rules = {
            "Gauss SG": mq.Smolyak(mq.Normal(dim), "gauss"),
            "Patterson SG": mq.Smolyak(mq.Uniform(dim), "patterson"),
            "Genz-Keister SG": mq.Smolyak(mq.Normal(dim), "genz-keister"),
        }
        yield {"dim": dim, "degree": degree, "Product": ((degree + 1) // 2) ** dim} | {
            name: len(rule.exact_to(degree)) for name, rule in rules.items()
        }


def table_2(model):
    (first, second, variance), (simulated, by_quadrature), rng = (
        model,
        TABLE_2[model],
        np.random.default_rng(0),
    )

    def f(z):
        # The table counts choices as T0 and T1, and equation (17) as T2 and T1.
        return special.expit(-1 - variance**0.5 * z) ** first * special.expit(1 + variance**0.5 * z) ** second

    exact = integrate.quad(
        lambda z: f(z) * stats.norm.pdf(z), -10, 10, epsabs=0, epsrel=1e-11, points=[-1, 0]
    )[0]
    for position, size in enumerate((2, 5, 10, 100, 1000)):
        row = {"model": f"{first} and {second} choices, variance {variance}", "nodes": size}
        yield row | {
            "rule": "MC",
            "error": rmse(f(rng.normal(size=(1000, size))).mean(axis=1) / exact - 1),
            "paper": simulated[position],
        }
        if size <= 100:
            legendre = through_quantiles(mq.Product(mq.Uniform(1)).exact_to(2 * size - 1))
            for name, q in [
                ("Legendre", legendre),
                ("Hermite", mq.Product(mq.Normal(1)).exact_to(2 * size - 1)),
            ]:
                yield row | {
                    "rule": name,
                    "error": abs(q.weights @ f(q.nodes[:, 0]) / exact - 1),
                    "paper": by_quadrature[position] if name == "Legendre" else None,
                }


def table_3(dim, people):
    rng, sd = np.random.default_rng(dim), (2 / dim) ** 0.5
    sample = [person(dim, sd, rng) for _ in range(people)]

    def probability(gaps, nodes):
        return 1 / (1 + np.exp(gaps @ (1 + sd * nodes.T)).sum(axis=1)).prod(axis=0)

    def by_rule(q):
        return np.array([probability(gaps, q.nodes) @ q.weights for gaps in sample])

    fine = mq.Smolyak(mq.Normal(dim)).exact_to({3: 29, 5: 17, 10: 11, 20: 9}[dim])
    exact = by_rule(fine)
    for (_, size), paper in ((key, row) for key, row in TABLE_3.items() if key[0] == dim):
        estimates = {
            (name, size): np.array([probability(gaps, draws(name, size, dim, rng)).mean() for gaps in sample])
            for name in ("MC", "MLHS")
        }
        estimates |= {(name, len(q)): by_rule(q) for name, q in grids(dim, size).items()}
        for ((name, nodes), values), theirs in zip(estimates.items(), [*paper, None], strict=False):
            yield {
                "dim": dim,
                "nodes": nodes,
                "rule": name,
                "error": rmse(values / exact - 1),
                "paper": theirs,
            }


def fit_logit(columns, random, q, tied, fixed, start):
    """`columns` maps names to arrays (people, 5, 4) of attributes less those of the chosen alternative."""
    data = pd.DataFrame({name: np.insert(gaps, 0, 0, axis=2).ravel() for name, gaps in columns.items()})
    data = data.assign(
        id=data.index // 25, case=data.index // 5, alt=data.index % 5, choice=data.index % 5 == 0
    )
    model = mq.MixedLogit(
        f"choice ~ {' + '.join(columns)}",
        data,
        case="case",
        alternative="alt",
        panel="id",
        random=dict.fromkeys(random, "normal"),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mq.AccuracyWarning)  # The table counts the fits that do not converge.
        return model.fit(q, centre=False, tied=tied, fixed=fixed, start=start)


def fit_on_shared_nodes(gaps, q):
    """The mean, the standard deviation, and whether the fit converged."""
    columns = {f"x{k}": gaps[..., k] for k in range(q.dim)}
    tied = [list(columns), [f"sd.{name}" for name in columns]]
    fit = fit_logit(columns, columns, q, tied, None, {"x0": 1, "sd.x0": 0.5})
    return *fit.params[["x0", "sd.x0"]], fit.converged


def fit_on_own_draws(gaps, own):
    """The same for draws (people, size, dim). Column r holds x'u of the person's draw r, and node r selects it."""
    size = own.shape[1]
    columns = {f"u{r}": np.einsum("itjk,ik->itj", gaps, own[:, r]) for r in range(size)}
    q = mq.Quadrature(np.eye(size), np.full(size, 1 / size))
    tied, fixed = [[f"sd.{name}" for name in columns]], dict.fromkeys(columns, 0)
    fit = fit_logit({"x": gaps.sum(axis=-1)} | columns, columns, q, tied, fixed, {"x": 1, "sd.u0": 0.5})
    return *fit.params[["x", "sd.u0"]], fit.converged


def table_4(case, replications, people):
    (dim, size), rng = case, np.random.default_rng(case)
    rules, fits = grids(dim, size), {}
    for replication in range(replications):
        data_rng = np.random.default_rng([dim, replication])  # The same data sets for every size.
        gaps = np.array([person(dim, 0.5, data_rng) for _ in range(people)])
        for name in ("MC", "MLHS"):
            if size <= MOST_OWN_DRAWS:
                own = np.array([draws(name, size, dim, rng) for _ in range(people)])
                fits.setdefault((name, size, "own"), []).append(fit_on_own_draws(gaps, own))
            q = mq.Quadrature(draws(name, size, dim, rng), np.full(size, 1 / size))
            fits.setdefault((name, size, "shared"), []).append(fit_on_shared_nodes(gaps, q))
        for name, q in rules.items():
            fits.setdefault((name, len(q), None), []).append(fit_on_shared_nodes(gaps, q))
    # The paper does not name its grids, but this table's sizes are Genz-Keister's.
    paper = {name: TABLE_4[case][k::3] for k, name in enumerate(("MC", "MLHS", "Genz-Keister SG"))}
    for (name, nodes, whose), found in fits.items():
        means, sds, converged = np.transpose(found)
        row = {"dim": dim, "nodes": nodes, "rule": name, "draws": whose, "replications": replications}
        row["not converged"] = replications - int(converged.sum())
        for label, errors, theirs in zip(
            ("mean", "sd"), (means - 1, sds - 0.5), paper.get(name, (None, None)), strict=True
        ):
            standard_error = stats.sem(errors**2) / (2 * rmse(errors))
            row |= {label: rmse(errors), f"se {label}": standard_error, f"paper {label}": theirs}
        yield row


def main(run):
    run.save(pd.DataFrame(table_1()), part="-1")
    run.save(run.table(table_2, TABLE_2, "-2"), part="-2")
    table = run.table(lambda dim: table_3(dim, 10 if run.quick else 1000), (3, 5, 10, 20), "-3")
    figure, axes = panels(1, 4, size=(3.2, 3.4))
    for ax, (dim, rows) in zip(axes, table.groupby("dim"), strict=True):
        curves = {name: (own["nodes"], own["error"]) for name, own in rows.groupby("rule", sort=False)}
        mq.plot_convergence(curves, [-0.5], ax=ax, styles=STYLES).set(
            title=f"K = {dim}", ylabel="relative RMSE"
        )
        ax.plot(rows["nodes"], rows["paper"].astype(float), "+", color="0.3", label="paper")
    share_legend(figure)
    run.save(table, figure, part="-3")

    def estimate(case):
        # The paper has 100 data sets throughout; the costly rows get fewer here, to save time.
        replications = 10 if case[1] > 250 else 50 if case[0] > 10 else 100
        return table_4(case, *((2, 100) if run.quick else (replications, 1000)))

    run.save(
        run.table(estimate, [case for case in TABLE_4 if case[1] < 100 or not run.quick], "-4"), part="-4"
    )
