"""What can be asked of a fitted probit."""

from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.results.fit import Fit
from mlquad.models.probit.normal_cdf import normal_cdf
from mlquad.models.probit.orthants import Orthants


class ProbitFit(Fit):
    """A `Fit` that also predicts, and gives the errors' covariance."""

    def error_covariance(self) -> pd.DataFrame:
        """The covariance of each alternative's error less the reference alternative's."""
        probit = self._state.estimand
        factor = probit.errors.factor(probit.parameters.part(self._state.theta, "errors"))
        return pd.DataFrame(factor @ factor.T, index=probit.errors.labels, columns=probit.errors.labels)

    def predict(self, data: Any = None, *, atol: float = 1e-4) -> pd.Series:
        """Each row's choice probability in the population, within `atol`, for new data or the fitted ones."""
        probit = self._state.estimand
        theta = self._state.theta
        mixing = probit.tastes.mixing
        whole, layout, x, offset = probit.choices.on(data, names_matter=True)
        orthants = Orthants(layout, x, offset, np.arange(len(x)), probit.errors)
        # For one choice, normal coefficients only add to the errors' covariance.
        loadings = orthants.gaps[..., mixing.random] @ mixing.factor(theta)
        covariances = orthants.covariances(probit.parameters.part(theta, "errors")) + loadings @ loadings.mT
        has_rival = np.arange(orthants.dim) < orthants.sizes[:, None]
        leads = orthants.gaps @ probit.parameters.part(theta, "mean") + orthants.offsets
        bounds = np.where(has_rival, leads, np.inf)
        return probit.choices.spread_out(whole, layout, normal_cdf(bounds, covariances, atol=atol).value)
