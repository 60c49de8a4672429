"""What can be asked of a fitted mixed logit."""

from typing import Any

import numpy as np
import pandas as pd

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.nodes.posterior_means import Conditioning, unit_means
from mlquad.estimation.results.fit import Fit
from mlquad.models.logit.kernel import mean_probabilities
from mlquad.support import checks
from mlquad.support.checks import Array


class MixedLogitFit(Fit):
    """A `Fit` that also predicts, and gives conditional coefficients and willingness to pay."""

    def predict(self, data: Any = None, *, conditional: bool = False, atol: float = 1e-3) -> pd.Series:
        """Each row's choice probability, within `atol`, for new data or the fitted ones.

        It averages over the population's coefficients. With `conditional=True` it averages over those of
        each person, given that person's choices in the fitted data.
        """
        logit, theta, proposal, _ = self._state
        choices = logit.choices
        likelihood = logit.integrand
        whole, layout, x = choices.on(data)
        # Against each case's first row, one utility is zero, so the denominator cannot underflow.
        gaps = x - x[layout.case_starts[layout.cases]]
        starts = layout.case_starts[layout.unit_starts]
        most = int(np.diff(layout.case_starts).max())

        def summand(units: Array, points: Array, weights: Array) -> Array:
            blocks = in_blocks(logit.tastes.coefficients(theta, points))
            out = np.zeros(np.diff(starts)[units].sum())
            weights = np.pad(weights, [(0, 0), (0, -weights.shape[1] % WIDTH)])
            mean_probabilities(
                gaps,
                layout.case_starts,
                layout.unit_starts,
                units,
                blocks,
                weights,
                aligned(most * WIDTH),
                out,
            )
            return out

        given = (
            Conditioning(likelihood, theta, proposal, choices.sources_for(layout)) if conditional else None
        )
        return choices.spread_out(
            whole,
            layout,
            unit_means(summand, starts, likelihood.measure, checks.positive("atol", atol), given),
        )

    def conditional_coefficients(self) -> pd.DataFrame:
        """Each person's mean coefficients given their choices, within 1% of the spread of those in the population."""
        logit, theta, proposal, _ = self._state
        tastes = logit.tastes
        likelihood = logit.integrand
        count = len(likelihood.labels)
        columns = range(len(tastes.names))
        spreads = np.array([tastes.moments(self._record.params, column)[1] or np.inf for column in columns])
        means = unit_means(
            lambda units, points, weights: (tastes.values(theta, points) @ weights[..., None])[..., 0],
            np.arange(count + 1),
            likelihood.measure,
            lambda means: np.maximum(0.01 * spreads, 1e-3 * np.abs(means)),
            Conditioning(likelihood, theta, proposal, np.arange(count)),
        )
        return pd.DataFrame(means, index=likelihood.labels, columns=tastes.mean_names)

    def wtp(self, price: str | None = None) -> pd.DataFrame:
        """Willingness to pay, -E b_k / E b_price, with its standard error by the delta method.

        With a fixed price coefficient that is the mean in the population, and rows `sd.k` give the
        spread. A fit in willingness-to-pay space needs no `price`.
        """
        tastes = self._state.estimand.tastes
        if tastes.price is not None:
            column = tastes.names.index(
                checks.one_of("price", price or tastes.names[tastes.price], [tastes.names[tastes.price]])
            )
        else:
            column = tastes.names.index(checks.one_of("price", price, tastes.names))
        others = [k for k in range(len(tastes.names)) if k != column]
        varying = [
            k
            for k in others
            if k in tastes.kinds and (tastes.price is not None or column not in tastes.kinds)
        ]

        def ratios(params: Array) -> Array:
            unit = 1.0 if tastes.price is not None else -1 / tastes.moments(params, column)[0]
            spreads = [tastes.moments(params, k)[1] * np.sign(np.real(unit)) for k in varying]
            return unit * np.array([tastes.moments(params, k)[0] for k in others] + spreads)

        return self._derived(
            [tastes.names[k] for k in others] + [f"sd.{tastes.names[k]}" for k in varying], ratios
        )
