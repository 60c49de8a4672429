"""The second opinion on a dimension-adaptive sparse grid.

Such a grid sees an interaction only if its parts show on the axes through the centre. Here the grid's own polynomial
approximation of f is compared with f at random points. Where they differ most, coordinates go back to the centre
for as long as the difference lasts, and those that are left name the interaction.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.polynomial import hermite_e, laguerre, legendre
from scipy import special

from mlquad.solver.adaptive.growth import Index
from mlquad.support.arrays import sums_by
from mlquad.support.checks import Array
from mlquad.support.scaling import ratio

# A coordinate is not part of the interaction if this share of the difference lasts without it.
_LASTING_SHARE = 0.1
_DEGREES = 25
_MOST_POLYNOMIALS = 2**13
_NEGLIGIBLE = 1e-3


def _orthonormal(standard: str, x: Array, degree: int) -> Array:
    orders = np.arange(degree + 1)
    if standard == "normal":
        return hermite_e.hermevander(x, degree) / np.sqrt(special.factorial(orders))
    if standard == "exponential":
        return laguerre.lagvander(x, degree)
    return legendre.legvander(2 * x - 1, degree) * np.sqrt(2 * orders + 1)


def projection(standard: str, nodes: Array, weights: Array) -> Array:
    """(degree + 1, n): from values to the coefficients of the polynomials that this rule keeps orthonormal."""
    basis = _orthonormal(standard, nodes, min(int(np.count_nonzero(weights)), _DEGREES) - 1)
    faults = np.abs(basis.T @ (weights[:, None] * basis) - np.eye(basis.shape[1]))
    kept = max(sum(faults[:count, :count].max() < 1e-8 for count in range(1, len(faults) + 1)), 1)
    return (weights[:, None] * basis[:, :kept]).T


class Surrogate:
    """The grid's value plus orthonormal polynomials, whose mean is zero whatever their coefficients are."""

    def __init__(
        self, standard: str, value: Array, terms: Iterable[tuple[list[int], Array]], scale: Array
    ) -> None:
        """A term has its axes, and coefficients with one axis for each of those and one for the components.

        Coefficients far below `scale` are left out.
        """
        self._standard = standard
        self._value = value
        # A polynomial is a row of factors, each numbered axis * _DEGREES + degree. Number 0 is the constant 1.
        blocks = []
        kept = []
        for axes, coefficients in terms:
            degrees = np.argwhere(ratio(np.abs(coefficients), scale).max(axis=-1) > _NEGLIGIBLE)
            degrees = degrees[degrees.any(axis=1)]
            if len(degrees):
                blocks.append(np.where(degrees > 0, np.array(axes) * _DEGREES + degrees, 0).astype(np.int16))
                kept.append(coefficients[tuple(degrees.T)])
        width = max((block.shape[1] for block in blocks), default=1)
        padded = [np.pad(block, ((0, 0), (width - block.shape[1], 0))) for block in blocks]
        factors = np.sort(np.concatenate([np.zeros((1, width), np.int16), *padded]), axis=1)
        _, first, same = np.unique(
            factors.view(f"V{2 * width}")[:, 0], return_index=True, return_inverse=True
        )
        merged = sums_by(same, np.concatenate([np.zeros((1, len(value))), *kept]))
        largest = np.argsort(-ratio(np.abs(merged), scale).max(axis=1), kind="stable")[:_MOST_POLYNOMIALS]
        self._factors = factors[first[largest]]
        self._coefficients = merged[largest]

    def __call__(self, points: Array) -> Array:
        basis = _orthonormal(self._standard, points, _DEGREES - 1).reshape(len(points), -1).T.copy()
        products = basis[self._factors[:, 0]]
        for column in self._factors.T[1:]:
            products *= basis[column]
        return self._value + products.T @ self._coefficients


def interaction_at(
    residual: Callable[[Array], Array], point: Array, found: Array, centre: float, scale: Array
) -> tuple[list[int], Array]:
    """The fewest coordinates of the point that keep the residual `found` there alive, and what is left of it."""
    point = point.copy()
    size = ratio(np.abs(found), scale).max()
    groups = [list(range(len(point)))]
    needed = []
    tried = set()
    # Groups are halved only where they matter, so that many dimensions take few evaluations.
    while groups:
        group = groups.pop()
        trial = point.copy()
        trial[group] = centre
        if (trial != centre).sum() > 1 and trial.tobytes() not in tried:
            tried.add(trial.tobytes())
            left = residual(trial[None])[0]
            if ratio(np.abs(left), scale).max() > _LASTING_SHARE * size:
                point, found = trial, left
                continue
        half = math.ceil(len(group) / 2)
        if len(group) == 1:
            needed += group
        else:
            groups += [group[:half], group[half:]]
    return sorted(needed), found


def first_unknown(axes: list[int], dim: int, known: dict[Index, Array]) -> Index:
    """The lowest index with one level on all these axes that the grid lacks."""
    level = 2
    while (index := tuple(level if axis in axes else 1 for axis in range(dim))) in known:
        level += 1
    return index
