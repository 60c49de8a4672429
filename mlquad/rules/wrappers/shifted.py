"""A hierarchy without its coarsest members: its level l is the wrapped rule's level l + offset."""

from mlquad.rules.protocols import (
    AlikeHalves,
    CubePoints,
    Exhaustive,
    HasLines,
    IndependentDraws,
    Lines,
    PointSequence,
    Pruned,
    Replicable,
)
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.rules.wrappers.wrapper import Wrapper
from mlquad.support.checks import Array
from mlquad.support.streams import Copies, Stream


class Shifted(Wrapper):
    passes_on = frozenset(
        {Exhaustive, PointSequence, Replicable, AlikeHalves, IndependentDraws, CubePoints, HasLines, Pruned}
    )

    def __init__(self, rule: Rule, first_level: int) -> None:
        super().__init__(rule)
        self._offset = self._rule.checked_level(first_level) - 1
        if self.max_level is not None:
            self.max_level -= self._offset
        self._freeze()

    def at(self, level: int) -> Quadrature:
        return self._rule.at(self.checked_level(level) + self._offset)

    def exact_to(self, degree: int) -> Quadrature:
        return max(self._rule.exact_to(degree), self.at(1), key=len)

    def size(self, level: int) -> int:
        return self._rule.size(level + self._offset)

    def points(self, start: int, stop: int) -> Array:
        return self._rule.through(PointSequence).points(start, stop)

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        return self._rule.through(CubePoints).cube(stream, size, copies, span)

    def copies(self, stream: Stream, level: int, copies: Copies, span: range) -> tuple[Array, Array | None]:
        return self._rule.through(Replicable).copies(stream, level + self._offset, copies, span)

    def lines(self, level: int) -> Lines:
        return self._rule.through(HasLines).lines(level + self._offset)

    def fading(self) -> "Shifted":
        return Shifted(self._rule.through(Pruned).fading(), self._offset + 1)

    def __repr__(self) -> str:
        return f"{self._rule!r}.starting_at({self._offset + 1})"
