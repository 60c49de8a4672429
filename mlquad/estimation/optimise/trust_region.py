"""A trust-region Newton method with bounds, in coordinates scaled by the curvature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.support.checks import Array


@dataclass(frozen=True)
class Local:
    """The objective near theta. `totals` is the pass that it came from."""

    theta: Array
    value: float
    gradient: Array
    hessian: Array
    totals: Any


class Smooth(Protocol):
    bounds: tuple[Array, Array]
    precision: float  # curvatures below this, relative to the diagonal, count as zero
    reach: float  # the first trust radius

    def value(self, theta: Array) -> float: ...

    def local(self, theta: Array) -> Local: ...

    def step_size(self, local: Local, step: Array) -> float:
        """The length of a step in standard errors."""

    def sharpened(self, local: Local) -> Local:
        """The same point with a better Hessian, if the last one was only an approximation."""


class WithBarrier:
    """An objective plus strength * sum log |pivots|, which keeps a Cholesky factor from becoming singular.

    A zero pivot makes a stationary point that is none in terms of the covariance, and the bias of few
    nodes draws a rough fit towards it.
    """

    def __init__(self, objective: Smooth, pivots: Sequence[int], start: Array, strength: float) -> None:
        self._objective, self._pivots, self._strength = objective, list(pivots), strength
        self._signs = np.sign(start[self._pivots])
        self.bounds, self.precision, self.reach = objective.bounds, objective.precision, objective.reach

    def _barrier(self, theta: Array) -> float:
        if (theta[self._pivots] * self._signs <= 0).any():
            raise NotFiniteError("a covariance matrix became singular")
        return self._strength * float(np.log(np.abs(theta[self._pivots])).sum())

    def value(self, theta: Array) -> float:
        return self._barrier(theta) + self._objective.value(theta)

    def local(self, theta: Array) -> Local:
        barrier, local, inverses = self._barrier(theta), self._objective.local(theta), np.zeros(len(theta))
        inverses[self._pivots] = 1 / theta[self._pivots]
        gradient, hessian = (
            local.gradient + self._strength * inverses,
            local.hessian - self._strength * np.diag(inverses**2),
        )
        return Local(theta, local.value + barrier, gradient, hessian, local.totals)

    def step_size(self, local: Local, step: Array) -> float:
        return self._objective.step_size(local, step)

    def sharpened(self, local: Local) -> Local:
        return local


class Optimum(NamedTuple):
    """`step` is the Newton step that is left, and `distance` its size; infinite if this is no maximum."""

    local: Local
    free: Array
    step: Array
    distance: float
    failure: str | None


def maximise(
    objective: Smooth,
    theta: Array,
    tolerance: float,
    *,
    iterations: int = 200,
    moved: Callable[[Array], None] | None = None,
) -> Optimum:
    """Stops where the curvature is that of a maximum and the Newton step is within `tolerance`.

    `moved(theta)` is called after each accepted step, and may change the objective.
    """
    low, high = objective.bounds
    local, radius = objective.local(theta), objective.reach
    scale, failure, setback = np.zeros(len(theta)), f"{iterations} iterations were not enough", ""
    for remaining in range(iterations, -1, -1):
        theta, gradient = local.theta, local.gradient
        free = ~(((theta <= low) & (gradient < 0)) | ((theta >= high) & (gradient > 0)))
        # The scale forgets slowly, so that a curvature passing through zero does not unleash its parameter.
        scale = np.maximum(np.sqrt(np.abs(np.diag(local.hessian))), scale / 2)
        units = np.where(scale > 0, scale, 1)[free]
        curvatures, axes = np.linalg.eigh(-local.hessian[np.ix_(free, free)] / np.outer(units, units))
        slopes, to_step = (
            axes.T @ (gradient[free] / units),
            np.eye(len(theta))[:, free] @ (axes / units[:, None]),
        )

        is_concave = curvatures.min(initial=1) > -objective.precision
        curvatures = np.maximum(curvatures, objective.precision) if is_concave else curvatures
        newton = to_step @ (slopes / curvatures) if is_concave else np.zeros_like(theta)
        distance = objective.step_size(local, newton) if is_concave else np.inf
        if distance <= tolerance:
            return Optimum(local, free, newton, distance, None)
        if radius < 1e-7 * min(distance, 1):
            failure = "no step improves the objective"
        if remaining == 0 or radius < 1e-7 * min(distance, 1):
            break

        scaled_step = _within_radius(slopes, curvatures, radius)
        trial = np.clip(theta + to_step @ scaled_step, low, high)
        step, length = trial - theta, float(np.linalg.norm(scaled_step))
        forecast = gradient @ step + step @ local.hessian @ step / 2
        rounding = 1e-13 * (abs(local.value) + 1)
        try:
            # Near the optimum the step is all but sure to be accepted, so the derivatives are taken at once.
            following = objective.local(trial) if distance < 2 and moved is None and length < radius else None
            gain = (following.value if following else objective.value(trial)) - local.value
            quality = (gain + rounding) / (forecast + rounding) if forecast > 0 else -1.0
            if quality > 0.01:
                if moved is not None:
                    moved(trial)
                local = following or objective.local(trial)
        except NotFiniteError as error:
            quality, setback = -1.0, f" (at a trial point, {error})"
        if quality < 0.25 and distance < 2 and (sharper := objective.sharpened(local)) is not local:
            local = sharper
            continue
        radius = length / 3 if quality < 0.25 else max(radius, 2 * length) if quality > 0.7 else radius
    return Optimum(local, free, newton, distance, failure + setback)


def _within_radius(slopes: Array, curvatures: Array, radius: float) -> Array:
    """The maximiser of slopes . s - curvatures . s^2 / 2 over |s| <= radius. Curvatures are ascending."""
    if curvatures[0] > 0 and np.linalg.norm(slopes / curvatures) <= radius:
        return slopes / curvatures
    shifted = curvatures - min(curvatures[0], 0)
    # The length falls as the damping grows, so a grid of dampings brackets the radius closely enough.
    dampings = (np.linalg.norm(slopes) / radius + 1e-300) * 2.0 ** np.arange(-50, 0.1, 0.125)
    steps = slopes / (shifted + dampings[:, None])
    step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9))]
    if curvatures[0] < 0 and np.linalg.norm(step) < 0.9 * radius:
        # At a saddle the gradient gives no direction, so follow the upward curvature.
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), slopes[0])
    return step
