"""The probit errors, less the reference alternative's, have covariance L L', with L[0, 0] = 1 to fix the scale.

theta holds the rest of L, column by column. The sign of a column is not identified, so it is reported with a
positive diagonal.
"""

from collections.abc import Sequence

import numpy as np

from mlquad.estimation.parameters.blocks import Block, Handle
from mlquad.support.checks import Array


class ErrorCovariance(Block):
    is_factor = True

    def __init__(self, labels: Sequence[str], reference: int) -> None:
        self.others = np.delete(np.arange(len(labels)), reference)
        self.labels = [labels[code] for code in self.others.tolist()]
        columns, rows = np.triu_indices(len(self.others))
        self._columns = columns[1:]
        self._rows = rows[1:]
        pairs = zip(self._columns, self._rows, strict=True)
        super().__init__([f"chol.{self.labels[column]}:{self.labels[row]}" for column, row in pairs])
        self.pivots = np.flatnonzero(self._rows == self._columns).tolist()

    def factor(self, entries: Array) -> Array:
        factor = np.eye(len(self.others), dtype=entries.dtype)
        factor[self._rows, self._columns] = entries
        return factor

    def report(self, entries: Array) -> Array:
        signs = np.where(np.diag(self.factor(entries)).real < 0, -1, 1)
        return entries * signs[self._columns]

    def from_report(self, reported: Array) -> Array:
        return reported

    def handle(self, index: int) -> Handle:
        if index in self.pivots:
            return Handle(index, sign_from=index, low=0, excludes_low=True)
        column = self._columns[index]
        return Handle(index, sign_from=self.pivots[column - 1] if column else None)

    def independent(self) -> Array:
        """The entries for independent errors of equal variance."""
        return np.linalg.cholesky((1 + np.eye(len(self.others))) / 2)[self._rows, self._columns]

    def slopes(self) -> Array:
        """The derivative of the factor in each entry."""
        slopes = np.zeros((len(self.names), len(self.others), len(self.others)))
        slopes[np.arange(len(self.names)), self._rows, self._columns] = 1
        return slopes
