"""What can be asked of a fitted GLMM."""

from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.nodes.posterior_means import Conditioning, unit_means
from mlquad.estimation.results.fit import Fit
from mlquad.models.data import frames
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array


class GLMMFit(Fit):
    """A `Fit` that also gives random effects and predictions."""

    def random_effects(self) -> pd.DataFrame:
        """Each group's mean effects given its data, within 0.2% of their standard deviation."""
        glmm, theta, proposal, _ = self._state
        likelihood = glmm.integrand
        factor = likelihood.mixing.factor(theta)
        if glmm.data.random_transform is not None:
            factor = glmm.data.random_transform @ factor
        groups = np.arange(len(likelihood.labels))
        means = unit_means(
            lambda units, points, weights: (factor @ points @ weights[..., None])[..., 0],
            np.arange(len(groups) + 1),
            likelihood.measure,
            2e-3 * np.linalg.norm(factor, axis=1),
            Conditioning(likelihood, theta, proposal, groups),
        )
        return pd.DataFrame(means, index=likelihood.labels, columns=glmm.data.random_names)

    def predict(self, data: Any = None, *, conditional: bool = False) -> pd.Series:
        """Each row's mean outcome: a probability for the binomial, and the quantile for the Laplace family.

        It averages over the random effects in the population. With `conditional=True` it averages over those
        of the row's group, given that group's fitted data, to within 0.1% of the typical prediction.
        """
        glmm = self._state.estimand
        theta = self._state.theta
        fitted = glmm.data
        frame = fitted.frame if data is None else frames.as_frame(data)
        x, z = fitted.design_on(frame)
        eta = x @ glmm.parameters.part(theta, "fixed") + fitted.fixed.offset_on(frame)
        if not fitted.random_names:
            return pd.Series(self._mean(eta), index=frame.index, name="mean")
        loadings = z @ glmm.integrand.mixing.factor(theta)
        if conditional:
            means = self._conditional_means(frame, eta, loadings)
        else:
            means = _population_mean(self._mean, eta, np.linalg.norm(loadings, axis=1))
        return pd.Series(means, index=frame.index, name="mean")

    def _mean(self, eta: Array) -> Array:
        glmm = self._state.estimand
        return glmm.family.mean(eta, np.exp(glmm.parameters.part(self._state.theta, "shape").sum()))

    def _conditional_means(self, frame: pd.DataFrame, eta: Array, loadings: Array) -> Array:
        glmm, theta, proposal, _ = self._state
        likelihood = glmm.integrand
        keys = glmm.data.group_keys(frame)
        groups = frames.positions_among(likelihood.labels, keys)
        labels = pd.Series(list(keys), frame.index, name=glmm.data.formula.group)
        frames.refuse(labels, groups < 0, "a group of the fitted data for conditional predictions")
        by_group = np.argsort(groups, kind="stable")
        starts = frames.starts_of(groups[by_group])

        def summand(units: Array, points: Array, weights: Array) -> Array:
            rows = by_group[rows_of(starts, units)]
            own = np.arange(len(units)).repeat(np.diff(starts)[units])
            means = self._mean(eta[rows, None] + np.einsum("rd,rdm->rm", loadings[rows], points[own]))
            return np.where(weights[own] > 0, means * weights[own], 0).sum(axis=1)

        def allowed(means: Array) -> Array:
            return 1e-3 * np.maximum(abs(means), abs(means).mean())

        given = Conditioning(likelihood, theta, proposal, groups[by_group][starts[:-1]])
        result = np.empty(len(eta))
        result[by_group] = unit_means(summand, starts, likelihood.measure, allowed, given)
        return result


def _population_mean(mean: Any, eta: Array, sd: Array) -> Array:
    """E mean(eta + sd x) for standard normal x. The trapezoid rule converges geometrically on such integrands."""
    grid = np.arange(-9 - sd.max(), 9 + sd.max(), 0.25 / max(sd.max(), 1))
    weights = np.exp(-(grid**2) / 2)
    with np.errstate(over="ignore"):
        return (
            sum(weight * mean(eta + sd * x) for x, weight in zip(grid, weights, strict=True)) / weights.sum()
        )
