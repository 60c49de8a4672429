"""Named runs of theta, each with the transform that gives its reported parameters.

A block has as many entries as reported parameters. `report` is analytic, so complex steps give its derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlquad.support.checks import Array


class Handle(NamedTuple):
    """The one entry of theta through which a reported parameter can be fixed or tied."""

    position: int
    is_log: bool = False  # the entry is the parameter's log
    sign_from: int | None = None  # the parameter is the entry times the sign of this one
    low: float = -np.inf  # the parameter's range
    high: float = np.inf
    excludes_low: bool = False

    def shifted(self, offset: int) -> "Handle":
        sign_from = None if self.sign_from is None else self.sign_from + offset
        return self._replace(position=self.position + offset, sign_from=sign_from)


class Block(ABC):
    """`low` and `high` bound the entries. `pivots` are the diagonal entries of a factor that must not turn singular."""

    is_factor = (
        False  # The entries are those of a covariance's factor, so derivatives vanish where a column does.
    )

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.low = np.full(len(names), -np.inf)
        self.high = np.full(len(names), np.inf)
        self.pivots: list[int] = []

    @abstractmethod
    def report(self, entries: Array) -> Array: ...

    @abstractmethod
    def from_report(self, reported: Array) -> Array: ...

    @abstractmethod
    def handle(self, index: int) -> Handle:
        """For the reported parameter at this index. A ValueError says why if it has none."""


class Plain(Block):
    """Entries that are reported as they are."""

    def __init__(self, names: Sequence[str], bounds: tuple[Array, Array] | None = None) -> None:
        super().__init__(names)
        if bounds is not None:
            self.low, self.high = bounds

    def report(self, entries: Array) -> Array:
        return entries

    def from_report(self, reported: Array) -> Array:
        return reported

    def handle(self, index: int) -> Handle:
        return Handle(index, low=self.low[index], high=self.high[index])


class Positive(Block):
    """Entries that are the logs of parameters up to `largest`."""

    def __init__(self, names: Sequence[str], largest: float = np.inf) -> None:
        super().__init__(names)
        self._largest = largest
        self.high[:] = np.log(largest)

    def report(self, entries: Array) -> Array:
        return np.exp(entries)

    def from_report(self, reported: Array) -> Array:
        if (reported <= 0).any():
            raise ValueError(f"the start of {self.names[reported.argmin()]} must be positive")
        return np.log(reported)

    def handle(self, index: int) -> Handle:
        return Handle(index, is_log=True, low=0, high=self._largest, excludes_low=True)
