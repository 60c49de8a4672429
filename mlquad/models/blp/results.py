"""What can be asked of fitted demand."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.nodes.batching import task_runs
from mlquad.estimation.results.fit import Fit
from mlquad.models.blp.choices import Choices
from mlquad.models.blp.market_batch import MarketBatch
from mlquad.models.blp.moments import Solved
from mlquad.models.data import frames
from mlquad.rules.adapters import SingleLevel
from mlquad.rules.defaults import random_rule
from mlquad.support.arrays import numpy_settings
from mlquad.support.checks import Array

_LEVEL = 12


class BLPFit(Fit):
    """A `Fit` that also gives mean utilities and elasticities.

    They use the agents or the Quadrature that the fit used, and after a fit with a rule 4,096 Sobol nodes.
    """

    def _nodes(self) -> Nodes:
        measure = self._state.estimand.integrand.measure
        if measure is None:
            return Nodes.without_dimensions()
        inner = self._state.inner
        quadrature = (
            inner.at(1) if isinstance(inner, SingleLevel) else random_rule(measure, seed=0).at(_LEVEL)
        )
        with numpy_settings():
            return Nodes.weighted(quadrature.nodes.T[None], quadrature.weights[None])

    def _markets(self, units: Array) -> Iterator[tuple[MarketBatch, Solved]]:
        """Batches of these markets, each with its mean utilities."""
        moments = self._state.estimand.integrand
        nodes = self._nodes()
        for run in task_runs(moments.work[units], nodes.size):
            with numpy_settings():
                batch = moments.market(self._state.theta, units[run], nodes)
                solved = moments.solved(batch, units[run])
            yield batch, solved

    def mean_utilities(self) -> pd.DataFrame:
        """Each product's `delta`, and `xi`, what is left of it after x1' beta and the fixed effects."""
        demand = self._state.estimand
        data = demand.data
        solved = self._markets(np.arange(len(data.labels)))
        delta = np.concatenate([each.delta[batch.is_real] for batch, each in solved])
        fitted = data.products.linear @ demand.parameters.part(self._state.theta, "beta")
        xi = demand.integrand.residuals((delta - fitted)[:, None])[:, 0]
        table = np.c_[delta, xi][np.argsort(data.by_market)]
        return pd.DataFrame(table, index=data.frame.index, columns=["delta", "xi"])

    def elasticities(self, market: Any = None, variable: str = "prices") -> pd.Series | pd.DataFrame:
        """Each product's own elasticity of share in `variable`.

        For one `market`, the whole matrix: entry (j, k) is the elasticity of j's share in k's variable.
        """
        data = self._state.estimand.data
        used = data.linear.variables + data.random.variables
        if variable not in used:
            raise ValueError(f"variable must be one of {', '.join(dict.fromkeys(used))}; got {variable!r}")
        if market is not None and market not in data.labels:
            raise ValueError(f"there is no market {market!r}")
        in_delta, in_random = self._responses(variable)
        own = []
        units = np.arange(len(data.labels)) if market is None else data.labels.get_indexer([market])
        for batch, solved in self._markets(units):
            with numpy_settings():
                choices = solved.choices.at(solved.delta)
                moves = _share_moves(batch, choices, in_delta[batch.rows], in_random[batch.rows])
            matrices = moves / data.products.shares[batch.rows, None]
            if market is not None:
                rows = data.frame.iloc[data.by_market[batch.rows[0]]]
                labels = pd.Index(rows["product_ids"]) if "product_ids" in rows.columns else rows.index
                return pd.DataFrame(matrices[0], index=labels, columns=labels)
            own.append(np.diagonal(matrices, axis1=1, axis2=2)[batch.is_real])
        return pd.Series(
            np.concatenate(own)[np.argsort(data.by_market)], index=data.frame.index, name="elasticity"
        )

    def _responses(self, variable: str) -> tuple[Array, Array]:
        """How delta and the random columns respond to a relative change of the variable.

        The formulas may transform it, so their response is differenced.
        """
        demand = self._state.estimand
        data = demand.data
        values = frames.numbers(data.columns.value(variable))
        up = data.frame.assign(**{variable: values * (1 + 1e-5)})
        down = data.frame.assign(**{variable: values * (1 - 1e-5)})
        in_linear = (data.linear.on(up) - data.linear.on(down))[data.by_market] / 2e-5
        in_random = (data.random.on(up) - data.random.on(down))[data.by_market] / 2e-5
        return in_linear[:, data.kept] @ demand.parameters.part(self._record.params, "beta"), in_random


def _share_moves(batch: MarketBatch, choices: Choices, in_delta: Array, in_random: Array) -> Array:
    """Entry (j, k) is how j's share responds when k's delta and random columns change by these amounts."""

    def slopes(factor: Array | None) -> Array:
        pairs = choices.pairs(factor)[:, :-1]
        return pairs.sum(axis=-1)[..., None] * np.eye(pairs.shape[1]) - pairs[..., :-1]

    moves = slopes(None) * in_delta[:, None]
    for column in np.flatnonzero(in_random.any(axis=(0, 1))):
        tastes = batch.agents.tastes[:, column, :, None] + batch.nodes.tastes[:, column, None]
        moves += slopes(tastes) * in_random[:, None, :, column]
    return moves
