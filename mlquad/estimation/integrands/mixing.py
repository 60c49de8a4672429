"""Random coefficients as linear indices: index = mean + L h(u), with u standard normal.

h is the identity for a normal coefficient. For a "uniform" or "triangular" one it maps to that shape on [-1, 1].
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.support.checks import Array


class Mixing:
    """There are `size` indices. Those in `means` have a mean, and those in `random` a random part.
    With two levels, an index may be in `random` twice.

    theta begins with the means, which the block "covariance" follows. `shapes` gives h for each random index.
    """

    def __init__(
        self,
        parameters: ParameterMap,
        covariance: RandomCovariance,
        size: int,
        means: Sequence[int],
        random: Sequence[int],
        shapes: Sequence[str] | None = None,
    ) -> None:
        self._parameters = parameters
        self.covariance = covariance
        self.size = size
        self.dim = covariance.dim
        self.means = np.array(means, dtype=int)
        self.random = np.array(random, dtype=int)
        self.shapes = ["normal"] * self.dim if shapes is None else list(shapes)
        self._bounded = [k for k, shape in enumerate(self.shapes) if shape != "normal"]

    def factor(self, theta: Array) -> Array:
        return self.covariance.factor(self._parameters.part(theta, "covariance"))

    def indices(self, theta: Array, points: Array) -> Array:
        """(n, size, m), at points (n, dim, m)."""
        shaped = points.copy()
        shaped[:, self._bounded] = self.derived_features(points)[:, ::3]
        indices = np.zeros((len(points), self.size, points.shape[-1]))
        indices[:, self.means] = theta[: len(self.means), None]
        return indices + self.loadings(theta) @ shaped

    def loadings(self, theta: Array) -> Array:
        """(size, dim): what h(u) adds to each index."""
        return np.eye(self.size)[:, self.random] @ self.factor(theta)

    # What follows describes the derivatives to the compiled loop. Its features are 1, the dim
    # coordinates, and then h, h' and h'' of each bounded coordinate.

    def derived_features(self, points: Array) -> Array:
        features = np.empty((len(points), 3 * len(self._bounded), points.shape[-1]))
        for position, k in enumerate(self._bounded):
            derived = BOUNDED_SHAPES[self.shapes[k]](points[:, k])
            features[:, 3 * position : 3 * position + 3] = np.stack(derived, axis=1)
        return features

    @cached_property
    def derived_positions(self) -> Array:
        """Where each coordinate's h is among the derived features, or -1 if it is the identity."""
        positions = np.full(self.dim, -1, dtype=np.int64)
        positions[self._bounded] = 3 * np.arange(len(self._bounded))
        return positions

    def shape_slopes(self, points: Array) -> Array:
        """h' at points (n, dim, m)."""
        slopes = np.ones_like(points)
        slopes[:, self._bounded] = self.derived_features(points)[:, 1::3]
        return slopes

    def _feature(self, coordinate: int, derivative: int) -> int | None:
        """Which feature is this derivative of h, or None if it is zero."""
        if coordinate in self._bounded:
            return 1 + self.dim + 3 * self._bounded.index(coordinate) + derivative
        return (1 + coordinate, 0, None)[derivative]

    @cached_property
    def _pair_numbers(self) -> dict[tuple[int, int | None], int]:
        wanted: list[tuple[int, int | None]] = [(k, 0) for k in self.means]
        for derivative in range(3):
            for row, column in self.covariance.entries:
                wanted.append((self.random[row], self._feature(column, derivative)))
        distinct = [pair for pair in dict.fromkeys(wanted) if pair[1] is not None]
        return {pair: number for number, pair in enumerate(distinct)}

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
        count = len(theta)
        numbers = self._pair_numbers
        to_scores = np.zeros((count + self.dim, len(numbers) + self.dim))
        to_scores[:count, :count] = np.eye(count)
        to_scores[count:, len(numbers) :] = -np.eye(self.dim)  # the standard normal density's own score
        bends = np.zeros((len(numbers), count + self.dim, count + self.dim))
        for p, (row, column) in enumerate(self.covariance.entries, len(self.means)):
            shift = count + column
            slope = numbers[self.random[row], self._feature(column, 1)]
            bend = numbers.get((self.random[row], self._feature(column, 2)))
            to_scores[shift, slope] += theta[p]
            bends[slope, p, shift] = bends[slope, shift, p] = 1
            if bend is not None:
                bends[bend, shift, shift] = theta[p]
        return to_scores, bends


def _log_normal_density(u: Array) -> Array:
    return -0.5 * (u**2 + np.log(2 * np.pi))


def _uniform(u: Array) -> tuple[Array, Array, Array]:
    """h = 2 Phi(u) - 1, and two derivatives."""
    slope = 2 * np.exp(_log_normal_density(u))
    return special.erf(u / np.sqrt(2)), slope, -u * slope


def _triangular(u: Array) -> tuple[Array, Array, Array]:
    """h = sign(u) (1 - sqrt(2 Phi(-|u|))), and two derivatives."""
    log_density = _log_normal_density(u)
    log_root = (np.log(2) + special.log_ndtr(-np.abs(u))) / 2
    slope = np.exp(log_density - log_root)
    bend = np.sign(u) * np.exp(2 * log_density - 3 * log_root) - u * slope
    return -np.sign(u) * np.expm1(log_root), slope, bend


BOUNDED_SHAPES = {"uniform": _uniform, "triangular": _triangular}
