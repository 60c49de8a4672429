"""Consumers' choice probabilities in a batch of markets, where every node meets every agent.

A utility is delta_j + mu_jn + mu_ja, for a node n and an agent a. So the odds are a product A_jn B_ja, and

    p_jna = A_jn B_ja / sum_k A_kn B_ka.

No array with all three indices is formed: sums over any of them are matrix products.
Products are padded to the batch's largest market, and the outside good comes last.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from mlquad.models.blp.pair_kernel import pair_sums
from mlquad.support.checks import Array


class Utilities(NamedTuple):
    """The nodes' or the agents' part of mu, (markets, products, count), and their weights, (markets, count)."""

    mu: Array
    weights: Array

    @property
    def mean(self) -> Array:
        return (self.mu @ self.weights[..., None])[..., 0] / self.weights.sum(axis=1, keepdims=True)


class Consumers(NamedTuple):
    is_real: Array  # (markets, products), False for padding
    nodes: Utilities
    agents: Utilities

    @property
    def size(self) -> int:
        return self.nodes.mu.shape[-1] * self.agents.mu.shape[-1]

    def by_group(self, groups: int) -> "Consumers":
        """Each run of nodes as a market of its own: all markets' first runs, then their second."""
        mu, weights = (np.concatenate(np.split(each, groups, axis=-1)) for each in self.nodes)
        agents = Utilities(*(np.concatenate([each] * groups) for each in self.agents))
        return Consumers(np.tile(self.is_real, (groups, 1)), Utilities(mu, weights * groups), agents)


def _odds(utilities: Array, is_real: Array) -> Array:
    """With the outside good, and scaled so that the largest is 1."""
    markets, products, count = utilities.shape
    odds = np.zeros((markets, products + 1, count))
    odds[:, :-1] = utilities
    odds[:, :-1][~is_real] = -np.inf
    odds -= odds.max(axis=1, keepdims=True)
    return np.exp(odds, out=odds)


class Choices:
    """A quantity for each consumer has the shape (markets, ..., agents, nodes)."""

    def __init__(self, consumers: Consumers, delta: Array) -> None:
        nodes, agents = consumers.nodes, consumers.agents
        # What all agents share goes with delta, which it offsets. Apart, their odds could underflow.
        shared = agents.mean
        self._by_node = _odds(nodes.mu + (delta + shared)[..., None], consumers.is_real)
        self._by_agent = _odds(agents.mu - shared[..., None], consumers.is_real).mT
        self.weights = agents.weights[:, :, None] * nodes.weights[:, None]
        self._normalise()

    def _normalise(self) -> None:
        self._inverses = 1 / (self._by_agent @ self._by_node)
        self._scaled_weights = self.weights * self._inverses

    def tilted(self, move: Array, markets: Array | slice = slice(None)) -> Self:
        """These markets after a modest move of delta, which only rescales the odds."""
        moved = copy.copy(self)
        moved._by_node = self._by_node[markets]
        moved._by_agent = self._by_agent[markets].copy()
        moved._by_agent[..., :-1] *= np.exp(move)[:, None]
        moved.weights = self.weights[markets]
        moved._normalise()
        return moved

    def shares(self) -> Array:
        """(markets, products + 1)."""
        return (self._scaled_weights @ self._by_node.mT * self._by_agent).sum(axis=1)

    def pairs(self, factor: Array | None = None) -> Array:
        """The weighted sum of factor p_j p_k over consumers, (markets, products + 1, products + 1)."""
        weights = self._scaled_weights * self._inverses
        return pair_sums(self._by_node, self._by_agent, weights if factor is None else weights * factor)

    def means(self, values: Array) -> Array:
        """Each consumer's sum_j p_j values_j, for values (markets, quantities, products) that are 0 outside."""
        markets, quantities, products = values.shape
        agents = self.weights.shape[1]
        left = (values[:, :, None] * self._by_agent[:, None, :, :-1]).reshape(
            markets, quantities * agents, products
        )
        found = (left @ self._by_node[:, :-1]).reshape(markets, quantities, *self.weights.shape[1:])
        found *= self._inverses[:, None]
        return found

    def against_features(self, factors: Array, of_nodes: Array, of_agents: Array) -> Array:
        """The weighted sums of factor p_j f, (markets, quantities, features, products), the nodes' features first."""
        markets, quantities, agents, nodes = factors.shape
        by_node = self._by_node[:, :-1]
        by_agent = self._by_agent[:, None, :, :-1]
        weighted = factors * self._scaled_weights[:, None]
        over_nodes = weighted.reshape(markets, quantities * agents, nodes) @ by_node.mT
        over_nodes = over_nodes.reshape(markets, quantities, *by_agent.shape[2:]) * by_agent
        if agents == 1:  # Nothing is summed over agents, so no array need hold every product at every node.
            for_nodes = (weighted * of_nodes[:, None]) @ by_node[:, None].mT * by_agent
        else:
            over_agents = by_agent.mT @ weighted
            over_agents *= by_node[:, None]
            for_nodes = of_nodes[:, None] @ over_agents.mT
        return np.concatenate([for_nodes, of_agents[:, None] @ over_nodes], axis=2)
