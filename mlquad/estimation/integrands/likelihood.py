"""Turns a conditional likelihood into log-likelihoods, scores and a Hessian.

Centred nodes move with theta, by `drift` times its change. The total derivative then gains the
derivative in the nodes' position, whose exact mean is zero. It acts as a control variate, and keeps
the noise in scores and Hessian from growing with the length of a panel.
"""

import itertools
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import (
    Batch,
    Contributions,
    Nodes,
    NotFiniteError,
    Shape,
    UnitIntegrand,
)
from mlquad.support.checks import Array

# Added to the variance of the position score, which is at least about 1, before regressing on it.
_RIDGE = 0.02


class Posterior(NamedTuple):
    """Means under the weights w phi / sum(w phi). Q counts the P parameters and, if centred, the dim shifts."""

    log_likelihood: Array  # (n,), NaN where the sum is negative
    evaluations: int
    shares: Array  # (n, groups)
    scores: Array  # (n, groups, Q), summing over groups to the mean score
    score_covariance: Array | None = None  # (n, Q, Q)
    hessian: Array | None = None  # (n, Q, Q), the mean of the conditional Hessian
    moments: tuple[Array, Array, Array] | None = None  # the nodes' mean, covariance and effective number


class Likelihood(UnitIntegrand):
    """The likelihood of a unit is E phi(u; theta). Subclasses give log phi, and what derivatives they have."""

    has_node_scores = False

    @abstractmethod
    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        """(n, m), for points (n or 1, dim, m)."""

    def parameter_scores(self, batch: Batch, theta: Array, points: Array) -> tuple[Array, int]:
        """The gradient of log phi in theta, (n, P, m), and the calls it took."""
        centre, steps = batch.stencil(1e-5)
        centre = centre + (theta - batch.theta)
        slopes = [
            (
                self.log_phi(centre + step, batch.units, points)
                - self.log_phi(centre - step, batch.units, points)
            )
            / (2 * size)
            for step, size in zip(np.diag(steps), steps, strict=True)
        ]
        return np.stack(slopes, axis=1), 2 * len(theta)

    def log_likelihood(self, theta: Array, units: Array, nodes: Nodes) -> tuple[Array, int]:
        """(n,), and the evaluations it took."""
        logs = self.log_phi(theta, units, nodes.points) + nodes.log_weights
        return normalised(logs, nodes.signs)[0], logs.size

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> Posterior:
        logs = self.log_phi(theta, batch.units, nodes.points) + nodes.log_weights
        scores, calls = self.parameter_scores(batch, theta, nodes.points)
        if batch.is_centred:
            shifts = [
                (
                    self.log_phi(theta, batch.units, nodes.points + step)
                    - self.log_phi(theta, batch.units, nodes.points - step)
                )
                / 2e-5
                for step in 1e-5 * np.eye(self.dim)[:, :, None]
            ]
            scores, calls = (
                np.concatenate([scores, np.stack(shifts, axis=1) - nodes.points], axis=1),
                calls + 2 * self.dim,
            )
        return posterior_from_nodes(logs, scores, nodes, batch.is_centred, logs.size * (1 + calls))

    def evaluate(self, batch: Batch) -> Contributions:
        theta, nodes = batch.theta, batch.nodes_at(batch.theta)
        if batch.order == 0:
            values, evaluations = self.log_likelihood(theta, batch.units, nodes)
            return Contributions(evaluations, self._checked(values, batch, nodes))
        found = self.posterior(batch, theta, nodes)
        terms = Contributions(found.evaluations, self._checked(found.log_likelihood, batch, nodes))
        count, drift = len(theta), batch.drift
        if batch.is_centred:
            assert found.score_covariance is not None and found.moments is not None
            shift_rows = found.score_covariance[:, count:]
            best = -np.linalg.solve(
                shift_rows[..., count:] + _RIDGE * np.eye(self.dim), shift_rows[..., :count]
            )
            terms.shape, drift = Shape(*found.moments, best), best if drift is None else drift

        by_group = _along_drift(found.scores, drift)
        terms.scores = by_group.sum(axis=1)
        if nodes.groups > 1:
            # Linearised about the whole, so that a group with hardly any weight does no harm.
            excess, pairs = nodes.groups * found.shares - 1, nodes.groups * (nodes.groups - 1)
            terms.deviations = nodes.groups * (by_group - found.shares[..., None] * terms.scores[:, None])
            terms.bias = -(excess[:, None] @ terms.deviations)[:, 0] / pairs
            terms.value_variance = (excess**2).sum(axis=1) / pairs
        if found.hessian is not None and found.score_covariance is not None:
            # Louis' identity.
            half = _along_drift(found.hessian + found.score_covariance, drift)
            terms.curvature = np.tensordot(batch.coefficients, _along_drift(half.mT, drift), 1)
        else:
            terms.curvature = self._differenced_hessian(batch, drift, terms)
        if not (np.isfinite(terms.scores).all() and np.isfinite(terms.curvature).all()):
            unit = batch.units[np.isfinite(terms.scores).all(axis=1).argmin()]
            raise NotFiniteError(f"the derivatives for {self.describe(unit)} are not finite at theta={theta}")
        return terms

    def _differenced_hessian(self, batch: Batch, drift: Array | None, terms: Contributions) -> Array:
        def nodes_at(theta: Array) -> Nodes:
            nodes = batch.nodes_at(theta)
            if batch.drift is not None or drift is None:
                return nodes
            moved = nodes.points + (drift @ (theta - batch.theta))[..., None]
            return nodes._replace(
                points=moved, log_weights=nodes.log_weights + (nodes.points**2 - moved**2).sum(axis=1) / 2
            )

        def gradient(theta: Array) -> Array:
            found = self.posterior(batch, theta, nodes_at(theta))
            terms.evaluations += found.evaluations
            return batch.coefficients @ _along_drift(found.scores, drift).sum(axis=1)

        def value(theta: Array) -> Array:
            values, evaluations = self.log_likelihood(theta, batch.units, nodes_at(theta))
            terms.evaluations += evaluations
            return values

        centre, steps = batch.stencil(1e-6 if self.has_node_scores else 3e-4)
        moves, is_nudged = np.diag(steps), (centre != batch.theta).any()
        if self.has_node_scores:
            base = gradient(centre) if is_nudged else batch.coefficients @ terms.scores
            slopes = np.array([gradient(centre + move) - base for move in moves]) / steps[:, None]
            return (slopes + slopes.T) / 2
        middle = value(centre) if is_nudged else terms.values

        def bend(move: Array) -> float:
            return float(batch.coefficients @ (value(centre + move) - middle + value(centre - move) - middle))

        bends = np.diag([bend(move) for move in moves])
        for i, j in itertools.combinations(range(len(steps)), 2):
            bends[i, j] = bends[j, i] = (bend(moves[i] + moves[j]) - bends[i, i] - bends[j, j]) / 2
        return bends / np.outer(steps, steps)

    def _checked(self, values: Array, batch: Batch, nodes: Nodes) -> Array:
        if np.isfinite(values).all():
            return values
        row = int(np.isfinite(values).argmin())
        where = f"the likelihood of {self.describe(batch.units[row])}"
        own = nodes.points[min(row, len(nodes.points) - 1)]
        logs = self.log_phi(batch.theta, batch.units[row : row + 1], own[None])[0]
        if np.isnan(logs).any() or (logs == np.inf).any():
            cause = f"is not finite: log_phi is {logs.max()} at a node. Check the start values and bounds"
        elif np.isnan(values[row]) or (nodes.signs is not None and logs.max() > -np.inf):
            cause = (
                "is not positive, because the rule has negative weights. Use the default rule, or one with "
                "positive weights such as Sobol or Product"
            )
        else:
            cause = "is zero at every node. Check the start values, or use more nodes"
        raise NotFiniteError(f"{where} {cause} (theta={batch.theta})")


