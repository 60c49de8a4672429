"""Likelihoods L = E_u g(u) with g(u) = prod_children E_v phi(u, v), summed over a sparse index set.

Each group of a unit's outer nodes is a nested sequence. All of its nodes meet a few inner nodes, and ever fewer of
them meet more: see `levels.telescoping`. The corrections are signed. Where they outweigh a unit's likelihood, its
coarsest level stands alone, which is still unbiased and whose groups show its error; the fit notes such units.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import (
    Likelihood,
    PosteriorKind,
    PosteriorMeans,
    means_from_nodes,
)
from mlquad.levels.index_sets import staircase
from mlquad.levels.log_sums import log_sum
from mlquad.levels.telescoping import corners, outer_difference
from mlquad.measures import Uniform
from mlquad.rules.defaults import random_rule
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array

_COARSEST_INNER_NODES = 4


class NodeValues(NamedTuple):
    logs: Array  # (n, m)
    scores: Array | None  # (n, P + dim, m): in theta, and in a shift of the nodes
    evaluations: int


class _SparseSum(NamedTuple):
    """Arrays end in (groups, terms). The coarsest level's terms come first, one for each outer node."""

    logs: Array
    signs: Array
    scores: Array | None
    evaluations: int
    is_uncorrected: Array


class TwoLevelLikelihood(Likelihood):
    has_node_scores = True
    posterior_kind = (
        PosteriorKind.LOG_CONCAVE
    )  # A subclass must see to that: its nodes cannot come from mixtures.
    inner_level: InnerLevel

    @abstractmethod
    def given_outer(
        self, theta: Array, units: Array, points: Array, cube: Array, wants_scores: bool
    ) -> NodeValues:
        """log g at outer points (n or 1, dim, m), from inner points (children or 1, groups, count, dim, WIDTH)."""

    @cached_property
    def _pilot_cube(self) -> Array:
        """One small set for all children and lanes, which makes g smooth enough to find its mode."""
        rule = inner_rule(self.inner_level.dim)
        points = rule.at(rule.level_with(_COARSEST_INNER_NODES)).nodes
        return np.repeat(points[None, None, ..., None], WIDTH, axis=-1)

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return parameters + 2

    def sweep_cost(self, units: Array, nodes: int, inner_nodes: int | None) -> float:
        starts = self.inner_level.child_starts
        if self.inner_level.dim == 0:
            for_each = 2
        elif inner_nodes is None:
            # Each term of the sparse sum costs the same, and there is one for each doubling of the lanes.
            for_each = _COARSEST_INNER_NODES * max((nodes // WIDTH).bit_length() - 2, 1)
        else:
            for_each = inner_nodes
        return float((starts[units + 1] - starts[units]).sum()) * nodes * for_each

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return self.given_outer(theta, units, points, self._pilot_cube, wants_scores=False).logs

    def _sparse_sum(self, theta: Array, units: Array, nodes: Nodes, wants_scores: bool) -> _SparseSum:
        assert nodes.inner is not None
        size = nodes.size // nodes.groups
        by_group = len(units), nodes.groups, -1
        given_signs = np.ones((1, nodes.size)) if nodes.signs is None else nodes.signs
        logs = []
        signs = []
        scores = []
        evaluations = 0
        for factors, inner_count in _terms(nodes, nodes.inner):
            kept = (size * np.arange(nodes.groups)[:, None] + np.arange(len(factors))).ravel()
            cube = nodes.inner.cube(inner_count, nodes.groups)
            g = self.given_outer(theta, units, nodes.points[..., kept], cube, wants_scores)
            logs.append((g.logs + nodes.log_weights[:, kept]).reshape(by_group) + np.log(np.abs(factors)))
            signs.append(
                np.broadcast_to(given_signs[:, kept], g.logs.shape).reshape(by_group) * np.sign(factors)
            )
            if g.scores is not None:
                scores.append(g.scores.reshape(*g.scores.shape[:2], nodes.groups, -1))
            evaluations += g.evaluations

        all_logs = np.concatenate(logs, axis=-1)
        all_signs = np.concatenate(signs, axis=-1)
        is_uncorrected = np.zeros(len(units), dtype=bool)
        if len(logs) > 1:
            is_uncorrected = log_sum(_flat(all_logs), _flat(all_signs)).total < 0
            all_logs[is_uncorrected, :, size:] = -np.inf
            all_signs[is_uncorrected] = 1
        all_scores = np.concatenate(scores, axis=-1) if wants_scores else None
        return _SparseSum(all_logs, all_signs, all_scores, evaluations, is_uncorrected)

    def log_likelihood(self, theta: Array, units: Array, nodes: Nodes) -> tuple[Array, int]:
        terms = self._sparse_sum(theta, units, nodes, wants_scores=False)
        return log_sum(_flat(terms.logs), _flat(terms.signs)).result(), terms.evaluations

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        terms = self._sparse_sum(theta, batch.units, nodes, wants_scores=True)
        assert terms.scores is not None
        scores = terms.scores if batch.is_centred else terms.scores[:, : len(theta)]
        signed = nodes._replace(signs=_flat(terms.signs))
        found = means_from_nodes(_flat(terms.logs), _flat(scores), signed, False, terms.evaluations)
        found = found._replace(is_uncorrected=terms.is_uncorrected)
        if not wants_shape:
            return found
        # The next proposal is shaped by the coarsest level alone, whose weights are positive.
        size = nodes.size // nodes.groups
        coarse = means_from_nodes(_flat(terms.logs[..., :size]), _flat(scores[..., :size]), nodes, True, 0)
        return found._replace(score_covariance=coarse.score_covariance, moments=coarse.moments)


def inner_rule(dim: int) -> Hierarchy:
    """A level without dimensions gets one that nobody reads."""
    return random_rule(Uniform(max(dim, 1)), seed=0)


def _terms(nodes: Nodes, inner: InnerNodes) -> Iterator[tuple[Array, int]]:
    """For each term, the factors on the weights of a group's first outer nodes, and the number of inner nodes."""
    size = nodes.size // nodes.groups
    if nodes.groups == 1:
        yield np.ones(size), inner.under_shared
        return

    def factors_at(level: int) -> Array:
        count = WIDTH << (level - 1)
        return np.full(count, size / count)

    finest = (size // WIDTH).bit_length()
    for corner in corners(staircase(finest + 1, 1, "sparse", inner.rule, inner.rule)):
        yield outer_difference(corner, factors_at), _COARSEST_INNER_NODES << (corner.inner - 1)


def _flat(array: Array) -> Array:
    return array.reshape(*array.shape[:-2], -1)
