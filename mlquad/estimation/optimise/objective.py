"""Objectives as functions of theta on the current design, and the likelihood among them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.nodes.passes import Design, Runner, Totals
from mlquad.estimation.optimise.covariance import inverse_on, spread, stable_inverse
from mlquad.estimation.optimise.trust_region import Local, Optimum, maximise
from mlquad.support.checks import Array


class Inference(NamedTuple):
    covariance: Array
    influence: Array  # (P, q): the change in the estimate for a change in the summed scores
    flat: Array  # parameters that the curvature does not pin down


class Objective(ABC):
    design: Design

    def __init__(self, runner: Runner, start: Array, weights: Array, clusters: Array | None) -> None:
        self.runner, self.weights, self.clusters = runner, weights, clusters
        self.bounds, self.precision = runner.bounds, runner.integrand.precision
        # Distances are measured as if weights averaged at least 1, so that tiny weights do not loosen them.
        self._unit = float(min(weights.mean(), 1.0))
        self.reach = float(np.sqrt(weights.sum())) * (1 if runner.integrand.dim else 10)
        self._scale: Array = np.maximum(np.abs(start), 1.0)
        self._is_scaled = False
        self._last: tuple[Design, Array, Totals] | None = None

    def _pass(self, theta: Array, order: int) -> Totals:
        if self._last and self._last[0] is self.design and np.array_equal(self._last[1], theta):
            return self._last[2]
        totals = self.runner.run(self.design, theta, order, self._scale)
        for _ in range(4 if order and self.precision > 1e-12 else 0):
            # Difference quotients need steps that suit each parameter, which only a first pass can tell.
            fitting = self._natural_scale(totals)
            fitting = np.where((fitting > 0) & np.isfinite(fitting), fitting, self._scale)
            fitting = np.clip(fitting, self._scale / 1e3, np.maximum(self._scale, np.abs(theta)) * 1e3)
            was_fit = self._is_scaled or (np.abs(np.log10(fitting / self._scale)) < 1.3).all()
            self._scale = fitting if not self._is_scaled else np.minimum(fitting, 3 * self._scale)
            if was_fit:
                break
            totals = self.runner.run(self.design, theta, order, self._scale)
        if order:
            self._last, self._is_scaled = (self.design, theta.copy(), totals), True
        return totals

    def remember(self, design: Design, local: Local) -> None:
        """Declares that the pass behind `local` is also that of `design`."""
        self._last = design, local.theta, local.totals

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
    def statistics(self, local: Local) -> dict[str, float]: ...

    def step_size(self, local: Local, step: Array) -> float:
        return float(np.sqrt(max(float(local.gradient @ step), 0) / self._unit))

    def sharpened(self, local: Local) -> Local:
        return local

    def optimise(self, theta: Array, tolerance: float, **options: Any) -> Optimum:
        return maximise(self, theta, tolerance, **options)


class LikelihoodObjective(Objective):
    def __init__(
        self, runner: Runner, start: Array, weights: Array, clusters: Array | None, cov: str
    ) -> None:
        super().__init__(runner, start, weights, clusters)
        self._cov = cov

    def _natural_scale(self, totals: Totals) -> Array:
        information = np.maximum(np.abs(np.diag(totals.curvature)), self.weights @ totals["scores"] ** 2)
        return np.sqrt(self.weights.sum() / np.maximum(information, 1e-300))

    def value(self, theta: Array) -> float:
        return float(self._pass(theta, 0).unit_values.sum())

    def local(self, theta: Array) -> Local:
        totals = self._pass(theta, 2)
        return Local(
            theta,
            float(totals.unit_values.sum()),
            np.asarray(totals.score),
            np.asarray(totals.curvature),
            totals,
        )

    def inference(self, optimum: Optimum) -> Inference:
        local, free = optimum.local, optimum.free
        influence, flat = inverse_on(-local.hessian, free, self.precision)
        # A parameter at its bound keeps a standard error if the curvature there allows one.
        bread, unbound_flat = stable_inverse(-local.hessian, self.precision)
        bread = influence if unbound_flat.any() else bread
        if self._cov == "hessian":
            return Inference(bread, influence, flat)
        meat = spread(local.totals["scores"], self.weights, self.clusters)
        if self._cov == "opg":
            covariance, too_few = stable_inverse(meat, self.precision)
            return Inference(covariance, influence, flat | too_few)
        return Inference(bread @ meat @ bread, influence, flat)

    def statistics(self, local: Local) -> dict[str, float]:
        statistics = {"llf": local.value}
        if "value_variance" in local.totals:
            variances = local.totals["value_variance"]
            statistics["llf_error"] = float(
                2 * np.sqrt(self.weights**2 @ variances) + self.weights @ variances / 2
            )
        return statistics
