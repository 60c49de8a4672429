"""Whether a design's columns can be told apart, and how to recombine those that nearly cannot."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mlquad.support.checks import Array

# A singular value of unit columns. Sums of columns that were rounded to 7 digits come below it.
_SINGULAR = 3e-6
# Below this eigenvalue of the cosines, their rounding error matters, and a QR factor takes their place.
_IMPRECISE = 1e-8
# A column that is this close to an earlier one is judged by the difference.
_PARALLEL = 0.99
# What one such difference must leave, and what must be left in all.
_LEAST_DIFFERENCE = 1e-6
_LEAST_LEFT = 1e-10


class Gram:
    """X'X = R'R of named columns, none of which is zero. `zero_means` says what it would mean if one were."""

    def __init__(self, matrix: Array, names: Sequence[str], zero_means: str) -> None:
        self._names = np.array(names)
        sizes = np.abs(matrix).max(axis=0, initial=0)
        if not sizes.all():
            raise ValueError(f"cannot estimate {', '.join(self._names[sizes == 0])}: {zero_means}")
        self._is_dummy = np.array([(np.sign(column) == column).all() for column in matrix.T], dtype=bool)
        self._rows = len(matrix)
        gram = matrix.T @ matrix
        sizes = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(sizes, sizes)
        if np.linalg.eigvalsh(cosines).min(initial=1) > _IMPRECISE:
            self._root = np.linalg.cholesky(cosines).T * sizes
        else:
            self._root = np.zeros_like(gram)
            self._root[: len(matrix)] = np.linalg.qr(matrix, mode="r")

    def require_full_rank(self, directions: Array | None = None) -> None:
        """`directions` (columns, free) says which sums of columns have a free coefficient. By default each has."""
        basis = np.eye(len(self._names)) if directions is None else directions
        columns = self._root @ basis / (np.linalg.norm(self._root, axis=0) @ basis)
        if not columns.size or np.linalg.svdvals(columns).min() > _SINGULAR:
            return
        differences = _centred(columns, ~self._is_dummy @ basis == 0)
        if lacking := int((np.linalg.svdvals(differences) < _SINGULAR).sum()):
            _, values, axes = np.linalg.svd(columns)
            is_involved = basis @ (axes[-lacking:] ** 2).sum(axis=0) > min(
                1e-14 + 1e6 * values[-1] ** 2, 1e-4
            )
            raise ValueError(
                f"{', '.join(self._names[is_involved])} are collinear; drop one of them, or use poly() for high powers"
            )

    def recombination(self, groups: Sequence[Array], least: float) -> Array | None:
        """T such that each group's columns of X T are orthogonal, where a singular value is below `least`.

        It is None if no group needs that. T is upper triangular, and leaves all other columns alone.
        """
        transform = np.eye(len(self._names))
        for group in groups:
            columns = self._root[:, group]
            sizes = np.linalg.norm(columns, axis=0)
            if len(group) > 1 and np.linalg.svdvals(columns / sizes).min() < least:
                root = np.linalg.qr(columns, mode="r")
                scales = np.diag(np.sign(np.diag(root))) * np.sqrt(self._rows)
                transform[np.ix_(group, group)] = linalg.solve_triangular(root, scales)
        return None if np.array_equal(transform, np.eye(len(transform))) else transform


def _centred(columns: Array, is_dummy: Array) -> Array:
    """Unit columns less their means by the dummies, and less what they nearly repeat, as year^2 does year.

    What is left of a column is scaled up, unless it may be rounding error.
    """
    columns = columns.copy()
    dummies = linalg.orth(columns[:, is_dummy]) if is_dummy.any() else np.empty((len(columns), 0))
    others = np.flatnonzero(~is_dummy)
    for count, k in enumerate(others):
        centred = columns[:, k] - dummies @ (columns[:, k] @ dummies)
        left = float(np.linalg.norm(centred))
        if left < _LEAST_LEFT:
            continue
        columns[:, k] = centred / left
        for _ in range(count):
            cosines = columns[:, k] @ columns[:, others[:count]]
            nearest = np.abs(cosines).argmax()
            difference = columns[:, k] - cosines[nearest] * columns[:, others[nearest]]
            size = float(np.linalg.norm(difference))
            left *= size
            if abs(cosines[nearest]) < _PARALLEL or size < _LEAST_DIFFERENCE or left < _LEAST_LEFT:
                break
            columns[:, k] = difference / size
    return columns
