"""Probit probabilities as normal orthants: one alternative against the others of its case."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.models.choice.long_data import Layout
from mlquad.models.probit.kernel import orthant_logs
from mlquad.support import checks
from mlquad.support.checks import Array


class ErrorCovariance:
    """The errors less the reference alternative's have covariance L L', with L[0, 0] = 1 to fix the scale."""

    def __init__(self, labels: Sequence[str], reference: int) -> None:
        self.others = np.delete(np.arange(len(labels)), reference)
        self.labels = [labels[code] for code in self.others.tolist()]
        self._columns, self._rows = (index[1:] for index in np.triu_indices(len(self.others)))
        self.names = [
            f"chol.{self.labels[j]}:{self.labels[i]}" for i, j in zip(self._rows, self._columns, strict=True)
        ]
        self.pivots = np.flatnonzero(self._rows == self._columns)

    def factor(self, values: Array) -> Array:
        factor = np.eye(len(self.others), dtype=values.dtype)
        factor[self._rows, self._columns] = values
        return factor

    def report(self, values: Array) -> Array:
        """With a positive diagonal, as the sign of a column is not identified."""
        return values * np.where(np.diag(self.factor(values)).real < 0, -1, 1)[self._columns]

    def independent(self) -> Array:
        """The values for independent errors of equal variance."""
        return np.linalg.cholesky((1 + np.eye(len(self.others))) / 2)[self._rows, self._columns]

    def slopes(self) -> Array:
        """The derivative of the factor in each value."""
        slopes = np.zeros((len(self.names), len(self.others), len(self.others)))
        slopes[np.arange(len(self.names)), self._rows, self._columns] = 1
        return slopes


class Factors(NamedTuple):
    factors: Array  # (cases, dim, dim)
    slopes: Array  # (cases, entries of the lower triangle, covariance parameters)


class Orthants:
    """For each of `rows`, the event that its alternative wins: error differences <= gaps @ beta.

    Cases with fewer alternatives use only their first `sizes` dimensions.
    """

    def __init__(self, layout: Layout, x: Array, rows: Array, covariance: ErrorCovariance) -> None:
        self.covariance, self.dim = covariance, len(covariance.others)
        cases = layout.cases[rows]
        self.sizes = np.diff(layout.case_starts)[cases] - 1
        rivals = layout.case_starts[cases, None] + np.arange(self.dim)
        rivals += rivals >= rows[:, None]
        rivals = np.where(np.arange(self.dim) < self.sizes[:, None], rivals, rows[:, None])
        self.gaps = x[rows, None] - x[rivals]
        codes = np.column_stack([layout.alternatives[rows], layout.alternatives[rivals]])
        patterns, self._pattern = np.unique(codes, axis=0, return_inverse=True)
        loadings = (patterns[..., None] == covariance.others).astype(float)
        self._contrasts = loadings[:, 1:] - loadings[:, :1]

    def _covariances(self, values: Array, patterns: Array) -> tuple[Array, Array]:
        contrasts = self._contrasts[patterns]
        loadings = contrasts @ self.covariance.factor(values)
        return loadings, loadings @ loadings.mT + np.eye(self.dim) * ~contrasts.any(axis=-1)[..., None]

    def covariances(self, values: Array) -> Array:
        """(cases, dim, dim), with unit variances in the unused dimensions."""
        return self._covariances(values, np.arange(len(self._contrasts)))[1][self._pattern]

    def factors(self, values: Array, cases: Array) -> Factors:
        patterns, position = np.unique(self._pattern[cases], return_inverse=True)
        loadings, covariances = self._covariances(values, patterns)
        try:
            factors = checks.cholesky("the errors' covariance", covariances)
        except ValueError as error:
            raise NotFiniteError(str(error)) from None
        # dL = L lower(L^-1 dS L^-T), where lower halves the diagonal.
        inverse = np.linalg.inv(factors)
        half = (
            (inverse @ self._contrasts[patterns])[:, None]
            @ self.covariance.slopes()
            @ (inverse @ loadings).mT[:, None]
        )
        slopes = factors[:, None] @ ((half + half.mT) * (np.tri(self.dim) - np.eye(self.dim) / 2))
        rows, columns = np.tril_indices(self.dim)
        return Factors(factors[position], slopes[..., rows, columns].mT[position])

    def logs(
        self, cases: Array, bounds: Array, factors: Array, log_u: Array, size: int, order: int
    ) -> tuple[Array, Array]:
        """Log probabilities (cases, size) at `size` outer nodes, and their gradients (cases, dim + entries, size).

        `bounds` is (cases, dim, size or 1). `log_u` is laid out as `orthant_logs` wants it.
        """
        width, count = size + -size % WIDTH, self.dim * (self.dim + 3) // 2
        logs, gradients = aligned((len(cases), width)), aligned((len(cases) if order else 0, count, width))
        scratch = aligned((4 * self.dim + count) * WIDTH)
        orthant_logs(
            in_blocks(bounds),
            np.ascontiguousarray(factors),
            self.sizes[cases],
            log_u,
            scratch,
            logs,
            gradients,
        )
        return logs[:, :size], gradients[..., :size]
