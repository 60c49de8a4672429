"""A mixed logit from a CSV file, on 10,000 and on 100,000 simulated people with 10 choices each."""

import tempfile
from pathlib import Path

import mlquad as mq
from experiments.benchmarks.timing import in_new_process

PARAMS = {"a": 1.0, "b": -1.0, "c": 0.5, "d": -0.5, "sd.a": 0.8, "sd.b": 0.5, "sd.c": 1.0}
SCRIPT = """
import time, mlquad as mq, numpy as np, pandas as pd
from pathlib import Path
from mlquad.cli.reading.roles import column_roles
from mlquad.cli.reading.table import TableRequest, read_table
def fit(path):
    formula, roles = "choice ~ a + b + c + d", dict(case="case", alternative="alt", panel="id")
    times = []
    for _ in range(5):
        data = None
        start = time.perf_counter()
        pd.read_csv(path)
        middle = time.perf_counter()
        data = read_table(Path(path), TableRequest(column_roles(formula, roles)[0]))
        times.append([middle - start, time.perf_counter() - middle])
    peer, reading = np.median(times, axis=0)
    built = time.perf_counter()
    fit = mq.MixedLogit(formula, data, random=dict.fromkeys("abc", "normal"), **roles).fit(progress=False)
    return reading, time.perf_counter() - built, fit.evaluations, peer
fit({small!r})
print(*fit({path!r}))
"""


def main():
    with tempfile.TemporaryDirectory() as folder:
        paths = {people: str(Path(folder, f"{people}.csv")) for people in (200, 10_000, 100_000)}
        for people, path in paths.items():
            mq.simulate_choices(PARAMS, people, cases=10, seed=0).to_csv(
                path, index=False, float_format="%.4f"
            )
        small = paths.pop(200)
        for people, path in paths.items():
            _, peak, printed = in_new_process(SCRIPT.format(small=small, path=path))
            reading, fitting, evaluations, peer = map(float, printed[0].split())
            print(
                f"{people:,} people: reading {reading:.2f} s (pandas {peer:.2f} s), fit {fitting:.2f} s, "
                f"{fitting / evaluations * 1e9:.0f} ns a node, peak {peak:.0f} MB"
            )
        code = SCRIPT.format(small=small, path=paths[10_000])
        one, two = (float(in_new_process(code, MLQUAD_NUM_THREADS=n)[2][0].split()[1]) for n in "12")
        print(f"10,000 people: one thread {one:.2f} s, two {two:.2f} s, x{one / two:.2f}")
