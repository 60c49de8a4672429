"""Frolov's lattice rule.

The lattice is spanned by the powers of conjugate algebraic integers. The product of a non-zero point's coordinates
then stays away from zero, which spreads the points evenly over boxes of every shape.
"""

import itertools
from functools import cache

import numpy as np
from scipy import special

from mlquad.measures import Measure, Normal, as_measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.polynomial.grid import ASSUMED_SMOOTHNESS
from mlquad.rules.quadrature import MAX_COORDINATES, Quadrature
from mlquad.support.checks import Array
from mlquad.support.streams import Stream, resolve_seed

# In these dimensions the conjugates of 2 cos(2 pi / n) span a lattice of small determinant.
_CYCLOTOMIC_N = {2: 5, 3: 7, 4: 15, 5: 11, 6: 13, 8: 17, 9: 19, 10: 33}
# No such number has degree 7. This polynomial has real roots and the discriminant 20,134,393.
_SEPTIC = (1, -1, -6, 4, 10, -4, -4, 1)


class Frolov(Hierarchy):
    """The points of a randomly shifted admissible lattice that fall in the unit cube, in 2 to 10 dimensions.

    On integrands that vanish smoothly at the boundary it converges as fast as their smoothness allows.
    The change of variables x = s logit(t), with x standard normal, makes every integrand such a one;
    other measures are reached from x. Level l has about 2**(l + 3) nodes, with positive weights.

    >>> r = mq.integrate(lambda x: np.cos(x.sum(axis=1)), mq.Frolov(mq.Normal(2), seed=0), 9)
    >>> round(-float(np.log(r.value)), 9)
    1.0
    """

    rate = ASSUMED_SMOOTHNESS
    random = True
    measure: Measure
    stream: Stream

    def __init__(self, measure: Measure, seed: int | None = None) -> None:
        self.measure = as_measure(measure)
        self.dim = measure.dim
        if not 2 <= self.dim <= 10:
            raise ValueError(
                f"Frolov serves dimensions 2 to 10, not {self.dim}; use Sobol, Smolyak or Product"
            )
        self.max_level = (MAX_COORDINATES // self.dim).bit_length() - 5
        self.seed = resolve_seed(seed)
        self.stream = Stream(self.seed).child("Frolov", self.dim)
        self._freeze()

    def size(self, level: int) -> int:
        return 8 << level

    def at(self, level: int) -> Quadrature:
        size = self.size(self.checked_level(level))
        anchor = self.stream.child(level).generator().random(self.dim)
        cube = points_in_cube(self.dim, size, anchor)
        # A wider map makes the boundary smoother but the weights less even, which costs more in more dimensions.
        x = (0.6 + 1.2 / self.dim) * special.logit(cube)
        weights = special.softmax(-(0.5 * x**2 + np.log(cube) + np.log1p(-cube)).sum(axis=1))
        if isinstance(self.measure, Normal):
            return Quadrature.trusted(self.measure.from_standard(x[weights > 0]), weights[weights > 0])
        # Farther out the normal CDF rounds to 1, and the weights are below rounding too.
        kept = (x < 8.2).all(axis=1) & (weights > 0)
        return Quadrature.trusted(
            self.measure.from_cube(special.ndtr(x[kept])), weights[kept] / weights[kept].sum()
        )


def algebraic_roots(dim: int) -> Array:
    if dim == 7:
        return np.sort(np.roots(_SEPTIC).real)
    n = _CYCLOTOMIC_N[dim]
    return 2 * np.cos(2 * np.pi * np.flatnonzero(np.gcd(np.arange(n // 2 + 1), n) == 1) / n)


@cache
def _basis(dim: int) -> Array:
    """Short columns, the longest first, that span the lattice with one point per unit volume."""
    basis = np.vander(algebraic_roots(dim), increasing=True)
    improved = True
    while improved:
        improved = False
        for i, j in itertools.permutations(range(dim), 2):
            overlap = basis[:, i] @ basis[:, j] / (basis[:, j] @ basis[:, j])
            if abs(overlap) > 0.501:
                basis[:, i] -= round(overlap) * basis[:, j]
                improved = True
    lengths = np.linalg.norm(basis, axis=0).round(6)
    return basis[:, np.argsort(-lengths, kind="stable")] / abs(np.linalg.det(basis)) ** (1 / dim)


@cache
def _slabs(dim: int, count: int) -> tuple[Array, Array]:
    """Normals, with last entry 1, and half-widths of the cube's shadow on the first `count` lattice coordinates."""
    edges = np.linalg.inv(_basis(dim))[:count].T
    faces = np.array([edges[list(subset)] for subset in itertools.combinations(range(dim), count - 1)])
    normals = np.linalg.svd(faces)[2][:, -1] if count > 1 else np.ones((1, 1))
    normals = normals[np.abs(normals[:, -1]) > 1e-8]
    normals = normals / normals[:, -1:]
    return normals, np.abs(normals @ edges.T).sum(axis=1) / 2


def points_in_cube(dim: int, density: int, anchor: Array) -> Array:
    """All points strictly inside the unit cube of the lattice through `anchor` with this many points per volume.

    Integer coordinates are fixed one at a time, each within the cube's exact shadow. Hardly any prefix
    is then a dead end, and the time is about proportional to the number of points.
    """
    scale = density ** (1 / dim)
    centre = np.linalg.solve(_basis(dim), 0.5 - anchor) * scale
    offsets = np.zeros((1, 0))  # integer coordinates, less the cube's centre
    for count in range(1, dim + 1):
        normals, widths = _slabs(dim, count)
        reach = widths * scale * (1 + 1e-9)
        grown = []
        for first in range(0, len(offsets), 2048):
            prefixes = offsets[first : first + 2048]
            used = prefixes @ normals[:, :-1].T
            low = np.ceil(centre[count - 1] - (used + reach).min(axis=1))
            high = np.floor(centre[count - 1] - (used - reach).max(axis=1))
            lengths = np.maximum(high - low + 1, 0).astype(int)
            values = np.repeat(low - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
            grown.append(np.column_stack([np.repeat(prefixes, lengths, axis=0), values - centre[count - 1]]))
        offsets = np.concatenate(grown)
    points = 0.5 + offsets @ _basis(dim).T / scale
    return points[((points > 0) & (points < 1)).all(axis=1)]
