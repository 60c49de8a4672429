"""The log-likelihood sum_i w_i log L_i(theta), and the covariance of its maximiser."""

import numpy as np

from mlquad.estimation.nodes.passes import Runner
from mlquad.estimation.nodes.source import GROUPS
from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.optimise.covariance import inverse_on, score_spread, stable_inverse
from mlquad.estimation.optimise.objective import Inference, Objective
from mlquad.estimation.optimise.trust_region import Local, Optimum
from mlquad.levels.replicates import bound_on_sum
from mlquad.support.checks import Array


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
        return float(self._pass(theta, wants_derivatives=False).unit_values.sum())

    def local(self, theta: Array) -> Local:
        totals = self._pass(theta)
        return Local(theta, float(totals.unit_values.sum()), totals.score, totals.curvature, totals)

    def inference(self, optimum: Optimum) -> Inference:
        local = optimum.local
        influence, flat = inverse_on(-local.hessian, optimum.interior, self.precision)
        # A parameter at its bound keeps a standard error if the curvature there allows one.
        bread, unbound_flat = stable_inverse(-local.hessian, self.precision)
        bread = influence if unbound_flat.any() else bread
        if self._cov == "hessian":
            return Inference(bread, influence, flat)
        meat = score_spread(local.totals["scores"], self.weights, self.clusters)
        if self._cov == "opg":
            covariance, too_few = stable_inverse(meat, self.precision)
            return Inference(covariance, influence, flat | too_few)
        return Inference(bread @ meat @ bread, influence, flat)

    def statistics_at(self, local: Local, theta: Array) -> tuple[dict[str, float], Array]:
        totals = local.totals
        step = theta - local.theta
        gain = float(local.gradient @ step) / 2
        # Each unit follows the step by its score, and all share the second-order term.
        gains = self.weights * (totals["scores"] @ step)
        unit_values = totals.unit_values + gains + (gain - gains.sum()) * self.weights / self.weights.sum()
        statistics = {"llf": local.value + gain}
        if "value_variance" in totals:
            variances = totals["value_variance"]
            noise = bound_on_sum(self.weights**2 * variances, GROUPS - 1)
            # The log of an unbiased estimate is too low by half its relative variance.
            statistics["llf_error"] = float(noise + self.weights @ variances / 2)
        return statistics, unit_values
