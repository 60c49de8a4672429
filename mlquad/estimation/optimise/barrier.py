"""An objective plus strength * sum log |pivots|, which keeps a Cholesky factor from becoming singular.

A zero pivot makes a stationary point that is none in terms of the covariance, and the bias of few nodes draws a
rough fit towards it.
"""

from collections.abc import Sequence

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.optimise.trust_region import Local, Smooth
from mlquad.support.checks import Array


class WithBarrier:
    def __init__(self, objective: Smooth, pivots: Sequence[int], start: Array, strength: float) -> None:
        self._objective = objective
        self._pivots = list(pivots)
        self._strength = strength
        self._signs = np.sign(start[self._pivots])
        self.bounds = objective.bounds
        self.precision = objective.precision
        self.reach = objective.reach

    def _barrier(self, theta: Array) -> float:
        if (theta[self._pivots] * self._signs <= 0).any():
            raise NotFiniteError("a covariance matrix became singular")
        return self._strength * float(np.log(np.abs(theta[self._pivots])).sum())

    def value(self, theta: Array) -> float:
        return self._barrier(theta) + self._objective.value(theta)

    def local(self, theta: Array) -> Local:
        barrier = self._barrier(theta)
        local = self._objective.local(theta)
        inverses = np.zeros(len(theta))
        inverses[self._pivots] = 1 / theta[self._pivots]
        gradient = local.gradient + self._strength * inverses
        hessian = local.hessian - self._strength * np.diag(inverses**2)
        return Local(theta, local.value + barrier, gradient, hessian, local.totals)

    def step_size(self, local: Local, step: Array) -> float:
        return self._objective.step_size(local, step)

    def sharpened(self, local: Local) -> Local | None:
        return None
