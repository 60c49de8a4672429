"""Turns a conditional likelihood phi into log-likelihoods, scores and a Hessian.

For L = E phi(u; theta), the score is the posterior mean of s = d log phi / d theta, and the Hessian is the posterior
mean of ds / d theta plus the posterior covariance of s (Louis' identity).

**Drift.** Write u = v + D (theta - anchor). A shift changes no integral over all of R^dim, so this holds for any D.
But the score at a node becomes s + D' r, where r = d log(phi N) / du is the score of the posterior itself, whose mean
is exactly zero. So r is a control variate, and the variance is least at D = -Cov(r)^-1 Cov(r, s). For a long panel s
is nearly linear in r, and without D the noise of scores and Hessian would grow with the panel's length.
"""

from abc import abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildProposal, ChildShape
from mlquad.estimation.integrands.interface import (
    Batch,
    Contributions,
    Nodes,
    NotFiniteError,
    PosteriorShape,
    UnitIntegrand,
)
from mlquad.levels.centring.mixture import Mixture
from mlquad.levels.centring.modes import Modes, find_modes
from mlquad.levels.log_sums import log_sum, log_sum_and_shares
from mlquad.levels.replicates import variance_of_mean
from mlquad.support.checks import Array
from mlquad.support.differences import central_slopes, hessian_from_gradients, hessian_from_values

# Added to the variance of r, which is at least about 1, before regressing on it.
_RIDGE = 0.02


class PosteriorKind(Enum):
    """What is known of phi(u) N(u), whatever theta is. The less, the more care its nodes need."""

    NORMAL = auto()
    SMOOTH_LOG_CONCAVE = auto()
    LOG_CONCAVE = auto()  # It has one peak, and cannot bend around.
    ANY = auto()


class PosteriorMeans(NamedTuple):
    """Means under the weights w phi / sum(w phi). Q counts the P parameters and, if centred, the dim shifts."""

    log_likelihood: Array  # (n,), NaN where the sum is negative
    evaluations: int
    shares: Array  # (n, groups)
    scores: Array  # (n, groups, Q), summing over groups to the mean score
    score_covariance: Array | None = None  # (n, Q, Q)
    hessian: Array | None = None  # (n, Q, Q), the mean of the conditional Hessian
    moments: tuple[Array, Array, Array] | None = None  # the nodes' mean, covariance and effective number
    node_logs: Array | None = None
    couplings: Array | None = None
    inner_noise: Array | None = None
    children: ChildShape | None = None
    # (P, P): both matrices, summed with the batch's coefficients. They then hold only the shifts' rows.
    summed: Array | None = None


class Peaks(NamedTuple):
    modes: Modes
    children: ChildProposal | None = None


