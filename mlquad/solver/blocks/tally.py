"""What a piece of work has spent and seen. Each task keeps its own tally, and the driver adds them up."""

import math
from dataclasses import dataclass, field

import numpy as np

from mlquad.support.checks import Array
from mlquad.support.meter import BudgetError

# The largest and the smallest inner sums that are remembered, for each component.
KEPT_EXTREMES = 64


class AllowanceError(BudgetError):
    """Work whose cost could not be known beforehand has used up its part of the budget."""


@dataclass
class Tally:
    allowance: float = math.inf
    evaluations: int = 0
    # Sorted along the first axis: the smallest inner sums, and then the largest.
    extremes: Array | None = None
    # By the number of inner nodes: the count of inner sums, and the sum of their largest nodes' shares.
    dominance: dict[int, Array] = field(default_factory=dict)
    unsettled: float = 0  # the weight of the z that were still at F's step on the last level
    is_advised: bool = False

    def spend(self, count: int) -> None:
        if self.evaluations + count > self.allowance:
            raise AllowanceError(
                "the search for modes needs more than max_evaluations allows; raise it, or ask for less"
            )
        self.evaluations += count

    def see_sums(self, sums: Array) -> None:
        """Inner sums (n,) or (n, k)."""
        columns = sums.reshape(len(sums), -1).T
        if self.extremes is not None:
            columns = np.concatenate([columns, self.extremes.T], axis=1)
        if columns.shape[1] > 2 * KEPT_EXTREMES:
            smallest = np.partition(columns, KEPT_EXTREMES, axis=1)[:, :KEPT_EXTREMES]
            largest = np.partition(columns, -KEPT_EXTREMES, axis=1)[:, -KEPT_EXTREMES:]
            columns = np.concatenate([smallest, largest], axis=1)
        self.extremes = np.sort(columns, axis=1).T

    def see_shares(self, size: int, shares: Array) -> None:
        self.dominance[size] = self.dominance.get(size, 0) + np.array([shares.size, shares.sum()])

    def add(self, other: "Tally") -> None:
        self.evaluations += other.evaluations
        if other.extremes is not None:
            self.see_sums(other.extremes)
        for size, counts in other.dominance.items():
            self.dominance[size] = self.dominance.get(size, 0) + counts

    def largest_share(self, size: int) -> float:
        """The mean share of an inner sum that its largest node carries. It is known in log space only."""
        count, total = self.dominance.get(size, (1, 0))
        return total / count
