"""The rules that the engines take where the user names none. This is all that they know of particular rules."""

from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.random.lattice import Lattice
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


def subset_rule(rows: Array, weights: Array, seed: int) -> Hierarchy:
    """Nested random subsets of the rows, the last of which holds them all."""
    return Sample(rows, weights, seed)
