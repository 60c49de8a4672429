"""Wald and likelihood-ratio tests, each with the range that integration error leaves its p-value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.optimise.covariance import stable_inverse
from mlquad.support import checks
from mlquad.support.checks import Array

Hypothesis = str | Sequence[str] | Mapping[str, float | str] | Callable[[pd.Series], Any]

_BOUNDARY = "A standard deviation of zero is on the boundary, where the chi-squared p-value is too large."
# Of a log-likelihood: what an optimiser may leave.
_UNFINISHED = 0.01


@dataclass(frozen=True)
class ChiSquaredTest:
    """`error` bounds the integration error of `statistic`, and `pvalue_range` is what that leaves of `pvalue`."""

    statistic: float
    error: float
    df: int
    notes: tuple[str, ...] = ()

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))

    @property
    def pvalue_range(self) -> tuple[float, float]:
        low, high = special.chdtrc(self.df, np.maximum(self.statistic + self.error * np.array([1, -1]), 0))
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.pvalue_range
        line = f"chi-squared({self.df}) = {self.statistic:.4g} +/- {self.error:.2g}, p = {self.pvalue:.3g}"
        return "\n".join([f"{line} ({low:.3g} to {high:.3g})", *self.notes])


def restrictions(hypothesis: Hypothesis, names: list[str]) -> Callable[[Array], Array]:
    """The values that are zero under the hypothesis, as a function of the parameters."""
    if callable(hypothesis):
        return lambda params: checks.finite_array("hypothesis", hypothesis(pd.Series(params, names))).ravel()
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    values = hypothesis if isinstance(hypothesis, Mapping) else dict.fromkeys(listed, 0.0)
    matrix, targets = np.zeros((len(values), len(names))), np.zeros(len(values))
    for row, (name, value) in enumerate(values.items()):
        matrix[row, names.index(checks.one_of("a parameter of the hypothesis", name, names))] = 1
        if isinstance(value, str):
            matrix[row, names.index(checks.one_of("a parameter of the hypothesis", value, names))] -= 1
        else:
            targets[row] = checks.finite_number(f"the value of {name}", value)
    return lambda params: matrix @ params - targets


def wald_test(fit: Any, values: Array, slopes: Array) -> ChiSquaredTest:
    """`slopes` are those of the restrictions' `values` in the parameters."""
    _warn_unless_converged(fit)
    is_used = np.abs(slopes).sum(axis=0) > 0
    slopes = slopes[:, is_used]
    covariance = fit.cov_params().to_numpy()[np.ix_(is_used, is_used)]
    if not np.isfinite(covariance).all():
        raise ValueError(
            "the hypothesis involves a parameter that has no standard error; see the fit's notes"
        )
    if not is_used.any():
        raise ValueError("the hypothesis restricts no estimated parameter")
    inverse, is_redundant = stable_inverse(slopes @ covariance @ slopes.T, 1e-9)
    if is_redundant.any():
        raise ValueError(
            "some restrictions follow from the others, or from what is fixed or tied; leave those out. "
            "With clustered errors, there must also be more clusters than restrictions"
        )
    pull = inverse @ values
    moves = fit.integration_error.to_numpy()[is_used]
    error = 2 * np.abs(pull @ slopes) @ moves + moves @ np.abs(slopes.T @ inverse @ slopes) @ moves
    notes = (
        (_BOUNDARY,) if len(values) == is_used.sum() and _is_zero_spread(fit, is_used, values, slopes) else ()
    )
    return ChiSquaredTest(float(values @ pull), float(error), len(values), notes)


def _is_zero_spread(fit: Any, is_used: Array, values: Array, slopes: Array) -> bool:
    params = fit.params[is_used]
    under_hypothesis = params - np.linalg.solve(slopes, values)
    return bool((_is_spread(params.index) & (abs(under_hypothesis) < 1e-4 * abs(params))).any())


def _is_spread(names: pd.Index) -> Array:
    return np.asarray(names.str.startswith(("sd.", "sd_within.")))


def _require_same_data(fit: Any, restricted: Any) -> None:
    if not np.isclose(fit.nobs, restricted.nobs, rtol=1e-9):
        raise ValueError(
            f"the fits have {fit.nobs:,} and {restricted.nobs:,} observations, so their data differ"
        )
    if abs(fit.llnull - restricted.llnull) > 1e-9 * abs(fit.llnull):
        raise ValueError("the fits' cases offer different numbers of alternatives, so their data differ")
    one, other = (getattr(each, "llf_obs", pd.Series()).index for each in (fit, restricted))
    are_alike = one.name is not None and one.name == other.name and len(one) == len(other)
    if are_alike and len(unshared := one.difference(other, sort=False)):
        raise ValueError(f"only one of the fits has {one.name} {unshared[0]}, so their data differ")


def likelihood_ratio_test(fit: Any, restricted: Any, df: int) -> ChiSquaredTest:
    if np.isnan(fit.llf + restricted.llf):
        raise ValueError("a likelihood-ratio test needs two likelihood fits; for GMM, use wald_test")
    _require_same_data(fit, restricted)
    if df < 1:
        raise ValueError("restricted must have fewer free parameters; call lr_test on the larger model's fit")
    _warn_unless_converged(fit, restricted)
    statistic = 2 * (fit.llf - restricted.llf)
    error = 2 * (fit.llf_error + restricted.llf_error)
    if statistic < -np.nan_to_num(error) - 2 * _UNFINISHED:
        raise ValueError(
            f"the restricted fit's llf is {-statistic / 2:.3g} higher. Either the models are not nested, or the larger "
            "one has found only a local maximum; try starts="
        )
    notes = []
    spreads = [
        set(each.params.index[_is_spread(each.params.index) & (each.params != 0)])
        for each in (fit, restricted)
    ]
    if len(spreads[0]) > len(spreads[1]):
        notes.append(_BOUNDARY)
    if {fit.specification.get("cov"), restricted.specification.get("cov")} & {"sandwich", "cluster"}:
        notes.append("This test ignores robust and clustered covariances, which wald_test uses.")
    test = ChiSquaredTest(max(statistic, 0.0), error, df, tuple(notes))
    low, high = test.pvalue_range
    if low < 0.05 < high:
        checks.warn(
            f"integration error leaves the p-value between {low:.2g} and {high:.2g}; refit with a smaller tol"
        )
    return test


def _warn_unless_converged(*fits: Any) -> None:
    if not all(each.converged for each in fits):
        checks.warn("the test rests on a fit that did not converge")
