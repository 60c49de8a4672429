"""A trust-region Newton method with bounds, in coordinates scaled by the curvature.

Each step maximises g's + s'Hs / 2 within a radius. The radius grows while the objective's gain matches that
forecast, and shrinks when it does not (Nocedal and Wright 2006, chapter 4).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.support.checks import Array

# The gain over its forecast that accepts a step, below which the radius shrinks, and above which it grows.
_ACCEPTABLE = 0.01
_POOR = 0.25
_GOOD = 0.7
# Within this many standard errors, the quadratic model is expected to hold.
_NEAR = 2


@dataclass(frozen=True)
class Local:
    """The objective near theta. `totals` is the pass that it came from."""

    theta: Array
    value: float
    gradient: Array
    hessian: Array
    totals: Any
    # Far out, a log-likelihood can be all but linear. This much curvature then still gives each parameter a unit.
    least_curvature: Any = 0.0

    def scale(self, earlier: Array | float) -> Array:
        """It forgets slowly, so that a curvature passing through zero does not unleash its parameter."""
        return np.maximum(
            np.sqrt(np.maximum(np.abs(np.diag(self.hessian)), self.least_curvature)), earlier / 2
        )


class Smooth(Protocol):
    bounds: tuple[Array, Array]
    precision: float  # curvatures below this, relative to the diagonal, count as zero
    reach: float  # the first trust radius

    def value(self, theta: Array) -> float: ...

    def local(self, theta: Array) -> Local: ...

    def step_size(self, local: Local, step: Array) -> float:
        """The length of a step in standard errors."""

    def sharpened(self, local: Local) -> Local | None:
        """The same point with a better Hessian, if the last one was only an approximation."""

    def reached(self, local: Local) -> None:
        """Hears of each point that the optimiser has moved to."""


class Optimum(NamedTuple):
    """`step` is the Newton step that is left, and `distance` its size; infinite if this is no maximum."""

    local: Local
    interior: Array  # False for parameters that a bound holds
    step: Array
    distance: float
    failure: str | None


class Quadratic:
    """The local model along its principal axes, without the parameters that a bound holds."""

    def __init__(self, objective: Smooth, local: Local, scale: Array) -> None:
        self.scale = scale
        low, high = objective.bounds
        theta = local.theta
        is_held = ((theta <= low) & (local.gradient < 0)) | ((theta >= high) & (local.gradient > 0))
        self.interior = interior = ~is_held
        units = np.where(scale > 0, scale, 1)[interior]
        scaled = -local.hessian[interior][:, interior] / (units[:, None] * units)
        self.curvatures, axes = np.linalg.eigh(scaled)
        self.slopes = axes.T @ (local.gradient[interior] / units)
        self.to_step = np.zeros((len(theta), len(units)))
        self.to_step[interior] = axes / units[:, None]
        self.newton = np.zeros_like(theta)
        self.distance = np.inf
        if self.curvatures.min(initial=1) > -objective.precision:
            self.curvatures = np.maximum(self.curvatures, objective.precision)
            self.newton = self.to_step @ (self.slopes / self.curvatures)
            self.distance = objective.step_size(local, self.newton)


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
    local = objective.local(theta)
    radius = objective.reach
    scale = np.zeros(len(theta))
    failure = f"{iterations} iterations were not enough"
    setback = ""
    has_gone_well = False
    for remaining in range(iterations, -1, -1):
        objective.reached(local)
        scale = local.scale(scale)
        model = Quadratic(objective, local, scale)
        if model.distance <= tolerance:
            return Optimum(local, model.interior, model.newton, model.distance, None)
        if radius < 1e-7 * min(model.distance, 1):
            failure = "no step improves the objective"
            break
        if remaining == 0:
            break

        scaled_step = within_radius(model.slopes, model.curvatures, radius)
        length = float(np.linalg.norm(scaled_step))
        trial = np.clip(local.theta + model.to_step @ scaled_step, *objective.bounds)
        is_near = model.distance < _NEAR
        try:
            # A whole step near the optimum, or after a good one, is seldom refused, so derivatives are taken at once.
            is_sure = (is_near or has_gone_well) and moved is None and length < radius
            following = objective.local(trial) if is_sure else None
            quality = _quality(local, trial, objective.value(trial) if following is None else following.value)
            if quality > _ACCEPTABLE:
                if moved is not None:
                    moved(trial)
                local = following or objective.local(trial)
                setback = setback if length < 0.01 else ""
        except NotFiniteError as error:
            quality = -1.0
            setback = f" (at a trial point, {error})"
        has_gone_well = quality > _GOOD
        if quality < _POOR and is_near and (sharper := objective.sharpened(local)) is not None:
            local = sharper
        elif quality < _POOR:
            radius = length / 3
        elif quality > _GOOD:
            radius = max(radius, 2 * length)
    return Optimum(local, model.interior, model.newton, model.distance, failure + setback)


def _quality(local: Local, trial: Array, value: float) -> float:
    """The gain of a step over its forecast."""
    step = trial - local.theta
    forecast = local.gradient @ step + step @ local.hessian @ step / 2
    rounding = 1e-13 * (abs(local.value) + 1)
    return (value - local.value + rounding) / (forecast + rounding) if forecast > 0 else -1.0


def within_radius(slopes: Array, curvatures: Array, radius: float) -> Array:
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
