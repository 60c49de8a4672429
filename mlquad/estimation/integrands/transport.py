"""Scores and Hessians on nodes that follow the parameters, between holding u fixed and holding the coefficients fixed.

With u fixed, a change of theta moves the indices b, and the score is the gradient g of log phi in them. Where the data
pin b down, or wall it in, g is large at a few nodes, and the Hessian is the small difference of two noisy numbers.
With b fixed, only the population's density changes; but that is singular at a standard deviation of zero.

So each unit gets a *coupling* C (dim, K): where a parameter would move the indices by d, its nodes move by -C d. Let
B = db / du and H be the Hessian of log phi, and write r = B'g - u, A = B'H and M = dr / du. Parameter p adds
f_p(u_j) to index k, with j = j_p and k = k_p. Integration by parts gives, for any C, posterior means of

    s_p  = f_p (g - C'r)_k - f_p' C_jk                                   for the score,
    f_p f_q G_(k_p k_q) - f_p a_q C_(j_q k_p) - f_q a_p C_(j_p k_q) + f_p' f_q' C_(j_q k_p) C_(j_p k_q)

for the Hessian, plus the covariance of s. Here G = H - C'A - A'C + C'MC and a_p = f_p' (g - C'r)_k - f_p'' C_jk.
The variance of g - C'r is least at C = E[M]^-1 E[A]. That is B^-1 where the data dominate, and 0 where they
say nothing.
"""

from typing import Any

import numpy as np

from mlquad.compiler.kernels import aligned
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import PosteriorMeans
from mlquad.estimation.integrands.mixing import Mixing
from mlquad.estimation.integrands.transport_kernel import (
    TransportLayout,
    TransportSpace,
    integrate_transported,
)
from mlquad.levels.centring.mixture import Mixture
from mlquad.support.checks import Array

# -M is at least the identity for a log-concave phi. Few nodes can put its mean far below what it truly is.
_LEAST_CURVATURE = 0.5


