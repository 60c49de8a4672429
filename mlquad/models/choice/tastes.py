"""The distributions of a logit's coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from mlquad.estimation.integrands.mixing import Mixing
from mlquad.models.logit.kernel import CENSORED, EXP, IDENTITY, LARGEST_LOG, NEGATIVE_EXP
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
_LINKS = {"lognormal": EXP, "negative-lognormal": NEGATIVE_EXP, "censored-normal": CENSORED}
# The standard deviation of each bounded shape on [-1, 1].
_BOUNDED = {"uniform": 3**-0.5, "triangular": 6**-0.5}


class Tastes:
    """`kinds` gives the distribution of each random column. `price` is the price column in willingness-to-pay space."""

    def __init__(
        self, names: Sequence[str], kinds: Mapping[int, str], correlated: Sequence[int] = (), price: int = -1
    ) -> None:
        self.names, self.kinds, self.price, self._correlated = list(names), dict(kinds), price, correlated
        self.links = np.array(
            [_LINKS.get(kinds.get(column, "fixed"), IDENTITY) for column in range(len(names))]
        )
        shapes = [kind if kind in _BOUNDED else "normal" for kind in kinds.values()]
        labels = ["scale" if column == price else name for column, name in enumerate(names)]
        self.mixing = Mixing(
            labels, range(len(names)), list(kinds), [[list(kinds).index(c) for c in correlated]], shapes
        )

    def values(self, theta: Array, points: Array) -> Array:
        """The coefficients (n, K, m) as they are reported, at standard normal points (n, dim, m)."""
        values = self.mixing.indices(theta, points)
        for column, kind in self.kinds.items():
            if kind in LOGNORMALS:
                values[:, column] = LOGNORMALS[kind] * np.exp(np.minimum(values[:, column], LARGEST_LOG))
            elif kind == "censored-normal":
                values[:, column] = np.maximum(values[:, column], 0)
        return values

    def coefficients(self, theta: Array, points: Array) -> Array:
        """What multiplies each attribute in the utility."""
        values = self.values(theta, points)
        if self.price >= 0:
            scale = values[:, self.price].copy()
            values[:, self.price] = -1
            values *= scale[:, None]
        return values

    def start(self, plain: Array, spreads: Array) -> Array:
        """From the plain logit's coefficients, and the attributes' typical differences within a case."""
        means, widths = plain.copy(), []
        for column, kind in self.kinds.items():
            unit = 1 / spreads[column]
            if kind in LOGNORMALS:
                means[column] = np.log(max(LOGNORMALS[kind] * plain[column], 0.05 * unit))
            elif kind == "censored-normal":
                means[column] = max(plain[column], 0)
            widths.append(0.5 if kind in LOGNORMALS else 0.7 * unit / _BOUNDED.get(kind, 1))
        return self.mixing.pack(means, np.diag(widths))

    def in_preference_space(self) -> "Tastes":
        mirrored = {"lognormal": "negative-lognormal", "censored-normal": "normal"}
        kinds = {c: mirrored.get(kind, kind) if c == self.price else kind for c, kind in self.kinds.items()}
        return Tastes(self.names, kinds, self._correlated)

    def from_preference_space(self, theta: Array) -> Array:
        """Divides by the typical scale. That is exact if the price coefficient is fixed and negative."""
        means, factor = theta[: len(self.names)].copy(), self.mixing.factor(theta)
        is_log = np.array([self.kinds.get(column) in LOGNORMALS for column in range(len(means))])
        scale = np.exp(means[self.price]) if is_log[self.price] else -means[self.price]
        ratios = np.where(is_log, 1, 1 / scale)
        ratios[self.price] = 1 if is_log[self.price] else -1
        means = means * ratios - np.log(abs(scale)) * (is_log & (np.arange(len(means)) != self.price))
        return self.mixing.pack(means, factor * ratios[self.mixing.random, None])

    def moments(self, params: Array, column: int) -> tuple[Any, Any]:
        """A coefficient's mean and standard deviation, from the reported parameters. It is analytic."""
        kind, centre = self.kinds.get(column), params[column]
        if kind is None:
            return centre, 0.0
        width = params[len(self.names) + list(self.kinds).index(column)]
        if kind in LOGNORMALS:
            size = np.exp(centre + width**2 / 2)
            return LOGNORMALS[kind] * size, size * np.sqrt(np.expm1(width**2))
        if kind == "censored-normal":
            above, density = (
                special.ndtr(centre / width),
                np.exp(-((centre / width) ** 2) / 2) / np.sqrt(2 * np.pi),
            )
            mean = centre * above + width * density
            return mean, np.sqrt(centre * mean + width**2 * above - mean**2)
        return centre, width * _BOUNDED.get(kind, 1)

    def describe(self, params: Array) -> list[str]:
        """What the parameters imply for coefficients that are not normal."""
        notes = []
        for column, kind in self.kinds.items():
            name = self.mixing.names[column]
            with np.errstate(all="ignore"):
                mean, sd = self.moments(params, column)
                median = (
                    LOGNORMALS[kind] * np.exp(params[column])
                    if kind in LOGNORMALS
                    else max(params[column], 0)
                )
            if kind in _BOUNDED:
                notes.append(
                    f"{name} is {kind}: sd.{name} is its half-width, and its standard deviation is {sd:.4g}."
                )
            elif kind != "normal":
                notes.append(
                    f"{name} is {kind}: the table shows the underlying normal. The coefficient has median "
                    f"{median:.4g}, mean {mean:.4g} and standard deviation {sd:.4g}."
                )
        if self.price >= 0:
            notes.append(
                f"Willingness-to-pay space: utility is scale * (coefficients' x - {self.names[self.price]})."
            )
        return notes
