"""What rules built on another rule share."""

from typing import ClassVar

from mlquad.rules.adapters import as_rule
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.rule import Rule


class Wrapper(Hierarchy):
    """It inherits the wrapped rule's facts, and of its protocols only those in `passes_on`."""

    passes_on: ClassVar[frozenset[type]] = frozenset()

    def __init__(self, rule: Rule) -> None:
        self._rule = wrapped = as_rule("rule", rule)
        self.dim = wrapped.dim
        self.rate = wrapped.rate
        self.nested = wrapped.nested
        self.random = wrapped.random
        self.max_level = wrapped.max_level
        self.measure = wrapped.measure
        self.stream = wrapped.stream
        self.protocols = wrapped.protocols & self.passes_on

    def size(self, level: int) -> int:
        return self._rule.size(level)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._rule!r})"
