"""The electricity mixed logit beside xlogit: error against time, start-up, memory and threads."""

import json
import tempfile
import warnings

import numpy as np
import pandas as pd
import xlogit

import mlquad as mq
from experiments.benchmarks.timing import DATA, gain_of_two_threads, in_new_process, in_turns, timed

ATTRIBUTES = ["pf", "cl", "loc", "wk", "tod", "seas"]
SCRIPT = f"""
import time, pandas as pd, mlquad as mq
data = pd.read_csv({str(DATA / "electricity.csv")!r})
def fit(**options):
    start = time.perf_counter()
    mq.MixedLogit("choice ~ {" + ".join(ATTRIBUTES)}", data, case="chid", alternative="alt", panel="id",
                  random=dict.fromkeys({ATTRIBUTES}, "normal")).fit(progress=False, **options)
    return time.perf_counter() - start
fit()
"""


def error_against_time(data):
    """Returns the time of xlogit's default fit."""
    exact = json.loads((DATA / "references.json").read_text())["exact_mixed_logit"]["electricity"]
    params, bse = (np.array(list(exact[key].values())) for key in ("params", "bse"))

    def ours(tol, seed):
        random = dict.fromkeys(ATTRIBUTES, "normal")
        model = mq.MixedLogit(
            "choice ~ " + " + ".join(ATTRIBUTES),
            data,
            case="chid",
            alternative="alt",
            panel="id",
            random=random,
        )
        return model.fit(tol=tol, seed=seed, progress=False).params.to_numpy()

    def theirs(draws):
        model, random = xlogit.MixedLogit(), dict.fromkeys(ATTRIBUTES, "n")
        columns = {"ids": data["chid"], "panels": data["id"], "alts": data["alt"], "varnames": ATTRIBUTES}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(data[ATTRIBUTES], data["choice"], randvars=random, n_draws=draws, verbose=0, **columns)
        return np.r_[model.coeff_[:6], np.abs(model.coeff_[6:])]

    ours(0.1, 0)
    seconds = {}
    for name, runs in [
        *((f"mlquad, tol={tol}", [(ours, tol, seed) for seed in range(9)]) for tol in (0.3, 0.1, 0.02)),
        *((f"xlogit, {draws} draws", [(theirs, draws)]) for draws in (100, 1000)),
    ]:
        times, found = zip(*(timed(lambda run=run: run[0](*run[1:]), 1) for run in runs), strict=True)
        seconds[name] = np.median(times)
        print(f"{name}: {seconds[name]:.3f} s, at worst {(abs(found - params) / bse).max():.3f} SE off")
    print(f"default against default: x{seconds['xlogit, 1000 draws'] / seconds['mlquad, tol=0.1']:.0f}")
    return seconds["xlogit, 1000 draws"]


def main():
    if not (DATA / "electricity.csv").exists():
        print("skipped; it needs electricity.csv and references.json in MLQUAD_DATA")
        return
    peer = error_against_time(pd.read_csv(DATA / "electricity.csv"))
    with tempfile.TemporaryDirectory() as cache:
        first = in_new_process(SCRIPT, NUMBA_CACHE_DIR=cache)[0]
        seconds, peak, _ = sorted(in_new_process(SCRIPT, NUMBA_CACHE_DIR=cache) for _ in range(3))[1]
    print(
        f"whole process: {first:.1f} s at first (xlogit's fit: {peer:.1f} s), then {seconds:.2f} s, {peak:.0f} MB"
    )
    imports = [min(in_new_process(f"import {name}")[0] for _ in range(5)) for name in ("numpy", "mlquad")]
    print("import numpy: {:.2f} s; import mlquad: {:.2f} s".format(*imports))
    for tol in (0.1, 0.02):
        code = SCRIPT + f"warm_up = fit\ndef run(seed): fit(tol={tol}, seed=seed)"
        one, two = np.median(in_turns(code, [{"MLQUAD_NUM_THREADS": count} for count in "12"], 21), axis=1)
        print(f"tol={tol}: one thread {one:.3f} s, two {two:.3f} s, x{one / two:.2f}")
    print(f"this machine, on matrix products that share nothing: x{gain_of_two_threads():.2f}")
