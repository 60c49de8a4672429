"""The GMM objective -m' W m / 2 for the summed moments m, its sandwich covariance, and the J test.

W is divided by the mean of its diagonal in the moments' own metric, so that the objective is about a log-likelihood
in size and one optimiser serves both.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mlquad.estimation.criterion import Criterion, Search
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.nodes.passes import Runner
from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.optimise.covariance import inverse_on, score_spread, stable_inverse, standard_errors
from mlquad.estimation.optimise.moment_curvature import MomentCurvature
from mlquad.estimation.optimise.objective import Inference, Objective
from mlquad.estimation.optimise.trust_region import Local, Optimum, maximise
from mlquad.estimation.optimise.weighting import MOMENT_PRECISION, WeightingSteps
from mlquad.estimation.options import Options
from mlquad.support.checks import Array

# In standard errors. An optimisation to less than this may be the last.
_FINAL_TOLERANCE = 0.3
# At a regular optimum the Jacobian supplies most of a parameter's curvature. Below this share, it has vanished.
_VANISHED_JACOBIAN = 0.2
# A Hessian for forecast moments is kept if they miss by less than this share. Over a short step they miss by far less.
_FORECAST_MISS = 0.01


def _noise_level(matrix: Array, spread: Array) -> float:
    """The mean of m' W m, for each moment, that sampling alone would give."""
    return float(np.trace(matrix @ spread) / len(matrix))


