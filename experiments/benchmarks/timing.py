"""Clocks and memory gauges."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("MLQUAD_DATA", ROOT.parent / "shared" / "data"))
RELEASE = "93ba189"


def timed(call, repeats=5):
    """The median time of a call, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2], result


def in_new_process(code, **environment):
    """Run code in a fresh interpreter: its wall time, its peak memory in MB, and what it printed."""
    # The peak comes from /proc because getrusage's figure is inherited from the parent process.
    gauge = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    start = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", code + gauge],
        env=os.environ | environment,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    *printed, peak = run.stdout.splitlines()
    return time.perf_counter() - start, int(peak) / 1024, printed


@contextmanager
def first_release():
    """A folder that holds its package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "mlquad"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder
