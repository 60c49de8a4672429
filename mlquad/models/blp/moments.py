"""The BLP moments Z' (delta(theta) - X beta), market by market."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, NotFiniteError, UnitIntegrand
from mlquad.measures import Normal
from mlquad.models.blp.loadings import Loadings
from mlquad.models.blp.market_data import Agents, Products, absorb
from mlquad.models.blp.shares import InversionError, invert, probabilities, share_slopes
from mlquad.support.checks import Array

# An inversion seldom takes more. Where it does, the engine learns that from the pass.
_USUAL_ITERATIONS = 12


def padded_rows(starts: Array, units: Array) -> tuple[Array, Array]:
    """Row numbers (units, most rows), repeating a unit's first for padding, and which of them are real."""
    counts = starts[units + 1] - starts[units]
    is_real = np.arange(counts.max()) < counts[:, None]
    return starts[units, None] + np.arange(counts.max()) * is_real, is_real


class MarketBatch(NamedTuple):
    """A batch of markets at given tastes."""

    rows: Array
    is_real: Array
    features: Array  # (markets, nodes + demographics, agents)
    weights: Array
    tastes: Array  # (markets, random columns, agents), less their means
    mu: Array


class DemandMoments(UnitIntegrand):
    unit_name = "market"
    row_starts: Array

    def __init__(
        self,
        products: Products,
        agents: Agents,
        loadings: Loadings,
        labels: Sequence[Any],
    ) -> None:
        self.products = products
        self._agents = agents
        self._loadings = loadings
        self.labels = labels
        if agents.nodes is None:
            self.dim = loadings.covariance.dim
        else:
            self.dim = 0
            self.own_nodes = "the agents' own nodes"
        self.measure = Normal(self.dim) if self.dim else None
        self.row_starts = products.starts
        self.work = 8 * np.diff(products.starts) * np.diff(agents.starts)

    def sweep_cost(self, units: Array, nodes: int, has_groups: bool) -> float:
        # Groups of nodes are inverted once more, each on its own.
        inversions = 2 if has_groups else 1
        return float(len(units) * np.diff(self._agents.starts).max()) * nodes * inversions * _USUAL_ITERATIONS

    def market(self, theta: Array, units: Array, nodes: Nodes) -> MarketBatch:
        rows, is_real = padded_rows(self.row_starts, units)
        people, is_agent = padded_rows(self._agents.starts, units)
        weights = self._agents.weights[people] * is_agent
        demographics = self._agents.demographics[people].mT
        if self._agents.nodes is not None:
            features = np.concatenate([self._agents.nodes[people].mT, demographics], axis=1)
        else:
            # Every node meets every row of demographics.
            points = np.broadcast_to(nodes.points, (len(units), self.dim, nodes.size)).repeat(
                people.shape[1], axis=-1
            )
            features = np.concatenate([points, np.tile(demographics, nodes.size)], axis=1)
            weights = (nodes.weights[:, :, None] * weights[:, None]).reshape(len(units), -1)
        tastes = self._loadings.matrix(theta) @ features
        mu = self.products.random[rows] @ tastes
        mu[~is_real] = -np.inf
        return MarketBatch(rows, is_real, features, weights, tastes, mu)

    def mean_utilities(
        self, market: MarketBatch, units: Array, start: Array | None = None
    ) -> tuple[Array, int]:
        try:
            delta, passes = invert(
                self.products.shares[market.rows] * market.is_real, market.mu, market.weights, start
            )
        except InversionError as error:
            raise NotFiniteError(
                f"the share inversion failed in {self.describe(units[error.market])}: {error.reason}"
            ) from None
        return delta, passes * market.mu.shape[-1]

    def evaluate(self, batch: Batch) -> Contributions:
        theta = batch.theta
        units = batch.units
        nodes = batch.nodes_at(batch.theta)
        market = self.market(theta, units, nodes)
        delta, evaluations = self.mean_utilities(market, units)
        linear = self.products.linear[market.rows]
        instruments = self.products.instruments[market.rows] * market.is_real[..., None]
        fitted = linear @ self._loadings.parameters.part(theta, "beta")

        def moments(delta: Array) -> Array:
            return ((delta - fitted)[:, None] @ instruments)[:, 0]

        found = Contributions(
            evaluations, scores=moments(delta), observations=(delta - fitted)[market.is_real][:, None]
        )
        if not batch.wants_derivatives:
            return found
        slopes = (
            np.concatenate([-linear, self._delta_slopes(market, delta)], axis=-1)
            * batch.coefficients[:, None, None]
        )
        found.curvature = np.tensordot(instruments, slopes, ((0, 1), (0, 1)))
        if nodes.groups > 1 and batch.wants_errors:
            parts = zip(
                np.split(market.mu, nodes.groups, axis=-1),
                np.split(market.weights * nodes.groups, nodes.groups, axis=-1),
                strict=True,
            )
            solved = [
                self.mean_utilities(market._replace(mu=mu, weights=weights), units, delta)
                for mu, weights in parts
            ]
            found.set_errors_from([moments(each) for each, _ in solved])
            found.evaluations += sum(spent for _, spent in solved)
        return found

    def taste_terms(self, market: MarketBatch) -> tuple[Array, Array]:
        """What each nonlinear parameter multiplies: (markets, products, P) and (markets, P, agents)."""
        x = self.products.random[market.rows]
        return x[..., self._loadings.columns], market.features[:, self._loadings.features]

    def shares_in_tastes(self, market: MarketBatch, inside: Array, weighted: Array) -> Array:
        """d share / d theta at given mean utilities, (markets, products, P)."""
        x, features = self.taste_terms(market)
        expected = (self.products.random[market.rows].mT @ inside)[:, self._loadings.columns]
        return x * (weighted @ features.mT) - weighted @ (features * expected).mT

    def _delta_slopes(self, market: MarketBatch, delta: Array) -> Array:
        """d delta / d theta, by the implicit function theorem."""
        inside = probabilities(delta, market.mu)[0]
        weighted = inside * market.weights[:, None]
        in_theta = self.shares_in_tastes(market, inside, weighted)
        try:
            return -np.linalg.solve(share_slopes(inside, weighted, market.is_real), in_theta)
        except np.linalg.LinAlgError:
            raise NotFiniteError(
                "the tastes are so dispersed that shares no longer respond to mean utilities"
            ) from None

    def residuals(self, observations: Array) -> Array:
        return absorb(observations, self.products.absorbed)

    def moment_rows(self, observations: Array) -> Array:
        return self.products.instruments * self.residuals(observations)