class Transport:
    def __init__(self, mixing: Mixing, scratch: int) -> None:
        self._mixing = mixing
        self._scratch = scratch
        covariance = mixing.covariance
        self._rows = np.r_[mixing.means, mixing.random[covariance.rows]].astype(np.int64)
        self._columns = np.r_[np.zeros_like(mixing.means), 1 + covariance.columns].astype(np.int64)

    def posterior(
        self, data: Any, theta: Array, units: Array, nodes: Nodes, couplings: Array
    ) -> PosteriorMeans:
        """Its `hessian` is the whole of each unit's, and `couplings` are the best ones for the next pass."""
        count = len(theta)
        dim = self._mixing.dim
        size = self._mixing.size
        features = 1 + dim
        lengths = [
            nodes.groups * (count + 1),
            count * (count + 1) // 2,
            count * features,
            features**2,
            dim * size,
            dim**2,
        ]
        offsets = np.cumsum([0, *lengths])
        logs = aligned(nodes.log_weights.shape)
        shifts = np.empty(len(units))
        totals = np.empty((len(units), offsets[-1]))
        integrate_transported(
            data,
            np.require(units, np.int64, ["C", "W"]),
            np.require(theta, float, ["C", "W"]),
            TransportLayout(self._rows, self._columns, self._mixing.derived_positions, offsets),
            nodes.points,
            self._mixing.derived_features(nodes.points),
            nodes.log_weights,
            np.require(couplings, float, ["C", "W"]),
            nodes.groups,
            self._space(count, int(offsets[-1])),
            logs,
            shifts,
            totals,
        )
        masses = totals[:, count : offsets[1] : count + 1].sum(axis=1)
        first, second, crossed, slopes, mixed, curvature = np.split(
            totals / masses[:, None], offsets[1:-1], axis=1
        )
        first = first.reshape(len(units), nodes.groups, count + 1)
        score = first[..., :-1].sum(axis=1)
        hessian = self._coupling_terms(couplings, crossed, slopes) - score[:, :, None] * score[:, None]
        larger, smaller = np.maximum(*np.indices((count, count))), np.minimum(*np.indices((count, count)))
        hessian += second[:, larger * (larger + 1) // 2 + smaller]
        return PosteriorMeans(
            log_likelihood=np.log(masses) + shifts,
            evaluations=logs.size,
            shares=first[..., -1],
            scores=first[..., :-1],
            hessian=hessian,
            node_logs=logs,
            couplings=_best_couplings(mixed.reshape(-1, dim, size), curvature.reshape(-1, dim, dim)),
        )

    def _space(self, count: int, sums: int) -> TransportSpace:
        dim = self._mixing.dim
        size = self._mixing.size
        return TransportSpace(
            shapes=aligned((3, (1 + dim) * WIDTH)),
            indices=aligned(size * WIDTH),
            gradient=aligned(size * WIDTH),
            hessian=aligned((size, size * WIDTH)),
            scratch=aligned(self._scratch * WIDTH),
            pull=aligned(dim * WIDTH),
            mixed=aligned((dim, size * WIDTH)),
            curvature=aligned((dim, dim * WIDTH)),
            scores=aligned(count * WIDTH),
            sums=aligned(sums * WIDTH),
        )

    def _coupling_terms(self, couplings: Array, crossed: Array, slopes: Array) -> Array:
        """The last three terms of the Hessian, from the means of h a and of h' h'."""
        columns = self._columns
        features = 1 + self._mixing.dim
        # Entry (p, q) is C at p's coordinate and q's index; a mean has no coordinate.
        pairs = np.pad(couplings, [(0, 0), (1, 0), (0, 0)])[:, columns[:, None], self._rows]
        half = crossed.reshape(len(couplings), -1, features)[:, :, columns] * pairs
        lower = np.maximum(columns[:, None], columns) * features + np.minimum(columns[:, None], columns)
        return slopes[:, lower] * pairs * pairs.mT - half - half.mT

    def _slopes(self, mixture: Mixture, theta: Array) -> Array:
        """B at each component's centre, (n, components, K, dim)."""
        mixing = self._mixing
        slopes = np.zeros((*mixture.centres.shape[:2], mixing.size, mixing.dim))
        slopes[:, :, mixing.random] = (
            mixing.factor(theta) * mixing.shape_slopes(mixture.centres.mT).mT[:, :, None]
        )
        return slopes

    def pooled(self, mixture: Mixture, couplings: Array, usual: Array, theta: Array) -> Array:
        """Applies the usual coupling to what a unit's own leaves of g.

        A wall in a posterior's tail shows in too few nodes to raise that unit's coupling, but their scores are huge.
        Coupling it more adds only smooth noise, which even nodes integrate well.
        """
        left = np.eye(self._mixing.dim) - couplings @ self._slopes(mixture, theta).mean(axis=1)
        return couplings + left @ usual

    def carried(self, mixture: Mixture, couplings: Array, change: Array) -> tuple[Mixture, Array]:
        """Both after theta has changed by this much: each component goes to where u + C d(u) is its old place."""
        mixing = self._mixing
        moves = mixing.indices(change, mixture.centres.mT)
        stretches = np.eye(mixing.dim) + couplings[:, None] @ self._slopes(mixture, change)
        # A standard deviation that passes through zero would send the nodes to infinity.
        stretches[np.linalg.det(stretches) < 0.3**mixing.dim] = np.eye(mixing.dim)
        maps = np.linalg.inv(stretches)
        shifts = -(maps @ (couplings @ moves).mT[..., None])[..., 0]
        return mixture.carried(shifts, maps), maps.mean(axis=1) @ couplings


def _best_couplings(mixed: Array, curvature: Array) -> Array:
    values, axes = np.linalg.eigh(np.nan_to_num(-curvature))
    return -(axes / np.maximum(np.abs(values), _LEAST_CURVATURE)[:, None]) @ axes.mT @ mixed
