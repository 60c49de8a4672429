"""The covariance L L' of random coefficients. theta holds L, row by row; users see deviations and correlations.

Signs in L are free, so that a zero standard deviation is an ordinary point and needs no bound.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from mlquad.estimation.parameters.blocks import Block, Handle
from mlquad.support import checks
from mlquad.support.checks import Array

_MOST_EFFECTS = 200
_MOST_PARAMETERS = 1_000
Marks = Sequence[tuple[str, str]]


def require_few_effects(dim: int, groups: Sequence[Sequence[int]]) -> None:
    count = dim + sum(len(group) * (len(group) - 1) // 2 for group in groups)
    if dim > _MOST_EFFECTS or count > _MOST_PARAMETERS:
        raise ValueError(
            f"the model has {dim:,} random coefficients with {count:,} deviations and correlations, and the "
            f"limits are {_MOST_EFFECTS} and {_MOST_PARAMETERS:,}"
        )


class RandomCovariance(Block):
    """`groups` lists the positions in `effects` of those that are correlated with each other.

    With two levels, `marks` holds what follows "sd" and what follows the name, for each effect.
    """

    is_factor = True

    def __init__(
        self, effects: Sequence[str], groups: Sequence[Sequence[int]] = (), marks: Marks = ()
    ) -> None:
        self.dim = len(effects)
        require_few_effects(self.dim, groups)
        self.pairs = sorted(pair for group in groups for pair in itertools.combinations(sorted(group), 2))
        below_diagonal = [(row, column) for column, row in self.pairs]
        self.entries = sorted([(k, k) for k in range(self.dim)] + below_diagonal)
        self.rows, self.columns = np.array(self.entries, dtype=int).reshape(-1, 2).T
        marks = marks or [("", "")] * self.dim
        names = [f"sd{kind}.{name}{level}" for name, (kind, level) in zip(effects, marks, strict=True)]
        names += [f"cor{marks[i][0]}.{effects[i]}:{effects[j]}{marks[i][1]}" for i, j in self.pairs]
        super().__init__(names)
        self._correlated = sorted({k for pair in self.pairs for k in pair})
        self.pivots = [self.entries.index((k, k)) for k in self._correlated]

    def factor(self, entries: Array) -> Array:
        factor = np.zeros((self.dim, self.dim), dtype=entries.dtype)
        factor[self.rows, self.columns] = entries
        return factor

    def from_factor(self, factor: Array) -> Array:
        return factor[self.rows, self.columns]

    def report(self, entries: Array) -> Array:
        return self.summarised(self.factor(entries))

    def summarised(self, factor: Array) -> Array:
        """The deviations and correlations of factor @ factor.T."""
        sd = np.sqrt((factor**2).sum(axis=1))
        correlations = [factor[i] @ factor[j] / (sd[i] * sd[j] + 1e-300) for i, j in self.pairs]
        return np.concatenate([sd, correlations])

    def from_report(self, reported: Array) -> Array:
        sd, correlations = np.split(reported, [self.dim])
        matrix = np.eye(self.dim)
        for value, (i, j) in zip(correlations, self.pairs, strict=True):
            matrix[i, j] = matrix[j, i] = value
        return self.from_factor(sd[:, None] * checks.cholesky("the correlation matrix", matrix))

    def handle(self, index: int) -> Handle:
        if index >= self.dim or index in self._correlated:
            raise ValueError(
                "it belongs to a block of correlated coefficients, which is estimated as a whole. "
                "Leave the coefficient out of the correlated ones"
            )
        position = self.entries.index((index, index))
        return Handle(position, sign_from=position, low=0)

    def deviation_errors(self, entries: Array, errors: Array) -> Array:
        """About those of the standard deviations, from those of the entries."""
        factor = self.factor(entries)
        return np.linalg.norm(factor * self.factor(errors), axis=1) / (
            np.linalg.norm(factor, axis=1) + 1e-300
        )

    def near_boundary(self, entries: Array, errors: Array) -> list[str]:
        """The parameters that put the covariance within two standard errors of singular."""
        sizes = np.abs(self.factor(entries))
        margins = 2 * self.factor(errors)
        names = []
        for k in np.flatnonzero(~(np.diag(sizes) >= np.diag(margins))):
            # A pivot vanishes either with its effect, or because other effects determine that one.
            partners = [n for n, (i, j) in enumerate(self.pairs) if j == k and sizes[k, i] > margins[k, i]]
            names += [self.names[self.dim + n] for n in partners] or [self.names[k]]
        return names
