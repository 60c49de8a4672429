"""What can be asked of fitted demand."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.nodes.passes import batches, no_nodes
from mlquad.estimation.results.fit import Fit
from mlquad.models.blp.moments import DemandMoments, Market
from mlquad.models.blp.shares import probabilities
from mlquad.models.data import frames
from mlquad.rules.adapters import SingleLevel
from mlquad.rules.random.sobol import Sobol
from mlquad.support.arrays import numpy_settings
from mlquad.support.checks import Array

_LEVEL = 12


class BLPContext(NamedTuple):
    model: Any
    moments: DemandMoments
    theta: Array
    inner: Any


class BLPFit(Fit):
    """A `Fit` that also gives mean utilities and elasticities.

    They use the agents or the Quadrature that the fit used, and after a fit with a rule 4,096 Sobol nodes.
    """

    def _markets(self, units: Array) -> Iterator[tuple[Market, Array]]:
        _, moments, theta, inner = self._context
        nodes = no_nodes(theta)
        with numpy_settings():
            if moments.measure is not None:
                q = inner.at(1) if isinstance(inner, SingleLevel) else Sobol(moments.measure, 0).at(_LEVEL)
                nodes = Nodes(q.nodes.T[None], np.log(np.abs(q.weights))[None], np.sign(q.weights)[None])
        for run in batches(moments.work[units], nodes.size):
            with numpy_settings():
                market = moments.market(theta, units[run], nodes)
                delta = moments.mean_utilities(market, units[run])[0]
            yield market, delta

    def mean_utilities(self) -> pd.DataFrame:
        """Each product's `delta`, and `xi`, what is left of it after x1' beta and the fixed effects."""
        model, moments, theta, _ = self._context
        delta = np.concatenate(
            [each[market.is_real] for market, each in self._markets(np.arange(len(moments.labels)))]
        )
        xi = moments.residuals((delta - moments.products.linear @ theta[: len(model._kept)])[:, None])[:, 0]
        return pd.DataFrame(
            np.c_[delta, xi][np.argsort(model._order)], index=model._frame.index, columns=["delta", "xi"]
        )

    def elasticities(self, market: Any = None, variable: str = "prices") -> pd.Series | pd.DataFrame:
        """Each product's own elasticity of share in `variable`.

        For one `market`, the whole matrix: entry (j, k) is the elasticity of j's share in k's variable.
        """
        model, moments, theta, _ = self._context
        frame, order = model._frame, model._order
        if variable not in model._linear.variables + model._random.variables:
            raise ValueError(f"variable must be a column that the formulas use, got {variable!r}")
        if market is not None and market not in moments.labels:
            raise ValueError(f"there is no market {market!r}")
        # The formulas may transform the variable, so their response to a relative change is differenced.
        values = frames.numbers(frame[variable])
        up, down = (frame.assign(**{variable: values * factor}) for factor in (1 + 1e-5, 1 - 1e-5))
        in_linear, in_random = (
            (terms.on(up) - terms.on(down))[order] / 2e-5 for terms in (model._linear, model._random)
        )
        in_delta = in_linear[:, model._kept] @ theta[: len(model._kept)]

        own = []
        for batch, delta in self._markets(
            np.arange(len(moments.labels)) if market is None else moments.labels.get_indexer([market])
        ):
            inside = probabilities(delta, batch.mu)[0]
            response = inside * (in_delta[batch.rows, None] + in_random[batch.rows] @ batch.tastes)
            weights, shares = batch.weights[:, None], moments.products.shares[batch.rows]
            if market is not None:
                matrix = np.diag((response * weights)[0].sum(axis=-1)) - (inside * weights)[0] @ response[0].T
                rows = frame.iloc[order[batch.rows[0]]]
                labels = pd.Index(rows["product_ids"]) if "product_ids" in rows.columns else rows.index
                return pd.DataFrame(matrix / shares[0][:, None], index=labels, columns=labels)
            own.append(((response * (1 - inside) * weights).sum(axis=-1) / shares)[batch.is_real])
        return pd.Series(np.concatenate(own)[np.argsort(order)], index=frame.index, name="elasticity")
