"""What the sampled levels say about the multilevel estimate: its noise, its bias, and whether to trust them.

The noise comes from the levels' variances. If their means m_j fall like 2^(-decay j), the bias past the finest level L
is |m_L| / (2^decay - 1). A deterministic outer rule adds an error that is read from the gaps between its levels.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.levels.replicates import bound_on_sum
from mlquad.levels.tails import rounding, tail
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Replicable
from mlquad.solver.sampling.samplers import Census, Sampler
from mlquad.support.checks import Array

# With a bias, only one side of the noise matters, which this share of the two-sided quantile covers.
_ONE_SIDED = 0.9

# A gap between outer levels is likely, or sure, by what it exceeds this many standard errors. Refining restarts the
# sampling, so that takes firmer evidence than widening the bound does.
_LIKELY_ERRORS = 1.5
_SURE_ERRORS = 2.5
# Tuned margins. A kink makes a deterministic rule slow and erratic, so a clearly measured gap counts several times.
_GAP_WEIGHT = 1.5
_LIKELY_GAP_WEIGHT = 2.5
_SURE_GAP_WEIGHT = _GAP_WEIGHT + _LIKELY_GAP_WEIGHT

# The bias is read from this many of the finest levels; coarser ones say little of the limit.
_BIAS_LEVELS = 4
# Level means are taken to fall like 2**(-decay level), with the decay between these tuned limits.
_SLOWEST_DECAY = 0.5
_FASTEST_DECAY = 1.5
# A mean of this many standard errors is measured well enough to give a slope.
_CLEAR_ERRORS = 4
# Pooling may not put the finest mean more than this many standard errors below its own estimate.
_POOLING_ERRORS = 2

# Tuned sample sizes, below which the moments are no evidence of a step, or of heavy tails.
_COUNT_FOR_STEP = 100
_COUNT_FOR_TAILS = 1000
# About count / kurtosis values carry a variance. They are few below the first number; past the kurtosis given here,
# the bar rises to the second. All three are tuned.
_FEW_VALUES = 25
_FEW_VALUES_IF_EXTREME = 200
_EXTREME_KURTOSIS = 400
# A tuned share of the total variance, below which the first level's tails do not matter.
_LARGE_SHARE = 0.3
# Differences within this multiple of the value's rounding error count as zero.
_ROUNDING_MARGIN = 1e4
# Jumps that have not halved over this many levels are taken to persist.
_LEVELS_TO_PERSIST = 6


@dataclass(frozen=True)
class MultilevelSum:
    """Arrays have one entry a component."""

    value: Array
    variances: Array  # (levels, channels, components)
    noise: Array
    bias: Array  # from stopping at a finite inner level
    outer_error: Array  # from a deterministic outer rule
    sure_outer_error: Array  # the part of it that is not sampling noise

    @property
    def error(self) -> Array:
        inner_error = np.maximum(self.noise, _ONE_SIDED * self.noise + self.bias)
        return inner_error + self.outer_error + rounding(self.value)

    @classmethod
    def of(cls, samplers: list[Sampler], inner: Hierarchy) -> Self:
        means = np.array([each.mean for each in samplers])
        variances = _guarded_variances(samplers, inner)
        total = means.sum(axis=0)
        variance = variances.sum(axis=0)
        freedoms = np.array([np.broadcast_to(each.freedom, variance.shape) for each in samplers])
        noise = bound_on_sum(variances[:, 0], freedoms[:, 0])
        bias = _bias(means[1:, 0], np.sqrt(variances[1:, 0]), samplers[-1].level.inner, inner)
        gaps = np.abs(total[1:])
        gap_errors = np.sqrt(variance[1:])
        likely_gap = (gaps - _LIKELY_ERRORS * gap_errors).max(axis=0, initial=0)
        sure_gap = (gaps - _SURE_ERRORS * gap_errors).max(axis=0, initial=0)
        return cls(
            value=total[0],
            variances=variances,
            noise=noise,
            bias=bias + np.zeros_like(noise),
            outer_error=_GAP_WEIGHT * gaps.max(axis=0, initial=0) + _LIKELY_GAP_WEIGHT * likely_gap,
            sure_outer_error=_SURE_GAP_WEIGHT * sure_gap,
        )


def _guarded_variances(samplers: list[Sampler], inner: Hierarchy) -> Array:
    """Near a kink most differences are zero, and a small sample may see nothing else."""
    variances = np.array([each.variance for each in samplers])
    if inner.offers(Replicable):
        # For a smooth F, a difference is about the squared inner error, so its variance falls by 2**(-4 rate) a level.
        # The floor is half of that.
        fastest_fall = 2 ** (-4 * inner.rate - 1)
        for k in range(2, len(samplers)):
            if not isinstance(samplers[k], Census) and samplers[k].count < samplers[k - 1].count:
                from_coarser = variances[k - 1] * samplers[k - 1].count / samplers[k].count
                variances[k] = np.maximum(variances[k], from_coarser * fastest_fall)
    return variances


def _bias(means: Array, errors: Array, finest: int, inner: Hierarchy) -> Array:
    """The sum of the level means beyond the finest, from the means (levels, components) of the differences."""
    if inner.is_exact(finest):
        return np.zeros(1)
    if not inner.offers(Replicable):
        # Sampling noise in a mean is part of `noise` already; here only its size matters.
        return tail(list(np.hypot(means, errors)), inner)
    means = means[-_BIAS_LEVELS:]
    errors = errors[-_BIAS_LEVELS:]
    # The bias follows the inner sum's variance, unless clearly measured means fall more slowly.
    decay = np.full(means.shape[1], min(2 * inner.rate, _FASTEST_DECAY))
    clear = np.abs(means) > _CLEAR_ERRORS * errors
    for k in range(means.shape[1]):
        levels = np.flatnonzero(clear[:, k])
        if len(levels) >= 2:
            slope = np.log2(abs(means[levels[0], k] / means[levels[-1], k])) / (levels[-1] - levels[0])
            decay[k] = np.clip(slope, _SLOWEST_DECAY, decay[k])
    to_finest = 2.0 ** (-decay * np.arange(len(means))[::-1, None])
    scaled = errors * to_finest
    precision = (np.maximum(scaled.min(axis=0), 1e-150) / np.maximum(scaled, 1e-150)) ** 2
    weights = precision / precision.sum(axis=0)
    pooled = np.abs((weights * means * to_finest).sum(axis=0)) + np.sqrt(
        ((weights * scaled) ** 2).sum(axis=0)
    )
    return np.maximum(pooled, np.abs(means[-1]) - _POOLING_ERRORS * errors[-1]) / (2**decay - 1)


def _takes_two_values(sampler: Sampler) -> bool:
    """Only then is the kurtosis one more than the squared skewness."""
    second = sampler.moments.central(2)[0]
    third = sampler.moments.central(3)[0]
    with np.errstate(all="ignore"):
        is_extremal = np.isclose(sampler.kurtosis[0], third**2 / second**3 + 1, rtol=1e-9)
    return sampler.count >= _COUNT_FOR_STEP and bool(is_extremal.any())


def rests_on_few(base: Sampler, estimate: MultilevelSum) -> bool:
    """Whether a few of the first level's values carry the variance. Differences are sparse by design."""
    share = estimate.variances[0, 0] / np.maximum(estimate.variances[:, 0].sum(axis=0), 1e-300)
    limit = max(min(base.count / _FEW_VALUES, _EXTREME_KURTOSIS), base.count / _FEW_VALUES_IF_EXTREME)
    return not isinstance(base, Census) and bool(np.any((share > _LARGE_SHARE) & (base.kurtosis[0] > limit)))


