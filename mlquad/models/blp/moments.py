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
    has_moment_hessians = True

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
        if batch.pull is not None:
            found.curvature = np.zeros((len(theta), len(theta)))
            tastes = slice(linear.shape[-1], None)
            pulls = instruments @ batch.pull * batch.coefficients[:, None]
            found.curvature[tastes, tastes] = self._delta_bends(market, delta, pulls)
            return found
        slopes = (
            np.concatenate([-linear, self._linearised(market, delta)[2]], axis=-1)
            * batch.coefficients[:, None, None]
        )
        found.curvature = np.tensordot(instruments, slopes, ((0, 1), (0, 1)))
        if nodes.groups > 1 and batch.wants_errors:
            by_group, spent = self._utilities_by_group(market, units, delta, nodes.groups)
            found.set_errors_from([moments(each) for each in by_group])
            found.evaluations += spent
        return found

    def _utilities_by_group(
        self, market: MarketBatch, units: Array, delta: Array, groups: int
    ) -> tuple[Array, int]:
        """(groups, markets, products). Each group of nodes is inverted as a market of its own."""

        def stacked(by_agent: Array) -> Array:
            return np.concatenate(np.split(by_agent, groups, axis=-1))

        apart = market._replace(
            rows=np.tile(market.rows, (groups, 1)),
            is_real=np.tile(market.is_real, (groups, 1)),
            mu=stacked(market.mu),
            weights=stacked(market.weights * groups),
        )
        solved, spent = self.mean_utilities(apart, np.tile(units, groups), np.tile(delta, (groups, 1)))
        return solved.reshape(groups, *delta.shape), spent

    def taste_terms(self, market: MarketBatch) -> tuple[Array, Array]:
        """What each nonlinear parameter multiplies: (markets, products, P) and (markets, P, agents)."""
        x = self.products.random[market.rows]
        return x[..., self._loadings.columns], market.features[:, self._loadings.features]

    def shares_in_tastes(self, market: MarketBatch, inside: Array, weighted: Array) -> Array:
        """d share / d theta at given mean utilities, (markets, products, P)."""
        x, features = self.taste_terms(market)
        expected = (self.products.random[market.rows].mT @ inside)[:, self._loadings.columns]
        return x * (weighted @ features.mT) - weighted @ (features * expected).mT

    def share_bends(self, market: MarketBatch, p: Array, c: Array) -> tuple[Array, Array, Array]:
        """Second derivatives of sum_j c_j share_j: by market in delta, and in delta and theta; summed, in theta.

        In an agent's utilities, sum_j c_j p_j has gradient q = p (c - c'p) and Hessian diag(q) - qp' - pq'.
        """
        q = p * (c[..., None] - c[:, None] @ p) * market.weights[:, None]
        x, features = self.taste_terms(market)
        random = self.products.random[market.rows]
        columns = self._loadings.columns
        by_p, by_q = (features * (random.mT @ each)[:, columns] for each in (p, q))
        between = q @ p.mT
        in_delta = q.sum(axis=-1)[..., None] * np.eye(p.shape[1]) - between - between.mT
        in_both = x * (q @ features.mT) - q @ by_p.mT - p @ by_q.mT
        cross = (by_q @ by_p.mT).sum(axis=0)
        in_theta = -cross - cross.T
        for column in np.unique(columns):
            squares = ((random * random[..., [column]]).mT @ q)[:, columns]
            in_theta[columns == column] += (features[:, columns == column] @ (features * squares).mT).sum(
                axis=0
            )
        return in_delta, in_both, in_theta

    def _linearised(self, market: MarketBatch, delta: Array) -> tuple[Array, Array, Array]:
        """The probabilities, d share / d delta, and d delta / d theta by the implicit function theorem."""
        inside = probabilities(delta, market.mu)[0]
        weighted = inside * market.weights[:, None]
        in_delta = share_slopes(inside, weighted, market.is_real)
        try:
            return (
                inside,
                in_delta,
                -np.linalg.solve(in_delta, self.shares_in_tastes(market, inside, weighted)),
            )
        except np.linalg.LinAlgError:
            raise NotFiniteError(
                "the tastes are so dispersed that shares no longer respond to mean utilities"
            ) from None

    def _delta_bends(self, market: MarketBatch, delta: Array, pulls: Array) -> Array:
        """The Hessian of the sum of pulls times delta, in the nonlinear parameters."""
        inside, share_in_delta, slopes = self._linearised(market, delta)
        multipliers = np.linalg.solve(share_in_delta, pulls[..., None])[..., 0]
        in_delta, in_both, in_theta = self.share_bends(market, inside, multipliers)
        half = (slopes.mT @ (in_delta @ slopes / 2 + in_both)).sum(axis=0)
        return -(in_theta + half + half.T)

    def residuals(self, observations: Array) -> Array:
        return absorb(observations, self.products.absorbed)

    def moment_rows(self, observations: Array) -> Array:
        return self.products.instruments * self.residuals(observations)
