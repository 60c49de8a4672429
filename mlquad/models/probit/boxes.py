"""Prepares normal probabilities of boxes for Genz's transform: the order of the variables, and Botev's tilt."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

from mlquad.support.checks import Array

# Stands in for an infinite bound. Its square over a tiny variance is still finite.
FAR = 1e100
# A conditional variance is not told from zero below this.
_LEAST_VARIANCE = 1e-16
# Below this width, an interval's mass is its width times the density, to rounding.
_NARROW = 1e-5
_NEWTON_STEPS = 40
_SETTLED = 1e-6


def log_mass(low: Array, high: Array) -> Array:
    """log(Phi(high) - Phi(low)), for low < high."""
    is_upper = low + high > 0
    left = np.where(is_upper, -high, low)
    right = np.where(is_upper, -low, high)
    log_right = special.log_ndtr(right)
    with np.errstate(all="ignore"):
        width = right - left
        middle = (left + right) / 2
        narrow = (
            np.log(width) - (middle**2 + np.log(2 * np.pi)) / 2 + np.log1p(width**2 * (middle**2 - 1) / 24)
        )
        wide = log_right + np.log1p(-np.exp(special.log_ndtr(left) - log_right))
    return np.where(width * (1 + np.abs(middle)) < 100 * _NARROW, narrow, wide)


def truncated_moments(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log mass, mean and variance of a standard normal variable between these bounds."""
    logs = log_mass(low, high)
    with np.errstate(all="ignore"):
        at_low, at_high = (np.exp(-(each**2 + np.log(2 * np.pi)) / 2 - logs) for each in (low, high))
        mean = at_low - at_high
        variance = 1 + low * at_low - high * at_high - mean**2
    # Far out or on a sliver these differences lose their digits, but the mass is then close to one end.
    nearest = np.clip(0, low, high)
    reach = np.minimum(high - low, 1 / np.maximum(np.abs(nearest), 1e-3))
    is_extreme = (np.abs(nearest) > 1e3) | (high - low < _NARROW)
    mean = np.where(is_extreme, nearest + np.where(nearest == low, reach, -reach) / 2, mean)
    return logs, mean, np.clip(np.where(is_extreme, reach**2 / 12, variance), 1e-12, 1)


@dataclass(frozen=True)
class OrderedBoxes:
    """For each case, the event lower <= factor @ e <= upper for standard normal e."""

    lower: Array  # (n, dim)
    upper: Array
    factors: Array  # (n, dim, dim)
    means: Array  # (n, dim): each e's truncated mean, given those before it at theirs
    rough_logs: Array  # (n,): the log probability along that path

    @classmethod
    def of(cls, lower: Array, upper: Array, correlations: Array) -> Self:
        """With the most restrictive variable first at each step (Genz and Bretz 2009)."""
        count, dim = upper.shape
        cases = np.arange(count)
        is_one_sided = bool((lower == -FAR).all())
        columns = np.zeros((count, dim, dim))
        offsets = np.zeros((count, dim))
        variances = np.ones((count, dim))
        means = np.zeros((count, dim))
        rough_logs = np.zeros(count)
        permutation = np.zeros((count, dim), dtype=int)
        is_used = np.zeros((count, dim), dtype=bool)
        for k in range(dim):
            sd = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
            low = (lower - offsets) / sd
            high = (upper - offsets) / sd
            pick = np.where(is_used, np.inf, high if is_one_sided else log_mass(low, high)).argmin(axis=1)
            permutation[:, k] = pick
            covariances = correlations[cases, pick] - (columns @ columns[cases, pick][..., None])[..., 0]
            is_used[cases, pick] = True
            columns[:, :, k] = np.where(is_used, 0, covariances / sd[cases, pick, None])
            columns[cases, pick, k] = sd[cases, pick]
            logs, means[:, k], _ = truncated_moments(low[cases, pick], high[cases, pick])
            rough_logs += logs
            offsets = offsets + columns[:, :, k] * means[:, k, None]
            variances = variances - columns[:, :, k] ** 2
        order = cases[:, None], permutation
        return cls(lower[order], upper[order], columns[order], means, rough_logs)

    def __getitem__(self, cases: Array) -> "OrderedBoxes":
        return OrderedBoxes(*(getattr(self, each.name)[cases] for each in fields(self)))

    @property
    def deviations(self) -> Array:
        """(n, dim): of each variable, given those before it."""
        return np.diagonal(self.factors, axis1=1, axis2=2)

    @property
    def first_logs(self) -> Array:
        """The log mass of the first interval, which bounds Genz's integrand."""
        return log_mass(self.lower[:, 0], self.upper[:, 0])

    def tilted(self) -> tuple[Array, Array]:
        """Botev's (2017) minimax tilts (n, dim), and the log of the integrand's largest value under them.

        With A the factor over its diagonal, the intervals' shifts y solve y = (A A' - I) m(y), where m holds the
        truncated means. Any tilt is unbiased, so a case where Newton's method fails just gets none.
        """
        identity = np.eye(self.lower.shape[1])
        loadings = self.factors / self.deviations[..., None]
        coupling = loadings @ loadings.mT - identity
        low = self.lower / self.deviations
        high = self.upper / self.deviations

        def state(shifts: Array) -> tuple[Array, Array, Array, Array]:
            logs, means, variances = truncated_moments(low - shifts, high - shifts)
            return shifts - (coupling @ means[..., None])[..., 0], logs, means, variances

        shifts = ((loadings - identity) @ self.means[..., None])[..., 0]
        lengths = np.ones((len(shifts), 1))
        for _ in range(_NEWTON_STEPS):
            gaps, logs, means, variances = state(shifts)
            size = np.linalg.norm(gaps, axis=1, keepdims=True)
            is_settled = size <= _SETTLED * (1 + np.linalg.norm(shifts, axis=1, keepdims=True))
            if is_settled.all():
                break
            try:
                steps = np.linalg.solve(identity + coupling * (1 - variances[:, None]), gaps[..., None])[
                    ..., 0
                ]
            except np.linalg.LinAlgError:
                break
            trial = shifts - lengths * steps
            is_better = np.linalg.norm(state(trial)[0], axis=1, keepdims=True) < size
            shifts = np.where(is_better & ~is_settled, trial, shifts)
            lengths = np.where(is_better, np.minimum(4 * lengths, 1), lengths / 4)
        tilts = (means[:, None] @ (loadings - identity))[:, 0]
        peaks = (logs - tilts * (tilts / 2 + means)).sum(axis=1)
        return np.where(is_settled, tilts, 0), np.where(is_settled[:, 0], peaks, self.first_logs)