def doubt(samplers: list[Sampler], estimate: MultilevelSum) -> str | None:
    """Why the error bound may not hold, if the level statistics give a reason."""
    # E y^4 / E y^2 is the squared size of a typical non-zero difference. Only a jump keeps it from shrinking.
    jumps = []
    for each in samplers[1:]:
        second, fourth = each.moments.about(np.zeros_like(each.moments.pivot))[[2, 4], 0]
        is_seen = second > each.moments.sums[0, 0] * rounding(_ROUNDING_MARGIN * estimate.value) ** 2
        jumps.append(np.where(is_seen, fourth / np.where(is_seen, second, 1), np.nan))
    repeats = any(
        np.any(np.isclose(one, other, rtol=1e-6, atol=0)) for one, other in itertools.pairwise(jumps)
    )
    persists = len(jumps) >= _LEVELS_TO_PERSIST and np.any(
        np.minimum(jumps[-1], jumps[-2]) > np.maximum(jumps[0], jumps[1]) / 2
    )
    if repeats or persists or (len(samplers) > 1 and _takes_two_values(samplers[0])):
        return (
            "F behaves like a step: its level differences become rarer but not smaller. The error bound then "
            "rests on few events and the cost grows fast; use random outer nodes, and smooth F if you can"
        )
    base = samplers[0]
    if base.count >= _COUNT_FOR_TAILS and rests_on_few(base, estimate):
        return (
            f"a handful of the {base.count:,} values make up most of the variance, a sign of heavy tails or a "
            "rare event. The error bound may be too small; importance sampling can help"
        )
    return None
