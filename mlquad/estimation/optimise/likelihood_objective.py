"""The log-likelihood sum_i w_i log L_i(theta), and the covariance of its maximiser."""

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.nodes.passes import Runner
from mlquad.estimation.nodes.source import GROUPS
from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.optimise.covariance import inverse_on, score_spread, stable_inverse
from mlquad.estimation.optimise.objective import Inference, Objective
from mlquad.estimation.optimise.trust_region import Local, Optimum
from mlquad.estimation.options import Options
from mlquad.levels.replicates import bound_on_sum
from mlquad.support.checks import Array

# The scores' variance equals the curvature at a regular maximum. Below this share of it, they have vanished.
_VANISHED_SCORES = 0.05


class LikelihoodObjective(Objective):
    def __init__(self, runner: Runner, start: Array, criterion: Criterion, options: Options) -> None:
        super().__init__(runner, start, criterion, options)
        self._cov = options.cov

    def _natural_scale(self, totals: Totals) -> Array:
        information = np.maximum(np.abs(np.diag(totals.curvature)), self.weights @ totals["scores"] ** 2)
        return np.sqrt(self.weights.sum() / np.maximum(information, 1e-300))

    def value(self, theta: Array) -> float:
        return float(self._pass(theta, wants_derivatives=False).unit_values.sum())

    def local(self, theta: Array) -> Local:
        return likelihood_local(theta, self._pass(theta), self.weights)

    def inference(self, optimum: Optimum) -> Inference:
        local = optimum.local
        influence, flat = inverse_on(-local.hessian, optimum.interior, self.precision)
        # A parameter at its bound keeps a standard error if the curvature there allows one.
        bread, unbound_flat = stable_inverse(-local.hessian, self.precision)
        bread = influence if unbound_flat.any() else bread
        if self._cov == "hessian":
            return Inference(bread, influence, flat, np.zeros_like(flat))
        scores = local.totals["scores"]
        held = self._has_no_scores(optimum)
        subjects = self.criterion.subjects
        meat = score_spread(scores * ~held, self.weights, self.clusters, subjects)
        own = np.diag(np.diag(bread) * held)
        if self._cov == "opg":
            covariance, too_few = inverse_on(meat, ~held, self.precision)
            return Inference(covariance + own, influence, flat | too_few, held)
        others = inverse_on(-local.hessian, ~held, self.precision)[0] if held.any() else bread
        yardstick = bread if self.has_too_few_clusters(len(flat)) else None
        return Inference(others @ meat @ others + own, influence, flat, held, yardstick)

    def _has_no_scores(self, optimum: Optimum) -> Array:
        """At a standard deviation of zero every unit's score is zero, and all that is left of it is noise."""
        local = optimum.local
        spreads = self.weights @ local.totals["scores"] ** 2
        can_vanish = self.criterion.constraints.in_factor | ~optimum.interior
        return can_vanish & (spreads < _VANISHED_SCORES * -np.diag(local.hessian))

    def statistics_at(self, optimum: Optimum, theta: Array) -> tuple[dict[str, float], Array]:
        local = optimum.local
        totals = local.totals
        step = theta - local.theta
        gain = float(local.gradient @ step) / 2
        # Each unit follows the step by its score, and all share the second-order term.
        gains = self.weights * (totals["scores"] @ step)
        unit_values = totals.unit_values + gains + (gain - gains.sum()) * self.weights / self.weights.sum()
        statistics = {"llf": local.value + gain}
        if "value_variance" in totals:
            statistics["llf_error"] = value_error(totals, self.weights)
        return statistics, unit_values


def likelihood_local(theta: Array, totals: Totals, weights: Array) -> Local:
    least = 1e-3 * np.einsum("np,np->p", totals["scores"], totals["scores"]) * min(weights.mean(), 1)
    return Local(theta, float(totals.unit_values.sum()), totals.score, totals.curvature, totals, least)


def value_error(totals: Totals, weights: Array) -> float:
    """A 95% bound on the integration error of the log-likelihood, on each unit's own random nodes."""
    variances = totals["value_variance"]
    # The log of an unbiased estimate is too low by half its relative variance.
    return float(bound_on_sum(weights**2 * variances, GROUPS - 1) + weights @ variances / 2)


def score_noise(totals: Totals, weights: Array) -> Array:
    """The covariance of the integration noise in the gradient."""
    deviations = (totals["deviations"] * weights[:, None, None]).reshape(
        len(weights) * GROUPS, len(totals.score)
    )
    return deviations.T @ deviations / (GROUPS * (GROUPS - 1))
