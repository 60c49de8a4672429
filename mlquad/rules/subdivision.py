"""Region-adaptive cubature: the rule for one box, and the map from boxes to the measure.

The rule is Genz and Malik's (1980), of degree 7. Its error is read from two null rules. The second has nodes on the
box's faces and corners, so that no kink can hide between the outermost nodes and the boundary.
"""

import itertools
import math
from functools import cache, cached_property

import numpy as np

from mlquad.measures import Measure, Uniform, as_measure
from mlquad.support import checks
from mlquad.support.checks import Array, Frozen

# A box has 2**(dim + 1) corner nodes.
_MAX_DIM = 10
# The boundary's nodes lie just inside it, where an integrable singularity is finite.
_EDGE = 1 - 1e-4
_NEAR_AXIS = math.sqrt(9 / 70)
_FAR_AXIS = math.sqrt(9 / 10)
_DIAGONAL = math.sqrt(9 / 19)
# An unbounded measure is reached from the normal score _STRETCH t / (1 - t^2), for t in (-1, 1).
_STRETCH = 3.0
# Beyond this score the density is under 1e-190, and is taken as zero.
_LARGEST_SCORE = 30.0


class Subdivision(Frozen):
    """Halves the boxes whose error is largest, until `integrate` meets its tolerance.

    It suits kinks, steps and peaks in up to about 5 dimensions, where it spends its nodes on them alone.
    Each box gets a rule of degree 7 (Genz and Malik 1980). An unbounded measure is first mapped to a box.
    The nodes depend on the integrand, so there are no levels, and it cannot serve in `nested_integrate`
    or in a fit.

    >>> r = mq.integrate(lambda x: abs(x[:, 0] - 2 * x[:, 1]), mq.Subdivision(mq.Uniform(2)), atol=1e-8)
    >>> abs(r.value - 2 / 3) <= r.error <= 1e-8
    True
    """

    def __init__(self, measure: Measure) -> None:
        self.measure = as_measure(measure)
        self.dim = checks.at_most("the dimension of Subdivision", measure.dim, _MAX_DIM, "Use Sobol.")
        self._freeze()

    def __repr__(self) -> str:
        return f"Subdivision({self.measure!r})"


class Domain:
    """The box that is subdivided, from `low` to `high`, and its map to the measure."""

    def __init__(self, measure: Measure) -> None:
        self._measure = measure
        self.is_bounded = measure.is_bounded
        if isinstance(measure, Uniform):
            # In the measure's own coordinates, boxes can shrink as far as floating point resolves them there.
            self.low = measure.low
            self.high = measure.high
        else:
            self.low = np.full(measure.dim, 0.0 if self.is_bounded else -1.0)
            self.high = np.ones(measure.dim)

    def place(self, points: Array) -> tuple[Array, Array | None]:
        """The nodes for points (n, dim), and the density (n,) relative to a uniform one, or None if it is 1."""
        if isinstance(self._measure, Uniform):
            return points, None
        if self.is_bounded:
            return self._measure.from_cube(points), None
        narrowing = (1 - points) * (1 + points)
        scores = np.clip(_STRETCH * points / narrowing, -_LARGEST_SCORE, _LARGEST_SCORE)
        slopes = 2 * _STRETCH * (1 + points**2) / narrowing**2 / math.sqrt(2 * math.pi)
        squares = (scores**2).sum(axis=1)
        density = np.where(squares < _LARGEST_SCORE**2, np.exp(-squares / 2) * slopes.prod(axis=1), 0)
        return self._measure.from_scores(scores), density


class BoxRule:
    """On [-1, 1]^dim, for the mean: `nodes` (m, dim), `weights` (m,), and null rules."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        axes = np.concatenate([np.eye(dim), -np.eye(dim)])
        pairs = [
            one * axes[i] + other * axes[j]
            for i, j in itertools.combinations(range(dim), 2)
            for one, other in itertools.product((1, -1), repeat=2)
        ]
        corners = np.array(list(itertools.product((1.0, -1.0), repeat=dim)))
        self._orbits = {
            "centre": np.zeros((1, dim)),
            "near": _NEAR_AXIS * axes,
            "far": _FAR_AXIS * axes,
            "pairs": _FAR_AXIS * np.reshape(pairs, (-1, dim)),
            "diagonal": _DIAGONAL * corners,
            "faces": _EDGE * axes,
            "corners": _EDGE * corners[: 0 if dim == 1 else None],
        }
        self.nodes = np.concatenate(list(self._orbits.values()))
        self.weights = self._exact_on(7, "centre", "near", "far", "pairs", "diagonal")

    def _exact_on(self, degree: int, *names: str) -> Array:
        """Weights on these orbits alone. By symmetry only monomials with even, sorted powers matter."""
        powers = [
            each
            for each in itertools.combinations_with_replacement((6, 4, 2, 0), self._dim)
            if sum(each) <= degree
        ]
        sums = [
            [(orbit**each).prod(axis=1).sum() * (name in names) for name, orbit in self._orbits.items()]
            for each in powers
        ]
        means = 1 / (np.array(powers) + 1).prod(axis=1)
        by_orbit = np.linalg.lstsq(np.array(sums), means)[0]
        return np.repeat(by_orbit, [len(orbit) for orbit in self._orbits.values()])

    @cached_property
    def weights_and_null_rules(self) -> Array:
        """The rows are the weights, their differences from an open and a closed rule of degree 5, and two an axis."""
        open_rule = self._exact_on(5, "centre", "near", "far", "pairs")
        closed_rule = self._exact_on(5, "centre", "near", "faces", "corners")
        along_axes = self._axis_null_rules().reshape(len(self.nodes), -1).T
        return np.r_[[self.weights, self.weights - open_rule, self.weights - closed_rule], along_axes]

    def _axis_null_rules(self) -> Array:
        """(m, dim, 2): along each axis, an odd and an even rule that vanish on all polynomials up to degree 4."""
        rules = np.zeros((len(self.nodes), self._dim, 2))
        for axis in range(self._dim):
            on_axis = ~np.delete(self.nodes, axis, axis=1).any(axis=1) & (
                np.abs(self.nodes[:, axis]) != _DIAGONAL
            )
            # The highest of the polynomials that are orthogonal on these seven nodes.
            basis = np.linalg.qr(np.vander(self.nodes[on_axis, axis], increasing=True))[0]
            rules[on_axis, axis] = basis[:, -2:]
        return rules


@cache
def box_rule(dim: int) -> BoxRule:
    return BoxRule(dim)
