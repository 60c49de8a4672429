"""Exact fits with two nested levels, beside the Laplace approximations of glmmTMB and lme4."""

import shutil
import subprocess
import tempfile

import pandas as pd

import mlquad as mq
from experiments import nested_models
from experiments.benchmarks.timing import DATA, timed

R_FIT = """
given <- commandArgs(TRUE); suppressMessages(library(given[1], character.only = TRUE))
d <- read.csv(given[2]); fitter <- if (given[1] == "lme4") glmer else glmmTMB
times <- replicate(as.integer(given[4]), system.time(m <<- fitter(as.formula(given[3]), d, binomial))[["elapsed"]])
cat(median(times), sqrt(unlist(if (given[1] == "lme4") VarCorr(m) else VarCorr(m)$cond))[1])
"""


def compare(name, formula, data, peers):
    ours, fit = timed(lambda: mq.GLMM(formula, data, "binomial").fit(), 7)
    print(f"{name}: {ours:.3f} s, inner sd {fit.params.iloc[-1]:.3f}")
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        for peer, repeats in peers.items():
            command = ["Rscript", "-e", R_FIT, peer, file.name, formula, str(repeats)]
            theirs, sd = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
            print(f"  {peer}: {theirs:.2f} s, inner sd {sd:.3f}; x{theirs / ours:.1f}")


def main():
    if not (DATA / "chem97.csv").exists() or not shutil.which("Rscript"):
        print(
            "skipped; it needs guatemala_immunisation.csv and chem97.csv in MLQUAD_DATA, and R with both peers"
        )
        return
    children = pd.read_csv(DATA / "guatemala_immunisation.csv")
    formula = f"immun ~ {nested_models.covariates(children, 'immun')} + (1 | cluster/mom)"
    compare("immunisation", formula, children, {"glmmTMB": 5, "lme4": 1})
    pupils = pd.read_csv(DATA / "chem97.csv")
    pupils["good"] = (pupils["score"] >= 8).astype(int)
    compare("chem97", "good ~ gcsecnt + gender + (1 | lea/school)", pupils, {"glmmTMB": 3})
