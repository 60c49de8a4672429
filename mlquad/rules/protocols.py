"""What a rule can do beyond `at`. Engines ask `rule.offers(Protocol)` and never for a particular rule.

A rule lists its protocols in `protocols`. They are declared rather than inferred from its methods, because what a
wrapper can do depends on the rule inside it, and because some protocols are promises without a method.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from mlquad.rules.quadrature import Quadrature
from mlquad.support.checks import Array
from mlquad.support.streams import Copies, Stream


class Replicable(Protocol):
    """Independent randomisations of a level are cheap, so their spread can measure the error."""

    def copies(self, stream: Stream, level: int, copies: Copies, span: range) -> tuple[Array, Array | None]:
        """Nodes (copies, span, dim), and weights (copies, span) relative to equal ones, or None if equal.

        `span` covers the whole level unless the rule offers `AlikeHalves`.
        """


class AlikeHalves(Replicable, Protocol):
    """Each half of a copy is distributed like a copy of the level below, which allows antithetic differences."""


class IndependentDraws(Replicable, Protocol):
    """The nodes are independent of each other, so each is a replicate."""


class CubePoints(Replicable, Protocol):
    """The nodes are equally weighted images of points in the unit cube, which can be sent to another density."""

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        """Points (copies, span, dim) in the open unit cube, from randomisations of `size` points each."""


class PointSequence(Protocol):
    """Each level is an equally weighted prefix of one sequence, so none need be held in memory."""

    def points(self, start: int, stop: int) -> Array:
        """Nodes (stop - start, dim) of the sequence."""


class HasAxes(Protocol):
    """The rule is built from one for a single coordinate, so each coordinate can be refined on its own."""

    def axis(self) -> tuple[Any, Callable[[Array], Array]]:
        """The `Hierarchy` of one coordinate, and the map from its products to the measure."""


class Lines(NamedTuple):
    """A one-dimensional rule for each coordinate, for the `standard` distribution."""

    standard: str
    quadratures: Sequence[Quadrature]
    place: Callable[[Array], Array]  # from (n, dim) such coordinates to the measure


class HasLines(Protocol):
    """The rule is built from one-dimensional ones, whose errors can be measured one axis at a time."""

    def lines(self, level: int) -> Lines:
        """The finest rule that this level uses on each axis."""


class Pruned(Protocol):
    """Every level leaves out nodes of small weight, so the levels' differences do not show the whole error."""

    def fading(self) -> Any:
        """A `Hierarchy` that leaves out less with each level."""


class Exhaustive(Protocol):
    """The last level is the exact expectation, and stands in for every finer one."""


class ObservedRows(Exhaustive, Protocol):
    """The nodes are the rows of a data set."""

    rows: Array  # (n, dim)
    row_weights: Array  # (n,), not normalised
