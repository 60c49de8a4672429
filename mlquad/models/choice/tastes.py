"""The distributions of a choice model's coefficients.

Each coefficient is link(mean + L h(u)) for standard normal u (see `Mixing`). The link is exp for a lognormal,
max(0, .) for a censored normal, and otherwise the identity. In willingness-to-pay space the price's index is a
scale, and the coefficients are scale * (w, -1).
"""

import copy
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

    The parameters are the blocks "mean" and "covariance", and then any `others`.
    """

    def __init__(
        self,
        names: Sequence[str],
        kinds: Mapping[int, str],
        correlated: Sequence[int] = (),
        price: int | None = None,
        **others: Block,
    ) -> None:
        self.names = list(names)
        self.kinds = dict(kinds)
        self.price = price
        self._correlated = correlated
        self.mean_names = ["scale" if column == price else name for column, name in enumerate(names)]
        random = list(kinds)
        self.covariance = RandomCovariance(
            [self.mean_names[column] for column in random], [[random.index(column) for column in correlated]]
        )
        self.parameters = ParameterMap(mean=Plain(self.mean_names), covariance=self.covariance, **others)
        shapes = [kind if kind in _BOUNDED else "normal" for kind in kinds.values()]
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
        return Tastes(self.names, kinds, [column for column in self._correlated if column != self.price])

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

    def underlying(self, params: Array, column: int) -> tuple[float, float]:
        """The reported parameters `x` and `sd.x` of a coefficient."""
        centre = self.parameters.part(params, "mean")[column]
        if column not in self.kinds:
            return centre, 0.0
        return centre, self.parameters.part(params, "covariance")[list(self.kinds).index(column)]

    def coefficient_at(self, params: Array, column: int, normal: Array) -> Array:
        """One coefficient's values where its own standard normal variable has these."""
        centre, width = self.underlying(params, column)
        shape = BOUNDED_SHAPES.get(self.kinds.get(column, "normal"))
        return self._linked(column, centre + width * (normal if shape is None else shape(normal)[0]))

    def moments(self, params: Array, column: int) -> tuple[float, float]:
        """A coefficient's mean and standard deviation, from the reported parameters."""
        kind = self.kinds.get(column, "fixed")
        centre, width = self.underlying(params, column)
        if kind in LOGNORMALS:
            size = np.exp(centre + width**2 / 2)
            return LOGNORMALS[kind] * size, size * np.sqrt(np.expm1(width**2))
        if kind == "censored-normal":
            if width == 0:
                return max(centre, 0.0), 0.0
            above = special.ndtr(centre / width)
            density = np.exp(-((centre / width) ** 2) / 2) / np.sqrt(2 * np.pi)
            mean = centre * above + width * density
            return mean, np.sqrt(centre * mean + width**2 * above - mean**2)
        return centre, width * _BOUNDED.get(kind, 1)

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
        if self.price is not None:
            notes.append(
                f"Willingness-to-pay space: utility is scale * (coefficients' x - {self.names[self.price]})."
            )
        return notes
