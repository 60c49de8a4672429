"""Clocks and memory gauges."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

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


def gain_of_two_threads():
    """The most that a second thread can give here: on work that stays in the cache and needs no lock."""

    def multiply(matrix):
        for _ in range(500):
            matrix @ matrix

    matrices = np.ones((2, 160, 160))
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        calls = (lambda: list(map(multiply, matrices)), lambda: list(pool.map(multiply, matrices)))
        one, two = np.median([[timed(call, 1)[0] for call in calls] for _ in range(21)], axis=0)
    return one / two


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


def in_turns(code, environments, seeds):
    """The times (environments, seeds) of the code's `run(seed)`, after its `warm_up()`, in a process for each.

    They take turns, so that a slow spell of the machine falls on all alike.
    """
    code += "\nwarm_up(); print(flush=True)\nimport sys, time\nfor seed in sys.stdin:\n"
    code += "    start = time.perf_counter(); run(int(seed)); print(time.perf_counter() - start, flush=True)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    with ExitStack() as stack:
        processes = []
        for environment in environments:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", code], env=os.environ | environment, **pipes
            )
            processes.append(stack.enter_context(process))
            process.stdout.readline()
        times = [[] for _ in processes]
        for seed in range(seeds):
            for process, own in zip(processes, times, strict=True):
                print(seed, file=process.stdin, flush=True)
                own.append(float(process.stdout.readline()))
    return times


@contextmanager
def first_release():
    """A folder that holds its package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "mlquad"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder
