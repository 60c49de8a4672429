"""Willingness to pay, -b_k / b_price: its mean and median over people, as functions of the reported parameters.

With a random price coefficient these differ from each other and from the ratio of the means. For a lognormal one,
b_price = +-exp(y), tilting the normal gives E[b_k / b_price] = +-E[exp(-y)] E[b_k], with b_k's underlying mean
lowered by its covariance with y. A price coefficient that can come close to zero leaves the ratio without a mean.
"""

from functools import cache

import numpy as np
from scipy import special

from mlquad.measures import Normal
from mlquad.models.choice.tastes import LOGNORMALS, Tastes
from mlquad.rules.defaults import random_rule
from mlquad.support.checks import Array

# 2**16 points, and the central 2% of them averaged, give a median to about 0.1% of the spread.
_LEVEL = 16
_CENTRAL_SHARE = 0.02


class WillingnessToPay:
    def __init__(self, tastes: Tastes, price: int) -> None:
        self._tastes = tastes
        self._price = price
        self._is_direct = tastes.price is not None  # The coefficients are in money already.
        self.is_exact_ratio = self._is_direct or price not in tastes.kinds

    def _divisor(self, params: Array) -> float:
        return 1.0 if self._is_direct else -self._tastes.moments(params, self._price)[0]

    def ratio_of_means(self, params: Array, column: int) -> float:
        return self._tastes.moments(params, column)[0] / self._divisor(params)

    def deviation(self, params: Array, column: int) -> float:
        return self._tastes.moments(params, column)[1] / abs(self._divisor(params))

    def mean(self, params: Array, column: int) -> float:
        """NaN if there is none."""
        tastes = self._tastes
        centre, width = tastes.underlying(params, self._price)
        if self.is_exact_ratio or width == 0:
            return self.ratio_of_means(params, column)
        kind = tastes.kinds[self._price]
        if kind in LOGNORMALS:
            tilted = params.copy()
            spread = tastes.underlying(params, column)[1]
            tastes.parameters.part(tilted, "mean")[column] -= (
                self._correlation(params, column) * width * spread
            )
            return -LOGNORMALS[kind] * np.exp(width**2 / 2 - centre) * tastes.moments(tilted, column)[0]
        if (
            kind not in ("uniform", "triangular")
            or abs(centre) < width
            or (kind == "uniform" and abs(centre) == width)
        ):
            return np.nan
        ends = np.array([centre + width, centre - width])
        if kind == "uniform":
            mean_inverse = np.log(ends[0] / ends[1]) / (2 * width)
        else:
            mean_inverse = special.xlogy(ends, ends / centre).sum() / width**2
        return -tastes.moments(params, column)[0] * mean_inverse

    def median(self, params: Array, column: int) -> float:
        """NaN if there is none."""
        tastes = self._tastes
        medians = [tastes.coefficient_at(params, each, np.zeros(1))[0] for each in (column, self._price)]
        if self._is_direct:
            return medians[0]
        is_one_signed = all(tastes.kinds.get(each) in (None, *LOGNORMALS) for each in (column, self._price))
        if self.is_exact_ratio or is_one_signed:
            return -medians[0] / medians[1]
        first, second = _normal_pairs().T
        correlation = self._correlation(params, column)
        own = correlation * first + np.sqrt(max(1 - correlation**2, 0)) * second
        with np.errstate(divide="ignore", invalid="ignore"):
            # A censored price coefficient of zero counts as just above zero.
            ratios = -tastes.coefficient_at(params, column, own) / tastes.coefficient_at(
                params, self._price, first
            )
            half = int(_CENTRAL_SHARE * len(ratios) / 2)
            central = np.sort(np.where(np.isnan(ratios), 0, ratios))[
                len(ratios) // 2 - half : len(ratios) // 2 + half
            ]
        return float(central.mean()) if np.isfinite(central).all() else np.nan

    def _correlation(self, params: Array, column: int) -> float:
        random = list(self._tastes.kinds)
        covariance = self._tastes.covariance
        if column not in random:
            return 0.0
        one, other = sorted([random.index(column), random.index(self._price)])
        if (one, other) not in covariance.pairs:
            return 0.0
        return self._tastes.parameters.part(params, "covariance")[
            covariance.dim + covariance.pairs.index((one, other))
        ]


@cache
def _normal_pairs() -> Array:
    return random_rule(Normal(2), seed=0).at(_LEVEL).nodes
