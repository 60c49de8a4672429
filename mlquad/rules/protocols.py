"""What a rule can do beyond `at`. Engines ask `rule.offers(Protocol)` and never for a particular rule.

A rule lists its protocols in `protocols`. They are declared rather than inferred from its methods, because what a
wrapper can do depends on the rule inside it, and because some protocols are promises without a method.
"""

from collections.abc import Callable
from typing import Any, Protocol

from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class Replicable(Protocol):
    """Independent randomisations of a level are cheap, so their spread can measure the error."""

    def copies(self, stream: Stream, level: int, copies: range, span: range) -> tuple[Array, Array | None]:
        """Nodes (copies, span, dim), and weights (copies, span) relative to equal ones, or None if equal.

        `span` covers the whole level unless the rule offers `AlikeHalves`.
        """


class AlikeHalves(Replicable, Protocol):
    """Each half of a copy is distributed like a copy of the level below, which allows antithetic differences."""


class IndependentDraws(Replicable, Protocol):
    """The nodes are independent of each other, so each is a replicate."""


class CubePoints(Replicable, Protocol):
    """The nodes are equally weighted images of points in the unit cube, which can be sent to another density."""

    def cube(self, stream: Stream, size: int, copies: range, span: range) -> Array:
        """Points (copies, span, dim) in the open unit cube, from randomisations of `size` points each."""


class PointSequence(Protocol):
    """Each level is an equally weighted prefix of one sequence, so none need be held in memory."""

    def points(self, start: int, stop: int) -> Array:
        """Nodes (stop - start, dim) of the sequence."""


class HasAxes(Protocol):
    """The rule is built from one for a single coordinate, so each coordinate can be refined on its own."""

    def axis(self) -> tuple[Any, Callable[[Array], Array]]:
        """The `Hierarchy` of one coordinate, and the map from its products to the measure."""


class Exhaustive(Protocol):
    """The last level is the exact expectation, and stands in for every finer one."""


class ObservedRows(Exhaustive, Protocol):
    """The nodes are the rows of a data set."""

    rows: Array  # (n, dim)
    row_weights: Array  # (n,), not normalised
