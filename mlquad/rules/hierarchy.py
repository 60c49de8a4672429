"""A rule as the engines see it: the public facts, the size of each level, and the protocols that it offers.

The library's rules subclass `Hierarchy`. A user's `Rule` or lone `Quadrature` is adapted to it on entry.
"""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import Self, TypeVar, cast

from mlquad.measures import Measure
from mlquad.rules.protocols import Exhaustive
from mlquad.rules.quadrature import MAX_COORDINATES
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.checks import Frozen
from mlquad.support.streams import Stream

Offered = TypeVar("Offered")


class Hierarchy(Frozen, Rule):
    """A subclass sets `dim` and `measure`, supplies `at` and `size`, and calls `_freeze` once it is built."""

    protocols: frozenset[type] = frozenset()
    measure: Measure | None = None  # None if only the nodes define it
    stream: Stream | None = None  # the source of the rule's randomness

    @abstractmethod
    def size(self, level: int) -> int:
        """The node count, or a close upper bound, without building a large quadrature."""

    def offers(self, protocol: type) -> bool:
        return protocol in self.protocols

    def through(self, protocol: type[Offered]) -> Offered:
        """This rule as one of the protocols that it offers."""
        if not self.offers(protocol):
            raise TypeError(f"{self!r} does not offer {protocol.__name__}")
        return cast(Offered, self)

    def has_level(self, level: int) -> bool:
        return self.max_level is None or level <= self.max_level

    def capped(self, level: int) -> int:
        """This level, or the last one if the hierarchy ends sooner."""
        return level if self.max_level is None else min(level, self.max_level)

    def level_with(self, nodes: int) -> int:
        """The first level that has this many nodes, or the last one if none has."""
        level = 1
        while self.size(level) < nodes and self.has_level(level + 1):
            level += 1
        return level

    def is_exact(self, level: int) -> bool:
        """Whether this level holds the whole of a finite distribution."""
        return self.offers(Exhaustive) and level == self.max_level

    def checked_level(self, level: int) -> int:
        level = checks.integer("level", level)
        if self.has_level(level) or self.offers(Exhaustive):
            return self.capped(level)
        raise ValueError(
            f"level {level} is past the last level of {self!r}, which is {self.max_level} with "
            f"{checks.count_text(self.size(self.capped(level)))} nodes. {self._remedy()}"
        )

    def rekeyed(self, label: str) -> Self:
        """The same rule with independent randomness."""
        if self.stream is None:
            return self
        twin = copy.copy(self)
        for name in list(vars(twin)):
            if isinstance(getattr(type(self), name, None), cached_property) and name != "dim":
                del vars(twin)[name]
        vars(twin)["stream"] = self.stream.child(label)
        if isinstance(wrapped := vars(twin).get("_rule"), Hierarchy):
            vars(twin)["_rule"] = wrapped.rekeyed(label)
        return twin

    def _remedy(self) -> str:
        return "Use a lower level or another rule."

    def _require_buildable(self, size: float) -> None:
        if size * self.dim > MAX_COORDINATES:
            raise ValueError(
                f"this member of {self!r} has {checks.count_text(size)} nodes, too many to build: the limit in "
                f"{self.dim} dimensions is {checks.count_text(MAX_COORDINATES // self.dim)}. "
                "Use a lower level or degree, or integrate with Sobol, which needs no stored nodes."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.measure is None else self.measure})"
