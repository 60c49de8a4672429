"""Random coefficients as linear indices: index = mean + factor @ h(u), with u standard normal."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.support import checks
from mlquad.support.checks import Array


class Mixing:
    """theta holds the means, then the free entries of a lower-triangular factor, row by row.

    `means` and `random` list the indices that have a mean and a random part. `blocks` lists groups of
    positions in `random` that are correlated. `shapes` gives h for each random index: "normal" is the
    identity, and "uniform" and "triangular" lie on [-1, 1] and are never correlated.

    Signs in the factor are free, so that a zero standard deviation is an ordinary point.
    """

    def __init__(
        self,
        names: Sequence[str],
        means: Sequence[int],
        random: Sequence[int],
        blocks: Sequence[Sequence[int]] = (),
        shapes: Sequence[str] | None = None,
    ) -> None:
        self.size, self.dim = len(names), len(random)
        self.means, self.random = np.array(means, dtype=int), np.array(random, dtype=int)
        self.shapes = ["normal"] * self.dim if shapes is None else list(shapes)
        self.correlated = sorted(
            pair for block in blocks for pair in itertools.combinations(sorted(block), 2)
        )
        self.entries = sorted(
            [(k, k) for k in range(self.dim)] + [(row, column) for column, row in self.correlated]
        )
        random_names = [names[k] for k in random]
        self.names = [
            *(names[k] for k in means),
            *(f"sd.{name}" for name in random_names),
            *(f"cor.{random_names[i]}:{random_names[j]}" for i, j in self.correlated),
        ]
        self._bounded = [k for k, shape in enumerate(self.shapes) if shape != "normal"]

    @property
    def pivots(self) -> list[int]:
        """Where theta holds the diagonal entries of correlated coordinates."""
        return [
            len(self.means) + self.entries.index((k, k))
            for k in sorted({k for pair in self.correlated for k in pair})
        ]

    def factor(self, theta: Array) -> Array:
        factor = np.zeros((self.dim, self.dim), dtype=theta.dtype)
        for value, entry in zip(theta[len(self.means) :], self.entries, strict=True):
            factor[entry] = value
        return factor

    def pack(self, means: Array, factor: Array) -> Array:
        return np.r_[means, [factor[entry] for entry in self.entries]]

    def report(self, theta: Array) -> Array:
        """Means, standard deviations and correlations. It is analytic, for complex-step derivatives."""
        factor = self.factor(theta)
        sd = np.sqrt((factor**2).sum(axis=1))
        correlations = [factor[i] @ factor[j] / (sd[i] * sd[j] + 1e-300) for i, j in self.correlated]
        return np.r_[theta[: len(self.means)], sd, correlations]

    def from_report(self, reported: Array) -> Array:
        means, sd, correlations = np.split(reported, [len(self.means), len(self.means) + self.dim])
        matrix = np.eye(self.dim)
        for value, (i, j) in zip(correlations, self.correlated, strict=True):
            matrix[i, j] = matrix[j, i] = value
        return self.pack(means, sd[:, None] * checks.cholesky("the correlation matrix", matrix))

    def indices(self, theta: Array, points: Array) -> Array:
        """(n, size, m), at points (n, dim, m)."""
        shaped = points.copy()
        shaped[:, self._bounded] = self.derived_features(points)[:, ::3]
        indices = np.zeros((len(points), self.size, points.shape[-1]))
        indices[:, self.means] = theta[: len(self.means), None]
        indices[:, self.random] += self.factor(theta) @ shaped
        return indices

    def near_boundary(self, theta: Array, covariance: Array) -> list[str]:
        """Parameters that put the covariance of the random part within two standard errors of singular."""
        names, count = [], len(self.means)
        factor, errors = self.factor(theta), self.factor(standard_errors(covariance))
        for k in np.flatnonzero(~(np.abs(np.diag(factor)) >= 2 * np.diag(errors))):
            partners = [
                n
                for n, (i, j) in enumerate(self.correlated)
                if j == k and abs(factor[k, i]) > 2 * errors[k, i]
            ]
            names += [self.names[count + self.dim + n] for n in partners] or [self.names[count + k]]
        return names

    # What follows describes the derivatives to the compiled loop. Its features are 1, the dim
    # coordinates, and then h, h' and h'' of each bounded coordinate.

    def derived_features(self, points: Array) -> Array:
        features = np.empty((len(points), 3 * len(self._bounded), points.shape[-1]))
        for position, k in enumerate(self._bounded):
            u = points[:, k]
            log_density = -0.5 * (u**2 + np.log(2 * np.pi))
            if self.shapes[k] == "uniform":
                slope = 2 * np.exp(log_density)
                derived = special.erf(u / np.sqrt(2)), slope, -u * slope
            else:
                log_root = (np.log(2) + special.log_ndtr(-np.abs(u))) / 2
                slope = np.exp(log_density - log_root)
                bend = np.sign(u) * np.exp(2 * log_density - 3 * log_root) - u * slope
                derived = -np.sign(u) * np.expm1(log_root), slope, bend
            features[:, 3 * position : 3 * position + 3] = np.stack(derived, axis=1)
        return features

    def _feature(self, coordinate: int, derivative: int) -> int | None:
        if coordinate in self._bounded:
            return 1 + self.dim + 3 * self._bounded.index(coordinate) + derivative
        return (1 + coordinate, 0, None)[derivative]

    @cached_property
    def _pair_numbers(self) -> dict[tuple[int, int | None], int]:
        wanted: list[tuple[int, int | None]] = [(k, 0) for k in self.means]
        for derivative in range(3):
            wanted += [(self.random[row], self._feature(column, derivative)) for row, column in self.entries]
        return {
            pair: n for n, pair in enumerate(pair for pair in dict.fromkeys(wanted) if pair[1] is not None)
        }

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Every (index, feature) whose product with the gradient is needed, those of theta first."""
        rows, columns = np.array(list(self._pair_numbers), dtype=np.int64).T.copy()
        return rows, columns

    def derivative_maps(self, theta: Array) -> tuple[Array, Array]:
        """From the loop's terms to derivatives in theta and in a shift of u, Q = P + dim in all.

        The scores are `to_scores` (Q, pairs + dim) times the terms. The indices' own second derivatives
        add the pairs' scores times `bends` (pairs, Q, Q) to the Hessian.
        """
        count, numbers = len(theta), self._pair_numbers
        to_scores = np.zeros((count + self.dim, len(numbers) + self.dim))
        to_scores[:count, :count], to_scores[count:, len(numbers) :] = np.eye(count), -np.eye(self.dim)
        bends = np.zeros((len(numbers), count + self.dim, count + self.dim))
        for p, (row, column) in enumerate(self.entries, len(self.means)):
            shift = count + column
            slope, bend = (numbers.get((self.random[row], self._feature(column, order))) for order in (1, 2))
            to_scores[shift, slope] += theta[p]
            bends[slope, p, shift] = bends[slope, shift, p] = 1
            if bend is not None:
                bends[bend, shift, shift] = theta[p]
        return to_scores, bends
