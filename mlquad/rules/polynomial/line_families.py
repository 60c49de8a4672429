"""One-dimensional families, from which sparse grids and product rules are built."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import fft, special

from mlquad.measures import Measure
from mlquad.rules.polynomial.gauss import gauss
from mlquad.rules.polynomial.tables import tables
from mlquad.support import checks
from mlquad.support.checks import Array


@dataclass(frozen=True)
class LineFamily:
    """Rules of rank 1, 2, ... for one standard distribution.

    Ranks follow Smolyak's construction, so neighbours may be the same rule. A nested family lists
    each rule's nodes by their first appearance.
    """

    name: str
    standard: str
    nested: bool
    last_rank: int
    size: Callable[[int], int]
    degree: Callable[[int], int]
    rule: Callable[[int], tuple[Array, Array]]
    has_endpoints: bool = False
    has_centre: bool = True  # Every rule of odd size holds the node of rank 1.

    def place(self, nodes: Array, measure: Measure) -> Array:
        """Map nodes (n, dim) from the family's own distribution to the measure."""
        return measure.from_standard(nodes) if measure.standard == self.standard else measure.from_cube(nodes)


def _same(rank: int) -> int:
    return rank


def _gauss_degree(rank: int) -> int:
    return 2 * rank - 1


def _dyadic_size(rank: int) -> int:
    return 1 if rank == 1 else (1 << (rank - 1)) + 1


def _coarse_first(intervals: int) -> Array:
    """0, ..., intervals, sorted by the level of bisection at which each appears: the middle, the ends, ..."""
    positions = np.arange(intervals + 1)
    coarseness = positions & -positions
    coarseness[[0, -1]] = intervals
    coarseness[intervals // 2] = 2 * intervals
    return np.argsort(-coarseness, kind="stable")


@lru_cache(maxsize=32)
def _clenshaw_curtis(rank: int) -> tuple[Array, Array]:
    if rank == 1:
        return np.array([0.5]), np.ones(1)
    intervals = 1 << (rank - 1)
    # The weights are the cosine transform of the Chebyshev polynomials' means.
    means = np.zeros(intervals + 1)
    means[::2] = 1 / (1 - np.arange(0.0, intervals + 1, 2) ** 2)
    weights = fft.dct(means, type=1) / intervals
    weights[[0, -1]] /= 2
    positions = _coarse_first(intervals)
    return 0.5 + 0.5 * np.sin(np.pi * (positions / intervals - 0.5)), weights[positions]


def _trapezoid(rank: int) -> tuple[Array, Array]:
    if rank == 1:
        return np.array([0.5]), np.ones(1)
    intervals = 1 << (rank - 1)
    positions = _coarse_first(intervals)
    return positions / intervals, np.where(positions % intervals, 1, 0.5) / intervals


def _linear_only(rank: int) -> int:
    return 1


def _gauss_log(rank: int) -> tuple[Array, Array]:
    """Exact for polynomials in log x, which absorbs a singularity at 0 (Griebel and Oettershagen)."""
    nodes, weights = gauss("exponential", rank)
    return np.exp(-nodes), weights


def _gauss_erf(rank: int) -> tuple[Array, Array]:
    """Exact for polynomials in erfinv(2 x - 1), which absorbs singularities at 0 and 1."""
    nodes, weights = gauss("normal", rank)
    return special.ndtr(nodes), weights


@dataclass(frozen=True)
class _Delayed:
    """A tabulated nested family. Rank k is its smallest rule of degree 2 k - 1 or more (Petras 2003)."""

    name: str

    def _member(self, rank: int) -> int:
        return bisect.bisect_left(tables()[self.name]["degrees"], 2 * rank - 1)

    def size(self, rank: int) -> int:
        return len(tables()[self.name]["weights"][self._member(rank)])

    def degree(self, rank: int) -> int:
        return tables()[self.name]["degrees"][self._member(rank)]

    def rule(self, rank: int) -> tuple[Array, Array]:
        table = tables()[self.name]
        return np.array(table["nodes"][: self.size(rank)]), np.array(table["weights"][self._member(rank)])

    def family(self, standard: str) -> LineFamily:
        last_rank = (tables()[self.name]["degrees"][-1] + 1) // 2
        return LineFamily(self.name, standard, True, last_rank, self.size, self.degree, self.rule)


_FAMILIES = [
    *(
        LineFamily(
            "gauss", standard, False, 4096, _same, _gauss_degree, partial(gauss, standard), has_centre=centre
        )
        for standard, centre in (("uniform", True), ("normal", True), ("exponential", False))
    ),
    LineFamily("clenshaw-curtis", "uniform", True, 24, _dyadic_size, _dyadic_size, _clenshaw_curtis, True),
    _Delayed("patterson").family("uniform"),
    _Delayed("genz-keister").family("normal"),
    LineFamily("trapezoid", "uniform", True, 24, _dyadic_size, _linear_only, _trapezoid, True),
    # These two end where their outermost node would round to 0 or to 1.
    LineFamily("gauss-log", "uniform", False, 128, _same, _gauss_degree, _gauss_log, has_centre=False),
    LineFamily("gauss-erf", "uniform", False, 22, _same, _gauss_degree, _gauss_erf),
]


def _fits(family: LineFamily, measure: Measure) -> bool:
    if family.standard == measure.standard:
        return True
    # A rule on the unit interval serves any measure through its quantile function, if that is finite there.
    return family.standard == "uniform" and (measure.is_bounded or not family.has_endpoints)


def family_for(name: str, measure: Measure) -> LineFamily:
    checks.one_of("family", name, dict.fromkeys(family.name for family in _FAMILIES))
    fitting = [family for family in _FAMILIES if _fits(family, measure)]
    named = [family for family in fitting if family.name == name]
    if not named:
        others = ", ".join(dict.fromkeys(repr(family.name) for family in fitting))
        raise ValueError(f"family {name!r} does not fit {measure!r}; the families that do are {others}")
    return max(named, key=lambda family: family.standard == measure.standard)
