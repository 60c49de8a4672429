"""What the sampled levels say about the multilevel estimate: its noise, its bias, and whether to trust them.

The noise comes from the levels' variances. If their means m_j fall like 2^(-decay j), the bias past the finest level L
is |m_L| / (2^decay - 1). A deterministic outer rule adds an error that is read from the gaps between its levels.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.levels.replicates import bound_on_sum
from mlquad.levels.tails import rounding, tail
from mlquad.rules.protocols import Replicable
from mlquad.solver.sampling.differences import RulePair
from mlquad.solver.sampling.samplers import Census, Sampler
from mlquad.solver.second_opinion.scatter import FarValues
from mlquad.support.checks import Array
from mlquad.support.scaling import binary_unit, norm, ratio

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
# Each finer level reaches the peaks of a few more unlikely z, so the bias of a log falls slowly
# where phi is peaked: where its largest value is typically this many times its mean.
_PEAKED = 4
_DECAY_OF_A_LOG = 0.7
# A mean of this many standard errors is measured well enough to give a slope.
_CLEAR_ERRORS = 4
# Pooling may not put the finest mean more than this many standard errors below its own estimate.
_POOLING_ERRORS = 2

# A tuned sample size, below which the moments are no evidence of heavy tails.
_COUNT_FOR_TAILS = 1000
# About count / kurtosis values carry a variance. They are few below the first number; past the kurtosis given here,
# the bar rises to the second. All three are tuned.
_FEW_VALUES = 25
_FEW_VALUES_IF_EXTREME = 200
_EXTREME_KURTOSIS = 400
# A tuned share of the total variance, below which the first level's tails do not matter.
_LARGE_SHARE = 0.3
# Values up to this many jumps are not a heavy tail, and two values are a jump once the rarer was seen this often.
_JUMPS_IN_A_VALUE = 4
_JUMPS_UNDER_ROULETTE = 20  # Its weights reach about this by design.
_EVENTS_FOR_A_JUMP = 2.5
# n nodes can miss a jump on a sliver of probability 4 / n. This standard error, times t, covers that.
_ERROR_PER_JUMP = 1.6
_WILDER = 8
# A sample that has missed the tails is too low and looks too precise at once. What it lacks is added to its bound.
_ERROR_PER_UNSEEN = 0.3
# For a normal outer density, the bias at a step is this share of u^2 / p (see `_bias_at_step`), with a margin of 4.
_BIAS_AT_STEP = 1 / 32


@dataclass(frozen=True)
class Floors:
    """What is known beyond the levels' own statistics, for each component."""

    jump: Array | float = 0  # in the first level's values
    jump_in_differences: Array | float = 0
    bias: Array | float = 0
    outer: Array | float = 0
    far: FarValues | None = None  # of the first level


@dataclass(frozen=True)
class MultilevelSum:
    """Arrays have one entry a component."""

    value: Array
    variances: Array  # (levels, channels, components), each component in a unit of its own
    noise: Array
    bias: Array  # from stopping at a finite inner level
    outer_error: Array  # from a deterministic outer rule
    sure_outer_error: Array  # the part of it that is not sampling noise
    second_opinion: Array | float  # on the outer rule; it has inner noise of its own, so it is not added
    jump: Array  # in the first level's values

    @property
    def error(self) -> Array:
        inner_error = np.maximum(self.noise, _ONE_SIDED * self.noise + self.bias)
        return np.maximum(inner_error + self.outer_error, self.second_opinion) + rounding(self.value)

    @classmethod
    def of(cls, samplers: list[Sampler], floors: Floors) -> Self:
        base = samplers[0]
        problem = base.setup.problem
        means = np.array([each.mean for each in samplers])
        between_values = _gap_if_two_values(base)
        jump = np.maximum(floors.jump, between_values)
        errors = _guarded_errors(samplers, jump, np.maximum(floors.jump_in_differences, between_values))
        if floors.far is not None:
            errors[0, 0] += _ERROR_PER_UNSEEN * floors.far.beyond(
                base.moments.lowest[0], base.moments.highest[0], base.count
            )
        unit = binary_unit(errors.max(axis=(0, 1)))
        variances = (errors / unit) ** 2
        total = means.sum(axis=0)
        freedoms = np.array([np.broadcast_to(each.freedom, total.shape) for each in samplers])
        noise = unit * bound_on_sum(variances[:, 0], freedoms[:, 0])
        if problem.has_one_level:
            bias = _bias_at_step(base, jump)
        else:
            bias = _bias(means[1:, 0], errors[1:, 0], samplers[-1].level.inner, problem)
        gaps = np.abs(total[1:])
        gap_errors = unit * np.sqrt(variances.sum(axis=0)[1:])
        likely_gap = (gaps - _LIKELY_ERRORS * gap_errors).max(axis=0, initial=0)
        sure_gap = (gaps - _SURE_ERRORS * gap_errors).max(axis=0, initial=0)
        outer_error = _GAP_WEIGHT * gaps.max(axis=0, initial=0) + _LIKELY_GAP_WEIGHT * likely_gap
        return cls(
            value=total[0],
            variances=variances,
            noise=noise,
            bias=np.maximum(bias, floors.bias) + np.zeros_like(noise),
            outer_error=outer_error,
            second_opinion=floors.outer,
            sure_outer_error=_SURE_GAP_WEIGHT * sure_gap,
            jump=jump,
        )


