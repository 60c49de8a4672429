"""The rules that the engines take where the user names none. This is all that they know of particular rules."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from mlquad.measures import Measure, Normal
from mlquad.rules.adapters import Listed
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.polynomial.monomial import Monomial
from mlquad.rules.polynomial.product import Product
from mlquad.rules.random.lattice import Lattice
from mlquad.rules.random.monte_carlo import MonteCarlo
from mlquad.rules.random.sample import Sample
from mlquad.rules.random.sobol import Sobol
from mlquad.support.checks import Array


def random_rule(measure: Measure, seed: int, *, vanishes_at_ends: bool = False) -> Hierarchy:
    """A rule that offers `CubePoints` and `AlikeHalves`.

    On a line, equal spacing converges very fast if the integrand goes smoothly to zero at both ends.
    """
    if vanishes_at_ends and measure.dim == 1:
        return Lattice(measure, seed)
    return Sobol(measure, seed)


def rule_beside(other: Hierarchy, measure: Measure, seed: int, *, vanishes_at_ends: bool) -> Hierarchy:
    """For one of two levels, where the user has chosen the other's rule: Gauss beside a polynomial one."""
    if not other.random and measure.standard is not None and measure.dim <= 2:
        return Product(measure)
    return random_rule(measure, seed, vanishes_at_ends=vanishes_at_ends)


def pilot_nodes(measure: Measure, size: int) -> tuple[Array, Array]:
    """Points (size, dim) and positive weights, for a rough integral. `size` is a power of 4."""
    if isinstance(measure, Normal) and measure.dim <= 2:
        quadrature = Product(measure).exact_to(2 * round(size ** (1 / measure.dim)) - 1)
        return quadrature.nodes, quadrature.weights
    rule = Sobol(measure, 0)
    half = measure.to_cube(rule.at(rule.level_with(size // 2)).nodes)
    return measure.from_cube(np.r_[half, 1 - half]), np.full(size, 1 / size)


def independent_rule(measure: Measure) -> Hierarchy:
    """Plain draws, which load no generator of nets."""
    return MonteCarlo(measure, 0)


def subset_rule(rows: Array, weights: Array, seed: int) -> Hierarchy:
    """Nested random subsets of the rows, the last of which holds them all."""
    return Sample(rows, weights, seed)


def exact_normal_rule(dim: int, degrees: Sequence[int]) -> Hierarchy:
    """A level for each total degree, exact to it under the standard normal distribution."""
    return _exact_normal_rule(dim, tuple(degrees))


@cache
def _exact_normal_rule(dim: int, degrees: tuple[int, ...]) -> Hierarchy:
    # Beyond four dimensions, the product rule's positive weights are not worth its size.
    rule = Product(Normal(dim)) if dim <= 4 else Monomial(Normal(dim))
    return Listed([rule.exact_to(degree) for degree in degrees])
