"""The steps of GMM: minimise under a first weight matrix, then under the inverse of the moments' covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.optimise.covariance import stable_inverse
from mlquad.estimation.optimise.trust_region import Local, Optimum
from mlquad.support import checks
from mlquad.support.checks import Array

WEIGHTINGS = ("one-step", "two-step", "iterated")
_MOST_STEPS = 100
# Moments are exact to rounding, so only a dependence at that level makes their covariance singular.
MOMENT_PRECISION = 1e-13
# In their own standard errors. Moments this near zero are solved, whatever the weight matrix.
_SOLVED = 1e-3


@dataclass(frozen=True)
class Weighting:
    kind: str
    first_matrix: Array | None = None  # None for the identity
    linear: Sequence[int] = ()  # the free coordinates in which the moments are linear
    # With no root, it keeps the matrix that looked for one in place of the identity.
    is_unit_free: bool = False

    def __post_init__(self) -> None:
        checks.one_of("weighting", self.kind, WEIGHTINGS)


class _Finished(NamedTuple):
    first: Local
    second: Array


class WeightingSteps:
    """It remembers each step's estimate, from which that step starts again on finer nodes."""

    def __init__(self, weighting: Weighting, spread_of: Callable[[Totals], Array]) -> None:
        self._weighting = weighting
        self._spread_of = spread_of
        self._first_estimate: Array | None = None
        self._finished: _Finished | None = None
        # From the first step's minimum, in standard errors, where that still matters.
        self.first_distance = 0.0
        self.is_efficient = False  # whether the matrix in use is the inverse of the moments' covariance

    def run(
        self,
        theta: Array,
        pass_at: Callable[[Array], Totals],
        minimise: Callable[[Array, Array], Optimum],
        *,
        is_tight: bool,
    ) -> Optimum:
        """`minimise(matrix, start)` takes one step, to the very minimum if `is_tight`."""
        start = theta if self._first_estimate is None else self._first_estimate
        totals = pass_at(start)
        first_matrix = self._first_matrix(totals, len(theta))
        self.is_efficient = False
        self.first_distance = 0.0
        if len(first_matrix) == len(theta):
            # The matrix does not matter to a root, but a boundary can keep the moments from having one.
            search = minimise(self._matrix_for_a_root(totals), start)
            if search.failure or self._weighting.is_unit_free or self._is_root(search):
                return search
            start = search.local.theta
        latest = first = minimise(first_matrix, start)
        if self._weighting.kind == "one-step":
            return first
        self._first_estimate = first.local.theta
        if self._weighting.kind == "two-step":
            self.first_distance = min(first.distance, 1.0)
            matrix = self._optimal_matrix(first.local.totals)
            latest = minimise(matrix, self._second_start(first.local, matrix))
            # From a rough first step, the second could settle in a local minimum that the true one does not lead to.
            if is_tight and first.failure is None and latest.failure is None:
                self._finished = _Finished(first.local, latest.local.theta)
            return latest._replace(failure=latest.failure or first.failure)
        for _ in range(_MOST_STEPS):
            before = latest.local
            latest = minimise(self._optimal_matrix(before.totals), before.theta)
            if np.array_equal(before.theta, latest.local.theta):
                return latest._replace(failure=latest.failure or first.failure)
        return latest._replace(failure="the iterated weight matrix does not settle")

    def _second_start(self, first: Local, matrix: Array) -> Array:
        """Where the second step last ended, unless the first has since moved by more than sampling noise."""
        if self._finished is None:
            return first.theta
        before = self._finished.first
        moves = (
            first.totals.score - before.totals.score,
            first.totals.curvature @ (first.theta - before.theta),
        )
        return self._finished.second if all(move @ matrix @ move < 1 for move in moves) else first.theta

    def _first_matrix(self, totals: Totals, parameters: int) -> Array:
        count = len(totals.score)
        if count < parameters:
            raise ValueError(f"{count} moments cannot identify {parameters} parameters; add moments")
        given = self._weighting.first_matrix
        if given is not None:
            if given.shape != (count, count):
                raise ValueError(f"weight_matrix must have shape ({count}, {count}), got {given.shape}")
            return given
        return np.eye(count)

    def _matrix_for_a_root(self, totals: Totals) -> Array:
        """Unless one is given, it makes the search independent of units."""
        if self._weighting.first_matrix is not None:
            return self._weighting.first_matrix
        return np.diag(1 / np.maximum(np.diag(self._spread_of(totals)), 1e-150))

    def _is_root(self, optimum: Optimum) -> bool:
        """Whether the step that is left would solve the moments, as far as its length lets one tell."""
        totals = optimum.local.totals
        left = totals.score + totals.curvature @ optimum.step
        metric = stable_inverse(self._spread_of(totals), MOMENT_PRECISION)[0]
        return bool(left @ metric @ left <= max(_SOLVED, optimum.distance) ** 2)

    def _optimal_matrix(self, totals: Totals) -> Array:
        matrix, redundant = stable_inverse(self._spread_of(totals), MOMENT_PRECISION)
        if redundant.any():
            raise ValueError(
                f"the moments {np.flatnonzero(redundant).tolist()} are linearly dependent, so they have no optimal "
                "weight matrix; drop one, use more units or clusters, or use weighting='one-step'"
            )
        self.is_efficient = True
        return matrix
