"""An objective as a smooth function of theta, on whichever design it has been given."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.nodes.design import Design
from mlquad.estimation.nodes.passes import Runner
from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.optimise.trust_region import Local, Optimum, maximise
from mlquad.estimation.options import Options
from mlquad.support.checks import Array

# A log-likelihood for each unit.
_VAST = 1e3


class Inference(NamedTuple):
    covariance: Array
    influence: Array  # (P, q): the change in the estimate for a change in the summed scores
    flat: Array  # parameters that the curvature does not pin down
    held: Array  # those on a boundary, which are held there for the others' errors
    yardstick: Array | None = None  # the covariance in which errors are measured, if not this one


class NoFiniteMaximumError(Exception):
    """Theta is on its way to infinity. The message names the parameters."""


class Reached(NamedTuple):
    local: Local
    design: Design


class _LastPass(NamedTuple):
    design: Design
    theta: Array
    totals: Totals


class Objective(ABC):
    design: Design

    def __init__(self, runner: Runner, start: Array, criterion: Criterion, options: Options) -> None:
        self.runner = runner
        self.criterion = criterion
        self.weights = weights = criterion.weights
        self.clusters = options.clusters
        self.latest: Reached | None = None  # the best point so far
        self.bounds = runner.bounds
        self.precision = runner.integrand.precision
        # One standard deviation of a single unit's estimate, or more where no nodes can be left behind.
        self.reach = float(np.sqrt(weights.sum())) * (1 if runner.integrand.dim else 10)
        # A unit with many children measures some parameters far more closely, and its nodes follow as far.
        level = runner.integrand.inner_level
        children = 1 if level is None else np.diff(level.child_starts).mean()
        self.longest_reach = self.reach * float(np.sqrt(children))
        # Distances are measured as if weights averaged at least 1, so that tiny weights do not loosen them.
        self._unit = float(min(weights.mean(), 1.0))
        self._scale: Array = np.maximum(np.abs(start), 1.0)
        self._is_scaled = False
        self._first_value: float | None = None
        self._last: _LastPass | None = None
        self._trial: _LastPass | None = None  # the last pass for a value alone

    def _hinted(self, theta: Array) -> Design:
        """The design, with the hints of a trial at this very theta, or else those of the last point reached."""
        is_tried = self._trial is not None and np.array_equal(self._trial.theta, theta)
        nearest = self._trial if is_tried else self._last
        if nearest is None or "hints" not in nearest.totals:
            return self.design
        return replace(self.design, hints=nearest.totals["hints"])

    def _pass(self, theta: Array, *, wants_derivatives: bool = True, pull: Array | None = None) -> Totals:
        """`pull` is passed on only if theta is new."""
        last = self._last
        if last is not None and last.design == self.design and np.array_equal(last.theta, theta):
            return last.totals
        design = replace(self._hinted(theta), pull=pull)
        if self.runner.integrand.has_moment_hessians:  # `noise` makes a pass of its own.
            design = replace(design, wants_errors=False)
        totals = self.runner.run(design, theta, self._scale, wants_derivatives=wants_derivatives)
        if not wants_derivatives:
            self._trial = _LastPass(self.design, theta.copy(), totals)
            return totals
        if self.precision > 1e-12:
            totals = self._with_fitting_steps(theta, totals)
        self._last = _LastPass(self.design, theta.copy(), totals)
        return totals

    def _with_fitting_steps(self, theta: Array, totals: Totals) -> Totals:
        """Difference quotients need steps that suit each parameter, which only a first pass can tell."""
        if self._is_scaled:
            self._scale = np.minimum(self._fitting_scale(theta, totals), 3 * self._scale)
            return totals
        self._is_scaled = True
        for _ in range(4):
            fitting = self._fitting_scale(theta, totals)
            # Steps within a factor of 20 of the best ones lose little.
            was_fit = (np.abs(np.log10(fitting / self._scale)) < 1.3).all()
            self._scale = fitting
            if was_fit:
                break
            totals = self.runner.run(self.design, theta, self._scale, wants_derivatives=True)
        return totals

    def _fitting_scale(self, theta: Array, totals: Totals) -> Array:
        natural = self._natural_scale(totals)
        natural = np.where((natural > 0) & np.isfinite(natural), natural, self._scale)
        return np.clip(natural, self._scale / 1e3, np.maximum(self._scale, np.abs(theta)) * 1e3)

    def remember(self, local: Local) -> None:
        """Declares that the pass behind `local` is also that of the current design."""
        self._last = _LastPass(self.design, local.theta, local.totals)

    @abstractmethod
    def _natural_scale(self, totals: Totals) -> Array:
        """About the standard errors that one unit alone would give."""

    @abstractmethod
    def value(self, theta: Array) -> float: ...

    @abstractmethod
    def local(self, theta: Array) -> Local: ...

    @abstractmethod
    def inference(self, optimum: Optimum) -> Inference: ...

    @abstractmethod
    def statistics_at(self, optimum: Optimum, theta: Array) -> tuple[dict[str, float], Array]:
        """The fit's statistics and each unit's value, a last Newton step away from the optimum's point."""

    def step_size(self, local: Local, step: Array) -> float:
        return float(np.sqrt(max(float(local.gradient @ step), 0) / self._unit))

    def noise(self, optimum: Optimum) -> tuple[Totals, Array | None]:
        """A pass with the scores' errors, and how else each group of nodes moves the estimate, (units, groups, P)."""
        return optimum.local.totals, None

    def hidden_distance(self, optimum: Optimum) -> float:
        """In standard errors: how far the optimum may be, beyond what its last Newton step shows."""
        return 0.0

    def sharpened(self, local: Local) -> Local | None:
        return None

    def reached(self, local: Local) -> None:
        """Keeps the point, unless only a sample of the units has been seen, and stops a theta that is running away."""
        if sum(len(tier.units) for tier in self.design.tiers) < len(self.weights):
            return
        self.latest = Reached(local, self.design)
        self._require_bounded(local)
        runaway = self.criterion.runaway
        if runaway is not None and (reason := runaway(self.criterion.constraints.expand(local.theta), None)):
            raise NoFiniteMaximumError(reason)

    def _require_bounded(self, local: Local) -> None:
        """A dropped constant can make a log-likelihood vast, but does not make it climb and bend upwards too."""
        self._first_value = local.value if self._first_value is None else self._first_value
        gain = local.value - max(self._first_value, 0)
        if gain > _VAST * self.weights.sum() and np.diag(local.hessian).min(initial=1) > 0:
            raise NoFiniteMaximumError(
                "the likelihood has no finite maximum: it grows without bound. log_phi must return the "
                "log-likelihood, not its negative"
            )

    def has_too_few_clusters(self, parameters: int) -> bool:
        """The clusters' scores sum to zero, so their spread has a rank below their number."""
        return self.clusters is not None and self.clusters.max() < parameters

    def optimise(self, theta: Array, tolerance: float, **options: Any) -> Optimum:
        return maximise(self, theta, tolerance, **options)
