"""The BLP moments Z' (delta(theta) - X beta), market by market."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import (
    Batch,
    Contributions,
    Nodes,
    NotFiniteError,
    UnitIntegrand,
    add_group_errors,
)
from mlquad.estimation.integrands.mixing import Mixing
from mlquad.measures import Normal
from mlquad.models.blp.shares import InversionError, invert, probabilities, share_slopes
from mlquad.support.arrays import sums_by
from mlquad.support.checks import Array


@dataclass(frozen=True)
class Products:
    """Rows sorted by market. Fixed effects have been taken out of `linear` and `instruments`."""

    starts: Array
    shares: Array
    linear: Array
    random: Array
    instruments: Array
    absorbed: list[Array]


class Agents(NamedTuple):
    """Rows sorted by market. `nodes` is None if a rule supplies them."""

    starts: Array
    weights: Array
    demographics: Array
    nodes: Array | None


def absorb(values: Array, effects: Sequence[Array]) -> Array:
    """The residuals of columns (rows, k) on dummies for each of the effects, by alternating projections."""
    result = values.copy()
    for _ in range(100_000):
        before = result.copy()
        for codes in effects:
            result -= (sums_by(codes, result) / np.bincount(codes)[:, None])[codes]
        if (
            len(effects) < 2
            or (np.abs(result - before).max(axis=0) <= 1e-14 * np.abs(values).max(axis=0)).all()
        ):
            return result
    raise ValueError("the absorbed effects are too weakly connected to separate; absorb fewer")


def padded_rows(starts: Array, units: Array) -> tuple[Array, Array]:
    """Row numbers (units, most rows), repeating a unit's first for padding, and which of them are real."""
    counts = starts[units + 1] - starts[units]
    is_real = np.arange(counts.max()) < counts[:, None]
    return starts[units, None] + np.arange(counts.max()) * is_real, is_real


class Market(NamedTuple):
    """A batch of markets at given tastes."""

    rows: Array
    is_real: Array
    features: Array  # (markets, nodes + demographics, agents)
    weights: Array
    tastes: Array  # (markets, random columns, agents), less their means
    mu: Array


class DemandMoments(UnitIntegrand):
    """theta is `mixing`'s, whose means are beta, and then the free entries of pi, at `interactions`."""

    unit_name = "market"
    row_starts: Array

    def __init__(
        self,
        products: Products,
        agents: Agents,
        mixing: Mixing,
        interactions: tuple[Array, Array],
        labels: Sequence[Any],
    ) -> None:
        self.products, self._agents, self._mixing, self.labels = products, agents, mixing, labels
        self.dim = mixing.dim if agents.nodes is None else 0
        self.measure, self.row_starts = Normal(self.dim) if self.dim else None, products.starts
        self.work = 8 * np.diff(products.starts) * np.diff(agents.starts)
        # Each nonlinear parameter multiplies one column of the products by one feature of the agents.
        entries = np.array(mixing.entries, dtype=int).reshape(-1, 2)
        self._columns = np.r_[mixing.random[entries[:, 0]] - len(mixing.means), interactions[0]]
        self._features = np.r_[entries[:, 1], mixing.dim + interactions[1]]

    def market(self, theta: Array, units: Array, nodes: Nodes) -> Market:
        (rows, is_real), (people, is_agent) = (
            padded_rows(self.row_starts, units),
            padded_rows(self._agents.starts, units),
        )
        weights, demographics = self._agents.weights[people] * is_agent, self._agents.demographics[people].mT
        if self._agents.nodes is not None:
            features = np.concatenate([self._agents.nodes[people].mT, demographics], axis=1)
        else:
            # Every node meets every row of demographics.
            points = np.broadcast_to(nodes.points, (len(units), self.dim, nodes.size)).repeat(
                people.shape[1], axis=-1
            )
            features = np.concatenate([points, np.tile(demographics, nodes.size)], axis=1)
            weights = (nodes.weights[:, :, None] * weights[:, None]).reshape(len(units), -1)
        loadings = np.zeros((self.products.random.shape[1], features.shape[1]))
        loadings[self._columns, self._features] = theta[len(self._mixing.means) :]
        tastes = loadings @ features
        mu = self.products.random[rows] @ tastes
        mu[~is_real] = -np.inf
        return Market(rows, is_real, features, weights, tastes, mu)

    def mean_utilities(self, market: Market, units: Array, start: Array | None = None) -> tuple[Array, int]:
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
        theta, units, nodes = batch.theta, batch.units, batch.nodes_at(batch.theta)
        market = self.market(theta, units, nodes)
        delta, evaluations = self.mean_utilities(market, units)
        linear, instruments = (
            self.products.linear[market.rows],
            self.products.instruments[market.rows] * market.is_real[..., None],
        )
        fitted = linear @ theta[: linear.shape[-1]]

        def moments(delta: Array) -> Array:
            return ((delta - fitted)[:, None] @ instruments)[:, 0]

        terms = Contributions(
            evaluations, scores=moments(delta), observations=(delta - fitted)[market.is_real][:, None]
        )
        if batch.order == 0:
            return terms
        slopes = (
            np.concatenate([-linear, self._delta_slopes(market, delta)], axis=-1)
            * batch.coefficients[:, None, None]
        )
        terms.curvature = np.tensordot(instruments, slopes, ((0, 1), (0, 1)))
        if nodes.groups > 1:
            parts = zip(
                np.split(market.mu, nodes.groups, axis=-1),
                np.split(market.weights * nodes.groups, nodes.groups, axis=-1),
                strict=True,
            )
            solved = [
                self.mean_utilities(market._replace(mu=mu, weights=weights), units, delta)
                for mu, weights in parts
            ]
            add_group_errors(terms, [moments(each) for each, _ in solved])
            terms.evaluations += sum(spent for _, spent in solved)
        return terms

    def _delta_slopes(self, market: Market, delta: Array) -> Array:
        """d delta / d theta, by the implicit function theorem."""
        inside, x = probabilities(delta, market.mu)[0], self.products.random[market.rows]
        weighted, features = inside * market.weights[:, None], market.features[:, self._features]
        expected = (x.mT @ inside)[:, self._columns]
        in_theta = x[..., self._columns] * (weighted @ features.mT) - weighted @ (features * expected).mT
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
