"""A single quadrature, and the interface of a hierarchy of them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from mlquad.measures import Measure
from mlquad.support import checks
from mlquad.support.checks import Array, Frozen
from mlquad.support.streams import Stream

if TYPE_CHECKING:
    import pandas as pd

# The most coordinates (nodes times dimension) one Quadrature may hold: 1 GiB.
MAX_COORDINATES = 2**27


class Quadrature(Frozen):
    """Nodes (n, dim) and weights (n,) with E f(x) ~ sum_i weights[i] f(nodes[i]).

    The weights may be signed, and must sum to 1. Both arrays are read-only copies.

    >>> q = mq.Quadrature([[-1.0], [1.0]], [0.5, 0.5])
    >>> float(q.weights @ q.nodes[:, 0] ** 2)
    1.0
    """

    nodes: Array
    weights: Array

    def __init__(self, nodes: ArrayLike, weights: ArrayLike) -> None:
        points = checks.finite_array("nodes", nodes)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or points.size == 0:
            raise ValueError(f"nodes must have shape (n, dim) with n and dim at least 1, got {points.shape}")
        try:
            masses = checks.finite_array("weights", weights)
        except ValueError as error:
            with np.errstate(invalid="ignore"):
                total = np.sum(np.asarray(weights, dtype=float))
            raise ValueError(f"weights must sum to 1, but their sum is {total}: {error}") from None
        if masses.shape != (len(points),):
            raise ValueError(f"weights must have shape ({len(points)},), one per node; got {masses.shape}")
        # Loose enough for weights copied from a printed table.
        if abs(masses.sum() - 1) > 1e-6:
            raise ValueError(
                f"weights must sum to 1, but their sum is {masses.sum():.10g}; divide them by it"
            )
        self._store(points, masses)

    @classmethod
    def _trusted(cls, nodes: Array, weights: Array | None = None) -> Self:
        """Wrap a built-in rule's arrays without copying or checking them. None means equal weights."""
        quadrature = cls.__new__(cls)
        quadrature._store(nodes, np.full(len(nodes), 1 / len(nodes)) if weights is None else weights)
        return quadrature

    def _store(self, nodes: Array, weights: Array) -> None:
        self.nodes, self.weights = checks.read_only(nodes), checks.read_only(weights)
        self._freeze()

    def __reduce__(self) -> tuple[object, ...]:
        # Pickle does not keep the read-only flag.
        return self._trusted, (self.nodes, self.weights)

    @property
    def dim(self) -> int:
        return self.nodes.shape[1]

    @property
    def absolute_weight_sum(self) -> float:
        """sum |w|: the factor by which noise in the integrand can grow. It is 1 unless some weights are negative."""
        return float(np.abs(self.weights).sum())

    def to_frame(self, market_ids: ArrayLike | None = None) -> "pd.DataFrame":
        """The columns weights, nodes0, nodes1, ...

        With `market_ids`, the rule is repeated for each distinct market, as PyBLP's `agent_data` wants it.

        >>> mq.Product(mq.Normal(1)).at(2).to_frame(["a", "a", "b"])
          market_ids  weights  nodes0
        0          a      0.5    -1.0
        1          a      0.5     1.0
        2          b      0.5    -1.0
        3          b      0.5     1.0
        """
        import pandas as pd

        frame = pd.DataFrame({"weights": self.weights} | {f"nodes{k}": x for k, x in enumerate(self.nodes.T)})
        if market_ids is None:
            return frame
        return pd.DataFrame({"market_ids": pd.unique(np.ravel(market_ids))}).merge(frame, how="cross")

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Quadrature({len(self):,} nodes, dim={self.dim})"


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

    # The rest is what built-in rules tell the solver beyond the public facts.
    _measure: Measure | None = None
    _exhaustive = False  # The last level is the exact expectation, and stands in for every finer one.
    _stream: Stream | None = None  # The source of the rule's randomness.
    _streams_points = False  # Equal weights on prefixes of `_points`: no level need be held in memory.
    _independent_points = False  # The points are independent draws.
    _has_copies = False  # `_copies` gives independent randomisations cheaply.
    _has_axes = False  # `_axis` lets the solver refine each coordinate on its own.
    _halves_alike = False  # Each half of a copy is distributed like a copy of the level below.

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
        return _Shifted(self, self._checked_level(level) - 1)

    def _checked_level(self, level: int) -> int:
        level = checks.integer("level", level)
        if self.max_level is None or level <= self.max_level:
            return level
        if self._exhaustive:
            return self.max_level
        raise ValueError(
            f"level {level} is past the last level of {self!r}, which is {self.max_level} with "
            f"{checks.count_text(self._size(self.max_level))} nodes. {self._remedy()}"
        )

    def _is_exact(self, level: int) -> bool:
        """Whether this level holds the whole of a finite distribution."""
        return self._exhaustive and level == self.max_level

    def _remedy(self) -> str:
        return "Use a lower level or another rule."

    def _size(self, level: int) -> int:
        """The node count, or a close upper bound, without building a large quadrature."""
        built = min(level, self.max_level or level)
        for cheap in range(1, built + 1):
            size = len(self.at(cheap))
            if size > 1000:
                return size << (level - cheap)
        return size << (level - built)

    def _require_buildable(self, size: float) -> None:
        if size * self.dim > MAX_COORDINATES:
            raise ValueError(
                f"this member of {self!r} has {checks.count_text(size)} nodes, too many to build: the limit in "
                f"{self.dim} dimensions is {checks.count_text(MAX_COORDINATES // self.dim)}. "
                "Use a lower level or degree, or integrate with Sobol, which needs no stored nodes."
            )

    def _points(self, start: int, stop: int) -> Array:
        raise NotImplementedError

    def _copies(self, stream: Stream, level: int, copies: range, span: range) -> tuple[Array, Array | None]:
        """Nodes (copies, span, dim) of independent randomisations of a level, and their weights.

        The weights are relative to equal ones, and None if they are equal. `span` covers the whole
        level unless the rule's halves are alike.
        """
        raise NotImplementedError

    def _axis(self) -> tuple["Rule", Callable[[Array], Array]]:
        """For a sparse grid: the hierarchy of one coordinate, and the map from its products to the measure."""
        raise NotImplementedError

    def _rekeyed(self, label: str) -> "Rule":
        """The same rule with independent randomness."""
        if self._stream is None:
            return self
        twin = copy.copy(self)
        for name in list(vars(twin)):
            if isinstance(getattr(type(self), name, None), cached_property) and name != "dim":
                del vars(twin)[name]
        vars(twin)["_stream"] = self._stream.child(label)
        if isinstance(wrapped := vars(twin).get("_rule"), Rule):
            vars(twin)["_rule"] = wrapped._rekeyed(label)
        return twin

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self._measure is None else self._measure})"


