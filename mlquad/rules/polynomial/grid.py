"""What rules built from a one-dimensional family share: their levels and their exactness."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.polynomial.line_families import family_for
from mlquad.rules.quadrature import MAX_COORDINATES, Quadrature
from mlquad.support import checks
from mlquad.support.checks import Array

# Polynomial rules converge as fast as the integrand allows; sigma assumes two mixed derivatives.
ASSUMED_SMOOTHNESS = 2.0


class Grid(Hierarchy):
    """A member for each order of the family. The levels are those members that about double in size."""

    measure: Measure

    def __init__(self, measure: Measure, family: str) -> None:
        self.measure = measure
        self.dim = measure.dim
        self._family = family_for(family, measure)
        self.family = family
        self.nested = self._family.nested
        self._orders = [1]

    @abstractmethod
    def _count(self, order: int) -> int:
        """The number of nodes of a member, or a close upper bound."""

    @abstractmethod
    def _degree(self, order: int) -> int: ...

    @abstractmethod
    def _build(self, order: int) -> tuple[Array, Array]:
        """Nodes for the family's own distribution, and weights."""

    def _first_order(self, start: int, is_enough: Callable[[int], bool]) -> int | None:
        """The least order from `start` on that passes a monotone test, by galloping and bisection."""
        low = start
        high = start
        last = self._family.last_order
        while high <= last and not is_enough(high):
            if high == last:
                return None
            low = high + 1
            high = min(2 * high - start + 1, last)
        while low < high <= last:
            middle = (low + high) // 2
            low, high = (low, middle) if is_enough(middle) else (middle + 1, high)
        return high if high <= last else None

    def _next_order(self, order: int) -> int | None:
        size = self._count(order)
        wanted = max(size * 7 // 4, size + 1) if self.nested else 2 * size
        found = self._first_order(order + 1, lambda k: self._count(k) >= wanted)
        if found is None or not self.nested:
            return found
        # In one dimension a delayed family's next orders add few nodes and much exactness.
        while self.dim == 1 and found < self._family.last_order:
            if self._count(found + 1) > 1.3 * self._count(found):
                break
            found += 1
        return found

    def _order(self, level: int) -> int | None:
        """The order of a level, or None if the family ends, or grows past building, before it."""
        orders = list(self._orders)
        while len(orders) < level and self._count(orders[-1]) * self.dim <= MAX_COORDINATES:
            following = self._next_order(orders[-1])
            if following is None:
                break
            orders.append(following)
        # Replaced whole, so that threads sharing the rule never see a half-made list.
        vars(self)["_orders"] = orders
        return orders[level - 1] if level <= len(orders) else None

    @cached_property
    def max_level(self) -> int:  # type: ignore[override]
        self._order(64)
        buildable = [k for k in self._orders if self._count(k) * self.dim <= MAX_COORDINATES]
        return len(buildable)

    def checked_level(self, level: int) -> int:
        level = checks.integer("level", level)
        self._require_buildable(self.size(level))
        return level if self._order(level) else super().checked_level(level)

    def _remedy(self) -> str:
        return f"The {self.family!r} family ends there: use a lower level, another family, or Sobol."

    def size(self, level: int) -> int:
        order = self._order(level)
        if order is None:
            return self._count(self._orders[-1]) << (level - len(self._orders))
        return self._count(order)

    def _member(self, order: int) -> Quadrature:
        self._require_buildable(self._count(order))
        nodes, weights = self._build(order)
        return Quadrature.trusted(self._family.place(nodes, self.measure), weights)

    def at(self, level: int) -> Quadrature:
        level = self.checked_level(level)
        return self._member(self._orders[level - 1])

    def exact_to(self, degree: int) -> Quadrature:
        degree = checks.integer("degree", degree, minimum=0)
        if self.measure.standard != self._family.standard:
            raise ValueError(
                f"{self!r} goes through a quantile function, so it is exact for no polynomial. "
                "Use at(level), or family='gauss' on a Uniform, Normal or Exponential measure."
            )
        order = self._first_order(1, lambda k: self._degree(k) >= degree)
        if order is None:
            raise ValueError(
                f"degree {degree} is past the last of {self!r}, which is "
                f"{self._degree(self._family.last_order)}. Use a lower degree or family='gauss'."
            )
        return self._member(order)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.measure!r}, family={self.family!r})"
