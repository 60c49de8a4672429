"""The likelihood and the GMM criterion, as functions of theta on the current design."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mlquad.estimation.covariance import inverse_on, spread, stable_inverse
from mlquad.estimation.design import Design, Runner, Totals
from mlquad.estimation.optimiser import Local, Optimum, maximise
from mlquad.support.checks import Array

WEIGHTINGS = ("one-step", "two-step", "iterated")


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


class MomentObjective(Objective):
    """-m' W m / 2, for the summed moments m. W is scaled so that this is about a log-likelihood in size."""

    def __init__(
        self,
        runner: Runner,
        start: Array,
        weights: Array,
        clusters: Array | None,
        weighting: str,
        matrix: Array | None,
    ) -> None:
        super().__init__(runner, start, weights, clusters)
        self._weighting, self._first_matrix = weighting, matrix
        starts = runner.integrand.row_starts
        self._row_weights = weights if starts is None else np.repeat(weights, np.diff(starts))
        self._first_step: Array | None = None
        self._matrix, self._size = np.empty((0, 0)), 1.0
        self._previous: Local | None = None
        self._correction = np.zeros((len(start), len(start)))

    def _spread(self, totals: Totals) -> Array:
        """The covariance of the summed moments, about their mean."""
        rows = totals["observations" if "observations" in totals else "scores"]
        return spread(
            rows - np.average(rows, axis=0, weights=self._row_weights), self._row_weights, self.clusters
        )

    def _natural_scale(self, totals: Totals) -> Array:
        sizes = np.sqrt(self.weights @ totals["scores"] ** 2 * self.weights.sum())
        return 1 / np.maximum(
            np.abs(totals.curvature / np.maximum(sizes, 1e-300)[:, None]).max(axis=0), 1e-300
        )

    def value(self, theta: Array) -> float:
        moments = self._pass(theta, 0).score
        return float(-moments @ self._matrix @ moments / 2 / self._size)

    def local(self, theta: Array) -> Local:
        totals = self._pass(theta, 2)
        jacobian, matrix = np.asarray(totals.curvature), self._matrix / self._size
        pull, information = matrix @ totals.score, jacobian.T @ matrix @ jacobian
        if self._previous is not None and (step := theta - self._previous.theta).any():
            # Gauss-Newton ignores the moments' own curvature; a symmetric rank-one secant update supplies it.
            miss = (jacobian - self._previous.totals.curvature).T @ pull - self._correction @ step
            units = np.sqrt(np.diag(information)) + 1e-150
            if abs(miss @ step) > 1e-3 * np.linalg.norm(miss / units) * np.linalg.norm(step * units):
                self._correction = self._correction + np.outer(miss, miss) / (miss @ step)
        # The correction may at most halve the curvature in any direction, or it is not believed.
        if stable_inverse(information / 2 + self._correction, self.precision)[1].any():
            self._correction = np.zeros_like(information)
        self._previous = Local(
            theta,
            float(-pull @ totals.score / 2),
            -jacobian.T @ pull,
            -information - self._correction,
            totals,
        )
        return self._previous

    def step_size(self, local: Local, step: Array) -> float:
        everything = np.ones(len(step), dtype=bool)
        errors = np.sqrt(
            np.abs(np.diag(self.inference(Optimum(local, everything, step, 0, None)).covariance))
        )
        in_errors = np.abs(step[errors > 0] / errors[errors > 0]).max(initial=0)
        return max(super().step_size(local, step), in_errors)

    def _with_matrix(self, matrix: Array, theta: Array, tolerance: float, options: dict[str, Any]) -> Optimum:
        size = np.trace(matrix @ self._spread(self._pass(theta, 2))) / len(matrix)
        self._matrix, self._size = matrix, float(size) if size > 0 else 1.0
        self._previous, self._correction = None, np.zeros_like(self._correction)
        return maximise(self, theta, tolerance, **options)

    def optimise(self, theta: Array, tolerance: float, **options: Any) -> Optimum:
        count = len(self._pass(theta, 2)["scores"].T)
        if count < len(theta):
            raise ValueError(f"{count} moments cannot identify {len(theta)} parameters; add moments")
        first = np.eye(count) if self._first_matrix is None else self._first_matrix
        if first.shape != (count, count):
            raise ValueError(f"weight_matrix must have shape ({count}, {count}), got {first.shape}")
        if count == len(theta) and self._first_matrix is None:
            # The matrix does not matter to the root, so take one that makes the search independent of units.
            first = np.diag(1 / np.maximum(np.diag(self._spread(self._pass(theta, 2))), 1e-150))
        if self._weighting == "one-step" or count == len(theta):
            return self._with_matrix(first, theta, tolerance, options)

        optimum = self._with_matrix(
            first, theta if self._first_step is None else self._first_step, tolerance, options
        )
        self._first_step, failure = optimum.local.theta, optimum.failure
        for _ in range(1 if self._weighting == "two-step" else 100):
            matrix, redundant = stable_inverse(self._spread(optimum.local.totals), 1e-13)
            if redundant.any():
                raise ValueError(
                    f"the moments {np.flatnonzero(redundant).tolist()} are linearly dependent, so they have no optimal "
                    "weight matrix; drop one, use more units or clusters, or use weighting='one-step'"
                )
            before, optimum = (
                optimum.local.theta,
                self._with_matrix(matrix, optimum.local.theta, tolerance, options),
            )
            if self._weighting == "two-step" or np.array_equal(before, optimum.local.theta):
                return optimum._replace(failure=optimum.failure or failure)
        return optimum._replace(failure="the iterated weight matrix does not settle")

    def inference(self, optimum: Optimum) -> Inference:
        jacobian = optimum.local.totals.curvature
        information, pull = jacobian.T @ self._matrix @ jacobian, jacobian.T @ self._matrix
        held, flat = inverse_on(information, optimum.free, self.precision)
        bread, unbound_flat = stable_inverse(information, self.precision)
        sensitivity = (held if unbound_flat.any() else bread) @ pull
        covariance = sensitivity @ self._spread(optimum.local.totals) @ sensitivity.T
        # The full curvature keeps the influence finite where a column of the Jacobian vanishes.
        curved = inverse_on(-optimum.local.hessian * self._size, optimum.free, self.precision)[0]
        return Inference(covariance, -curved @ pull, flat)

    def statistics(self, local: Local) -> dict[str, float]:
        moments, jacobian, covariance = local.totals.score, local.totals.curvature, self._spread(local.totals)
        freedom = jacobian.shape[0] - jacobian.shape[1]
        objective = float(moments @ self._matrix @ moments)
        if self._weighting == "one-step" or freedom == 0:
            # Under any weight matrix, this is the J statistic of one efficient Newton step from the estimate.
            efficient = stable_inverse(covariance, 1e-13)[0]
            pull = jacobian.T @ efficient @ moments
            explained = pull @ stable_inverse(jacobian.T @ efficient @ jacobian, self.precision)[0] @ pull
            statistic = max(float(moments @ efficient @ moments - explained), 0.0)
            objective /= self._row_weights.sum()
        else:
            statistic = objective
        p_value = float(special.chdtrc(freedom, statistic)) if freedom else np.nan
        return {"objective": objective, "j_statistic": statistic, "j_df": freedom, "j_pvalue": p_value}