def _along_drift(array: Array, drift: Array | None) -> Array:
    """Total derivatives (n, k, P), from partial ones (n, k, P + dim) in the parameters and the shift."""
    if drift is None:
        return array
    count = drift.shape[-1]
    return array[..., :count] + array[..., count:] @ drift


def normalised(logs: Array, signs: Array | None) -> tuple[Array, Array]:
    """log sum(sign exp(logs)) over the last axis, and the terms' shares of that sum."""
    top = np.maximum(logs.max(axis=-1, keepdims=True), -1e300)
    terms = np.exp(logs - top) if signs is None else np.exp(logs - top) * signs
    total = terms.sum(axis=-1, keepdims=True)
    return (np.log(total) + top)[..., 0], terms / total


def posterior_from_nodes(
    logs: Array, scores: Array, nodes: Nodes, is_centred: bool, evaluations: int
) -> Posterior:
    """From each node's log(w phi), (n, m), and its score, (n, Q, m)."""
    log_likelihood, weights = normalised(logs, nodes.signs)
    # A node without weight may have no derivative.
    if not np.isfinite(scores).all():
        scores = np.where(np.abs(weights[:, None]) < 1e-200, 0, scores)
    n, count, _ = scores.shape
    grouped = weights.reshape(n, nodes.groups, -1)
    by_group = (scores.reshape(n, count, nodes.groups, -1).transpose(0, 2, 1, 3) @ grouped[..., None])[..., 0]
    found = Posterior(log_likelihood, evaluations, grouped.sum(axis=-1), by_group)
    if not is_centred:
        return found

    def covariance(values: Array, mean: Array) -> Array:
        offsets = values - mean[..., None]
        return (offsets * weights[:, None]) @ offsets.mT

    mean = (nodes.points @ weights[..., None])[..., 0]
    moments = mean, covariance(nodes.points, mean), 1 / (weights**2).sum(axis=1)
    return found._replace(score_covariance=covariance(scores, by_group.sum(axis=1)), moments=moments)
