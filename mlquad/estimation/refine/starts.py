"""Several starts: each coordinate of the first is moved at random by up to its own size."""

from collections.abc import Callable, Iterator

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array

# In log-likelihood units. A later start must win by more than the noise between two rough fits.
_MARGIN = 0.1


def _starting_points(bench: Workbench, count: int) -> Iterator[Array]:
    yield bench.start
    rng = bench.stream.child("starts").generator()
    size = np.where(bench.start == 0, 0.1, np.abs(bench.start))
    for _ in range(count - 1):
        yield np.clip(bench.start + size * rng.uniform(-1, 1, len(size)), *bench.runner.bounds)


def best_of_starts(bench: Workbench, count: int, climb: Callable[[Array], Optimum]) -> Optimum:
    """Leaves the objective on the design of the best. Only the first start must have a finite objective."""
    first, *others = _starting_points(bench, count)
    best = climb(first)
    design = bench.objective.design
    for start in others:
        try:
            optimum = climb(start)
        except NotFiniteError:
            continue
        if optimum.local.value > best.local.value + _MARGIN:
            best = optimum
            design = bench.objective.design
    bench.objective.design = design
    return best
