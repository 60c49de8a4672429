"""The integration error of an estimate, and where more nodes reduce it most."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from mlquad.estimation.nodes.passes import GROUPS, Totals
from mlquad.support.checks import Array

# A unit's variance is assumed to fall like nodes**-_ORDER: a little better than Monte Carlo's.
_ORDER = 1.25
# The share of the average variance that every unit is assumed to have, as few groups can hide it.
_SHRINKAGE = 0.3


@dataclass(frozen=True)
class ErrorBudget:
    """The estimate moves by `influence` times the error of the summed scores, so no refit is needed."""

    variances: Array  # (units, parameters)
    noise: Array
    bias: Array

    @classmethod
    def of(cls, totals: Totals, weights: Array, influence: Array) -> Self:
        deviations = totals["deviations"]
        moves = (deviations.reshape(-1, deviations.shape[-1]) @ influence.T).reshape(len(weights), GROUPS, -1)
        # The groups of a net or lattice are more even together than apart, so this errs on the large side.
        variances = np.einsum("ngp,ngp->np", moves, moves) * (weights**2 / (GROUPS * (GROUPS - 1)))[:, None]
        variance = variances.sum(axis=0)
        concentration = ((variances / np.maximum(variance, 1e-300)) ** 2).sum(axis=0)
        quantile = special.stdtrit((GROUPS - 1) / np.maximum(concentration, 1e-9), 0.98)
        return cls(variances, quantile * np.sqrt(variance), np.abs(influence @ (weights @ totals["bias"])))

    @property
    def error(self) -> Array:
        return self.noise + self.bias

    def doublings(self, target: Array, sizes: Array, work: Array, most: Array) -> Array:
        """How often to double each unit's nodes, at most `most` times, to meet the target at the least cost."""
        urgency = (self.variances / target**2).max(axis=1)
        at_one_node = urgency * sizes**_ORDER
        at_one_node += _SHRINKAGE * np.median(at_one_node) + 1e-300
        # Variance is traded for work evenly where the nodes are in proportion to this.
        appetite = np.log2(at_one_node / work) / (1 + _ORDER) - np.log2(sizes)
        total = np.maximum(self.variances.sum(axis=0), 1e-300)

        def plan(effort: float) -> Array:
            return np.clip(np.round(appetite + effort), 0, most).astype(int)

        low, high = -appetite.max() - 1, -np.quantile(appetite, 0.3) + most.max()
        for _ in range(10):
            effort = (low + high) / 2
            shrunk = 2.0 ** (-_ORDER * plan(effort))
            # Units that seemed quiet were partly lucky, so some of the variance is spread over all.
            left = (shrunk @ self.variances / total + _SHRINKAGE * shrunk.mean()) / (1 + _SHRINKAGE)
            is_enough = (self.noise * np.sqrt(left) + self.bias * left <= 0.8 * target).all()
            low, high = (low, effort) if is_enough else (effort, high)
        return plan(high)
