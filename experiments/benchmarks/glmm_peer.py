"""Binary GLMMs beside the Rust package glmm with quadrature: time, and error against an accurate fit."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import mlquad as mq
from experiments.benchmarks.timing import DATA, in_new_process, timed

# The peer gets the fewest of these nodes for each effect that meet our default tolerance.
NODES = (3, 5, 7, 9, 11, 15, 21, 25)
TOLERANCE = 0.1
MANY_COLUMNS = """
import time, mlquad as mq
from experiments.benchmarks.glmm_peer import simulated
formula, data = simulated(20_000, 500)
start = time.perf_counter()
assert mq.GLMM(formula, data, "binomial").fit(progress=False).converged
print(time.perf_counter() - start)
"""


def simulated(rows, columns, has_slope=False, size=10):
    """A formula and its data, in groups of `size` rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    group = np.arange(rows) // size
    effects = rng.normal(size=(2, group[-1] + 1))[:, group]
    eta = x @ rng.normal(size=columns) / columns**0.5 + effects[0] + 0.7 * has_slope * effects[1] * x[:, 0]
    data = pd.DataFrame(x, columns=[f"x{k}" for k in range(columns)])
    formula = f"y ~ {' + '.join(data)} + ({'1 + x0' if has_slope else '1'} | g)"
    return formula, data.assign(g=pd.Categorical(group), y=1.0 * (eta + rng.logistic(size=rows) > 0))


def toenail():
    data = pd.read_csv(DATA / "toenail.csv").astype({"patientID": "category"})
    return "y ~ treatment * time + (1 | patientID)", data.assign(y=1.0 * (data["outcome"] != "none or mild"))


def compare(name, formula, data, repeats):
    import glmm

    def ours(**options):
        return mq.GLMM(formula, data, "binomial").fit(progress=False, **options)

    def theirs(nodes):
        with warnings.catch_warnings(action="ignore"):
            return glmm.fit(data, formula, "binomial", nagq=nodes, anova_test="Wald")

    exact = ours(tol=0.002)

    def error(params):
        return (abs(exact.params.iloc[: len(params)] - params) / exact.bse.iloc[: len(params)]).max()

    for nodes in NODES:
        seconds, peer = timed(lambda nodes=nodes: theirs(nodes), repeats)
        off = error(np.r_[peer.beta, peer.stddev_corr(0)[0]])
        if off <= TOLERANCE:
            break
    own, fit = timed(ours, 3)
    if repeats > 3:
        # Short fits take turns, so that a slow spell of the machine falls on both.
        turns = [[timed(call, 1)[0] for call in (ours, partial(theirs, nodes))] for _ in range(10 * repeats)]
        own, seconds = np.median(turns, axis=0)
    print(
        f"{name}: {own:.3f} s, {error(fit.params):.1e} SE off; "
        f"glmm with {nodes} nodes {seconds:.3f} s, {off:.1e} SE off; x{seconds / own:.1f}",
        flush=True,
    )
    return seconds / own


def main():
    ratios = [compare("toenail", *toenail(), 9)] if (DATA / "toenail.csv").exists() else []
    ratios += [
        compare("20,000 rows, a random slope", *simulated(20_000, 3, has_slope=True), 3),
        compare("1,000,000 rows", *simulated(1_000_000, 3), 1),
        compare("20,000 rows, 100 fixed effects", *simulated(20_000, 100), 1),
    ]
    print(f"geometric mean: x{np.exp(np.log(ratios).mean()):.1f}")
    _, megabytes, printed = in_new_process(MANY_COLUMNS)
    print(f"20,000 rows, 500 fixed effects: {float(printed[-1]):.1f} s, {megabytes:.0f} MB")
