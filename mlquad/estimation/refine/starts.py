"""Several starts: each coordinate of the first is moved at random by up to its own size."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.optimise.objective import NoFiniteMaximumError
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array

Outcome = TypeVar("Outcome")
# With many more units than this, the first iterations use a sample of them.
_SAMPLE_UNITS = 3000


class Height(NamedTuple):
    value: float
    # In log-likelihood units. A later start must win by more than the noise between two rough fits.
    noise: float = 0.1


def starting_points(bench: Workbench, count: int) -> Iterator[Array]:
    yield bench.start
    rng = bench.stream.child("starts").generator()
    size = np.where(bench.start == 0, 0.1, np.abs(bench.start))
    for _ in range(count - 1):
        yield np.clip(bench.start + size * rng.uniform(-1, 1, len(size)), *bench.runner.bounds)


def best_of(
    bench: Workbench,
    starts: Sequence[Array],
    climb: Callable[[Array], Outcome],
    height: Callable[[Outcome], Height],
) -> Outcome:
    """Leaves the objective where the best one ended. Only the first start must have a finite objective."""
    objective = bench.objective
    best = climb(starts[0])
    design = objective.design
    latest = objective.latest
    try:
        for start in starts[1:]:
            try:
                outcome = climb(start)
            except (NotFiniteError, NoFiniteMaximumError):
                continue
            if height(outcome).value > height(best).value + height(best).noise:
                best = outcome
                design = objective.design
                latest = objective.latest
    finally:
        objective.design = design
        objective.latest = latest
    return best


def best_of_starts(bench: Workbench, count: int, climb: Callable[[Array], Optimum]) -> Optimum:
    return best_of(
        bench, list(starting_points(bench, count)), climb, lambda optimum: Height(optimum.local.value)
    )


def sample_of_units(bench: Workbench) -> Array | None:
    """The units of the first iterations, unless that is all of them."""
    if len(bench.weights) <= 2 * _SAMPLE_UNITS or not bench.is_likelihood:
        return None
    return bench.stream.child("sample").generator().choice(bench.dealing_order, _SAMPLE_UNITS, replace=False)
