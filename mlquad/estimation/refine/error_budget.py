"""The integration error of an estimate, and where more nodes reduce it most.

An error e in the summed scores moves the estimate by influence @ e, where the influence is the inverse Hessian for a
likelihood. So each unit's noise and bias carry over to the parameters without a refit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.estimation.nodes.totals import Totals
from mlquad.levels.replicates import bound_on_sum, variance_of_mean
from mlquad.support.checks import Array

# A unit's variance is assumed to fall like nodes**-_DECAY: a little better than Monte Carlo's.
_DECAY = 1.25
# The share of the average variance that every unit is assumed to have, as few groups can hide it.
_SHRINKAGE = 0.3
# Plans aim at this share of the target, because a near miss costs a whole stage.
_AIM = 0.8
_BISECTIONS = 10


@dataclass(frozen=True)
class ErrorBudget:
    variances: Array  # (units, parameters)
    noise: Array
    bias: Array

    @classmethod
    def of(cls, totals: Totals, weights: Array, influence: Array, further: Array | None = None) -> Self:
        """`further` (units, groups, parameters) are moves that do not come through the scores."""
        deviations = totals["deviations"]
        count, groups, scores = deviations.shape
        moves = (deviations.reshape(count * groups, scores) @ influence.T).reshape(count, groups, -1)
        moves = moves if further is None else moves + further
        # The groups of a net or lattice are more even together than apart, so this errs on the large side.
        variances = variance_of_mean(moves, axis=1) * weights[:, None] ** 2
        bias = np.abs(influence @ (weights @ totals["bias"]))
        return cls(variances, bound_on_sum(variances, groups - 1), bias)

    @property
    def error(self) -> Array:
        return self.noise + self.bias

    def doublings(self, target: Array, sizes: Array, work: Array, most: Array) -> Array:
        """How often to double each unit's nodes, at most `most` times, to meet the target at the least cost."""
        urgency = (self.variances / target**2).max(axis=1)
        at_one_node = urgency * sizes**_DECAY
        at_one_node += _SHRINKAGE * np.median(at_one_node) + 1e-300
        # Variance is traded for work evenly where the nodes are in proportion to 2**(appetite + effort).
        appetite = np.log2(at_one_node / work) / (1 + _DECAY) - np.log2(sizes)
        total = np.maximum(self.variances.sum(axis=0), 1e-300)
        # One node's large weight says little about the other units.
        spread = _SHRINKAGE * (1 - self.variances.max(axis=0) / total)

        def plan(effort: float) -> Array:
            return np.clip(np.round(appetite + effort), 0, most).astype(int)

        def is_enough(effort: float) -> bool:
            shrunk = 2.0 ** (-_DECAY * plan(effort))
            # Units that seemed quiet were partly lucky, so some of the variance is spread over all.
            left = (shrunk @ self.variances / total + spread * shrunk.mean()) / (1 + spread)
            return bool((self.noise * np.sqrt(left) + self.bias * left <= _AIM * target).all())

        # From doubling nobody, to giving 70% of the units the most that they can get.
        low = -appetite.max() - 1
        high = -np.quantile(appetite, 0.3) + most.max()
        for _ in range(_BISECTIONS):
            effort = (low + high) / 2
            if is_enough(effort):
                high = effort
            else:
                low = effort
        return plan(high)
