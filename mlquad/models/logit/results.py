"""What can be asked of a fitted mixed logit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.nodes.batching import task_runs
from mlquad.estimation.nodes.posterior_means import Conditioning, Summand, unit_means
from mlquad.models.choice.layout import Layout
from mlquad.models.choice.results import ChoiceFit
from mlquad.models.logit.kernel import mean_probabilities
from mlquad.models.logit.wtp import WillingnessToPay
from mlquad.support import checks
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class MixedLogitFit(ChoiceFit):
    """A `Fit` that also predicts, and gives conditional coefficients and willingness to pay."""

    def predict(self, data: Any = None, *, conditional: bool = False, atol: float = 1e-3) -> pd.Series:
        """Each row's choice probability, within `atol`, for new data or the fitted ones.

        It averages over the population's coefficients. With `conditional=True` it averages over those of
        each person, given that person's choices in the fitted data. A deviation `within` people is drawn anew.
        """
        choices = self._state.estimand.choices
        whole, layout, x, offset = choices.on(data)
        summand = self._probabilities(self._state.theta, layout, x, offset)
        starts = layout.case_starts[layout.unit_starts]
        return choices.spread_out(whole, layout, self._means(summand, starts, layout, conditional, atol))

    def logsums(self, data: Any = None, *, conditional: bool = False, atol: float = 1e-3) -> pd.Series:
        """Each case's E log sum_j exp(x_j' b), within `atol`. The arguments are those of `predict`.

        It is the expected best utility, up to a constant. Its change between two data sets, over minus a fixed price
        coefficient, is the change in consumer surplus.
        """
        logit, theta, _, _ = self._state
        _, layout, x, offset = logit.choices.on(data)

        def summand(units: Array, points: Array, weights: Array) -> Array:
            cases = rows_of(layout.unit_starts, units)
            owners = np.arange(len(units)).repeat(np.diff(layout.unit_starts)[units])
            coefficients = logit.tastes.coefficients(theta, points)[owners]
            firsts, counts = layout.case_starts[cases], np.diff(layout.case_starts)[cases]
            sums = np.full(weights[owners].shape, -np.inf)
            for place in range(counts.max()):
                rows = firsts + np.minimum(place, counts - 1)
                utilities = (x[rows, None] @ coefficients)[:, 0] + offset[rows, None]
                sums = np.where((place < counts)[:, None], np.logaddexp(sums, utilities), sums)
            return (sums * weights[owners]).sum(axis=1)

        means = self._means(summand, layout.unit_starts, layout, conditional, atol)
        return pd.Series(means, logit.choices.case_labels(layout), name="logsum")

    def _means(
        self, summand: Summand, starts: Array, layout: Layout, conditional: bool, atol: float
    ) -> Array:
        logit, theta, proposal, _ = self._state
        given = None
        if conditional:
            given = Conditioning(logit.integrand, theta, proposal, logit.choices.sources_for(layout))
        return unit_means(summand, starts, logit.measure, checks.positive("atol", atol), given)

    def _chances(self, theta: Array, x: Array, offset: Array, stream: Stream, size: int) -> Array:
        logit = self._state.estimand
        layout = logit.choices.layout
        summand = self._probabilities(theta, layout, x, offset)
        counts = np.diff(layout.unit_starts)
        # A person's cases share their nodes.
        size = 1 if logit.measure is None else size << int(np.log2(counts.mean()))
        parts = []
        for run in task_runs(counts, size):
            units = np.arange(run.start, run.stop)
            points = (
                np.empty((len(units), 0, 1))
                if logit.measure is None
                else self._nodes(logit.measure, stream, run, size).mT
            )
            parts.append(summand(units, points, np.full((len(units), size), 1 / size)))
        return np.concatenate(parts)

    def _probabilities(self, theta: Array, layout: Layout, x: Array, offset: Array) -> Summand:
        logit = self._state.estimand
        # Against each case's first row, one utility is zero, so the denominator cannot underflow.
        firsts = layout.case_starts[layout.cases]
        gaps = x - x[firsts]
        offsets = offset - offset[firsts]
        starts = layout.case_starts[layout.unit_starts]
        most = int(np.diff(layout.case_starts).max())

        def summand(units: Array, points: Array, weights: Array) -> Array:
            blocks = in_blocks(logit.tastes.coefficients(theta, points))
            out = np.zeros(np.diff(starts)[units].sum())
            weights = np.pad(weights, [(0, 0), (0, -weights.shape[1] % WIDTH)])
            mean_probabilities(
                gaps,
                offsets,
                layout.case_starts,
                layout.unit_starts,
                units,
                blocks,
                weights,
                aligned(most * WIDTH),
                out,
            )
            return out

        return summand

    def conditional_coefficients(self) -> pd.DataFrame:
        """Each person's mean coefficients given their choices, within 1% of the spread of those in the population."""
        logit, theta, proposal, _ = self._state
        tastes = logit.tastes
        likelihood = logit.integrand
        count = len(likelihood.labels)
        columns = range(len(tastes.names))
        spreads = np.array([tastes.moments(self._record.params, column)[1] or np.inf for column in columns])
        means = unit_means(
            lambda units, points, weights: (tastes.own_means(theta, points) @ weights[..., None])[..., 0],
            np.arange(count + 1),
            likelihood.measure,
            lambda means: np.maximum(0.01 * spreads, 1e-3 * np.abs(means)),
            Conditioning(likelihood, theta, proposal, np.arange(count)),
        )
        if logit.choices.transform is not None:
            means = means @ logit.choices.transform.T
        return pd.DataFrame(means, index=likelihood.labels, columns=tastes.mean_names)

    def wtp(self, price: str | None = None) -> pd.DataFrame:
        """Willingness to pay, -b_k / b_price, with standard errors by the delta method.

        `estimate`, `bse` and `integration_error` are those of what the column `meaning` says. With a fixed price
        coefficient that is the mean over people, and rows `sd.k` give the spread. With a random one it is
        -E b_k / E b_price, which is nobody's willingness to pay in particular.

        `mean` and `median` are those over people and choices, with their errors in `mean_bse` and `median_bse`. They
        are NaN where there is none. With `within`, `sd.k` is the spread of people's own means and `sd_within.k` the
        rest. A fit in willingness-to-pay space needs no `price`.
        """
        tastes = self._state.estimand.tastes
        column = self._price_column(price)
        ratio = WillingnessToPay(tastes, column)
        others = [k for k in range(len(tastes.names)) if k != column]

        def table(
            statistic: Callable[[Array, int], float], columns: list[int], prefix: str = ""
        ) -> pd.DataFrame:
            names = [prefix + tastes.names[k] for k in columns]
            return self._derived(names, lambda params: np.array([statistic(params, k) for k in columns]))

        found = table(ratio.ratio_of_means, others).assign(
            meaning="mean" if ratio.is_exact_ratio else "ratio of means"
        )
        for name, statistic in [("mean", ratio.mean), ("median", ratio.median)]:
            found[[name, f"{name}_bse"]] = table(statistic, others)[["estimate", "bse"]]
        found.loc[found["mean"].isna(), "meaning"] += (
            "; no mean exists, as the price coefficient can be near 0"
        )
        tables = [found]
        if varying := [k for k in others if k in tastes.kinds and ratio.is_exact_ratio]:
            tables.append(table(ratio.deviation, varying, "sd.").assign(meaning="standard deviation"))
        if varying := [k for k in others if k in tastes.within and ratio.is_exact_ratio]:
            within = table(partial(ratio.deviation, level=1), varying, "sd_within.")
            tables.append(within.assign(meaning="standard deviation within a person"))
        return pd.concat(tables)

    def _price_column(self, price: str | None) -> int:
        logit = self._state.estimand
        tastes = logit.tastes
        if tastes.price is None:
            column = tastes.names.index(checks.one_of("price", price, tastes.names))
            if tastes.moments(self._record.params, column)[0] == 0:
                raise ValueError(f"the coefficient of {price} is zero, so there is no willingness to pay")
        else:
            column = tastes.price
            checks.one_of("price", price or tastes.names[column], [tastes.names[column]])
        if shared := logit.choices.attributes_in_the_offset():
            raise ValueError(
                f"{', '.join(shared)} also enters the offset, so the coefficients do not give the willingness to pay"
            )
        if sharing := logit.choices.columns_sharing_attributes_with(tastes.names[column]):
            raise ValueError(
                f"{tastes.names[column]} also enters {', '.join(sharing)}, so the marginal utility of money differs "
                "between people or prices and no one ratio is the willingness to pay. Form the ratio at the values "
                "that you want from params and cov_params(), or use one price column such as I(price / income)."
            )
        return column
