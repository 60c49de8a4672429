"""strength * sum log |pivots|, added to an objective to keep a Cholesky factor from becoming singular.

A zero pivot makes a stationary point that is none in terms of the covariance, and the bias of few nodes draws a
rough fit towards it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.optimise.likelihood_objective import likelihood_local
from mlquad.estimation.optimise.objective import Objective
from mlquad.estimation.optimise.trust_region import Local
from mlquad.support.checks import Array

# In log-likelihood units. It moves a well-determined pivot by a fraction of its standard error.
_STRENGTH = 1.5


class Barrier(NamedTuple):
    pivots: list[int]
    strength: float

    @classmethod
    def for_start(cls, pivots: list[int], start: Array, weights: Array) -> "Barrier | None":
        if not pivots or not start[pivots].all():
            return None
        return cls(pivots, _STRENGTH * min(float(weights.mean()), 1))

    def allows(self, theta: Array, start: Array) -> bool:
        return bool((theta[self.pivots] * start[self.pivots] > 0).all())

    def value(self, theta: Array) -> float:
        return self.strength * float(np.log(np.abs(theta[self.pivots])).sum())

    def added_to(self, local: Local) -> Local:
        inverses = np.zeros(len(local.theta))
        inverses[self.pivots] = 1 / local.theta[self.pivots]
        gradient = local.gradient + self.strength * inverses
        hessian = local.hessian - self.strength * np.diag(inverses**2)
        return replace(local, value=local.value + self.value(local.theta), gradient=gradient, hessian=hessian)


class WithBarrier:
    """For `maximise`, from this start."""

    def __init__(self, objective: Objective, barrier: Barrier, start: Array) -> None:
        self._objective = objective
        self._barrier = barrier
        self._start = start
        self.bounds = objective.bounds
        self.precision = objective.precision
        self.reach = objective.reach

    def _require_allowed(self, theta: Array) -> None:
        if not self._barrier.allows(theta, self._start):
            raise NotFiniteError("a covariance matrix became singular")

    def value(self, theta: Array) -> float:
        self._require_allowed(theta)
        return self._barrier.value(theta) + self._objective.value(theta)

    def local(self, theta: Array) -> Local:
        self._require_allowed(theta)
        return self._barrier.added_to(self._objective.local(theta))

    def step_size(self, local: Local, step: Array) -> float:
        return self._objective.step_size(local, step)

    def sharpened(self, local: Local) -> Local | None:
        return None

    def reached(self, local: Local) -> None:
        self._objective.reached(likelihood_local(local.theta, local.totals, self._objective.weights))
