"""Cuts a list of units into runs of about equal work, each of which makes a task."""

import itertools

import numpy as np

from mlquad.support.checks import Array

# A task's limits: work (rows times nodes) enough to be worth a thread, and nodes and units few enough for the cache.
_TASK_WORK = 2**21
_TASK_NODES = 2**16
_TASK_UNITS = 2048
# Less work than this takes longer to hand to a thread than to do.
SMALL_WORK = 2**18


def task_runs(work: Array, nodes: int) -> list[slice]:
    """For units with this `work` at each of so many nodes."""
    if work.sum() * nodes <= 2 * SMALL_WORK and len(work) <= min(_TASK_UNITS, _TASK_NODES // nodes) / 2:
        return [slice(0, len(work))]
    least_share = max(nodes / _TASK_NODES, 1 / _TASK_UNITS)
    load = np.cumsum(np.maximum(work * nodes / _TASK_WORK, least_share))
    # Even a modest pass is split in two, for a second core.
    fewest = 2 if work.sum() * nodes > 2 * SMALL_WORK else 1
    count = max(int(np.ceil(load[-1])), fewest)
    cuts = np.searchsorted(load, np.arange(1, count) * load[-1] / count, "right")
    edges = np.unique([0, *cuts, len(work)])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]
