"""Probit probabilities as normal orthants: one alternative against the others of its case."""

from typing import Literal, NamedTuple

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.models.choice.layout import Layout
from mlquad.models.probit.error_covariance import ErrorCovariance
from mlquad.models.probit.hessian_kernel import HessianSpace, orthant_hessians
from mlquad.models.probit.kernel import orthant_logs
from mlquad.support import checks
from mlquad.support.checks import Array

# The exact Hessian's cost grows like the fourth power of the dimension. Beyond this, it is differenced.
_MOST_EXACT = 12


class Factors(NamedTuple):
    """Cholesky factors L, by pattern of alternatives. An entry p of the errors' own factor moves L by L M_p."""

    patterns: Array  # (cases,)
    by_pattern: Array  # (patterns, dim, dim)
    moves: Array  # (patterns, covariance parameters, dim, dim): M
    whitened: Array  # the same shape: L^-1 times the loadings' derivative

    @property
    def factors(self) -> Array:
        return self.by_pattern[self.patterns]

    @property
    def slopes(self) -> Array:
        """(cases, entries of the lower triangle, covariance parameters)."""
        rows, columns = np.tril_indices(self.moves.shape[-1])
        return (self.by_pattern[:, None] @ self.moves)[..., rows, columns].mT[self.patterns]

    def bends(self, gradients: Array) -> Array:
        """The second derivatives (cases, parameters, parameters) of a gradient in the lower triangle times L."""
        count, dim = len(gradients), self.moves.shape[-1]
        lower = np.zeros((count, dim, dim))
        lower[:, *np.tril_indices(dim)] = gradients
        pull = _lower_half(self.factors.mT @ lower)
        pull = (pull + pull.mT)[:, None]

        def form(by_pattern: Array) -> Array:
            each = by_pattern[self.patterns]
            shape = count, each.shape[1], dim * dim
            return (pull @ each).reshape(shape) @ each.reshape(shape).mT

        return form(self.whitened) - form(self.moves)


class OrthantLogs(NamedTuple):
    logs: Array  # (cases, outer nodes)
    gradients: (
        Array  # (cases, dim + entries, outer nodes); both of these are empty if they were not asked for
    )
    trail: Array  # as `orthant_logs` leaves it

    def first_half(self) -> Array:
        """The mean over the first half of the inner nodes, as a share of that over all."""
        cases, _, count, _ = self.trail.shape
        by_node = self.trail[:, :, : count // 2, -WIDTH:].swapaxes(1, 2).reshape(cases, count // 2, -1)
        return np.exp(by_node[..., : self.logs.shape[1]] - self.logs[:, None]).mean(axis=1)


def _lower_half(matrices: Array) -> Array:
    """The lower triangle, with half of the diagonal."""
    dim = matrices.shape[-1]
    return matrices * (np.tri(dim) - np.eye(dim) / 2)


class Orthants:
    """For each of `rows`, the event that its alternative wins: error differences <= gaps @ beta + offsets.

    Cases with fewer alternatives use only their first `sizes` dimensions.
    """

    def __init__(
        self, layout: Layout, x: Array, offset: Array, rows: Array, covariance: ErrorCovariance
    ) -> None:
        self.covariance = covariance
        self.dim = len(covariance.others)
        self.has_exact_hessian = self.dim <= _MOST_EXACT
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
        # dL = L lower_half(L^-1 dS L^-T).
        inverse = np.linalg.inv(factors)
        whitened = (inverse @ self._contrasts[patterns])[:, None] @ self.covariance.slopes()
        half = whitened @ (inverse @ loadings).mT[:, None]
        return Factors(position, factors, _lower_half(half + half.mT), whitened)

    def logs(
        self, cases: Array, bounds: Array, factors: Array, log_u: Array, size: int, order: int = 0
    ) -> OrthantLogs:
        """Log probabilities at `size` outer nodes. From `order` 1 with their gradients, and at 2 with the trail.

        `bounds` is (cases, dim, size or 1). `log_u` is laid out as `orthant_logs` wants it.
        """
        width = size + -size % WIDTH
        count = self.dim * (self.dim + 3) // 2
        logs = aligned((len(cases), width))
        gradients = aligned((len(cases) if order else 0, count, width))
        trail = aligned(
            (len(cases) * (order == 2), width // WIDTH, log_u.shape[2], (3 * self.dim + 1) * WIDTH)
        )
        scratch = aligned((4 * self.dim + 1 + count) * WIDTH)
        orthant_logs(
            in_blocks(bounds),
            np.ascontiguousarray(factors),
            self.sizes[cases],
            log_u,
            scratch,
            logs,
            gradients,
            trail,
        )
        return OrthantLogs(logs[:, :size], gradients[..., :size], trail)

    def hessians(
        self,
        cases: Array,
        factors: Array,
        log_u: Array,
        found: OrthantLogs,
        weights: Array,
        owners: Array | None = None,
    ) -> Array:
        """(cases, F, Q, Q): the Hessians of what `logs` has `found`, summed with weights[owners] (cases, F, size).

        Without `owners`, there is one inner node and one weight, and each gradient's square is added to its Hessian.
        """
        rows = np.r_[np.arange(self.dim), np.tril_indices(self.dim)[0]]
        logs, gradients = (each[:0] if owners is None else each for each in found[:2])
        out = np.empty((len(cases), weights.shape[1], len(rows), len(rows)))
        orthant_hessians(
            found.trail,
            np.ascontiguousarray(factors),
            self.sizes[cases],
            log_u,
            rows,
            _in_lanes(weights, "constant"),
            np.arange(len(cases)) if owners is None else owners,
            _in_lanes(logs, "edge"),
            _in_lanes(gradients, "edge"),
            HessianSpace.of(self.dim, weights.shape[1]),
            out,
        )
        return out


def _in_lanes(array: Array, padding: Literal["constant", "edge"]) -> Array:
    if extra := -array.shape[-1] % WIDTH:
        array = np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], padding)
    return np.ascontiguousarray(array)