class Wrapper(Frozen, Rule):
    """A rule built on another, which inherits that rule's facts unless it says otherwise."""

    def __init__(self, rule: Rule) -> None:
        self._rule = as_rule("rule", rule)
        self.dim, self.rate, self.nested, self.random = rule.dim, rule.rate, rule.nested, rule.random
        self.max_level, self._measure, self._stream = rule.max_level, rule._measure, rule._stream

    def _size(self, level: int) -> int:
        return self._rule._size(level)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._rule!r})"


class _Shifted(Wrapper):
    def __init__(self, rule: Rule, offset: int) -> None:
        super().__init__(rule)
        self._offset = offset
        self.max_level = None if rule.max_level is None else rule.max_level - offset
        self._exhaustive, self._streams_points = rule._exhaustive, rule._streams_points
        self._independent_points = rule._independent_points
        self._has_copies, self._halves_alike = rule._has_copies, rule._halves_alike
        self._freeze()

    def at(self, level: int) -> Quadrature:
        return self._rule.at(self._checked_level(level) + self._offset)

    def exact_to(self, degree: int) -> Quadrature:
        return max(self._rule.exact_to(degree), self.at(1), key=len)

    def _size(self, level: int) -> int:
        return self._rule._size(level + self._offset)

    def _points(self, start: int, stop: int) -> Array:
        return self._rule._points(start, stop)

    def _copies(self, stream: Stream, level: int, copies: range, span: range) -> tuple[Array, Array | None]:
        return self._rule._copies(stream, level + self._offset, copies, span)

    def __repr__(self) -> str:
        return f"{self._rule!r}.starting_at({self._offset + 1})"


class SingleLevel(Frozen, Rule):
    """A lone Quadrature in the place of a hierarchy: every level is that quadrature."""

    nested = True
    max_level = 1
    _exhaustive = True

    def __init__(self, quadrature: Quadrature) -> None:
        self._quadrature = quadrature
        self._freeze()

    def at(self, level: int) -> Quadrature:
        return self._quadrature

    def _size(self, level: int) -> int:
        return len(self._quadrature)

    def __repr__(self) -> str:
        return repr(self._quadrature)


# The inner rule of an integral that is not nested.
NO_INNER_RULE = SingleLevel(Quadrature([0.0], [1.0]))


def as_rule(name: str, rule: object) -> Rule:
    if not isinstance(rule, Rule):
        hint = f"; wrap the measure in one, as in mq.Sobol(mq.{rule!r})" if isinstance(rule, Measure) else ""
        raise TypeError(f"{name} must be a rule, got {type(rule).__name__}{hint}")
    return rule


def as_hierarchy(name: str, rule: object) -> Rule:
    return SingleLevel(rule) if isinstance(rule, Quadrature) else as_rule(name, rule)
