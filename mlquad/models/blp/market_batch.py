"""A batch of markets at given tastes, with its consumers split into nodes and agents."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import Nodes
from mlquad.models.blp.choices import Consumers, Utilities
from mlquad.models.blp.market_data import Agents, Products
from mlquad.support.checks import Array


def padded_rows(starts: Array, units: Array) -> tuple[Array, Array]:
    """Row numbers (units, most rows), repeating a unit's first for padding, and which of them are real."""
    counts = starts[units + 1] - starts[units]
    is_real = np.arange(counts.max()) < counts[:, None]
    return starts[units, None] + np.arange(counts.max()) * is_real, is_real


class Side(NamedTuple):
    """The nodes, or the agents."""

    features: Array  # (markets, 1 + features, count), led by a constant
    tastes: Array  # (markets, random columns, count)

    @classmethod
    def of(cls, features: Sequence[Array], weights: Array, loadings: Array) -> "Side":
        stacked = np.concatenate([np.ones_like(weights)[:, None], *features], axis=1)
        return cls(stacked, loadings @ stacked[:, 1:])


class MarketBatch(NamedTuple):
    rows: Array
    random: Array  # (markets, products, random columns)
    nodes: Side
    agents: Side
    consumers: Consumers

    @property
    def is_real(self) -> Array:
        return self.consumers.is_real

    @classmethod
    def of(
        cls, products: Products, agents: Agents, loadings: Array, units: Array, nodes: Nodes
    ) -> "MarketBatch":
        """`loadings` is (random columns, features), for the nodes' features and then the demographics."""
        rows, is_real = padded_rows(products.starts, units)
        people, is_agent = padded_rows(agents.starts, units)
        agent_weights = agents.weights[people] * is_agent
        demographics = agents.demographics[people].mT
        split = nodes.points.shape[1]
        if split:
            node_weights = np.broadcast_to(nodes.weights, (len(units), nodes.size))
            by_node = [np.broadcast_to(nodes.points, (len(units), split, nodes.size))]
            by_agent = [demographics]
        else:
            # Nothing is crossed, so the agents take the nodes' place, where many cost least.
            node_weights, agent_weights = agent_weights, np.ones((len(units), 1))
            by_node = [demographics] if agents.nodes is None else [agents.nodes[people].mT, demographics]
            by_agent = []
            split = loadings.shape[1]
        node_side = Side.of(by_node, node_weights, loadings[:, :split])
        agent_side = Side.of(by_agent, agent_weights, loadings[:, split:])
        random = products.random[rows]
        consumers = Consumers(
            is_real,
            Utilities(random @ node_side.tastes, node_weights),
            Utilities(random @ agent_side.tastes, agent_weights),
        )
        return cls(rows, random, node_side, agent_side, consumers)
