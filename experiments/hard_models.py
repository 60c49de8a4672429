"""Default fits of mixed logits drawn at random to be hard, each against an independent integration."""

import time
import warnings

import numpy as np
import pandas as pd

import mlquad as mq
from experiments.common import COLOURS, panels
from experiments.independent_logit import IndependentLogit, coefficients, shaped

KINDS = ["normal", "lognormal", "negative-lognormal", "uniform", "triangular", "censored-normal"]
# For each number of choices a person: the people, and the level of the independent integration's nodes.
PANELS = {2: (1000, 12), 4: (500, 13), 10: (250, 14), 25: (120, 14), 60: (60, 14), 200: (30, 13)}
BUDGET = 1e8


def draw_model(number):
    """The data, the gaps (people, cases, others, K) to each chosen alternative, and the model's arguments."""
    rng = np.random.default_rng([number, 2026])
    cases = int(rng.choice(list(PANELS)))
    shape = PANELS[cases][0], cases, int(rng.integers(2, 5))
    count = int(rng.integers(2, 5))
    in_money, correlated = (bool(each) for each in rng.random(2) < 0.5)
    kinds = [str(kind) for kind in rng.choice(KINDS, count)]
    kinds[0] = "lognormal" if in_money else kinds[0]
    if count > 2 and rng.random() < 0.3:
        kinds[-1] = "fixed"
    is_log = np.array([kind.endswith("lognormal") for kind in kinds])
    means = np.where(is_log, rng.uniform(-0.7, 0.3, count), rng.uniform(0.3, 1.2, count))
    sd = np.where(is_log, rng.uniform(0.4, 1.2, count), rng.uniform(0.5, 1.5, count))
    sd[0] = rng.uniform(0.4, 1.6) if in_money else sd[0]

    random = [k for k, kind in enumerate(kinds) if kind != "fixed"]
    can_correlate = np.array([kinds[k] not in ("uniform", "triangular") for k in random])
    loadings = rng.uniform(-0.8, 0.8, len(random)) * can_correlate * correlated
    u = loadings[:, None] * rng.normal(size=shape[0])
    u += np.sqrt(1 - loadings**2)[:, None] * rng.normal(size=u.shape)
    indices = np.repeat(means[:, None], shape[0], axis=1)
    indices[random] += sd[random, None] * shaped(kinds, u)
    x = rng.normal(size=(*shape, count))
    utility = np.einsum("itjk,ki->itj", x, coefficients(kinds, in_money, indices)) + rng.gumbel(size=shape)
    is_chosen = utility == utility.max(axis=-1, keepdims=True)

    columns = [f"x{k}" for k in range(count)]
    data = pd.DataFrame(x.reshape(-1, count), columns=columns).assign(choice=is_chosen.ravel())
    data[["id", "case", "alt"]] = np.indices(shape).reshape(3, -1).T
    gaps = x[~is_chosen].reshape(*shape[:2], -1, count) - x[is_chosen].reshape(*shape[:2], 1, count)
    arguments = {"random": dict(zip(columns, kinds, strict=True)), "correlated": correlated}
    return data, gaps, arguments | {"price": "x0" if in_money else None}


def trial(number):
    """A row for the table. A fit that fails or raises an error keeps its row."""
    data, gaps, arguments = draw_model(number)
    kinds = list(arguments["random"].values())
    in_money = arguments["price"] is not None
    row = {"model": number, "choices": gaps.shape[1], "kinds": " ".join(kinds), "wtp": in_money}
    row |= {"correlated": arguments["correlated"], "crashed": False, "converged": False}
    formula = "choice ~ " + " + ".join(arguments["random"])
    model = mq.MixedLogit(formula, data, case="case", alternative="alt", panel="id", **arguments)
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mq.AccuracyWarning)
            fit = model.fit(seed=number, max_evaluations=BUDGET, progress=False)
    except Exception as error:
        return row | {"crashed": True, "cause": repr(error)}
    row |= {
        "converged": fit.converged,
        "evaluations": fit.evaluations,
        "seconds": time.process_time() - start,
    }
    if not fit.converged:
        return row | {"cause": fit.notes[0]}
    reference = IndependentLogit(fit.params, list(fit.params.index[: len(kinds)]), kinds, in_money)
    llf, step = reference.at_the_maximum(gaps, fit.cov_params().to_numpy(), PANELS[gaps.shape[1]][1], number)
    return row | {
        "parameters": len(step),
        "covered": int((abs(step) <= fit.integration_error).sum()),
        "worst": (abs(step) / fit.bse).max(),
        "llf gap": fit.llf - llf,
        "llf_error": fit.llf_error,
    }


def summary(table):
    converged = table[table["converged"]]
    return {
        "models": len(table),
        "crashed": int(table["crashed"].sum()),
        "converged": len(converged),
        "parameters covered": converged["covered"].sum() / converged["parameters"].sum(),
        "llf covered": (converged["llf gap"].abs() <= converged["llf_error"]).mean(),
        "worst in standard errors": converged["worst"].max(),
        "median evaluations": converged["evaluations"].median(),
        "median seconds": converged["seconds"].median(),
    }


def main(run):
    table = run.table(lambda number: [trial(number)], range(1 if run.quick else 200))
    run.save(pd.DataFrame([summary(table)]), part="-summary")
    figure, (left, right) = panels(1, 2, size=(4.2, 3.4))
    for in_money, rows in table[table["converged"]].groupby("wtp"):
        style = {"color": COLOURS[int(in_money)], "label": "WTP space" if in_money else "preference space"}
        left.loglog(rows["evaluations"], rows["worst"], "o", markersize=4, **style)
        right.loglog(rows["llf_error"], rows["llf gap"].abs(), "o", markersize=4, **style)
    left.axhline(0.1, color="0.5", linestyle=":")
    left.set(xlabel="evaluations", ylabel="worst parameter's error, in SE")
    right.axline((0.1, 0.1), (1, 1), color="0.5", linestyle=":")
    right.set(xlabel="llf_error", ylabel="error of llf")
    left.legend(fontsize="small")
    run.save(table, figure)
