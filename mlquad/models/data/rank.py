"""Whether a design's columns can be told apart, and how to recombine those that nearly cannot."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mlquad.support.checks import Array

# A singular value of unit columns. Sums of columns that were rounded to 7 digits come below it.
_SINGULAR = 3e-6
# Below this eigenvalue of the cosines, their rounding error matters, and a QR factor takes their place.
_IMPRECISE = 1e-8
# A column that is this close to an earlier one is judged by the difference. That centres it if the earlier is constant.
_PARALLEL = 0.99
# What such differences must leave: of one that is not constant, and in all.
_LEAST_DIFFERENCE = 1e-6
_LEAST_LEFT = 1e-10


class Gram:
    """X'X = R'R of named columns, none of which is zero. `zero_means` says what it would mean if one were."""

    def __init__(self, matrix: Array, names: Sequence[str], zero_means: str) -> None:
        self._names = np.array(names)
        sizes = np.abs(matrix).max(axis=0, initial=0)
        if not sizes.all():
            raise ValueError(f"cannot estimate {', '.join(self._names[sizes == 0])}: {zero_means}")
        self._is_constant = (matrix == matrix[:1]).all(axis=0)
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
        differences = _less_parallel_ones(columns, ~self._is_constant @ basis == 0)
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


def _less_parallel_ones(columns: Array, is_constant: Array) -> Array:
    """Unit columns, each less its projections on earlier ones that it nearly repeats, as year^2 does 1 and year."""
    columns = columns.copy()
    for k in range(1, columns.shape[1]):
        left = 1.0
        for _ in range(k):
            cosines = columns[:, k] @ columns[:, :k]
            nearest = np.abs(cosines).argmax()
            difference = columns[:, k] - cosines[nearest] * columns[:, nearest]
            size = float(np.linalg.norm(difference))
            is_rounding = left * size < _LEAST_LEFT or (size < _LEAST_DIFFERENCE and not is_constant[nearest])
            if abs(cosines[nearest]) < _PARALLEL or is_rounding:
                break
            columns[:, k] = difference / size
            left *= size
    return columns
