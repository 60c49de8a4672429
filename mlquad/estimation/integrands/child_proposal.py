"""Where each child's nodes lie, given its parent's: v = intercept + slope u + drift (theta - anchor) + factor y.

A child's posterior moves almost linearly with u, and exactly so if it is normal.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mlquad.levels.centring.factors import matched_moments
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array


class ChildShape(NamedTuple):
    """What a pass has learnt about each child's posterior of (u, v)."""

    mean: Array
    covariance: Array
    effective_size: Array
    slope: Array  # (children, inner dim, outer dim)
    drift: Array  # (children, inner dim, P)


@dataclass(frozen=True)
class ChildProposal:
    anchor: Array
    starts: Array  # where each unit's children begin
    intercept: Array  # (children, inner dim)
    slope: Array
    factor: Array  # lower triangular
    drift: Array | None = None

    @classmethod
    def prior(cls, anchor: Array, counts: Array, outer_dim: int, dim: int) -> Self:
        """For units with so many children each."""
        count = counts.sum()
        factor = np.tile(np.eye(dim), (count, 1, 1))
        starts = np.r_[0, np.cumsum(counts)]
        return cls(anchor, starts, np.zeros((count, dim)), np.zeros((count, dim, outer_dim)), factor)

    def __getitem__(self, units: Array) -> "ChildProposal":
        own = rows_of(self.starts, units)
        starts = np.r_[0, np.cumsum(self.starts[units + 1] - self.starts[units])]
        drift = None if self.drift is None else self.drift[own]
        return ChildProposal(
            self.anchor, starts, self.intercept[own], self.slope[own], self.factor[own], drift
        )

    def fill(self, units: Array, part: "ChildProposal") -> None:
        """Overwrites these units' places."""
        own = rows_of(self.starts, units)
        self.intercept[own] = part.intercept
        self.slope[own] = part.slope
        self.factor[own] = part.factor

    def held_at(self, theta: Array) -> "ChildProposal":
        """A copy with the nodes where they are at theta, no longer following it."""
        moves = 0 if self.drift is None else self.drift @ (theta - self.anchor)
        return ChildProposal(
            theta, self.starts, self.intercept + moves, self.slope.copy(), self.factor.copy()
        )

    def drifting(self, theta: Array, drift: Array) -> "ChildProposal":
        return replace(self.held_at(theta), drift=drift)

    def matched(self, theta: Array, shape: ChildShape) -> "ChildProposal":
        """Takes the measured slope, and moves towards the mean and covariance of what that leaves of v."""
        old = self.held_at(theta)
        dim, outer_dim = self.slope.shape[1:]
        slope = np.where(shape.effective_size[:, None, None] > 0, shape.slope, old.slope)
        to_residual = np.concatenate([-slope, np.broadcast_to(np.eye(dim), old.factor.shape)], axis=-1)
        intercept, factor = matched_moments(
            old.intercept + ((old.slope - slope) @ shape.mean[:, :outer_dim, None])[..., 0],
            old.factor,
            (to_residual @ shape.mean[..., None])[..., 0],
            to_residual @ shape.covariance @ to_residual.mT,
            shape.effective_size,
        )
        return ChildProposal(theta, self.starts, intercept, slope, factor, shape.drift)
