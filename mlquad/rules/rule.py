"""The public interface of a rule: quadratures Q_1, Q_2, ... whose error falls like size**-rate.

Users subclass `Rule`, so it holds no name beyond the documented ones. What the engines need more is in `Hierarchy`.
"""

from abc import ABC, abstractmethod
from functools import cached_property

from mlquad.rules.quadrature import Quadrature


class Rule(ABC):
    """A hierarchy of quadratures whose sizes about double, or more, from level 1 on.

    Subclass it by supplying `at` and whichever of these facts differ from the defaults:

    - `rate`: the error falls like size**-rate. It sets the default sigma.
    - `nested`: each level's nodes are among the next level's, so evaluations are reused.
    - `random`: the nodes are random. `at` must still give the same nodes at every call.
    - `max_level`: the last level, or None.

    >>> class Midpoint(mq.Rule):
    ...     rate = 2.0
    ...     def at(self, level):
    ...         n = 2**level
    ...         return mq.Quadrature((np.arange(n) + 0.5) / n, np.full(n, 1 / n))
    >>> round(mq.integrate(lambda x: x[:, 0] ** 2, Midpoint(), 8).value, 4)
    0.3333
    """

    rate: float = 0.5
    nested: bool = False
    random: bool = False
    max_level: int | None = None

    @abstractmethod
    def at(self, level: int) -> Quadrature:
        """The quadrature of this level, counted from 1."""

    @cached_property
    def dim(self) -> int:
        return self.at(1).dim

    def exact_to(self, degree: int) -> Quadrature:
        """The smallest member that integrates every polynomial of this total degree exactly."""
        raise TypeError(
            f"{self!r} has no polynomial exactness; use at(level), or Smolyak, Product or Monomial"
        )

    def starting_at(self, level: int) -> "Rule":
        """The same hierarchy without its coarsest members: its level 1 is this rule's `level`.

        >>> len(mq.Sobol(mq.Normal(2), seed=0).starting_at(5).at(1))
        32
        """
        # The wrappers are rules themselves, so they cannot be imported before this class exists.
        from mlquad.rules.wrappers.shifted import Shifted

        return Shifted(self, level)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
