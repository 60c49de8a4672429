"""Whether a design's columns can be told apart, judged by the eigenvalues of their matrix of cosines."""

from collections.abc import Sequence

import numpy as np

from mlquad.support.checks import Array

# Cosines carry a rounding error of about 1e-16, times a modest factor for the sum over rows.
_SINGULAR = 1e-11


class Gram:
    """X'X of named columns, none of which is zero. `zero_means` says what it would mean if one were."""

    def __init__(self, matrix: Array, names: Sequence[str], zero_means: str) -> None:
        self._gram = matrix.T @ matrix
        self._names = np.array(names)
        self._sizes = np.sqrt(np.diag(self._gram))
        if not self._sizes.all():
            raise ValueError(f"cannot estimate {', '.join(self._names[self._sizes == 0])}: {zero_means}")

    def require_full_rank(self, directions: Array | None = None) -> None:
        """`directions` (columns, free) says which sums of columns have a free coefficient. By default each has."""
        basis = np.eye(len(self._names)) if directions is None else directions
        scaled = basis / (self._sizes @ basis)
        values, axes = np.linalg.eigh(scaled.T @ self._gram @ scaled)
        is_involved = basis @ (axes[:, values < _SINGULAR] ** 2).sum(axis=1) > 1e-8
        if is_involved.any():
            raise ValueError(f"{', '.join(self._names[is_involved])} are collinear; drop one of them")
