"""The error of a mean from the spread of independent replicates. This is the library's one meaning of "95%".

A bound is t(freedom) * standard error, with Student's quantile at `_PROBABILITY`. Bias is added by the caller.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mlquad.support.checks import Array
from mlquad.support.scaling import norm, ratio

# The nominal coverage is 98.4%, because three things use up the rest. Work stops as soon as the estimated error looks
# small, which favours low estimates. Errors of nets and of logs of means are skewed. The degrees of freedom are
# estimates too. `python -m experiments coverage` measures what is left: about 95% in the worst regular case.
_PROBABILITY = 0.992
# The multiple of a standard error that is known well, for planning work.
KNOWN_QUANTILE = float(special.ndtri(_PROBABILITY))


def noise_bound(standard_error: ArrayLike, freedom: ArrayLike) -> Array:
    """A 95% bound on zero-mean noise, from its estimated standard error and that estimate's degrees of freedom."""
    return special.stdtrit(freedom, _PROBABILITY) * np.asarray(standard_error)


def variance_of_mean(deviations: Array, axis: int) -> Array:
    """From each replicate's deviation from their mean."""
    count = deviations.shape[axis]
    return np.square(deviations).sum(axis=axis) / (count * (count - 1))


def bound_on_mean(deviations: Array, axis: int) -> Array:
    """A 95% bound on the error of the replicates' mean."""
    return noise_bound(np.sqrt(variance_of_mean(deviations, axis)), deviations.shape[axis] - 1)


def bound_on_sum(variances: Array, freedoms: ArrayLike) -> Array:
    """A 95% bound on a sum of independent errors, whose estimated variances run along the first axis.

    The sum's degrees of freedom are Welch's, (sum v)^2 / sum(v^2 / freedom): few if one variance dominates.
    """
    total = variances.sum(axis=0)
    shares = variances / np.maximum(total, 1e-300)
    inverse_freedom = (shares**2 / freedoms).sum(axis=0)
    return noise_bound(np.sqrt(total), 1 / np.maximum(inverse_freedom, 1e-9))


def skewness_margin(deviations: Array, axis: int) -> Array:
    """A factor for the bound on a mean of skewed replicates, whose spread is smallest when their mean is most off.

    It follows the first term of the t statistic's Edgeworth expansion (Johnson 1978).
    """
    count = deviations.shape[axis]
    standardised = ratio(deviations, np.expand_dims(norm(deviations, axis=axis), axis)) * np.sqrt(count)
    skewness = np.abs((standardised**3).mean(axis=axis))
    return 1 + np.maximum(skewness - np.sqrt(6 / count), 0) / np.sqrt(count)