class Likelihood(UnitIntegrand):
    """Subclasses give log phi, and its derivatives as far as they have them."""

    has_node_scores = False  # The scores are exact, so the Hessian can be their difference quotient.
    posterior_kind = PosteriorKind.ANY
    wide_step: float | None = None  # for that quotient, if the scores jump; relative to a parameter's scale
    may_hide_kinks = False  # Only its values are known.
    jumps_in_u = False  # Then the scores in a shift of the nodes are given as zero.

    @abstractmethod
    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        """(n, m), for points (n or 1, dim, m)."""

    @abstractmethod
    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        """With `wants_shape` it must include the score's covariance and the nodes' moments."""

    def summed_posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> PosteriorMeans:
        """The same, for a caller that needs no unit's own Hessian. So it may fill `summed`."""
        return self.posterior(batch, theta, nodes, wants_shape=batch.is_centred and batch.wants_curvature)

    def peaks(
        self,
        theta: Array,
        units: Array,
        centre: Array,
        factor: Array,
        children: ChildProposal | None,
        allowance: float,
    ) -> Peaks:
        """The modes of these units' posteriors, from first guesses, within an allowance of evaluations."""

        def log_phi(which: Array, points: Array) -> Array:
            return self.log_phi(theta, units[which], points)

        return Peaks(find_modes(log_phi, centre, factor, allowance))

    def coupling_shape(self, parameters: int) -> tuple[int, int]:
        """That of a unit's couplings, which say how nodes from a mixture follow theta. By default they do not."""
        return 0, 0

    def carried(self, mixture: Mixture, couplings: Array, old: Array, new: Array) -> tuple[Mixture, Array]:
        """Where those take a mixture, and what becomes of them, between two values of theta."""
        return mixture, couplings

    def pooled(self, mixture: Mixture, couplings: Array, usual: Array, theta: Array) -> Array:
        """The couplings to take derivatives along, given each unit's own and their mean."""
        return couplings

    def log_likelihood(self, theta: Array, units: Array, nodes: Nodes) -> tuple[Array, int]:
        """(n,), and the evaluations it took."""
        logs = self.log_phi(theta, units, nodes.points) + nodes.log_weights
        return log_sum(logs, nodes.signs).result(), logs.size

    def evaluate(self, batch: Batch) -> Contributions:
        nodes = batch.nodes_at(batch.theta)
        if not batch.wants_derivatives:
            values, evaluations = self.log_likelihood(batch.theta, batch.units, nodes)
            return Contributions(evaluations, self._checked(values, batch, nodes))
        is_transported = batch.couplings is not None
        means = self.summed_posterior(batch, batch.theta, nodes)
        values = self._checked(means.log_likelihood, batch, nodes)
        found = Contributions(means.evaluations, values, inner_noise=means.inner_noise)
        found.node_logs = means.node_logs if nodes.placed else None
        drift = batch.drift
        if means.couplings is not None:
            found.learnt["couplings"] = means.couplings
        elif batch.is_centred and batch.wants_curvature:
            assert means.moments is not None and means.score_covariance is not None
            best = best_drift(means.score_covariance, len(batch.theta))
            found.shape = PosteriorShape(*means.moments, best, means.children)
            drift = found.shape.drift if drift is None else drift

        by_group = along_drift(means.scores, drift)
        found.scores = by_group.sum(axis=1)
        if nodes.groups > 1:
            _set_ratio_errors(found, by_group, means.shares)
        if not batch.wants_curvature:
            found.curvature = np.zeros((len(batch.theta), len(batch.theta)))
        elif means.hessian is not None and is_transported:
            found.curvature = np.tensordot(batch.coefficients, means.hessian, 1)
        elif means.hessian is not None and means.score_covariance is not None:
            matrices = means.hessian + means.score_covariance
            found.curvature = _summed_along_drift(matrices, means.summed, drift, batch.coefficients)
        else:
            found.curvature = self._differenced_hessian(batch, drift, found)
        if not (np.isfinite(found.scores).all() and np.isfinite(found.curvature).all()):
            unit = batch.units[np.isfinite(found.scores).all(axis=1).argmin()]
            raise NotFiniteError(
                f"the derivatives for {self.describe(unit)} are not finite at theta={batch.theta}"
            )
        return found

    def _differenced_hessian(self, batch: Batch, drift: Array | None, found: Contributions) -> Array:
        def nodes_at(theta: Array) -> Nodes:
            nodes = batch.nodes_at(theta)
            if batch.drift is not None or drift is None:
                return nodes
            # The drift was learnt in this very pass, so the batch's nodes do not follow it yet.
            return shifted_nodes(nodes, drift @ (theta - batch.theta))

        def gradient(theta: Array) -> Array:
            means = self.posterior(batch, theta, nodes_at(theta), wants_shape=False)
            found.evaluations += means.evaluations
            return batch.coefficients @ along_drift(means.scores, drift).sum(axis=1)

        def values(theta: Array) -> Array:
            by_unit, evaluations = self.log_likelihood(theta, batch.units, nodes_at(theta))
            found.evaluations += evaluations
            return by_unit

        if self.wide_step is not None:
            slopes = central_slopes(gradient, *batch.stencil(self.wide_step), batch.theta.shape)
            return (slopes + slopes.T) / 2
        centre, steps = batch.stencil(1e-6 if self.has_node_scores else 3e-4)
        is_nudged = (centre != batch.theta).any()
        if self.has_node_scores:
            at_centre = gradient(centre) if is_nudged else batch.coefficients @ found.scores
            return hessian_from_gradients(gradient, centre, steps, at_centre)
        middle = values(centre) if is_nudged else found.values
        # Each unit's own value is taken off before the sum, which keeps the rounding error small.
        return hessian_from_values(lambda theta: batch.coefficients @ (values(theta) - middle), centre, steps)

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


