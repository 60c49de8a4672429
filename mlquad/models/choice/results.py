"""What can be asked of any fitted choice model: how well it fits, and how its shares respond to a variable."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.results.fit import Fit
from mlquad.levels.replicates import bound_on_mean
from mlquad.measures import Measure, Uniform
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
# Relative to a variable's standard deviation.
_DESIGN_STEP = 1e-6
_UTILITY_STEP = 1e-4
# Relative to a column's largest value.
_JUMP = 1e-3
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
        x_slopes, offset_slopes = _design_slopes(choices, variable, values)
        amounts = values[layout.sorter] if is_relative else np.ones(len(values))
        step = _UTILITY_STEP * values.std() / max(np.abs(amounts).max(), 1e-300)
        if layout.is_same_within_cases(values):
            changes, index = [amounts], pd.Index(labels, name="share")
        else:
            changes = [amounts * (layout.alternatives == code) for code in range(len(labels))]
            index = pd.MultiIndex.from_product([labels, labels], names=["share", "changed"])
        weights = choices.weights[layout.units[layout.sorter]]
        size = max(_FEWEST_NODES, 2 ** int(np.log2(_NODES / (len(layout.case_starts) - 1) + 1)))

        def responses(theta: Array, replicate: int = 0) -> Array:
            def shares(move: Array) -> Array:
                x, offset = choices.x + move[:, None] * x_slopes, choices.offset + move * offset_slopes
                chances = self._chances(theta, x, offset, Stream(0).child("shares", replicate), size)
                return np.bincount(layout.alternatives, weights * chances, len(labels)) / self.nobs

            up, down = (np.array([shares(sign * step * change) for change in changes]).T for sign in (1, -1))
            return ((up - down) / (2 * step) / ((up + down) / 2 if is_relative else 1)).ravel()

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


def _design_slopes(choices: ChoiceData, variable: Hashable, values: Array) -> tuple[Array, Array]:
    """How each row's attributes and offset change with its own value."""
    frame = choices.layout.frame
    sorter = choices.layout.sorter
    remedy = "Compare predictions on changed data instead"

    if not (spread := values.std()):
        raise ValueError(f"{variable!r} is the same in every row")
    steps = _DESIGN_STEP * np.clip(np.abs(values), 1e-4 * spread, max(spread, 1e-5 * np.abs(values).max()))
    # No value leaves the fitted range, beyond which a spline or a root may not exist.
    ends = [np.clip(values + sign * steps, values.min(), values.max()) for sign in (1, -1)]
    designs = []
    for moved in ends:
        changed = frame.copy(deep=False)
        changed[variable] = moved
        try:
            designs.append(np.c_[choices.on(changed, names_matter=True)[2:]])
        except ValueError as error:
            raise ValueError(f"the model has no slope in {variable!r}: {error}. {remedy}") from None
    changes = designs[0] - designs[1]
    if not changes.any():
        raise ValueError(f"no term of the model changes smoothly with {variable!r}. {remedy}")
    if (np.abs(changes) > _JUMP * np.abs(designs).max(axis=(0, 1))).any():
        raise ValueError(f"a term of the model jumps as {variable!r} changes. {remedy}")
    slopes = changes / (ends[0] - ends[1])[sorter, None]
    return slopes[:, :-1], slopes[:, -1]
