"""Likelihoods on the compiled path, with analytic gradient and Hessian."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.compiler.kernels import aligned
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.index_kernel import Output, Space, integrate_units
from mlquad.estimation.integrands.interface import Batch, Nodes, padded
from mlquad.estimation.integrands.likelihood import Likelihood, Posterior
from mlquad.estimation.integrands.mixing import Mixing
from mlquad.measures import Normal
from mlquad.support.checks import Array


class IndexLikelihood(Likelihood):
    """phi depends on theta and u through the indices of `mixing`. `data` selects and feeds `conditional`."""

    can_centre = True

    def __init__(self, mixing: Mixing, data: Any, scratch: int, labels: Sequence[Any], work: Array) -> None:
        self.mixing, self.data, self._scratch = mixing, data, scratch
        self.labels, self.work, self.dim = labels, work, mixing.dim
        self.measure = Normal(self.dim) if self.dim else None

    def kernel_data(self, theta: Array) -> Any:
        return self.data

    def _run(self, theta: Array, units: Array, nodes: Nodes, order: int) -> Output:
        points, log_weights, signs, groups, _ = padded(nodes, WIDTH)
        rows, columns = self.mixing.pairs
        extra = self.mixing.derived_features(points)
        n, size, pairs, terms = len(units), self.mixing.size, len(rows), len(rows) + self.dim
        sums = 1 + groups * (terms + 1) + (terms * (terms + 1) + pairs * (pairs + 1)) // 2
        lengths = [1 + self.dim + extra.shape[1], size, size, size * size, self._scratch, terms, sums]
        space = Space(*np.split(aligned(sum(lengths) * WIDTH), np.cumsum(lengths[:-1]) * WIDTH))
        space = space._replace(hessian=space.hessian.reshape(size, -1))
        kept = n if order else 0
        shapes: list[Any] = [
            (n, points.shape[-1]),
            kept,
            (kept, groups, terms + 1),
            (kept, terms, terms),
            (kept, pairs, pairs),
            kept,
        ]
        out = Output(*map(np.empty, shapes))
        units, theta = np.require(units, np.int64, ["C", "W"]), np.require(theta, float, ["C", "W"])
        integrate_units(
            self.kernel_data(theta),
            units,
            theta,
            rows,
            columns,
            points,
            extra,
            log_weights,
            signs,
            order,
            space,
            out,
        )
        return out

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        size = points.shape[-1]
        return self._run(theta, units, Nodes(points, np.zeros((1, size))), 0).logs[:, :size]

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> Posterior:
        out = self._run(theta, batch.units, nodes, 2)
        masses = out.first[..., -1].sum(axis=1)
        first = out.first / masses[:, None, None]
        mean = first[..., :-1].sum(axis=1)
        covariance = out.second / masses[:, None, None] - mean[:, :, None] * mean[:, None]
        count, pairs = len(theta), out.curvature.shape[1]
        to_scores, bends = self.mixing.derivative_maps(theta)
        if not batch.is_centred:
            to_scores, bends = to_scores[:count], bends[:, :count, :count]
        hessian = _sandwiched(out.curvature, to_scores[:, :pairs]) / masses[:, None, None]
        hessian += np.tensordot(mean[:, :pairs], bends, 1)
        hessian[:, count:, count:] -= np.eye(
            len(to_scores) - count
        )  # the standard normal density's own curvature
        return Posterior(
            np.log(masses) + out.shift,
            len(batch.units) * nodes.size,
            first[..., -1],
            first[..., :-1] @ to_scores.T,
            _sandwiched(covariance, to_scores),
            hessian,
            (mean[:, pairs:], covariance[:, pairs:, pairs:], masses**2 / out.squares),
        )


def _sandwiched(symmetric: Array, bread: Array) -> Array:
    """bread @ matrix @ bread.T for a stack of matrices, as two large products."""
    half = (symmetric.reshape(-1, bread.shape[1]) @ bread.T).reshape(len(symmetric), -1, len(bread))
    return (half.mT.reshape(-1, bread.shape[1]) @ bread.T).reshape(len(symmetric), len(bread), -1)
