"""The part of a GMM objective's curvature that Gauss-Newton ignores: C = sum_k (W m)_k d^2 m_k / d theta^2.

It matters where moments stay far from zero, or where a column of the Jacobian vanishes, as at a standard deviation
of zero. A symmetric rank-one secant update learns it from successive Jacobians; differences give it exactly, at a
pass for each parameter, unless the integrand has it in closed form.
"""

from typing import NamedTuple

import numpy as np

from mlquad.estimation.optimise.covariance import stable_inverse
from mlquad.support.checks import Array


class _Visit(NamedTuple):
    theta: Array
    jacobian: Array
    curvature: Array  # the whole of it


class MomentCurvature:
    """What has been learnt of C under one weight matrix."""

    def __init__(self, count: int, precision: float) -> None:
        self._precision = precision
        self._correction = np.zeros((count, count))
        self._last_exact = np.zeros((count, count))
        self._exact_at: Array | None = None
        self._visit: _Visit | None = None

    @property
    def dominates(self) -> bool:
        """Whether C made up over half of some parameter's curvature at the last point."""
        return self._visit is not None and bool(
            (np.diag(self._correction) > np.diag(self._visit.curvature) / 2).any()
        )

    def is_exact_at(self, theta: Array) -> bool:
        return self._exact_at is not None and np.array_equal(theta, self._exact_at)

    def set_exact(self, theta: Array, correction: Array) -> None:
        self._correction = self._last_exact = (correction + correction.T) / 2
        self._exact_at = theta.copy()
        self._visit = None

    def added_to(self, information: Array, theta: Array, jacobian: Array, pull: Array) -> Array:
        """The whole curvature at theta, from Gauss-Newton's `information` and pull = W m."""
        if self._visit is not None and (theta != self._visit.theta).any():
            step = theta - self._visit.theta
            miss = (jacobian - self._visit.jacobian).T @ pull - self._correction @ step
            units = np.sqrt(np.diag(information)) + 1e-150
            # The update is unstable where the miss is nearly orthogonal to the step.
            if abs(miss @ step) > 1e-3 * np.linalg.norm(miss / units) * np.linalg.norm(step * units):
                self._correction = self._correction + np.outer(miss, miss) / (miss @ step)
        if not self.is_exact_at(theta) and not self._is_believable(information):
            self._correction = np.diag(np.maximum(np.diag(self._last_exact), 0))
        self._visit = _Visit(theta, jacobian, information + self._correction)
        return self._visit.curvature

    def _is_believable(self, information: Array) -> bool:
        """A secant correction may at most halve the curvature in any direction."""
        return not stable_inverse(information / 2 + self._correction, self._precision)[1].any()
