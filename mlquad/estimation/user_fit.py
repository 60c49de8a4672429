"""The fit of the user's own likelihood, which can also describe each unit's posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from mlquad.compiler.compiled import Compiled, compiled
from mlquad.estimation.integrands.nested import NestedLikelihood, Nesting
from mlquad.estimation.integrands.user_functions import UserFunction
from mlquad.estimation.integrands.user_likelihood import UserLikelihood
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.posterior_means import Conditioning, child_means, unit_means
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.results.fit import Fit
from mlquad.levels.log_sums import log_sum_and_shares
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import checks
from mlquad.support.arrays import numpy_settings
from mlquad.support.checks import Array

# The accuracy of a posterior mean, relative to the spread of g over units and nodes.
_ACCURACY = 3e-3
_TRIAL_NODES = 64
_TRIAL_UNITS = 256


class UserState(NamedTuple):
    likelihood: UserLikelihood
    theta: Array
    proposal: Proposal | MixtureProposal | None
    inner: Hierarchy | None
    nesting: Nesting | None

    def __reduce__(self) -> tuple[Any, ...]:
        """A fit can be pickled even if the user's functions cannot. It then has no posteriors."""
        try:
            return _restored, (cloudpickle.dumps(tuple(self)),)
        except Exception:
            return type(None), ()


def _restored(pickled: bytes) -> UserState:
    return UserState(*cloudpickle.loads(pickled))


class UserFit(Fit):
    """A `Fit` of `maximum_likelihood`."""

    def posterior_mean(self, g: Callable[..., Any]) -> pd.Series | pd.DataFrame:
        """Each unit's E[g(u, z, theta) | its data] at the estimates, where z is the unit's first row.

        g is written like `log_phi`: for one point if that is compiled, and otherwise for blocks. It returns a
        number, which gives a Series by unit, or k of them, which give k columns. The means are accurate to
        0.3% of g's spread. With two levels, the units are the inner ones, given all of their outer one's data.

        >>> y = {"y": 1 + np.random.default_rng(0).normal(size=200) * 2**0.5}
        >>> log_phi = mq.compiled(lambda u, z, theta: -0.5 * (z["y"] - theta["mean"] - u[0]) ** 2)
        >>> fit = mq.maximum_likelihood(log_phi, y, mq.Normal(1), {"mean": 0.0})
        >>> effects = fit.posterior_mean(lambda u, z, theta: u[0])
        >>> np.allclose(effects, (y["y"] - fit.params["mean"]) / 2, atol=0.01)
        True
        """
        checks.function("g", g)
        likelihood, theta, *_ = self._posteriors()
        is_pointwise = isinstance(likelihood.function.original, Compiled)
        function = UserFunction("g", compiled(g) if is_pointwise else g, likelihood.names, likelihood.rows)
        trial = likelihood.trial_nodes(np.random.default_rng(0), _TRIAL_NODES)
        function.require_good_columns(likelihood.data, likelihood.rows, trial, theta)
        firsts = likelihood.rows[likelihood.data.starts[:-1]]
        with numpy_settings():
            tried = function(trial[None], firsts[:_TRIAL_UNITS], theta)
        if tried.ndim > 3:
            raise ValueError(
                f"g returned shape {tried.shape[2:]} at a point, but expected a number or k of them"
            )
        tried = np.where(np.isfinite(tried), tried, 0)
        accuracy = _ACCURACY * tried.std(axis=(0, 1)) + 1e-9 * np.abs(tried).max(axis=(0, 1))
        means = self._means(
            lambda units, points: function(likelihood.users_nodes(points), firsts[units], theta), accuracy
        )
        labels = likelihood.data.labels
        return (
            pd.Series(means, labels, name="posterior_mean")
            if means.ndim == 1
            else pd.DataFrame(means, labels)
        )

    def class_probabilities(self) -> pd.DataFrame:
        """Each unit's probability of each latent class, given its data, to within 0.001."""
        likelihood, theta, *_ = self._posteriors()
        if likelihood.log_odds is None:
            raise ValueError("this fit has no latent classes; see maximum_likelihood's classes=")

        def shares(units: Array, points: Array) -> Array:
            return log_sum_and_shares(likelihood.logs_by_class(theta, units, points).mT)[1]

        return pd.DataFrame(self._means(shares, 1e-3), likelihood.data.labels)

    def _posteriors(self) -> UserState:
        if self._state is None:
            raise ValueError(
                "this fit was pickled without its functions, so it has no posteriors; fit it again"
            )
        return self._state

    def _means(self, values_at: Callable[[Array, Array], Array], accuracy: Array | float) -> Array:
        likelihood, theta, proposal, inner, nesting = self._posteriors()
        units = np.arange(len(likelihood.work))

        def summand(units: Array, points: Array, weights: Array) -> Array:
            values = values_at(units, points)
            weights = weights.reshape(*weights.shape, *[1] * (values.ndim - 2))
            # A node without weight may have no value.
            return np.where(weights != 0, weights * values, 0).sum(axis=1)

        if likelihood.dim and likelihood.measure is None:
            # The user's nodes are all that is known of the distribution.
            assert inner is not None
            quadrature = inner.at(inner.level_with(2**12))
            points = quadrature.nodes.T[None]
            with numpy_settings():
                parts = [
                    summand(
                        run,
                        points,
                        log_sum_and_shares(likelihood.log_phi(theta, run, points), quadrature.weights)[1],
                    )
                    for run in np.array_split(units, -(-len(units) * len(quadrature) // 2**20))
                    if len(run)
                ]
            return np.concatenate(parts)
        if nesting is not None:
            given = Conditioning(NestedLikelihood(likelihood, nesting), theta, proposal, units)
            return child_means(summand, np.arange(len(units) + 1), accuracy, given)
        given = Conditioning(likelihood, theta, proposal, units)
        return unit_means(summand, np.arange(len(units) + 1), likelihood.measure, accuracy, given)
