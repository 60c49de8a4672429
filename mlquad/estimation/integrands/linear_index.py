"""Likelihoods that depend on theta and u only through linear indices, with analytic gradient and Hessian.

The compiled loop sums, over the nodes, products of the indices' gradient with a few features of u. The derivatives in
theta and in a shift of u are linear in those sums, so they are formed once for each unit rather than for each node.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.compiler.kernels import aligned
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.index_algebra import unit_means
from mlquad.estimation.integrands.index_kernel import SLOTS, LoopOutput, LoopSpace, integrate_units
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorMeans
from mlquad.estimation.integrands.mixing import Mixing
from mlquad.estimation.integrands.transport import Transport
from mlquad.levels.centring.mixture import Mixture
from mlquad.measures import Normal
from mlquad.support.checks import Array


class IndexLikelihood(Likelihood):
    """`data` selects and feeds `conditional`, which needs `scratch` lanes of working memory."""

    can_centre = True

    def __init__(self, mixing: Mixing, data: Any, scratch: int, labels: Sequence[Any], work: Array) -> None:
        self.mixing = mixing
        self.data = data
        self._scratch = scratch
        self.labels = labels
        self.work = work
        self.dim = mixing.dim
        self.measure = Normal(self.dim) if self.dim else None
        self._transport = Transport(mixing, scratch)

    def kernel_data(self, theta: Array) -> Any:
        return self.data

    def sum_over_nodes(self, theta: Array, units: Array, nodes: Nodes, order: int) -> LoopOutput:
        """With derivatives up to this order."""
        points, log_weights, signs = padded_to_lanes(nodes)
        rows, columns = self.mixing.pairs
        extra = self.mixing.derived_features(points)
        pairs = len(rows)
        terms = pairs + self.dim
        kept = len(units) if order else 0
        out = LoopOutput(
            logs=np.empty((len(units), points.shape[-1])),
            shift=np.empty(kept),
            first=np.empty((kept, nodes.groups, terms + 1)),
            second=np.empty((kept, terms, terms)),
            curvature=np.empty((kept, pairs, pairs)),
            squares=np.empty(kept),
        )
        integrate_units(
            self.kernel_data(theta),
            np.require(units, np.int64, ["C", "W"]),
            np.require(theta, float, ["C", "W"]),
            rows,
            columns,
            points,
            extra,
            log_weights,
            signs,
            order,
            self.loop_space(extra.shape[1], pairs, nodes.groups, order),
            out,
        )
        return out

    def loop_space(self, derived: int, pairs: int, groups: int, order: int) -> LoopSpace:
        size = self.mixing.size
        terms = pairs + self.dim
        triangles = (terms * (terms + 1) + pairs * (pairs + 1)) // 2
        sums = 1 + groups * (terms + 1) + triangles * (order == 2)
        lengths = [
            SLOTS * (1 + self.dim + derived),
            size,
            size,
            SLOTS * size * size,
            self._scratch,
            SLOTS * terms,
        ]
        lengths += [SLOTS, sums]
        memory = aligned(sum(lengths) * WIDTH)
        edges = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        space = LoopSpace(*(memory[start * WIDTH : stop * WIDTH] for start, stop in edges))
        return space._replace(
            features=space.features.reshape(SLOTS, -1),
            hessian=space.hessian.reshape(SLOTS, size, size * WIDTH),
            terms=space.terms.reshape(SLOTS, terms * WIDTH),
        )

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        size = points.shape[-1]
        return self.sum_over_nodes(theta, units, Nodes(points, np.zeros((1, size))), 0).logs[:, :size]

    def coupling_shape(self, parameters: int) -> tuple[int, int]:
        return self.dim, self.mixing.size

    def carried(self, mixture: Mixture, couplings: Array, old: Array, new: Array) -> tuple[Mixture, Array]:
        return self._transport.carried(mixture, couplings, new - old)

    def pooled(self, mixture: Mixture, couplings: Array, usual: Array, theta: Array) -> Array:
        return self._transport.pooled(mixture, couplings, usual, theta)

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        if batch.couplings is not None:
            return self._transport.posterior(
                self.kernel_data(theta), theta, batch.units, nodes, batch.couplings
            )
        out = self.sum_over_nodes(theta, batch.units, nodes, 1 + batch.wants_curvature)
        return self.means_of(out, batch, theta, nodes)

    def means_of(self, out: LoopOutput, batch: Batch, theta: Array, nodes: Nodes) -> PosteriorMeans:
        count = len(theta)
        to_scores, bends = self.mixing.derivative_maps(theta)
        if not batch.is_centred:
            to_scores = to_scores[:count]
            bends = bends[:, :count, :count]
        means = unit_means(out, to_scores, bends, batch.wants_curvature)
        found = PosteriorMeans(
            np.log(means.masses) + out.shift, len(batch.units) * nodes.size, means.shares, means.scores
        )
        if not batch.wants_curvature:
            return found
        # The standard normal density's own curvature.
        shifts = np.arange(count, len(to_scores))
        means.hessian[:, shifts, shifts] -= 1
        pairs = out.curvature.shape[1]
        moments = means.mean[:, pairs:], means.covariance[:, pairs:, pairs:], means.masses**2 / out.squares
        return found._replace(score_covariance=means.score_covariance, hessian=means.hessian, moments=moments)


def padded_to_lanes(nodes: Nodes) -> list[Array]:
    """Contiguous points, log weights and signs, with weightless repeats of the last node to fill the lanes."""
    points = nodes.points
    log_weights = nodes.log_weights
    signs = np.ones((1, nodes.size)) if nodes.signs is None else nodes.signs
    if extra := -nodes.size % WIDTH:
        points = np.concatenate([points, np.repeat(points[..., -1:], extra, axis=-1)], axis=-1)
        log_weights = np.concatenate([log_weights, np.full((len(log_weights), extra), -np.inf)], axis=-1)
        signs = np.concatenate([signs, np.zeros((len(signs), extra))], axis=-1)
    # Read-only arrays would make numba compile a second version of each kernel.
    return [np.require(array, float, ["C", "W"]) for array in (points, log_weights, signs)]
