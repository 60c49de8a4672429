"""Gives what users pass as a rule, their own `Rule` or a lone `Quadrature`, the interface of a `Hierarchy`."""

from collections.abc import Sequence

from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Exhaustive
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.rules.subdivision import Subdivision

# A user's levels are built to be counted only up to this size; later ones are assumed to double.
_CHEAP_SIZE = 1000


class UsersRule(Hierarchy):
    """It reads only the documented names of the rule, whose author may use all others freely."""

    def __init__(self, rule: Rule) -> None:
        self._own = rule
        self.rate = rule.rate
        self.nested = rule.nested
        self.random = rule.random
        self.max_level = rule.max_level
        self.seed = getattr(rule, "seed", None)
        self._freeze()

    def at(self, level: int) -> Quadrature:
        quadrature = self._own.at(level)
        if not isinstance(quadrature, Quadrature):
            raise TypeError(
                f"{type(self._own).__name__}.at must return mq.Quadrature, got {type(quadrature).__name__}"
            )
        return quadrature

    def exact_to(self, degree: int) -> Quadrature:
        return self._own.exact_to(degree)

    def size(self, level: int) -> int:
        for built in range(1, self.capped(level) + 1):
            size = len(self.at(built))
            if size > _CHEAP_SIZE:
                break
        return size << (level - built)

    def __repr__(self) -> str:
        return repr(self._own)


class SingleLevel(Hierarchy):
    """A lone Quadrature in the place of a hierarchy: every level is that quadrature."""

    nested = True
    max_level = 1
    protocols = frozenset({Exhaustive})

    def __init__(self, quadrature: Quadrature) -> None:
        self._quadrature = quadrature
        self._freeze()

    def at(self, level: int) -> Quadrature:
        return self._quadrature

    def size(self, level: int) -> int:
        return len(self._quadrature)

    def __repr__(self) -> str:
        return repr(self._quadrature)


class Listed(Hierarchy):
    """The given quadratures as levels 1, 2, ..."""

    def __init__(self, quadratures: Sequence[Quadrature]) -> None:
        self._quadratures = list(quadratures)
        self.max_level = len(quadratures)
        self._freeze()

    def at(self, level: int) -> Quadrature:
        return self._quadratures[self.checked_level(level) - 1]

    def size(self, level: int) -> int:
        return len(self._quadratures[self.capped(level) - 1])


# The inner rule of an integral that is not nested.
NO_INNER_RULE = SingleLevel(Quadrature([0.0], [1.0]))


def as_rule(name: str, rule: object) -> Hierarchy:
    if isinstance(rule, Subdivision):
        raise TypeError(
            f"{name} cannot be {rule!r}, which places its nodes anew for each integrand and so has no levels. It "
            f"serves only mq.integrate to a tolerance; here, use mq.Sobol(mq.{rule.measure!r}) or mq.Product."
        )
    if not isinstance(rule, Rule):
        hint = f"; wrap the measure in one, as in mq.Sobol(mq.{rule!r})" if isinstance(rule, Measure) else ""
        raise TypeError(f"{name} must be a rule, got {type(rule).__name__}{hint}")
    return rule if isinstance(rule, Hierarchy) else UsersRule(rule)


def as_hierarchy(name: str, rule: object) -> Hierarchy:
    """Like `as_rule`, where a lone Quadrature is welcome too."""
    return SingleLevel(rule) if isinstance(rule, Quadrature) else as_rule(name, rule)
