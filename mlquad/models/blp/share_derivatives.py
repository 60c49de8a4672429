"""The shares' first and second derivatives, in the mean utilities and in the nonlinear parameters.

A parameter adds x_j f to product j's utility, for one of the random columns x and one feature f of the consumer.
With bars for a consumer's means over the products, dp_j / dtheta = p_j (x_j - xbar) f.
"""

import numpy as np

from mlquad.models.blp.choices import Choices
from mlquad.models.blp.loadings import Loadings
from mlquad.models.blp.market_batch import MarketBatch
from mlquad.support.checks import Array


class ShareDerivatives:
    """`in_delta` is (markets, products, products), with the identity for padding. `in_theta` ends in parameters."""

    def __init__(self, market: MarketBatch, choices: Choices, loadings: Loadings) -> None:
        self._market = market
        self._choices = choices
        self._columns = loadings.columns
        self._features = loadings.features
        # A feature is a node's times an agent's, of which one is the constant.
        split = market.nodes.features.shape[1] - 1
        self._of_node = np.where(loadings.features < split, loadings.features + 1, 0)
        self._of_agent = np.where(loadings.features < split, 0, loadings.features - split + 1)
        self.shares = choices.shares()[:, :-1]
        self._pairs = choices.pairs()[:, :-1, :-1]
        self._means = choices.means(market.random.mT)
        self.in_delta = _diagonal(np.where(market.is_real, self.shares, 1)) - self._pairs
        self.in_theta = self._against_features(np.ones_like(choices.weights), self._means)

    def _against_features(self, common: Array, by_column: Array) -> Array:
        """The weighted sums of p_j (x_j common - by_column[x]) f, for each parameter's column x and feature f."""
        features = self._market.nodes.features[:, 1:], self._market.agents.features[:, 1:]
        plain = self._choices.against_features(common[:, None], *features)[:, 0, self._features]
        own = self._choices.against_features(by_column, *features)[:, self._columns, self._features]
        return self._market.random[..., self._columns] * plain.mT - own.mT

    def bends(self, c: Array) -> tuple[Array, Array, Array]:
        """Second derivatives of sum_j c_j share_j: by market in delta, and in delta and theta; summed, in theta.

        In a consumer's utilities, sum_j c_j p_j has gradient q = p (c - cbar) and Hessian diag(q) - qp' - pq'.
        """
        x = self._market.random.mT
        mean = self._choices.means(c[:, None])
        covariances = self._choices.means(c[:, None] * x)
        products = mean * self._means
        covariances -= products
        pulled = self._choices.pairs(mean[:, 0])[:, :-1]
        in_delta = _diagonal(c * self.shares - pulled.sum(axis=-1)) + 2 * pulled[..., :-1]
        in_delta -= (c[:, None] + c[..., None]) * self._pairs
        products -= covariances
        in_both = c[..., None] * self.in_theta - self._against_features(mean[:, 0], products)
        return in_delta, in_both, self._bends_in_theta(c, mean, covariances)

    def _bends_in_theta(self, c: Array, mean: Array, covariances: Array) -> Array:
        """For two parameters, the weighted sum of f g times the third central moment of c, x and y."""
        x = self._market.random.mT
        one, other = np.triu_indices(x.shape[1])
        squares = x[:, one] * x[:, other]
        third = self._choices.means(c[:, None] * squares)
        plain = self._choices.means(squares)
        for k, (left, right) in enumerate(zip(one, other, strict=True)):
            third[:, k] -= (
                mean[:, 0] * plain[:, k]
                + covariances[:, left] * self._means[:, right]
                + covariances[:, right] * self._means[:, left]
            )
        third *= self._choices.weights[:, None]

        nodes = self._market.nodes.features
        markets, width, count = nodes.shape
        first, second = np.triu_indices(width)
        by_agent = third.reshape(markets, -1, count) @ (nodes[:, first] * nodes[:, second]).mT
        by_agent = by_agent.reshape(*third.shape[:-1], -1).swapaxes(-1, -2)
        picked = by_agent[:, _pair_numbers(self._columns, x.shape[1]), _pair_numbers(self._of_node, width)]
        agents = self._market.agents.features[:, self._of_agent]
        return np.einsum("mpqa,mpa,mqa->pq", picked, agents, agents)


def _diagonal(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[1])


def _pair_numbers(indices: Array, count: int) -> Array:
    """Where each pair of these indices stands in `np.triu_indices(count)`."""
    numbers = np.zeros((count, count), dtype=int)
    numbers[np.triu_indices(count)] = np.arange(count * (count + 1) // 2)
    return np.maximum(numbers, numbers.T)[np.ix_(indices, indices)]
