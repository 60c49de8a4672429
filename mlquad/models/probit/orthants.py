"""Probit probabilities as normal orthants: one alternative against the others of its case."""

from typing import NamedTuple

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.models.choice.layout import Layout
from mlquad.models.probit.error_covariance import ErrorCovariance
from mlquad.models.probit.kernel import orthant_logs
from mlquad.support import checks
from mlquad.support.checks import Array


class Factors(NamedTuple):
    factors: Array  # (cases, dim, dim)
    slopes: Array  # (cases, entries of the lower triangle, covariance parameters)


class Orthants:
    """For each of `rows`, the event that its alternative wins: error differences <= gaps @ beta + offsets.

    Cases with fewer alternatives use only their first `sizes` dimensions.
    """

    def __init__(
        self, layout: Layout, x: Array, offset: Array, rows: Array, covariance: ErrorCovariance
    ) -> None:
        self.covariance = covariance
        self.dim = len(covariance.others)
        cases = layout.cases[rows]
        self.sizes = np.diff(layout.case_starts)[cases] - 1
        rivals = layout.case_starts[cases, None] + np.arange(self.dim)
        rivals[rivals >= rows[:, None]] += 1  # An alternative is not its own rival.
        rivals = np.where(np.arange(self.dim) < self.sizes[:, None], rivals, rows[:, None])
        self.gaps = x[rows, None] - x[rivals]
        self.offsets = offset[rows, None] - offset[rivals]
        codes = np.column_stack([layout.alternatives[rows], layout.alternatives[rivals]])
        patterns, inverse = np.unique(codes, axis=0, return_inverse=True)
        self._pattern = inverse.ravel()  # numpy 2.0.0 returns a column.
        loadings = (patterns[..., None] == covariance.others).astype(float)
        self._contrasts = loadings[:, 1:] - loadings[:, :1]

    def _covariances(self, values: Array, patterns: Array) -> tuple[Array, Array]:
        contrasts = self._contrasts[patterns]
        loadings = contrasts @ self.covariance.factor(values)
        is_used = contrasts.any(axis=-1)
        padding = np.where(is_used[..., None], 0, np.eye(self.dim))
        return loadings, loadings @ loadings.mT + padding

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
        self, cases: Array, bounds: Array, factors: Array, log_u: Array, size: int, wants_gradients: bool
    ) -> tuple[Array, Array]:
        """Log probabilities (cases, size) at `size` outer nodes, and their gradients (cases, dim + entries, size).

        `bounds` is (cases, dim, size or 1). `log_u` is laid out as `orthant_logs` wants it.
        """
        width = size + -size % WIDTH
        count = self.dim * (self.dim + 3) // 2
        logs = aligned((len(cases), width))
        gradients = aligned((len(cases) if wants_gradients else 0, count, width))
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
