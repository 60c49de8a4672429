"""The BLP moments Z' (delta(theta) - X beta), market by market."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, NotFiniteError, UnitIntegrand
from mlquad.measures import Normal
from mlquad.models.blp.choices import Choices, Consumers
from mlquad.models.blp.loadings import Loadings
from mlquad.models.blp.market_batch import MarketBatch
from mlquad.models.blp.market_data import Agents, Products, absorb
from mlquad.models.blp.matched_nodes import matched
from mlquad.models.blp.share_derivatives import ShareDerivatives
from mlquad.models.blp.shares import InversionError, NearbyChoices, invert, invert_roughly, logit_start
from mlquad.support.checks import Array

# An inversion seldom takes more. Where it does, the engine learns that from the pass.
_USUAL_ITERATIONS = 12


class Solved(NamedTuple):
    delta: Array
    choices: NearbyChoices
    evaluations: int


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
        sizes, people = np.diff(products.starts), np.diff(agents.starts)
        self._widest = int(sizes.max())
        # Agents that are crossed with nodes share most of their work.
        self.work = 8 * (sizes + people - 1 if self.dim else sizes * people)

    def sweep_cost(self, units: Array, nodes: int, has_groups: bool) -> float:
        # Groups of nodes are inverted once more, each on its own.
        inversions = 2 if has_groups else 1
        return float(len(units) * np.diff(self._agents.starts).max()) * nodes * inversions * _USUAL_ITERATIONS

    def market(self, theta: Array, units: Array, nodes: Nodes, runs: int = 1) -> MarketBatch:
        loadings = self._loadings.matrix(theta)
        return MarketBatch.of(self.products, self._agents, loadings, units, matched(nodes, runs))

    def solved(self, market: MarketBatch, units: Array, offsets: Array | float = 0.0) -> Solved:
        """`offsets` are a guess at how far delta lies from where it would if all had the mean tastes."""
        observed = self.products.shares[market.rows] * market.is_real
        return self._inverted(
            observed, market.consumers, logit_start(observed, market.consumers) + offsets, units
        )

    def _inverted(self, observed: Array, consumers: Consumers, start: Array, units: Array) -> Solved:
        choices = NearbyChoices(consumers, start)
        try:
            delta, passes = invert(observed, choices)
        except InversionError as error:
            raise NotFiniteError(
                f"the share inversion failed in {self.describe(units[error.market])}: {error.reason}"
            ) from None
        return Solved(delta, choices, passes * consumers.size)

    def derivatives(self, market: MarketBatch, choices: Choices) -> ShareDerivatives:
        return ShareDerivatives(market, choices, self._loadings)

    def evaluate(self, batch: Batch) -> Contributions:
        theta = batch.theta
        units = batch.units
        nodes = batch.nodes_at(batch.theta)
        market = self.market(theta, units, nodes)
        width = market.rows.shape[1]
        offsets = 0.0 if batch.hints is None else batch.hints[:, :width]
        delta, choices, evaluations = self.solved(market, units, offsets)
        observed = self.products.shares[market.rows] * market.is_real
        hints = np.zeros((len(units), self._widest))
        hints[:, :width] = delta - logit_start(observed, market.consumers)
        linear = self.products.linear[market.rows]
        instruments = self.products.instruments[market.rows] * market.is_real[..., None]
        fitted = linear @ self._loadings.parameters.part(theta, "beta")

        def moments(delta: Array) -> Array:
            return ((delta - fitted)[:, None] @ instruments)[:, 0]

        found = Contributions(
            evaluations,
            scores=moments(delta),
            observations=(delta - fitted)[market.is_real][:, None],
            learnt={"hints": hints},
        )
        if not batch.wants_derivatives:
            return found
        shares = self.derivatives(market, choices.at(delta))
        if batch.pull is not None:
            found.bends = np.zeros((len(theta), len(theta)))
            tastes = slice(linear.shape[-1], None)
            pulls = instruments @ batch.pull * batch.coefficients[:, None]
            found.bends[tastes, tastes] = _delta_bends(shares, pulls)
        slopes = np.concatenate([-linear, _delta_slopes(shares)], axis=-1) * batch.coefficients[:, None, None]
        found.curvature = np.tensordot(instruments, slopes, ((0, 1), (0, 1)))
        if nodes.groups > 1 and batch.wants_errors:
            grouped = self.market(theta, units, nodes, nodes.groups)
            by_group, spent = self._utilities_by_group(grouped, units, delta, shares.in_delta, nodes.groups)
            found.set_errors_from([moments(each) for each in by_group])
            found.evaluations += spent
            if batch.noise_pull is not None:
                pulls = instruments @ batch.noise_pull
                found.gradient_deviations = self._gradient_deviations(batch, nodes, by_group, pulls)
        return found

    def _gradient_deviations(self, batch: Batch, nodes: Nodes, by_group: Array, pulls: Array) -> Array:
        """(markets, groups, P): each group's gradient of pulls times its own delta, less their mean."""
        gradients = np.zeros((len(batch.units), nodes.groups, len(batch.theta)))
        grouped = matched(nodes, nodes.groups)
        for group, own_delta in enumerate(by_group):
            own = self.market(batch.theta, batch.units, grouped.group(group))
            slopes = _delta_slopes(self.derivatives(own, Choices(own.consumers, own_delta)))
            gradients[:, group, self.products.linear.shape[1] :] = (pulls[:, None] @ slopes)[:, 0]
        return gradients - gradients.mean(axis=1, keepdims=True)

    def _utilities_by_group(
        self, market: MarketBatch, units: Array, delta: Array, in_delta: Array, groups: int
    ) -> tuple[Array, int]:
        """(groups, markets, products). Each group of nodes is inverted as a market of its own."""
        observed = np.tile(self.products.shares[market.rows] * market.is_real, (groups, 1))
        apart = market.consumers.by_group(groups)
        start = np.tile(delta, (groups, 1))
        found, passes = invert_roughly(observed, NearbyChoices(apart, start), in_delta)
        spent = passes * apart.size
        if found is None:
            solved = self._inverted(observed, apart, start, np.tile(units, groups))
            found, spent = solved.delta, spent + solved.evaluations
        return found.reshape(groups, *delta.shape), spent

    def residuals(self, observations: Array) -> Array:
        return absorb(observations, self.products.absorbed)

    def moment_rows(self, observations: Array) -> Array:
        return self.products.instruments * self.residuals(observations)


def _delta_slopes(shares: ShareDerivatives) -> Array:
    """d delta / d theta, by the implicit function theorem."""
    try:
        return -np.linalg.solve(shares.in_delta, shares.in_theta)
    except np.linalg.LinAlgError:
        raise NotFiniteError(
            "the tastes are so dispersed that shares no longer respond to mean utilities"
        ) from None


def _delta_bends(shares: ShareDerivatives, pulls: Array) -> Array:
    """The Hessian of the sum of pulls times delta, in the nonlinear parameters."""
    slopes = _delta_slopes(shares)
    in_delta, in_both, in_theta = shares.bends(np.linalg.solve(shares.in_delta, pulls[..., None])[..., 0])
    half = (slopes.mT @ (in_delta @ slopes / 2 + in_both)).sum(axis=0)
    return -(in_theta + half + half.T)