class MomentObjective(Objective):
    def __init__(self, runner: Runner, start: Array, criterion: Criterion, options: Options) -> None:
        super().__init__(runner, start, criterion, options)
        assert criterion.weighting is not None
        self._weighting = weighting = criterion.weighting
        weights = criterion.weights
        self._steps = WeightingSteps(weighting, self._spread)
        starts = runner.integrand.row_starts
        self._row_weights = weights if starts is None else np.repeat(weights, np.diff(starts))
        self._matrix = np.empty((0, 0))
        self._divisor = 1.0
        self._curvature = MomentCurvature(len(start), self.precision)
        self._is_curved = False  # Once Gauss-Newton has fallen short, exact Hessians are worth a pass each.

    def _spread(self, totals: Totals) -> Array:
        """The covariance of the summed moments, about their mean."""
        has_rows = "observations" in totals
        rows = self.runner.integrand.moment_rows(totals["observations"]) if has_rows else totals["scores"]
        mean = np.average(rows, axis=0, weights=self._row_weights)
        return score_spread(rows - mean, self._row_weights, self.clusters, self.criterion.subjects)

    def _natural_scale(self, totals: Totals) -> Array:
        sizes = np.sqrt(self.weights @ totals["scores"] ** 2 * self.weights.sum())
        slopes = np.abs(totals.curvature / np.maximum(sizes, 1e-300)[:, None])
        return 1 / np.maximum(slopes.max(axis=0), 1e-300)

    def value(self, theta: Array) -> float:
        moments = self._pass(theta, wants_derivatives=False).score
        return float(-moments @ self._matrix @ moments / 2 / self._divisor)

    def _forecast_moments(self, theta: Array) -> Array | None:
        """The Hessian needs the summed moments. With a forecast of them, one pass can give it and them together."""
        last = self._last
        if (
            not self._is_curved
            or last is None
            or last.design != self.design
            or np.array_equal(last.theta, theta)
        ):
            return None
        return last.totals.score + last.totals.curvature @ (theta - last.theta)

    def _is_close(self, forecast: Array, moments: Array) -> bool:
        miss = moments - forecast
        return bool(miss @ self._matrix @ miss <= _FORECAST_MISS**2 * (moments @ self._matrix @ moments))

    def local(self, theta: Array) -> Local:
        matrix = self._matrix / self._divisor
        forecast = self._forecast_moments(theta)
        totals = self._pass(theta, pull=None if forecast is None else matrix @ forecast)
        jacobian = totals.curvature
        pull = matrix @ totals.score
        if forecast is not None and self._is_close(forecast, totals.score):
            self._curvature.set_exact(theta, totals.bends)
        elif self._is_curved and not self._curvature.is_exact_at(theta):
            design = replace(self._hinted(theta), pull=pull, wants_errors=False)
            self._curvature.set_exact(
                theta, self.runner.run(design, theta, self._scale, wants_derivatives=True).bends
            )
        curvature = self._curvature.added_to(jacobian.T @ matrix @ jacobian, theta, jacobian, pull)
        return Local(theta, float(-pull @ totals.score / 2), -jacobian.T @ pull, -curvature, totals)

    def sharpened(self, local: Local) -> Local | None:
        """Without exact Hessians it differences the Jacobian, at a pass for each parameter that is not linear."""
        theta = local.theta
        if self._is_curved or self._curvature.is_exact_at(theta):
            return None
        if self.runner.integrand.has_moment_hessians:
            self._is_curved = True
            self.remember(local)
            return self.local(theta)
        pull = self._matrix @ local.totals.score / self._divisor
        correction = np.zeros((len(theta), len(theta)))
        steps = self._scale * self.precision ** (1 / 3)
        steps[theta + steps > self.bounds[1]] *= -1
        design = replace(self.design, wants_errors=False)
        for k in set(range(len(theta))) - set(self._weighting.linear):
            try:
                moved = self.runner.run(
                    design, theta + np.diag(steps)[k], self._scale, wants_derivatives=True
                )
            except NotFiniteError:
                return None
            correction[k] = pull @ (moved.curvature - local.totals.curvature) / steps[k]
        self._curvature.set_exact(theta, correction)
        self.remember(local)
        return self.local(theta)

    def step_size(self, local: Local, step: Array) -> float:
        everything = np.ones(len(step), dtype=bool)
        errors = standard_errors(self.inference(Optimum(local, everything, step, 0, None)).covariance)
        in_errors = np.abs(step[errors > 0] / errors[errors > 0]).max(initial=0)
        return max(super().step_size(local, step), in_errors)

    def optimise(self, theta: Array, tolerance: float, **options: Any) -> Optimum:
        def minimise(matrix: Array, start: Array) -> Optimum:
            start = self._with_linear_solved(matrix, start)
            self._use(matrix, start)
            if (search := self.criterion.search) is not None:
                batches = self.runner.batches(self.design, start)
                start = search(Search(batches, matrix / self._divisor, start, self.runner.meter))
                self._use(matrix, start)
            return maximise(self, start, tolerance, **options)

        optimum = self._steps.run(theta, self._pass, minimise, is_tight=tolerance < _FINAL_TOLERANCE)
        is_worth_it = tolerance < _FINAL_TOLERANCE or self.runner.integrand.has_moment_hessians
        if is_worth_it and self._may_be_on_boundary(optimum.local, ~optimum.interior):
            return optimum._replace(local=self.sharpened(optimum.local) or optimum.local)
        return optimum

    def _may_be_on_boundary(self, local: Local, at_bound: Array | bool, within: float = 1.0) -> bool:
        """Only the exact curvature can tell whether a deviation `within` so many standard errors of zero is zero."""
        if self.runner.integrand.own_nodes is not None:
            return False
        jacobian = local.totals.curvature
        information = np.einsum("kp,kl,lp->p", jacobian, self._matrix / self._divisor, jacobian)
        is_small = local.theta**2 * information < within**2
        return bool((is_small & (self.criterion.constraints.in_factor | at_bound)).any())

    def _with_linear_solved(self, matrix: Array, theta: Array) -> Array:
        """Parameters that enter linearly have an exact optimum, which puts the others on the right slope."""
        linear = list(self._weighting.linear)
        if not linear:
            return theta
        totals = self._pass(theta)
        slopes = totals.curvature[:, linear]
        pull = slopes.T @ matrix @ totals.score
        step = stable_inverse(slopes.T @ matrix @ slopes, self.precision)[0] @ pull
        solved = theta.copy()
        # A gain below the noise is not worth the pass that the move costs.
        if step @ pull > _noise_level(matrix, self._spread(totals)):
            solved[linear] -= step
        return solved

    def _use(self, matrix: Array, theta: Array) -> None:
        """Switches to another weight matrix, under which the learnt curvature no longer holds."""
        level = _noise_level(matrix, self._spread(self._pass(theta)))
        self._matrix = matrix
        self._divisor = level if level > 0 else 1.0
        is_needed = self._curvature.dominates
        self._curvature = MomentCurvature(len(theta), self.precision)
        # At a deviation of zero, Gauss-Newton would give its steps no scale.
        if is_needed or self._may_be_on_boundary(self.local(theta), False, within=1e-4):
            self.sharpened(self.local(theta))

    def inference(self, optimum: Optimum) -> Inference:
        jacobian = optimum.local.totals.curvature
        pull = jacobian.T @ self._matrix
        information = pull @ jacobian
        curvature = -optimum.local.hessian * self._divisor
        curved = inverse_on(curvature, optimum.interior, self.precision)[0]
        held = self._vanished(optimum, information, curvature, curved)
        within_bounds, flat = inverse_on(information, optimum.interior & ~held, self.precision)
        bread, unbound_flat = inverse_on(information, ~held, self.precision)
        bread = within_bounds if unbound_flat.any() else bread
        sensitivity = bread @ pull
        spread = self._spread(optimum.local.totals)
        level = _noise_level(self._matrix, spread) or 1.0  # The divisor is the start's.
        own = np.diag(np.divide(level, np.diag(curvature), out=np.zeros(len(held)), where=held))
        covariance = sensitivity @ spread @ sensitivity.T + own
        yardstick = bread * level + own if self.has_too_few_clusters(len(held)) else None
        # The full curvature keeps the influence finite at a standard deviation of zero.
        return Inference(covariance, -curved @ pull, flat, held, yardstick)

    def noise(self, optimum: Optimum) -> tuple[Totals, Array | None]:
        """The estimate solves G' W m = 0, so noise in G moves it too. Beside a small deviation that is most of it."""
        if not self.runner.integrand.has_moment_hessians:
            return super().noise(optimum)
        local = optimum.local
        pull = self._matrix @ local.totals.score / self._divisor
        design = replace(self._hinted(local.theta), noise_pull=pull)
        totals = self.runner.run(design, local.theta, self._scale, wants_derivatives=True)
        curved = inverse_on(-local.hessian, optimum.interior, self.precision)[0]
        return totals, -totals["gradient_deviations"] @ self.criterion.constraints.basis @ curved

    def hidden_distance(self, optimum: Optimum) -> float:
        # Through the weight matrix, the first estimate moves the second by a share of order n^-1/2 (Windmeijer 2005).
        share = np.sqrt(len(self._matrix) / np.count_nonzero(self._row_weights))
        # Moments are quadratic in a deviation near zero, so a step of its own size is far from linear.
        relative = np.abs(optimum.step) / np.maximum(np.abs(optimum.local.theta), 1e-300)
        bend = relative[self.criterion.constraints.in_factor].max(initial=0)
        return float(min(share, 1) * self._steps.first_distance + min(bend, 1) * min(optimum.distance, 1))

    def _vanished(self, optimum: Optimum, information: Array, curvature: Array, curved: Array) -> Array:
        """The standard deviations of zero, where the Jacobian's column is only the rule's error and points anywhere.

        If other parameters can nearly stand in for one, that shows only once they are allowed to move.
        """
        if self.runner.integrand.own_nodes is not None:
            return np.zeros(len(information), dtype=bool)
        alone = np.diag(information) < _VANISHED_JACOBIAN * np.diag(curvature)
        variances = np.diag(curved)
        by_jacobian = np.diag(inverse_on(information, optimum.interior & ~alone, self.precision)[0])
        is_near_zero = self.criterion.constraints.in_factor & (
            optimum.local.theta**2 < variances * self._divisor
        )
        return alone | (is_near_zero & (variances < _VANISHED_JACOBIAN * by_jacobian))

    def statistics_at(self, optimum: Optimum, theta: Array) -> tuple[dict[str, float], Array]:
        local = optimum.local
        moments = local.totals.score
        freedom = len(moments) - len(theta)
        objective = statistic = float(moments @ self._matrix @ moments)
        if not self._steps.is_efficient:
            # A vanished column of the Jacobian is noise. Without spare moments, a step past a bound would hide all.
            may_move = ~self.inference(optimum).held & (optimum.interior | (freedom > 0))
            statistic = self._efficient_statistic(local.totals, may_move)
            objective /= self._row_weights.sum()
        p_value = float(special.chdtrc(freedom, statistic)) if freedom else np.nan
        statistics = {"objective": objective, "j_statistic": statistic, "j_df": freedom, "j_pvalue": p_value}
        return statistics, local.totals.unit_values

    def _efficient_statistic(self, totals: Totals, may_move: Array) -> float:
        """Under any weight matrix, the J statistic of one efficient Newton step from the estimate."""
        efficient = stable_inverse(self._spread(totals), MOMENT_PRECISION)[0]
        pull = totals.curvature.T @ efficient @ totals.score
        information = totals.curvature.T @ efficient @ totals.curvature
        explained = pull @ inverse_on(information, may_move, self.precision)[0] @ pull
        return max(float(totals.score @ efficient @ totals.score - explained), 0.0)