def best_drift(score_covariance: Array, count: int) -> Array:
    """The regression of the first `count` scores on the others, which are those of a shift."""
    shifts = score_covariance.shape[-1] - count
    with_theta, with_shift = np.split(
        score_covariance[:, score_covariance.shape[1] - shifts :], [count], axis=-1
    )
    return -np.linalg.solve(with_shift + _RIDGE * np.eye(with_shift.shape[-1]), with_theta)


def shifted_nodes(nodes: Nodes, shifts: Array) -> Nodes:
    """Still a rule for the standard normal distribution."""
    moved = nodes.points + shifts[..., None]
    log_ratios = (nodes.points**2 - moved**2).sum(axis=1) / 2
    return nodes._replace(points=moved, log_weights=nodes.log_weights + log_ratios)


def along_drift(array: Array, drift: Array | None) -> Array:
    """Total derivatives (n, k, P), from partial ones (n, k, P + dim) in the parameters and the shift."""
    if drift is None:
        return array
    count = drift.shape[-1]
    return array[..., :count] + array[..., count:] @ drift


def _summed_along_drift(
    matrices: Array, summed: Array | None, drift: Array | None, coefficients: Array
) -> Array:
    """The sum over units of [I; D]' matrix [I; D]. Its first block may be `summed` already."""
    dim = 0 if drift is None else drift.shape[1]
    count = matrices.shape[-1] - dim
    if summed is None:
        summed = (coefficients @ matrices.reshape(len(matrices), -1)).reshape(matrices.shape[1:])[
            :count, :count
        ]
    if drift is None:
        return summed
    shifts = matrices[:, matrices.shape[1] - dim :]
    right = shifts[..., :count] + shifts[..., count:] @ drift / 2
    half = (coefficients[:, None, None] * drift).reshape(len(drift) * dim, count).T @ right.reshape(
        len(drift) * dim, count
    )
    return summed + half + half.T


def _set_ratio_errors(found: Contributions, by_group: Array, shares: Array) -> None:
    """The noise and bias of the score, a ratio of two sums, from each group's part of both.

    The ratio is linearised about the whole, so that a group with hardly any weight does no harm.
    """
    assert found.scores is not None
    groups = shares.shape[1]
    excess = groups * shares - 1  # each group's relative error in the likelihood
    found.deviations = groups * (by_group - shares[..., None] * found.scores[:, None])
    found.bias = -(excess[:, None] @ found.deviations)[:, 0] / (groups * (groups - 1))
    found.value_variance = variance_of_mean(excess, axis=1)


def means_from_nodes(
    logs: Array, scores: Array, nodes: Nodes, wants_shape: bool, evaluations: int
) -> PosteriorMeans:
    """From each node's log(w phi), (n, m), and its score, (n, Q, m)."""
    log_likelihood, weights = log_sum_and_shares(logs, nodes.signs)
    # A node without weight may have no derivative.
    if not np.isfinite(scores).all():
        scores = np.where(np.abs(weights[:, None]) < 1e-200, 0, scores)
    grouped_weights = weights.reshape(len(weights), nodes.groups, -1)
    grouped_scores = scores.reshape(*scores.shape[:2], *grouped_weights.shape[1:]).transpose(0, 2, 1, 3)
    by_group = (grouped_scores @ grouped_weights[..., None])[..., 0]
    found = PosteriorMeans(
        log_likelihood, evaluations, grouped_weights.sum(axis=-1), by_group, node_logs=logs
    )
    if not wants_shape:
        return found

    def covariance(values: Array, mean: Array) -> Array:
        offsets = values - mean[..., None]
        return (offsets * weights[:, None]) @ offsets.mT

    mean = (nodes.points @ weights[..., None])[..., 0]
    moments = mean, covariance(nodes.points, mean), 1 / (weights**2).sum(axis=1)
    return found._replace(score_covariance=covariance(scores, by_group.sum(axis=1)), moments=moments)
