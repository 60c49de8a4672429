"""BLP, GLMMs and normal probabilities beside PyBLP, lme4 and scipy: time, and error against an accurate result."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyblp
from scipy import stats

import mlquad as mq
from experiments.benchmarks.timing import DATA, ROOT, timed

SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
PI = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]
GLMER = """
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1]); d$y <- d$outcome == "moderate or severe"
fit <- function() glmer(y ~ treatment * time + (1 | patientID), d, binomial, nAGQ = 25)
m <- fit(); cat(median(replicate(3, system.time(fit())[["elapsed"]])), fixef(m), getME(m, "theta"))
"""


def nevo():
    products, agents = (
        pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION),
        pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION),
    )
    random, demographics = "1 + prices + sugar + mushy", "0 + income + income_squared + age + child"
    options = {
        "agents": agents,
        "demographics": demographics,
        "sigma": SIGMA,
        "pi": PI,
        "absorb": "product_ids",
    }
    ours, fit = timed(lambda: mq.BLP("0 + prices", random, products, **options).fit(weighting="one-step"))

    def peer():
        formulations = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(random)
        problem = pyblp.Problem(formulations, products, pyblp.Formulation(demographics), agents)
        return problem.solve(
            np.diag(SIGMA), PI, optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}), method="1s"
        )

    pyblp.options.verbose = False
    theirs, result = timed(peer, 1)
    print(
        f"Nevo: {ours:.3f} s, objective {fit.objective:.7f}; "
        f"PyBLP {theirs:.1f} s, {result.objective.item():.7f}; x{theirs / ours:.0f}"
    )


def toenail():
    if not (DATA / "toenail.csv").exists() or not shutil.which("Rscript"):
        print("toenail: skipped; it needs toenail.csv in MLQUAD_DATA, and R with lme4")
        return
    data, formula = (
        pd.read_csv(DATA / "toenail.csv"),
        "I(outcome == 'moderate or severe') ~ treatment * time + (1 | patientID)",
    )
    reference = json.loads((ROOT / "tests/data/references.json").read_text())["glmm"]["toenail_nAGQ100"]
    exact = np.r_[list(reference["estimates"].values()), reference["theta"]]
    ours, fit = timed(lambda: mq.GLMM(formula, data, "binomial").fit())
    printed = subprocess.run(
        ["Rscript", "-e", GLMER, DATA / "toenail.csv"], capture_output=True, text=True, check=True
    ).stdout
    theirs, *params = map(float, printed.split())
    errors = [(abs(each - exact) / fit.bse).max() for each in (fit.params, params)]
    print(
        f"toenail: {ours:.3f} s, {errors[0]:.1e} SE off; "
        f"lme4 {theirs:.2f} s, {errors[1]:.1e} SE off; x{theirs / ours:.0f}"
    )


def normal_probabilities():
    upper = np.random.default_rng(0).normal(0.5, 1, (1000, 4))
    for correlation in (0.2, 0.5):
        cov = correlation + (1 - correlation) * np.eye(4)
        exact = mq.normal_cdf(upper, cov, atol=3e-7, seed=1).value
        ours, result = timed(lambda cov=cov: mq.normal_cdf(upper, cov, atol=1e-5))
        theirs, values = timed(
            lambda cov=cov: stats.multivariate_normal.cdf(upper, cov=cov, abseps=1e-5, releps=0), 3
        )
        print(
            f"1,000 normal CDFs, correlation {correlation}: {ours:.3f} s, "
            f"worst error {abs(result.value - exact).max():.1e}; "
            f"scipy {theirs:.2f} s, {abs(values - exact).max():.1e}; x{theirs / ours:.0f}"
        )


def main():
    nevo()
    toenail()
    normal_probabilities()