def _guarded_errors(samplers: list[Sampler], jump: Array, jump_in_differences: Array) -> Array:
    """Near a step or a kink most differences are zero, and a small sample may see nothing else."""
    errors = np.array([each.error for each in samplers])
    inner = samplers[0].setup.problem.inner
    is_noisy = inner.offers(Replicable)
    for k, each in enumerate(samplers):
        if is_noisy or not isinstance(each, Census):
            least = _ERROR_PER_JUMP * (jump_in_differences if k else jump) / each.count
            errors[k, 0] = np.maximum(errors[k, 0], least)
    if is_noisy:
        # A level's values are part of the next difference. If they vary far less, they have missed a rare value.
        for k in range(len(samplers) - 1):
            finer = np.max([each.moments.deviation[0] for each in samplers[k + 1 :]], axis=0)
            has_missed = finer > _WILDER * samplers[k].moments.deviation[0]
            errors[k, 0] = np.maximum(errors[k, 0], has_missed * finer / np.sqrt(samplers[k].count))
        # For a smooth F, a difference is about the squared inner error, so its variance falls by 2**(-4 rate) a level.
        # The floor is half of that.
        fastest_fall = 2 ** (-4 * inner.rate - 1)
        for k in range(2, len(samplers)):
            if not isinstance(samplers[k], Census) and samplers[k].count < samplers[k - 1].count:
                from_coarser = errors[k - 1] * np.sqrt(
                    fastest_fall * samplers[k - 1].count / samplers[k].count
                )
                errors[k] = np.maximum(errors[k], from_coarser)
    return errors


def _bias_at_step(base: Sampler, jump: Array) -> Array:
    """A share u of the z are still at the step, of probability p. They lie on both sides, so most biases cancel."""
    unsettled = base.unsettled / base.count
    probability = np.maximum(ratio(base.moments.deviation[0], jump) ** 2, unsettled / 4)
    # Once most z are at the step, nothing is known to cancel.
    return jump * unsettled * np.minimum(_BIAS_AT_STEP * ratio(unsettled, probability) + unsettled**2, 0.5)


def _bias(means: Array, errors: Array, finest: int, problem: RulePair) -> Array:
    """The sum of the level means beyond the finest, from the means (levels, components) of the differences."""
    inner = problem.inner
    if inner.is_exact(finest):
        return np.zeros(1)
    if not inner.offers(Replicable):
        # Sampling noise in a mean is part of `noise` already; here only its size matters.
        return tail(list(np.hypot(means, errors)), inner)
    means = means[-_BIAS_LEVELS:]
    errors = errors[-_BIAS_LEVELS:]
    # The bias follows the inner sum's variance, unless clearly measured means fall more slowly.
    size = inner.size(finest)
    is_peaked = (
        problem.integrand.tally.largest_share(size) * size > _PEAKED and not problem.integrand.is_centred
    )
    decay = np.full(means.shape[1], min(2 * inner.rate, _DECAY_OF_A_LOG if is_peaked else _FASTEST_DECAY))
    clear = np.abs(means) > _CLEAR_ERRORS * errors
    for k in range(means.shape[1]):
        levels = np.flatnonzero(clear[:, k])
        if len(levels) >= 2:
            slope = np.log2(abs(means[levels[0], k] / means[levels[-1], k])) / (levels[-1] - levels[0])
            decay[k] = np.clip(slope, _SLOWEST_DECAY, decay[k])
    to_finest = 2.0 ** (-decay * np.arange(len(means))[::-1, None])
    scaled = errors * to_finest
    precision = np.where(scaled > 0, ratio(scaled.min(axis=0), scaled), 1) ** 2
    weights = precision / precision.sum(axis=0)
    pooled = np.abs((weights * means * to_finest).sum(axis=0)) + norm(weights * scaled)
    return np.maximum(pooled, np.abs(means[-1]) - _POOLING_ERRORS * errors[-1]) / (2**decay - 1)


def _gap_if_two_values(sampler: Sampler) -> Array:
    """Only then is the kurtosis one more than the squared skewness. Zero for any other component."""
    skewness = sampler.moments.skewness[0]
    kurtosis = sampler.moments.kurtosis[0]
    has_two = (kurtosis < (skewness**2 + 1) * (1 + 1e-9)) & (sampler.count > _EVENTS_FOR_A_JUMP * kurtosis)
    return np.where(has_two, sampler.moments.deviation[0] * np.sqrt(skewness**2 + 4), 0)


def rests_on_few(base: Sampler, estimate: MultilevelSum) -> bool:
    """Whether a few of the first level's values carry the variance. Differences are sparse by design."""
    share = ratio(estimate.variances[0, 0], estimate.variances[:, 0].sum(axis=0))
    limit = max(min(base.count / _FEW_VALUES, _EXTREME_KURTOSIS), base.count / _FEW_VALUES_IF_EXTREME)
    kurtosis = base.moments.kurtosis[0]
    # Rare values are harmless if they are no larger than a known jump, since the error's floor allows for those.
    jumps = _JUMPS_UNDER_ROULETTE if base.setup.problem.has_one_level else _JUMPS_IN_A_VALUE
    is_large = base.moments.deviation[0] * np.sqrt(np.abs(kurtosis)) > jumps * estimate.jump
    return not isinstance(base, Census) and bool(
        np.any((share > _LARGE_SHARE) & (kurtosis > limit) & is_large)
    )


def heavy_tails(base: Sampler, estimate: MultilevelSum) -> str | None:
    """Why the error bound may not hold, if the first level gives a reason."""
    if base.count < _COUNT_FOR_TAILS or not rests_on_few(base, estimate):
        return None
    return (
        f"a handful of the {base.count:,} values make up most of the variance, a sign of heavy tails, a narrow peak "
        "or a rare event, so the error may be far larger than stated; ImportanceSampling can help"
    )
