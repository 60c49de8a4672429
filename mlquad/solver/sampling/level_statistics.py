"""What the sampled levels say about the multilevel estimate: its noise, its bias, and whether to trust them."""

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
        # With a bias, only one side of the noise matters, which 0.9 of the two-sided quantile covers.
        return np.maximum(self.noise, 0.9 * self.noise + self.bias) + self.outer_error + rounding(self.value)

    @classmethod
    def of(cls, samplers: list[Sampler], inner: Hierarchy) -> Self:
        means = np.array([each.mean for each in samplers])
        variances = _guarded_variances(samplers, inner)
        total = means.sum(axis=0)
        variance = variances.sum(axis=0)
        freedoms = np.array([np.broadcast_to(each.freedom, variance.shape) for each in samplers])
        noise = bound_on_sum(variances[:, 0], freedoms[:, 0])
        # A kink makes a deterministic rule slow and erratic, so a clearly measured gap counts several times.
        gaps = np.abs(total[1:])
        # Refining restarts the sampling, so that takes firmer evidence than widening the bound does.
        likely_gap, sure_gap = ((gaps - z * np.sqrt(variance[1:])).max(axis=0, initial=0) for z in (1.5, 2.5))
        return cls(
            total[0],
            variances,
            noise,
            _bias(means[1:, 0], np.sqrt(variances[1:, 0]), samplers[-1].level.inner, inner)
            + np.zeros_like(noise),
            1.5 * gaps.max(axis=0, initial=0) + 2.5 * likely_gap,
            4 * sure_gap,
        )


def _guarded_variances(samplers: list[Sampler], inner: Hierarchy) -> Array:
    """Near a kink most differences are zero, and a small sample may see nothing else."""
    variances = np.array([each.variance for each in samplers])
    if inner.offers(Replicable):
        for k in range(2, len(samplers)):
            if not isinstance(samplers[k], Census) and samplers[k].count < samplers[k - 1].count:
                from_coarser = variances[k - 1] * samplers[k - 1].count / samplers[k].count
                variances[k] = np.maximum(variances[k], from_coarser * 2 ** (-4 * inner.rate - 1))
    return variances


def _bias(means: Array, errors: Array, finest: int, inner: Hierarchy) -> Array:
    """The sum of the level means beyond the finest, from the means (levels, components) of the differences."""
    if inner.is_exact(finest):
        return np.zeros(1)
    if not inner.offers(Replicable):
        # Sampling noise in a mean is part of `noise` already; here only its size matters.
        return tail(list(np.hypot(means, errors)), inner)
    means = means[-4:]
    errors = errors[-4:]
    # The bias follows the inner sum's variance, unless clearly measured means fall more slowly.
    decay = np.full(means.shape[1], min(2 * inner.rate, 1.5))
    clear = np.abs(means) > 4 * errors
    for k in range(means.shape[1]):
        levels = np.flatnonzero(clear[:, k])
        if len(levels) >= 2:
            slope = np.log2(abs(means[levels[0], k] / means[levels[-1], k])) / (levels[-1] - levels[0])
            decay[k] = np.clip(slope, 0.5, decay[k])
    to_finest = 2.0 ** (-decay * np.arange(len(means))[::-1, None])
    scaled = errors * to_finest
    precision = (np.maximum(scaled.min(axis=0), 1e-150) / np.maximum(scaled, 1e-150)) ** 2
    weights = precision / precision.sum(axis=0)
    pooled = np.abs((weights * means * to_finest).sum(axis=0)) + np.sqrt(
        ((weights * scaled) ** 2).sum(axis=0)
    )
    return np.maximum(pooled, np.abs(means[-1]) - 2 * errors[-1]) / (2**decay - 1)


def _takes_two_values(sampler: Sampler) -> bool:
    """Only then is the kurtosis one more than the squared skewness."""
    second = sampler.moments.central(2)[0]
    third = sampler.moments.central(3)[0]
    with np.errstate(all="ignore"):
        return sampler.count >= 100 and bool(
            np.isclose(sampler.kurtosis[0], third**2 / second**3 + 1, rtol=1e-9).any()
        )


def rests_on_few(base: Sampler, estimate: MultilevelSum) -> bool:
    """Whether a few of the first level's values carry the variance. Differences are sparse by design."""
    share = estimate.variances[0, 0] / np.maximum(estimate.variances[:, 0].sum(axis=0), 1e-300)
    limit = max(min(base.count / 25, 400), base.count / 200)
    return not isinstance(base, Census) and bool(np.any((share > 0.3) & (base.kurtosis[0] > limit)))


def doubt(samplers: list[Sampler], estimate: MultilevelSum) -> str | None:
    """Why the error bound may not hold, if the level statistics give a reason."""
    # E y^4 / E y^2 is the squared size of a typical non-zero difference. Only a jump keeps it from shrinking.
    jumps = []
    for each in samplers[1:]:
        second, fourth = each.moments.about(np.zeros_like(each.moments.pivot))[[2, 4], 0]
        is_seen = second > each.moments.sums[0, 0] * rounding(1e4 * estimate.value) ** 2
        jumps.append(np.where(is_seen, fourth / np.where(is_seen, second, 1), np.nan))
    repeats = any(
        np.any(np.isclose(one, other, rtol=1e-6, atol=0)) for one, other in itertools.pairwise(jumps)
    )
    persists = len(jumps) >= 6 and np.any(
        np.minimum(jumps[-1], jumps[-2]) > np.maximum(jumps[0], jumps[1]) / 2
    )
    if repeats or persists or (len(samplers) > 1 and _takes_two_values(samplers[0])):
        return (
            "F behaves like a step: its level differences become rarer but not smaller. The error bound then "
            "rests on few events and the cost grows fast; use random outer nodes, and smooth F if you can"
        )
    base = samplers[0]
    if base.count >= 1000 and rests_on_few(base, estimate):
        return (
            f"a handful of the {base.count:,} values make up most of the variance, a sign of heavy tails or a "
            "rare event. The error bound may be too small; importance sampling can help"
        )
    return None
