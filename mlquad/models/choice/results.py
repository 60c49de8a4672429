"""What can be asked of any fitted choice model: how well it fits, and how its shares respond to a variable."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.results.fit import Fit
from mlquad.levels.replicates import bound_on_mean
from mlquad.measures import Measure, Uniform
from mlquad.models.choice.design_slopes import DesignSlopes
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.data import frames
from mlquad.rules.defaults import random_rule
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import CubePoints
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.differences import central_slopes, complex_step_jacobian
from mlquad.support.streams import Stream

_MOST_ALTERNATIVES = 100
_REPLICATES = 8
# Of one replicate, over all cases. Each case has its own, so their errors cancel in a share.
_NODES = 2**15
_FEWEST_NODES = 16
# Relative to a column's standard deviation.
_UTILITY_STEP = 1e-4
# In standard errors.
_PARAMETER_STEP = 1e-3


@functools.lru_cache(maxsize=4)
def _rule(dim: int) -> Hierarchy:
    return random_rule(Uniform(dim), seed=0)


class ChoiceFit(Fit):
    def elasticities(self, variable: Hashable) -> pd.DataFrame:
        """d log S_i / d log x_j: the response of the share of i to an equal relative change of `variable` for j.

        A share is the weighted mean of an alternative's probability over the fitted cases. The rows are indexed by
        `share` (i) and `changed` (j), or by `share` alone for a variable of the case or person. The columns are
        `estimate`, `bse` by the delta method, and `integration_error`. Every term that uses the variable counts.

        >>> data = mq.simulate_choices({"x": 1.0}, people=100, seed=0)
        >>> fit = mq.MixedLogit("choice ~ x", data, case="case", alternative="alt").fit()
        >>> fit.elasticities("x")["estimate"].unstack().shape
        (3, 3)
        """
        return self._responses(variable, is_relative=True)

    def marginal_effects(self, variable: Hashable) -> pd.DataFrame:
        """d S_i / d x_j: the mean change in the probability of i for a unit of `variable`. See `elasticities`."""
        return self._responses(variable, is_relative=False)

    def _chances(self, theta: Array, x: Array, offset: Array, stream: Stream, size: int) -> Array:
        """Each fitted row's probability on `size` random nodes a case, as a smooth function of the first three."""
        raise TypeError(f"{type(self).__name__} has no choice probabilities")

    def _nodes(self, measure: Measure, stream: Stream, run: slice, size: int) -> Array:
        """(units of the run, size, dim)."""
        rule = _rule(measure.dim)
        return measure.from_cube(
            rule.through(CubePoints).cube(stream, size, range(run.start, run.stop), range(size))
        )

    def _responses(self, variable: Hashable, is_relative: bool) -> pd.DataFrame:
        choices: ChoiceData = self._state.estimand.choices
        layout = choices.layout
        labels = choices.alternatives
        checks.at_most(
            "the number of alternatives", len(labels), _MOST_ALTERNATIVES, "Use predict on changed data."
        )
        values = frames.numbers(frames.column(layout.frame, variable))
        slopes = DesignSlopes(choices, variable, values).checked(ignores_zeros=is_relative)
        amounts = values[layout.sorter] if is_relative else np.ones(len(values))
        steps = _case_steps(choices, amounts[:, None] * slopes)
        if layout.is_same_within_cases(values):
            changes, index = [amounts], pd.Index(labels, name="share")
        else:
            changes = [amounts * (layout.alternatives == code) for code in range(len(labels))]
            index = pd.MultiIndex.from_product([labels, labels], names=["share", "changed"])
        weights = choices.weights[layout.units[layout.sorter]]
        size = max(_FEWEST_NODES, 2 ** int(np.log2(_NODES / (len(layout.case_starts) - 1) + 1)))

        def responses(theta: Array, replicate: int = 0) -> Array:
            def chances(move: Array) -> Array:
                x, offset = choices.x + move[:, None] * slopes[:, :-1], choices.offset + move * slopes[:, -1]
                return self._chances(theta, x, offset, Stream(0).child("shares", replicate), size)

            def response(change: Array) -> Array:
                up, down = chances(steps * change), chances(-steps * change)
                slope, share = (
                    np.bincount(layout.alternatives, weights * each, len(labels)) / self.nobs
                    for each in ((up - down) / (2 * steps), (up + down) / 2)
                )
                return slope / share if is_relative else slope

            return np.array([response(change) for change in changes]).T.ravel()

        replicates = np.array([responses(self._state.theta, k) for k in range(_REPLICATES)])
        table = self._with_errors(
            index, replicates.mean(axis=0), self._slopes_through_theta(responses, len(index))
        )
        table["integration_error"] += bound_on_mean(replicates - replicates.mean(axis=0), axis=0)
        return table

    def _slopes_through_theta(self, function: Any, count: int) -> Array:
        """In the reported parameters. Those have bounds, which a difference in theta cannot cross."""
        theta = self._state.theta
        to_theta = np.linalg.pinv(complex_step_jacobian(self._state.estimand.parameters.report, theta), 1e-14)
        covariance = self.cov_params().to_numpy()
        sizes = np.sqrt(
            np.abs(np.diag(to_theta @ np.where(np.isfinite(covariance), covariance, 0) @ to_theta.T))
        )
        steps = _PARAMETER_STEP * np.where(
            sizes > 0, np.minimum(sizes, np.abs(theta) + 1), np.abs(theta) + 1e-3
        )
        return central_slopes(function, theta, steps, (count,)).T @ to_theta


def _case_steps(choices: ChoiceData, rates: Array) -> Array:
    """For each row, a step along these rates that moves no column of its case by much."""
    spreads = np.c_[choices.x, choices.offset].std(axis=0)
    relative = np.divide(np.abs(rates), spreads, out=np.zeros_like(rates), where=spreads > 0)
    by_case = np.maximum.reduceat(relative.max(axis=1), choices.layout.case_starts[:-1])
    return _UTILITY_STEP / np.where(by_case > 0, by_case, 1)[choices.layout.cases]
