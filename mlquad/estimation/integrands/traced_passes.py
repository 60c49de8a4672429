"""Runs the traced loop on some units, and turns its sums into posterior means of the derivatives in theta and u.

Nodes from a mixture move with parameter p by M_p = D_p + E_p u (see `affine_drift`). With psi = log(phi N), the Hessian
at a node is then psi_pq + psi_pu M_q + psi_qu M_p + M_p' psi_uu M_q - tr(E_p E_q).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mlquad.compiler.kernels import aligned
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.affine_drift import best_couplings
from mlquad.estimation.integrands.interface import Nodes
from mlquad.estimation.integrands.likelihood import PosteriorMeans
from mlquad.estimation.integrands.linear_index import padded_to_lanes
from mlquad.estimation.integrands.traced_kernel import (
    TracedInput,
    TracedOutput,
    TracedSpace,
    traced_logs,
    traced_sums,
)
from mlquad.estimation.integrands.traced_model import Constants, TracedModel
from mlquad.support.checks import Array

# From derivatives in all of theta, on the last axis, to those in the free coordinates.
PullBack = Callable[[Array], Array]
# Building a sparse matrix takes longer than using a dense one with this many entries.
_LARGEST_DENSE = 20_000


def _triangle(size: int) -> Array:
    """Where each entry of a symmetric matrix lies in its packed lower triangle."""
    larger = np.maximum(*np.indices((size, size)))
    return larger * (larger + 1) // 2 + np.minimum(*np.indices((size, size)))


class _Means(NamedTuple):
    """Under the posterior. The terms are the pairs' scores, then u, then for moving nodes r u'."""

    log_likelihood: Array
    logs: Array
    first: Array  # (n, groups, terms + 1)
    second: Array  # (n, terms, terms), not centred
    curvature: Array  # (n, pairs, pairs)
    mixed: Array
    bend: Array


class TracedPasses:
    def __init__(self, model: TracedModel, rows: Array, starts: Array, dim: int) -> None:
        self._model = model
        self.outputs = model.outputs
        self._starts = starts.astype(np.int64)
        self._dim = dim
        self._pairs = len(model.layout.pairs)
        is_first = np.zeros(len(rows), dtype=bool)
        is_first[starts[:-1]] = True
        self._table, self._design = model.tables(rows, is_first)
        self._latest: tuple[bytes, Constants, TracedInput] | None = None

    def _at(self, theta: Array) -> tuple[Constants, TracedInput]:
        latest = self._latest
        if latest is None or latest[0] != theta.tobytes():
            constants = self._model.constants(theta)
            places = self._model.bend_places
            in_u = places[:, 2] >= len(theta)
            # A branch that is not taken can have constants that are not finite. Its sums are zero.
            to_pull, bends = (
                np.where(np.isfinite(each), each, 0)
                for each in (constants.to_scores[len(theta) :], constants.bends[in_u])
            )
            pull_bends = places[in_u] - [0, len(theta), len(theta)]
            tables = self._table, self._design, self._starts
            given = TracedInput(
                *tables, constants.numbers, constants.coefficients, to_pull, pull_bends, bends
            )
            latest = self._latest = theta.tobytes(), constants, given
        return latest[1:]

    def _space(self, units: Array, terms: int, sums: int) -> TracedSpace:
        layout = self._model.layout
        rows = int((self._starts[units + 1] - self._starts[units]).max())
        dim = self._dim
        by_row = (rows if sums else 0, len(layout.between_cuts) * WIDTH)
        lengths = [dim, self._model.shared_count, layout.results, terms, self._pairs, sums]
        u, shared, results, own_terms, features, own_sums = np.split(
            aligned(sum(lengths) * WIDTH), np.cumsum(lengths[:-1]) * WIDTH
        )
        cuts = np.empty((rows, len(layout.cut_starts) - 1))
        mixed, bend = (np.empty((count, dim * WIDTH)) for count in (self._pairs, dim))
        return TracedSpace(
            u,
            shared,
            results,
            cuts,
            np.empty(by_row),
            np.empty(by_row),
            own_terms,
            features,
            mixed,
            bend,
            own_sums,
        )

    def logs_by_class(self, theta: Array, units: Array, points: Array) -> Array:
        """log(share phi) as (n, classes, m), for points (n or 1, dim, m)."""
        size = points.shape[-1]
        points = padded_to_lanes(Nodes(points, np.zeros((1, size))))[0]
        code = self._model.code.addresses
        out = aligned((len(units), len(code) // 2, points.shape[-1]))
        units = np.require(units, np.int64, ["C", "W"])
        traced_logs(
            code, self._model.layout, self._at(theta)[1], units, points, self._space(units, 0, 0), out
        )
        return out[..., :size]

    def _means(self, theta: Array, units: Array, nodes: Nodes, moves: bool) -> _Means:
        layout = self._model.layout
        dim = self._dim
        pairs = self._pairs
        count = len(units)
        terms = pairs + dim + moves * dim * dim
        lengths = [nodes.groups * (terms + 1), terms * (terms + 1) // 2, len(layout.products)]
        lengths += [moves * pairs * dim * dim, moves * (dim * (dim + 1) // 2) ** 2]
        offsets = np.cumsum([0, *lengths])
        points, log_weights, signs = padded_to_lanes(nodes)
        curvature = np.zeros((count, pairs, pairs))
        out = TracedOutput(
            aligned((count, points.shape[-1])), np.empty(count), np.empty((count, offsets[-1])), curvature
        )
        units = np.require(units, np.int64, ["C", "W"])
        space = self._space(units, terms, int(offsets[-1]))
        given = self._at(theta)[1]
        traced_sums(
            self._model.code.addresses, layout, given, units, points, log_weights, signs, offsets, space, out
        )
        masses = out.sums[:, terms : offsets[1] : terms + 1].sum(axis=1)
        first, second, products, mixed, bend = np.split(out.sums / masses[:, None], offsets[1:-1], axis=1)
        if len(layout.between_cuts):
            curvature = (curvature + curvature.mT) / (2 * masses[:, None, None])
        one, other, _ = layout.products.T
        curvature[:, one, other] = curvature[:, other, one] = products
        first = first.reshape(count, nodes.groups, terms + 1)
        logs = out.logs[:, : nodes.size]
        return _Means(
            np.log(masses) + out.shift, logs, first, second[:, _triangle(terms)], curvature, mixed, bend
        )

    def _maps(self, theta: Array, means: _Means, pull_back: PullBack) -> tuple[Array, Any]:
        """From the pairs' scores to the gradient (Q, pairs), and to what they add to the Hessian (Q * Q, pairs)."""
        constants = self._at(theta)[0]
        count = len(theta)
        pair, larger, smaller = self._model.bend_places.T
        is_idle: Any = ~np.diagonal(means.second, axis1=1, axis2=2)[:, : self._pairs].any(axis=0)
        to_scores = np.where(is_idle & ~np.isfinite(constants.to_scores), 0, constants.to_scores)
        to_scores = np.r_[pull_back(to_scores[:count].T).T, to_scores[count:]]
        # Each of Q is a free coordinate, or a coordinate of u, or is fixed and so left out.
        basis = pull_back(np.eye(count))
        free = basis.shape[1]
        places = np.r_[
            np.where(basis.any(axis=1), basis @ np.arange(free), -1), free + np.arange(self._dim)
        ].astype(int)
        bends = np.where(is_idle[pair] & ~np.isfinite(constants.bends), 0, constants.bends)
        bends = bends * np.where(larger == smaller, 0.5, 1)
        kept = (places[larger] >= 0) & (places[smaller] >= 0)
        one, other = places[larger[kept]], places[smaller[kept]]
        size = len(to_scores)
        entries = (
            np.tile(bends[kept], 2),
            (np.r_[one * size + other, other * size + one], np.tile(pair[kept], 2)),
        )
        shape = size * size, self._pairs
        if math.prod(shape) > _LARGEST_DENSE:
            return to_scores, sparse.csr_array(entries, shape=shape)
        dense = np.zeros(shape)
        np.add.at(dense, entries[1], entries[0])
        return to_scores, dense

    def posterior(
        self,
        theta: Array,
        units: Array,
        nodes: Nodes,
        pull_back: PullBack,
        is_centred: bool,
        couplings: Array | None,
    ) -> PosteriorMeans:
        """`theta` is whole, and the derivatives are in the free coordinates."""
        dim = self._dim
        pairs = self._pairs
        means = self._means(theta, units, nodes, couplings is not None)
        to_scores, bends = self._maps(theta, means, pull_back)
        size = len(to_scores)
        count = size - dim
        mean = means.first[..., :-1].sum(axis=1)
        covariance = means.second - mean[:, :, None] * mean[:, None]
        hessian = _sandwiched(means.curvature, to_scores) + (bends @ mean[:, :pairs].T).T.reshape(
            -1, size, size
        )
        hessian[:, count:, count:] -= np.eye(dim)  # the standard normal density's own
        from_terms = np.zeros((size, mean.shape[1]))
        from_terms[:, :pairs] = to_scores
        from_terms[count:, pairs : pairs + dim] = -np.eye(dim)
        found = PosteriorMeans(
            means.log_likelihood, means.logs.size, means.first[..., -1], means.first[..., :-1]
        )
        kept = slice(None) if is_centred else slice(count)
        squares = (
            np.exp(2 * (means.logs - means.log_likelihood[:, None])).sum(axis=1) if is_centred else np.ones(1)
        )
        if couplings is None:
            own = slice(pairs, pairs + dim)
            return found._replace(
                scores=found.scores @ from_terms[kept].T,
                score_covariance=_sandwiched(covariance, from_terms[kept]),
                hessian=hessian[:, kept, kept],
                moments=(mean[:, own], covariance[:, own, own], 1 / squares),
            )

        # The controls are r_j and r_j u_c + [j = c], in the order of the couplings.
        to_controls = np.zeros((dim, 1 + dim, mean.shape[1]))
        to_controls[:, 0] = from_terms[count:]
        to_controls[:, 1:, pairs + dim :] = np.eye(dim * dim).reshape(dim, dim, -1)
        to_controls = to_controls.reshape(-1, mean.shape[1])
        stretches = couplings.reshape(len(units), dim, 1 + dim, count)[:, :, 1:]
        along = from_terms[:count] + couplings.mT @ to_controls
        scores = found.scores @ along.mT + found.shares[..., None] * np.einsum("njjp->np", stretches)[:, None]
        with_controls = to_controls @ covariance
        moved = self._moving_terms(means, mean, to_scores, bends, hessian, couplings)
        traces = stretches.reshape(len(units), dim * dim, count).mT @ stretches.swapaxes(1, 2).reshape(
            len(units), dim * dim, count
        )
        return found._replace(
            scores=scores,
            hessian=hessian[:, :count, :count] + moved - traces + along @ covariance @ along.mT,
            node_logs=means.logs,
            couplings=best_couplings(
                with_controls @ to_controls.T, with_controls @ from_terms[:count].T, squares
            ),
        )

    def _moving_terms(
        self,
        means: _Means,
        mean: Array,
        to_scores: Array,
        bends: Any,
        hessian: Array,
        couplings: Array,
    ) -> Array:
        """The mean of psi_pu M_q + psi_qu M_p + M_p' psi_uu M_q."""
        dim = self._dim
        pairs = self._pairs
        units, size, _ = hessian.shape
        count = size - dim
        # The means of psi_qj times 1 and times each u_c, for all Q.
        mixed = np.empty((units, size, dim, 1 + dim))
        mixed[..., 0] = hessian[:, :, count:]
        mixed[..., 1:] = (to_scores @ means.mixed.reshape(units, pairs, dim * dim)).reshape(
            units, size, dim, dim
        )
        in_u = bends[np.arange(size * size).reshape(size, size)[:, count:].ravel()]
        in_u = in_u.toarray() if sparse.issparse(in_u) else in_u
        mixed[..., 1:] += (in_u @ means.second[:, :pairs, pairs : pairs + dim]).reshape(units, size, dim, dim)
        mixed[:, count:, :, 1:] -= np.eye(dim)[:, :, None] * mean[:, None, None, pairs : pairs + dim]
        # The means of psi_ij times (1, u)_c (1, u)_d, as (i, c, j, d).
        twice = np.empty((units, dim, 1 + dim, dim, 1 + dim))
        twice[:, :, 0] = mixed[:, count:]
        twice[..., 0] = mixed[:, count:].swapaxes(2, 3)
        packed = _triangle(dim)
        triangle = dim * (dim + 1) // 2
        twice[:, :, 1:, :, 1:] = means.bend[:, packed[:, None, :, None] * triangle + packed[None, :, None, :]]
        half = mixed[:, :count].reshape(units, count, couplings.shape[1]) @ couplings
        return half + half.mT + couplings.mT @ twice.reshape(units, couplings.shape[1], -1) @ couplings


def _sandwiched(symmetric: Array, bread: Array) -> Array:
    """bread @ matrix @ bread.T for a stack of matrices, as two large products."""
    if not bread.size:
        return np.zeros((len(symmetric), len(bread), len(bread)))
    half = (symmetric.reshape(-1, bread.shape[1]) @ bread.T).reshape(len(symmetric), -1, len(bread))
    return (half.mT.reshape(-1, bread.shape[1]) @ bread.T).reshape(len(symmetric), len(bread), -1)
