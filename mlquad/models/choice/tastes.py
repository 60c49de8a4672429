"""The distributions of a choice model's coefficients.

Each coefficient is link(mean + L h(u)) for standard normal u (see `Mixing`). The link is exp for a lognormal,
max(0, .) for a censored normal, and otherwise the identity. In willingness-to-pay space the price's index is a
scale, and the coefficients are scale * (w, -1).
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from mlquad.estimation.integrands.mixing import BOUNDED_SHAPES, Mixing
from mlquad.estimation.parameters.blocks import Block, Plain
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.estimation.parameters.recombined import RecombinedMeans
from mlquad.support.checks import Array

DISTRIBUTIONS = (
    "fixed",
    "normal",
    "lognormal",
    "negative-lognormal",
    "uniform",
    "triangular",
    "censored-normal",
)
LOGNORMALS = {"lognormal": 1.0, "negative-lognormal": -1.0}
# The standard deviation of each bounded shape on [-1, 1].
_BOUNDED = {"uniform": 3**-0.5, "triangular": 6**-0.5}

# exp(100) decides a choice as surely as anything larger, and its square is still a number.
LARGEST_LOG = 100.0
# A positive coefficient starts with at least this effect on utility, and the log of one with this spread.
_LEAST_START = 0.05
_LOG_SPREAD_START = 0.5


class Tastes:
    """`kinds` gives the distribution of each random column. `price` is the price column in willingness-to-pay space.

    The columns `within` also get a normal deviation for each choice, whose coordinates follow those of the person.
    The parameters are the blocks "mean" and "covariance", and then any `others`.
    """

    def __init__(
        self,
        names: Sequence[str],
        kinds: Mapping[int, str],
        correlated: Sequence[int] = (),
        price: int | None = None,
        within: Sequence[int] = (),
        **others: Block,
    ) -> None:
        self.names = list(names)
        self.kinds = dict(kinds)
        self.price = price
        self._correlated = correlated
        self.mean_names = ["scale" if column == price else name for column, name in enumerate(names)]
        self.within = list(within)
        self.random = random = [*kinds, *within]
        shapes = [kind if kind in _BOUNDED else "normal" for kind in kinds.values()] + ["normal"] * len(
            within
        )
        is_correlated = [
            column in correlated and shape == "normal" for column, shape in zip(random, shapes, strict=True)
        ]
        levels = range(len(kinds)), range(len(kinds), len(random))
        self.covariance = RandomCovariance(
            [self.mean_names[column] for column in random],
            [[k for k in level if is_correlated[k]] for level in levels],
            [("", "")] * len(kinds) + [("_within", "")] * len(within),
        )
        self.parameters = ParameterMap(mean=Plain(self.mean_names), covariance=self.covariance, **others)
        self.mixing = Mixing(self.parameters, self.covariance, len(names), range(len(names)), random, shapes)

    def recombined(self, transform: Array) -> "Tastes":
        twin = copy.copy(self)
        twin.parameters = self.parameters.replaced(mean=RecombinedMeans(self.mean_names, transform))
        return twin

    def _linked(self, column: int, index: Any) -> Any:
        kind = self.kinds.get(column)
        if kind in LOGNORMALS:
            return LOGNORMALS[kind] * np.exp(np.minimum(index, LARGEST_LOG))
        return np.maximum(index, 0) if kind == "censored-normal" else index

    def values(self, theta: Array, points: Array) -> Array:
        """The coefficients (n, K, m) as they are reported, at standard normal points (n, dim, m)."""
        values = self.mixing.indices(theta, points)
        for column in self.kinds:
            values[:, column] = self._linked(column, values[:, column])
        return values

    def own_means(self, theta: Array, points: Array) -> Array:
        """The `values` at a person's coordinates, averaged over any deviation within people."""
        values = self.mixing.indices(theta, np.pad(points, [(0, 0), (0, len(self.within)), (0, 0)]))
        widths = np.linalg.norm(self.mixing.loadings(theta)[:, len(self.kinds) :], axis=1)
        for column, kind in self.kinds.items():
            centres = values[:, column]
            values[:, column] = (
                _moments(kind, centres, widths[column])[0]
                if widths[column]
                else self._linked(column, centres)
            )
        return values

    def coefficients(self, theta: Array, points: Array) -> Array:
        """What multiplies each attribute in the utility."""
        values = self.values(theta, points)
        if self.price is not None:
            scale = values[:, self.price].copy()
            values[:, self.price] = -1
            values *= scale[:, None]
        return values

    def start(self, plain: Array, spreads: Array) -> dict[str, Array]:
        """The two blocks, from the plain logit's coefficients and the attributes' typical differences within a case."""
        means = plain.copy()
        widths = []
        for column, kind in self.kinds.items():
            unit = 1 / spreads[column]  # a coefficient that moves utility by about 1
            if kind in LOGNORMALS:
                means[column] = np.log(max(LOGNORMALS[kind] * plain[column], _LEAST_START * unit))
            elif kind == "censored-normal":
                # If the data want the other sign, only a few people can have this one. Starting with half of them
                # would shrink the spread to nothing, where the likelihood is flat.
                means[column] = plain[column] if plain[column] > 0 else -1.5 * unit
            widths.append(_LOG_SPREAD_START if kind in LOGNORMALS else 0.7 * unit / _BOUNDED.get(kind, 1))
        for column in self.within:
            widths.append(
                0.6 * (_LOG_SPREAD_START if self.kinds.get(column) in LOGNORMALS else 0.7 / spreads[column])
            )
        return {"mean": means, "covariance": self.covariance.from_factor(np.diag(widths))}

    def implied_constraints(
        self, constraints: Constraints, simpler: "Tastes", unit: float = 1.0
    ) -> Constraints:
        """Those on the means of a simpler model in preference space, from which this one starts.

        Its coefficients are `unit` times these. A willingness to pay fixes no coefficient by itself, so 0 stands in.
        """
        columns = {name: column for column, name in enumerate(self.mean_names) if column != self.price}
        fixed = {}
        for name in columns.keys() & constraints.fixed.keys():
            median = self._linked(columns[name], constraints.fixed[name])
            fixed[name] = unit * float(median) if self.price is None else 0.0
        groups = [[name for name in group if name in columns] for group in constraints.tied]
        return Constraints(simpler.parameters, fixed, [group for group in groups if len(group) > 1])

    def in_preference_space(self) -> "Tastes":
        """The same tastes with a fixed price coefficient."""
        kinds = {column: kind for column, kind in self.kinds.items() if column != self.price}
        return Tastes(self.names, kinds, self._correlated, within=[k for k in self.within if k != self.price])

    def from_preference_space(self, preferences: "Tastes", theta: Array, spreads: Array) -> Array:
        """Divides by minus the price coefficient, which is exact if the scale is fixed. A random one gets a spread."""
        assert self.price is not None
        means = preferences.parameters.part(theta, "mean")
        scale = -means[self.price]
        kind = self.kinds.get(self.price)
        if kind in ("lognormal", "censored-normal") or scale == 0:
            scale = max(scale, _LEAST_START / spreads[self.price])
        is_log = np.array([self.kinds.get(column) in LOGNORMALS for column in range(len(means))])
        ratios = np.where(is_log, 1, 1 / scale)
        means = means * ratios - np.where(is_log, np.log(abs(scale)), 0)
        means[self.price] = np.log(scale) if kind == "lognormal" else scale
        is_scale = self.mixing.random == self.price
        factor = np.zeros((self.mixing.dim, self.mixing.dim))
        factor[np.ix_(~is_scale, ~is_scale)] = (
            preferences.mixing.factor(theta) * ratios[preferences.mixing.random, None]
        )
        factor[is_scale, is_scale] = _LOG_SPREAD_START if kind == "lognormal" else 0.3 * abs(scale)
        return self.parameters.pack(mean=means, covariance=self.covariance.from_factor(factor))

    def _widths(self, params: Array, column: int) -> tuple[float, float]:
        """The reported `sd.x` and `sd_within.x`."""
        reported = self.parameters.part(params, "covariance")
        between = reported[self.random.index(column)] if column in self.kinds else 0.0
        return between, reported[
            len(self.kinds) + self.within.index(column)
        ] if column in self.within else 0.0

    def underlying(self, params: Array, column: int) -> tuple[float, float]:
        """The reported `x`, and `sd.x` together with any `sd_within.x`."""
        return self.parameters.part(params, "mean")[column], math.hypot(*self._widths(params, column))

    def _correlations(self, params: Array, columns: tuple[int, int]) -> list[float]:
        """Between people, and within them."""
        reported = self.parameters.part(params, "covariance")[self.covariance.dim :]
        found = [0.0, 0.0]
        for value, (i, j) in zip(reported, self.covariance.pairs, strict=True):
            if {self.random[i], self.random[j]} == set(columns):
                found[i >= len(self.kinds)] = value
        return found

    def underlying_covariance(self, params: Array, one: int, other: int) -> float:
        widths = np.multiply(self._widths(params, one), self._widths(params, other))
        return float(widths @ self._correlations(params, (one, other)))

    def pair_at(self, params: Array, columns: tuple[int, int], normals: Array) -> list[Array]:
        """Two coefficients' values, from standard normals (m, 4): two for the person, two for the choice."""
        correlations = np.array(self._correlations(params, columns))
        own = normals[:, ::2]
        partner = correlations * own + np.sqrt(np.maximum(1 - correlations**2, 0)) * normals[:, 1::2]
        values = []
        for column, (person, choice) in zip(columns, (own.T, partner.T), strict=True):
            between, within = self._widths(params, column)
            shape = BOUNDED_SHAPES.get(self.kinds.get(column, "normal"))
            index = between * (person if shape is None else shape(person)[0]) + within * choice
            values.append(self._linked(column, self.parameters.part(params, "mean")[column] + index))
        return values

    def moments(self, params: Array, column: int) -> tuple[float, float]:
        """A coefficient's mean and standard deviation over people and choices, from the reported parameters."""
        kind = self.kinds.get(column, "fixed")
        centre, width = self.underlying(params, column)
        if kind in _BOUNDED:
            between, within = self._widths(params, column)
            return centre, math.hypot(between * _BOUNDED[kind], within)
        return _moments(kind, centre, width)

    def spreads(self, params: Array, column: int) -> tuple[float, float]:
        """The standard deviation of people's own means, and that of a choice's coefficient around those."""
        kind = self.kinds.get(column, "fixed")
        mean, total = self.moments(params, column)
        between, within = self._widths(params, column)
        if within == 0:
            return total, 0.0
        if kind in LOGNORMALS:
            between = abs(mean) * np.sqrt(np.expm1(between**2))
        elif kind == "censored-normal":
            grid = np.linspace(-8, 8, 1601)
            means = _moments(kind, self.underlying(params, column)[0] + between * grid, within)[0]
            between = np.sqrt(np.average((means - mean) ** 2, weights=np.exp(-(grid**2) / 2)))
        else:
            return between * _BOUNDED.get(kind, 1), within
        return between, np.sqrt(max(total**2 - between**2, 0))

    def describe(self, params: Array) -> list[str]:
        """What the parameters imply for coefficients that are not normal."""
        notes = []
        for column, kind in self.kinds.items():
            name = self.mean_names[column]
            with np.errstate(all="ignore"):
                mean, sd = self.moments(params, column)
            median = self._linked(column, self.parameters.part(params, "mean")[column])
            if kind in _BOUNDED:
                notes.append(
                    f"{name} is {kind}: sd.{name} is its half-width, and its standard deviation is {sd:.4g}."
                )
            elif kind != "normal":
                notes.append(
                    f"{name} is {kind}: the table shows the underlying normal. The coefficient has median "
                    f"{median:.4g}, mean {mean:.4g} and standard deviation {sd:.4g}."
                )
        if self.within:
            notes.append(
                "sd_within is that of a normal deviation for each choice, around the person's own value. A "
                "coefficient's moments include it."
            )
        if self.price is not None:
            notes.append(
                f"Willingness-to-pay space: utility is scale * (coefficients' x - {self.names[self.price]})."
            )
        return notes


def _moments(kind: str, centre: Any, width: float) -> tuple[Any, Any]:
    """Those of a coefficient that is built on a normal with this mean and standard deviation."""
    if kind in LOGNORMALS:
        size = np.exp(centre + width**2 / 2)
        return LOGNORMALS[kind] * size, size * np.sqrt(np.expm1(width**2))
    if kind != "censored-normal":
        return centre, width
    if width == 0:
        return max(centre, 0.0), 0.0
    above = special.ndtr(centre / width)
    density = np.exp(-((centre / width) ** 2) / 2) / np.sqrt(2 * np.pi)
    mean = centre * above + width * density
    return mean, np.sqrt(np.maximum(centre * mean + width**2 * above - mean**2, 0))
