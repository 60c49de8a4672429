"""The GMM criterion: weighting, the sandwich, and the J test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.nodes.passes import Runner, Totals
from mlquad.estimation.optimise.covariance import inverse_on, spread, stable_inverse, standard_errors
from mlquad.estimation.optimise.objective import Inference, Objective
from mlquad.estimation.optimise.trust_region import Local, Optimum, maximise
from mlquad.support.checks import Array

WEIGHTINGS = ("one-step", "two-step", "iterated")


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
        linear: Sequence[int],
    ) -> None:
        super().__init__(runner, start, weights, clusters)
        self._weighting, self._first_matrix = weighting, matrix
        self._linear = list(linear)
        starts = runner.integrand.row_starts
        self._row_weights = weights if starts is None else np.repeat(weights, np.diff(starts))
        self._first_step: Array | None = None
        self._matrix, self._size = np.empty((0, 0)), 1.0
        self._previous: Local | None = None
        self._correction = self._last_exact = np.zeros((len(start), len(start)))
        self._exact_at = np.full(len(start), np.nan)

    def _spread(self, totals: Totals) -> Array:
        """The covariance of the summed moments, about their mean."""
        has_rows = "observations" in totals
        rows = self.runner.integrand.moment_rows(totals["observations"]) if has_rows else totals["scores"]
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
        # A secant correction may at most halve the curvature in any direction, or it is not believed.
        is_exact = np.array_equal(theta, self._exact_at)
        if not is_exact and stable_inverse(information / 2 + self._correction, self.precision)[1].any():
            self._correction = self._last_exact * (np.diag(self._last_exact) > 0) * np.eye(len(theta))
        self._previous = Local(
            theta,
            float(-pull @ totals.score / 2),
            -jacobian.T @ pull,
            -information - self._correction,
            totals,
        )
        return self._previous

    def sharpened(self, local: Local) -> Local:
        """Differences the Jacobian, at a pass for each parameter. Large residuals need it."""
        theta = local.theta
        if np.array_equal(theta, self._exact_at):
            return local
        pull, correction = self._matrix @ local.totals.score / self._size, np.zeros_like(self._correction)
        steps = self._scale * self.precision ** (1 / 3)
        steps[theta + steps > self.bounds[1]] *= -1
        for k in set(range(len(theta))) - set(self._linear):
            try:
                moved = self.runner.run(self.design, theta + np.diag(steps)[k], 2, self._scale)
            except NotFiniteError:
                return local
            correction[k] = pull @ (moved.curvature - local.totals.curvature) / steps[k]
        self._correction = self._last_exact = (correction + correction.T) / 2
        self._exact_at, self._previous = theta.copy(), None
        self.remember(self.design, local)
        return self.local(theta)

    def step_size(self, local: Local, step: Array) -> float:
        everything = np.ones(len(step), dtype=bool)
        errors = standard_errors(self.inference(Optimum(local, everything, step, 0, None)).covariance)
        in_errors = np.abs(step[errors > 0] / errors[errors > 0]).max(initial=0)
        return max(super().step_size(local, step), in_errors)

    def _with_matrix(self, matrix: Array, theta: Array, tolerance: float, options: dict[str, Any]) -> Optimum:
        if self._linear:
            # Parameters that enter linearly have an exact optimum, which puts the others on the right slope.
            totals, theta = self._pass(theta, 2), theta.copy()
            slopes = np.asarray(totals.curvature)[:, self._linear]
            step = (
                stable_inverse(slopes.T @ matrix @ slopes, self.precision)[0]
                @ slopes.T
                @ matrix
                @ totals.score
            )
            if step @ slopes.T @ matrix @ totals.score > np.trace(matrix @ self._spread(totals)) / len(
                matrix
            ):
                theta[self._linear] -= step
        size = np.trace(matrix @ self._spread(self._pass(theta, 2))) / len(matrix)
        self._matrix, self._size = matrix, float(size) if size > 0 else 1.0
        last, self._previous, self._exact_at = self._previous, None, np.full(len(theta), np.nan)
        needs_curvature = last is not None and (np.diag(self._correction) > -np.diag(last.hessian) / 2).any()
        self._correction = self._last_exact = np.zeros_like(self._correction)
        if needs_curvature:
            self.sharpened(self.local(theta))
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
