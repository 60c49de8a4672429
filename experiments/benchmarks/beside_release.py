"""Default fits beside the first release's, taking turns with their kernels loaded, and Dask's overhead."""

import numpy as np

from experiments.benchmarks.other_models import PI, SIGMA
from experiments.benchmarks.timing import DATA, ROOT, first_release, in_new_process, in_turns

START = """
import warnings
import numpy as np, pandas as pd, mlquad as mq
warnings.simplefilter("ignore", mq.AccuracyWarning)
IDS = dict(case="case", alternative="alt")
def warm_up():
    model(SMALL).fit(progress=False)
def run(seed):
    assert model(LARGE).fit(seed=seed, progress=False).converged
"""
ELECTRICITY = f"""
data, names = pd.read_csv({str(DATA / "electricity.csv")!r}), ["pf", "cl", "loc", "wk", "tod", "seas"]
roles = dict(case="chid", alternative="alt", panel="id", random=dict.fromkeys(names, "normal"))
SMALL = LARGE = data
def model(data):
    return mq.MixedLogit("choice ~ " + " + ".join(names), data, **roles)
"""
PROBIT = """
def model(alternatives):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, alternatives, 2))
    rng.normal(size=1000)  # Skipped, so that these are the draws on which the release was found to be slow.
    utility = x @ [-0.7, 0.5] + rng.normal(size=x.shape[:2]) / 2**0.5
    case, alt = np.indices(utility.shape).reshape(2, -1)
    y = (utility == utility.max(axis=1, keepdims=True)).ravel()
    data = pd.DataFrame(dict(case=case, alt=alt, y=y, p=x[..., 0].ravel(), a=x[..., 1].ravel()))
    return mq.MultinomialProbit("y ~ p + a", data, **IDS, constants=True)
SMALL, LARGE = 3, 8
"""
MIXED_PROBIT = """
def model(people):
    data = mq.simulate_choices({"x": 1.0, "w": -0.5, "sd.x": 0.8, "sd.w": 0.5}, people, 6, alternatives=4, seed=0)
    return mq.MultinomialProbit("choice ~ x + w", data, **IDS, panel="id", random=dict.fromkeys("xw", "normal"))
SMALL, LARGE = 50, 500
"""
DEMOGRAPHICS = f"""
import pyblp
products, agents = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
SMALL, LARGE = agents, agents.filter(regex="^(?!nodes)")
options = dict(sigma={np.asarray(SIGMA).tolist()}, absorb="product_ids")
options |= dict(pi={np.asarray(PI).tolist()}, demographics="0 + income + income_squared + age + child")
def model(agents):
    return mq.BLP("0 + prices", "1 + prices + sugar + mushy", products, agents=agents, **options)
"""
DASK = """
import logging, time, mlquad as mq
from distributed import Client, LocalCluster
def model(people):
    data = mq.simulate_choices({"x": -1.0, "w": 0.5, "sd.x": 0.5, "sd.w": 1.0}, people, seed=0)
    roles = dict(case="case", alternative="alt", panel="id", random=dict.fromkeys("xw", "normal"))
    return mq.MixedLogit("choice ~ x + w", data, **roles)
local = dict(host="127.0.0.1", dashboard_address=None, silence_logs=logging.CRITICAL)
with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
    model(5000).fit(executor=client, progress=False)
    large = model(100_000)
    theirs, ours = sum(client.run(time.process_time).values()), time.process_time()
    large.fit(executor=client, progress=False)
    ours, theirs = time.process_time() - ours, sum(client.run(time.process_time).values()) - theirs
print(f"Dask, 100,000 people: client and scheduler {ours:.2f} CPU s, workers {theirs:.2f}; {ours / theirs:.0%}")
"""


def main():
    cases = {"electricity": (ELECTRICITY, 31)} if (DATA / "electricity.csv").exists() else {}
    cases |= {
        "8 alternatives": (PROBIT, 1),
        "mixed probit": (MIXED_PROBIT, 9),
        "BLP with demographics": (DEMOGRAPHICS, 5),
    }
    with first_release() as folder:
        for name, (code, seeds) in cases.items():
            times = in_turns(START + code, [{"PYTHONPATH": str(path)} for path in (folder, ROOT)], seeds)
            before, now = (f"{np.median(each):.2f} s ({min(each):.2f} to {max(each):.2f})" for each in times)
            ratio = np.median(times[0]) / np.median(times[1])
            print(f"{name}: {now}; the release {before}; x{ratio:.1f}", flush=True)
    print(in_new_process(DASK)[2][-1])
