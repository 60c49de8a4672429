"""What can be asked of a fitted GLMM."""

from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.nodes.posterior_means import Conditioning, Summand, child_means, unit_means
from mlquad.estimation.results.fit import Fit
from mlquad.measures import Normal
from mlquad.models.data import frames
from mlquad.support import checks
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array


class GLMMFit(Fit):
    """A `Fit` that also gives random effects and predictions."""

    def random_effects(self, factor: str | None = None) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """Each group's mean effects given the data, within 0.2% of their standard deviation.

        With two nested factors it gives a frame for each by its name, or that of the one that `factor` names.
        """
        data = self._state.estimand.data
        if factor is None and len(data.levels) > 1:
            return {level.name: self._effects(k) for k, level in enumerate(data.levels)}
        return self._effects(0 if factor is None else self._level("factor", factor))

    def predict(self, data: Any = None, *, conditional: bool | str = False) -> pd.Series | pd.DataFrame:
        """Each row's mean outcome: a probability for the binomial, and the quantile for the Laplace family.

        The ordinal family gives a frame with each category's probability. It averages over the random effects in
        the population. With `conditional=True` it averages over those of the row's groups, given the fitted data,
        to within 0.1% of the typical prediction. With the outer factor's name, the inner group counts as a new one.
        """
        glmm = self._state.estimand
        theta = self._state.theta
        fitted = glmm.data
        frame = fitted.frame if data is None else frames.as_frame(data)
        x, z = fitted.design_on(frame)
        eta = x @ glmm.parameters.part(theta, "fixed")[: x.shape[1]] + fitted.fixed.offset_on(frame)
        loadings = z @ glmm.groups.mixing.factor(theta)
        if not fitted.random_names:
            means = self._mean(eta)
        elif conditional:
            is_named = isinstance(conditional, str)
            level = self._level("conditional", conditional) if is_named else len(fitted.levels) - 1
            means = self._conditional_means(frame, eta, loadings, level)
        else:
            means = _population_mean(self._mean, eta, np.linalg.norm(loadings, axis=1))
        if glmm.family.has_cuts:
            return pd.DataFrame(means, index=frame.index, columns=glmm.family.categories)
        return pd.Series(means, index=frame.index, name="mean")

    def _level(self, argument: str, name: Any) -> int:
        names = [level.name for level in self._state.estimand.data.levels]
        return names.index(checks.one_of(argument, name, names))

    def _means(
        self, level: int, groups: Array, summand: Summand, starts: Array, atol: Any, dim: int
    ) -> Array:
        """For these groups of one level. The summand reads the first `dim` coordinates."""
        glmm, theta, proposal, _ = self._state
        given = Conditioning(glmm.integrand, theta, proposal, groups)
        if level:
            return child_means(summand, starts, atol, given)
        return unit_means(summand, starts, Normal(dim) if dim else None, atol, given)

    def _effects(self, level: int) -> pd.DataFrame:
        glmm, theta, _, _ = self._state
        data = glmm.data
        factor = glmm.groups.mixing.factor(theta)
        if data.random_transform is not None:
            factor = data.random_transform @ factor
        factor = factor[data.level_of == level][:, data.level_of <= level]
        labels = data.levels[level].labels
        means = self._means(
            level,
            np.arange(len(labels)),
            lambda units, points, weights: (factor @ points @ weights[..., None])[..., 0],
            np.arange(len(labels) + 1),
            2e-3 * np.linalg.norm(factor, axis=1),
            factor.shape[1],
        )
        return pd.DataFrame(
            means, index=labels, columns=np.array(data.random_names)[data.level_of == level].tolist()
        )

    def _mean(self, eta: Array) -> Array:
        glmm, theta, _, _ = self._state
        part = glmm.parameters.part
        if glmm.family.has_cuts:
            return glmm.family.probabilities(eta, part(theta, "fixed")[glmm.data.fixed_columns :])
        return glmm.family.mean(eta, np.exp(part(theta, "shape").sum()))

    def _conditional_means(self, frame: pd.DataFrame, eta: Array, loadings: Array, level: int) -> Array:
        levels = self._state.estimand.data.levels
        grouping = levels[level]
        keys = grouping.keys(frame)
        groups = frames.positions_among(grouping.labels, keys)
        wanted = "a group of the fitted data for conditional predictions"
        remedy = f". For a new one, use conditional={levels[0].name!r}" if level else ""
        frames.refuse(pd.Series(list(keys), frame.index, name=grouping.name), groups < 0, wanted + remedy)
        if level:
            outer_keys = levels[0].keys(frame)
            strays = (
                frames.positions_among(levels[0].labels, outer_keys) != grouping.parents(levels[0])[groups]
            )
            own = f"the one that its {grouping.name} has in the fitted data"
            frames.refuse(pd.Series(list(outer_keys), frame.index, name=levels[0].name), strays, own + remedy)
        by_group = np.argsort(groups, kind="stable")
        starts = frames.starts_of(groups[by_group])

        # The effects of a new inner group add up to one normal variable, which needs no random nodes.
        is_known = self._state.estimand.data.level_of <= level
        unknown = np.linalg.norm(loadings[:, ~is_known], axis=1)
        loadings = loadings[:, is_known]

        def summand(units: Array, points: Array, weights: Array) -> Array:
            rows = by_group[rows_of(starts, units)]
            own = np.arange(len(units)).repeat(np.diff(starts)[units])
            centres = eta[rows, None] + np.einsum("rd,rdm->rm", loadings[rows], points[own])
            means = _population_mean(self._mean, centres, unknown[rows, None], reach=4.5, step=0.9)
            shares = weights[own].reshape(*means.shape[:2], *[1] * (means.ndim - 2))
            return np.where(shares > 0, means * shares, 0).sum(axis=1)

        def allowed(means: Array) -> Array:
            return 1e-3 * np.maximum(abs(means), abs(means).mean())

        means = self._means(level, groups[by_group][starts[:-1]], summand, starts, allowed, loadings.shape[1])
        return means[np.argsort(by_group)]


def _population_mean(mean: Any, eta: Array, sd: Array, reach: float = 9, step: float = 0.25) -> Array:
    """E mean(eta + sd x) for standard normal x. The trapezoid rule converges geometrically on such integrands."""
    if not sd.any():
        return mean(eta)
    grid = np.arange(-reach - sd.max(), reach + sd.max(), step / max(sd.max(), 1))
    weights = np.exp(-(grid**2) / 2)
    with np.errstate(over="ignore"):
        return (
            sum(weight * mean(eta + sd * x) for x, weight in zip(grid, weights, strict=True)) / weights.sum()
        )
