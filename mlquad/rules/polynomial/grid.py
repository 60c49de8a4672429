"""What rules built from a one-dimensional family share: their levels and their exactness.

A rank numbers the family's rules and the members built from them. A level numbers only some of those members.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.polynomial.line_families import family_for
from mlquad.rules.protocols import HasLines, Lines
from mlquad.rules.quadrature import MAX_COORDINATES, Quadrature
from mlquad.support import checks
from mlquad.support.checks import Array

# Polynomial rules converge as fast as the integrand allows; sigma assumes two mixed derivatives.
ASSUMED_SMOOTHNESS = 2.0
# Counting nodes takes a step for each coordinate, and seconds at this many.
_MAX_DIM = 100_000


class Grid(Hierarchy):
    """A member for each rank of the family. The levels are those members that about double in size."""

    measure: Measure
    protocols = frozenset({HasLines})

    def __init__(self, measure: Measure, family: str) -> None:
        self.measure = measure
        self.dim = checks.at_most(
            f"the dimension of {type(self).__name__}", measure.dim, _MAX_DIM, "Use MonteCarlo."
        )
        self._family = family_for(family, measure)
        self.family = family
        self.nested = self._family.nested
        self._ranks = [1]

    @abstractmethod
    def _count(self, rank: int) -> int:
        """The number of nodes of a member, or a close upper bound."""

    @abstractmethod
    def _degree(self, rank: int) -> int: ...

    @abstractmethod
    def _build(self, rank: int) -> tuple[Array, Array]:
        """Nodes for the family's own distribution, and weights."""

    def _first_rank(self, start: int, is_enough: Callable[[int], bool]) -> int | None:
        """The least rank from `start` on that passes a monotone test, by galloping and bisection."""
        low = start
        high = start
        last = self._family.last_rank
        while high <= last and not is_enough(high):
            if high == last:
                return None
            low = high + 1
            high = min(2 * high - start + 1, last)
        while low < high <= last:
            middle = (low + high) // 2
            if is_enough(middle):
                high = middle
            else:
                low = middle + 1
        return high if high <= last else None

    def _next_rank(self, rank: int) -> int | None:
        size = self._count(rank)
        wanted = max(size * 7 // 4, size + 1) if self.nested else 2 * size
        found = self._first_rank(rank + 1, lambda k: self._count(k) >= wanted)
        if found is None or not self.nested:
            return found
        # In one dimension a delayed family's next ranks add few nodes and much exactness.
        while self.dim == 1 and found < self._family.last_rank:
            if self._count(found + 1) > 1.3 * self._count(found):
                break
            found += 1
        return found

    def _rank(self, level: int) -> int | None:
        """The rank of a level, or None if the family ends, or grows past building, before it."""
        ranks = list(self._ranks)
        while len(ranks) < level and self._count(ranks[-1]) * self.dim <= MAX_COORDINATES:
            following = self._next_rank(ranks[-1])
            if following is None:
                break
            ranks.append(following)
        # Replaced whole, so that threads sharing the rule never see a half-made list.
        vars(self)["_ranks"] = ranks
        return ranks[level - 1] if level <= len(ranks) else None

    @cached_property
    def max_level(self) -> int:  # type: ignore[override]
        self._rank(64)
        buildable = [k for k in self._ranks if self._count(k) * self.dim <= MAX_COORDINATES]
        return len(buildable)

    def checked_level(self, level: int) -> int:
        level = checks.integer("level", level)
        self._require_buildable(self.size(level))
        return level if self._rank(level) else super().checked_level(level)

    def _remedy(self) -> str:
        return f"The {self.family!r} family ends there: use a lower level, another family, or Sobol."

    def size(self, level: int) -> int:
        rank = self._rank(level)
        if rank is None:
            return self._count(self._ranks[-1]) << (level - len(self._ranks))
        return self._count(rank)

    def _member(self, rank: int) -> Quadrature:
        self._require_buildable(self._count(rank))
        nodes, weights = self._build(rank)
        return Quadrature.trusted(self._family.place(nodes, self.measure), weights)

    def at(self, level: int) -> Quadrature:
        level = self.checked_level(level)
        return self._member(self._ranks[level - 1])

    def _axis_ranks(self, rank: int) -> list[int]:
        return [rank] * self.dim

    def lines(self, level: int) -> Lines:
        level = self.checked_level(level)
        ranks = self._axis_ranks(self._ranks[level - 1])
        rules = {rank: self._family.rule(rank) for rank in set(ranks)}
        quadratures = {rank: Quadrature.trusted(x[:, None], w.view()) for rank, (x, w) in rules.items()}
        place = partial(self._family.place, measure=self.measure)
        return Lines(self._family.standard, [quadratures[rank] for rank in ranks], place)

    def exact_to(self, degree: int) -> Quadrature:
        degree = checks.integer("degree", degree, minimum=0)
        if self.measure.standard != self._family.standard:
            raise ValueError(
                f"{self!r} goes through a quantile function, so it is exact for no polynomial. "
                "Use at(level), or family='gauss' on a Uniform, Normal or Exponential measure."
            )
        rank = self._first_rank(1, lambda k: self._degree(k) >= degree)
        if rank is None:
            raise ValueError(
                f"degree {degree} is past the last of {self!r}, which is "
                f"{self._degree(self._family.last_rank)}. Use a lower degree or family='gauss'."
            )
        return self._member(rank)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.measure!r}, family={self.family!r})"
