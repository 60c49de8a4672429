"""Blocks for a design X T in the place of X, which has the same likelihood and far less rounding error.

Its coefficients b' are estimated, and b = T b' is reported.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.random_covariance import Marks, RandomCovariance
from mlquad.support.checks import Array

# A singular value of unit columns. The Hessian's eigenvalues are about its square.
ILL_CONDITIONED = 1e-3


class RecombinedMeans(Plain):
    """T leaves alone whatever is fixed or tied."""

    def __init__(self, names: Sequence[str], transform: Array) -> None:
        super().__init__(names)
        self._transform = transform

    def report(self, entries: Array) -> Array:
        return self._transform @ entries

    def from_report(self, reported: Array) -> Array:
        return np.linalg.solve(self._transform, reported)


class RecombinedCovariance(RandomCovariance):
    """T mixes only effects that are correlated with each other."""

    def __init__(
        self, effects: Sequence[str], groups: Sequence[Sequence[int]], transform: Array, marks: Marks = ()
    ) -> None:
        super().__init__(effects, groups, marks)
        self._transform = transform

    def report(self, entries: Array) -> Array:
        return self.summarised(self._transform @ self.factor(entries))

    def from_report(self, reported: Array) -> Array:
        root = linalg.solve_triangular(self._transform, self.factor(super().from_report(reported)))
        return self.from_factor(linalg.qr(root.T, mode="r")[0].T)


def unconstrained_in(constraints: Constraints, key: str) -> Array:
    """The positions within this block that are neither fixed nor tied."""
    is_alone = constraints.basis @ constraints.basis.sum(axis=0) == 1
    return np.flatnonzero(constraints.parameters.part(is_alone, key))


def means_block(names: Sequence[str], transform: Array | None) -> Plain:
    return Plain(names) if transform is None else RecombinedMeans(names, transform)
