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
        self.is_exact_ratio = self._is_direct or price not in tastes.random

    def _divisor(self, params: Array) -> float:
        return 1.0 if self._is_direct else -self._tastes.moments(params, self._price)[0]

    def ratio_of_means(self, params: Array, column: int) -> float:
        return self._tastes.moments(params, column)[0] / self._divisor(params)

    def deviation(self, params: Array, column: int, level: int = 0) -> float:
        """Between people, or at level 1 within them."""
        return self._tastes.spreads(params, column)[level] / abs(self._divisor(params))

    def mean(self, params: Array, column: int) -> float:
        """NaN if there is none."""
        tastes = self._tastes
        centre, width = tastes.underlying(params, self._price)
        if self.is_exact_ratio or width == 0:
            return self.ratio_of_means(params, column)
        kind = tastes.kinds.get(self._price, "normal")
        if kind in LOGNORMALS:
            tilted = params.copy()
            tastes.parameters.part(tilted, "mean")[column] -= tastes.underlying_covariance(
                params, column, self._price
            )
            return -LOGNORMALS[kind] * np.exp(width**2 / 2 - centre) * tastes.moments(tilted, column)[0]
        if (
            kind not in ("uniform", "triangular")
            or self._price in tastes.within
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
        columns = self._price, column
        price, own = (each[0] for each in tastes.pair_at(params, columns, np.zeros((1, 4))))
        if self._is_direct:
            return own
        is_one_signed = all(
            each not in tastes.random or tastes.kinds.get(each) in LOGNORMALS for each in columns
        )
        if self.is_exact_ratio or is_one_signed:
            return -own / price
        prices, values = tastes.pair_at(params, columns, _normals())
        with np.errstate(divide="ignore", invalid="ignore"):
            # A censored price coefficient of zero counts as just above zero.
            ratios = -values / prices
            half = int(_CENTRAL_SHARE * len(ratios) / 2)
            central = np.sort(np.where(np.isnan(ratios), 0, ratios))[
                len(ratios) // 2 - half : len(ratios) // 2 + half
            ]
        return float(central.mean()) if np.isfinite(central).all() else np.nan


@cache
def _normals() -> Array:
    return random_rule(Normal(4), seed=0).at(_LEVEL).nodes
