"""What can be asked of a fitted probit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.nodes.batching import task_runs
from mlquad.measures import Uniform
from mlquad.models.choice.layout import Layout
from mlquad.models.choice.results import ChoiceFit
from mlquad.models.probit.normal_cdf import normal_cdf
from mlquad.models.probit.orthants import Orthants
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class ProbitFit(ChoiceFit):
    """A `Fit` that also predicts, and gives the errors' covariance."""

    def error_covariance(self) -> pd.DataFrame:
        """The covariance of each alternative's error less the reference alternative's."""
        probit = self._state.estimand
        factor = probit.errors.factor(probit.parameters.part(self._state.theta, "errors"))
        return pd.DataFrame(factor @ factor.T, index=probit.errors.labels, columns=probit.errors.labels)

    def predict(self, data: Any = None, *, atol: float = 1e-4) -> pd.Series:
        """Each row's choice probability in the population, within `atol`, for new data or the fitted ones."""
        choices = self._state.estimand.choices
        whole, layout, x, offset = choices.on(data, names_matter=True)
        bounds, covariances = self._orthants(self._state.theta, layout, x, offset)
        return choices.spread_out(whole, layout, normal_cdf(bounds, covariances, atol=atol).value)

    def _chances(self, theta: Array, x: Array, offset: Array, stream: Stream, size: int) -> Array:
        """By Genz's transform in the given order, since `normal_cdf`'s own choices are not smooth."""
        bounds, covariances = self._orthants(theta, self._state.estimand.choices.layout, x, offset)
        dim = bounds.shape[1]
        factors = np.linalg.cholesky(covariances + 1e-12 * np.eye(dim))
        size = max(size // 8, 4) if dim > 1 else 1
        parts = []
        for run in task_runs(np.full(len(x), dim), size):
            draws = self._nodes(Uniform(dim), stream, run, size)
            chances = np.ones(draws.shape[:2])
            for k in range(dim):
                left = bounds[run, k, None] - (draws[..., :k] @ factors[run, k, :k, None])[..., 0]
                below = special.ndtr(left / factors[run, k, k, None])
                chances *= below
                if k < dim - 1:
                    draws[..., k] = special.ndtri(np.maximum(draws[..., k] * below, 1e-300))
            parts.append(chances.mean(axis=1))
        return np.concatenate(parts)

    def _orthants(self, theta: Array, layout: Layout, x: Array, offset: Array) -> tuple[Array, Array]:
        """Each row is chosen if normal variables with these covariances stay below these bounds."""
        probit = self._state.estimand
        mixing = probit.tastes.mixing
        orthants = Orthants(layout, x, offset, np.arange(len(x)), probit.errors)
        # For one choice, normal coefficients only add to the errors' covariance.
        loadings = orthants.gaps[..., mixing.random] @ mixing.factor(theta)
        covariances = orthants.covariances(probit.parameters.part(theta, "errors")) + loadings @ loadings.mT
        has_rival = np.arange(orthants.dim) < orthants.sizes[:, None]
        leads = orthants.gaps @ probit.parameters.part(theta, "mean") + orthants.offsets
        return np.where(has_rival, leads, np.inf), covariances
