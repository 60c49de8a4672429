"""Trust-region steps on an objective whose nodes are fitted anew at every point.

Theta then cannot profit from nodes that no longer fit. But two values differ by their integration errors, which can
exceed a step's gain. The gradients at both ends give that gain far more precisely, by the trapezoid rule, so they are
believed for as long as the values do not contradict them.
"""

import numpy as np

from mlquad.estimation.optimise.barrier import Barrier
from mlquad.estimation.optimise.objective import Objective
from mlquad.estimation.optimise.trust_region import Local, Optimum, Quadratic, within_radius
from mlquad.support.checks import Array

# In standard deviations of one unit's own estimate. Nodes can follow about one.
_FIRST_REACH = 0.4
_ACCEPTABLE = 0.01
_POOR = 0.25
_GOOD = 0.6


class Walk:
    """While `barrier` is set, it is part of the objective."""

    def __init__(self, objective: Objective, barrier: Barrier | None = None) -> None:
        self._objective = objective
        self.barrier = barrier
        self._radius = _FIRST_REACH * objective.reach
        self._scale: Array | float = 0.0
        self._length = 0.0
        self._last: tuple[Local, Barrier | None, Quadratic] | None = None

    def _seen(self, local: Local) -> Local:
        return local if self.barrier is None else self.barrier.added_to(local)

    def _model(self, local: Local) -> Quadratic:
        if self._last is None or self._last[0] is not local or self._last[1] is not self.barrier:
            seen = self._seen(local)
            self._last = local, self.barrier, Quadratic(self._objective, seen, seen.scale(self._scale))
        return self._last[2]

    @property
    def is_stalled(self) -> bool:
        return self._radius < 1e-6

    def optimum(self, local: Local) -> Optimum:
        model = self._model(local)
        failure = None if np.isfinite(model.distance) else "the curvature is not that of a maximum"
        return Optimum(local, model.interior, model.newton, model.distance, failure)

    def noise_distance(self, local: Local, score_noise: Array) -> float:
        """The length, in standard errors, of a Newton step that is due to this noise in the gradient alone."""
        model = self._model(local)
        variances = np.einsum("pk,pq,qk->k", model.to_step, score_noise, model.to_step)
        return float(
            np.sqrt(np.sum(variances / np.maximum(np.abs(model.curvatures), 1e-3 * variances + 1e-300)))
        )

    def trial(self, local: Local) -> Array:
        model = self._model(local)
        self._scale = model.scale
        while True:
            step = within_radius(model.slopes, model.curvatures, self._radius)
            self._length = float(np.linalg.norm(step))
            trial = np.clip(local.theta + model.to_step @ step, *self._objective.bounds)
            if self.barrier is None or self.barrier.allows(trial, local.theta):
                return trial
            self._radius = self._length / 2

    def accepts(
        self, before: Local, after: Local | None, value_noise: float, noise_distance: float = 0.0
    ) -> bool:
        """Judges the last trial, which has no `after` if the objective is not finite there, and adapts the radius."""
        quality = -1.0
        if after is not None:
            quality = _quality(self._seen(before), self._seen(after), value_noise, noise_distance**2)
        if quality < _POOR:
            self._radius = self._length / 3
        elif quality > _GOOD:
            self._radius = min(max(self._radius, 2 * self._length), self._objective.longest_reach)
        return quality > _ACCEPTABLE


def _quality(before: Local, after: Local, value_noise: float, slack: float) -> float:
    """The gain over its forecast. `slack` is about what a step that only chases noise falls short by."""
    step = after.theta - before.theta
    forecast = before.gradient @ step + step @ before.hessian @ step / 2
    by_values = after.value - before.value
    by_gradients = (before.gradient + after.gradient) @ step / 2
    gain = np.clip(by_gradients, by_values - value_noise, by_values + value_noise)
    slack += 1e-13 * (abs(before.value) + 1)
    return float((gain + slack) / (max(forecast, 0) + slack))
