"""The multivariate normal probability of a box: its arguments, and the sum of its terms to a tolerance."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mlquad.levels.tolerance import BELOW_ROUNDING, Tolerance, out_of_budget
from mlquad.models.probit.box_sampler import FIRST_LEVEL, REPLICATES, BoxSampler
from mlquad.models.probit.box_terms import BoxTerms, split
from mlquad.models.probit.boxes import FAR
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import TINY, ratio
from mlquad.support.workers import Workers

MAX_DIM = 10_000
# Each probability orders its variables in its own way, and so has its own factor: 1 GiB of them.
MAX_ENTRIES = 2**27
_DEFAULT_ATOL = 1e-5
_DEFAULT_ATOL_OF_LOG = 1e-4
# A bound this many standard deviations out, on the side where it holds, is as good as infinite.
_SURELY_HOLDS = 1e6
# On the other side, the log probability is still a float up to here.
_FARTHEST = 1e50


def normal_cdf(
    upper: ArrayLike,
    cov: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    log: bool = False,
    atol: float | None = None,
    rtol: float | None = None,
    seed: int | None = 0,
    max_evaluations: float | None = None,
) -> Result:
    """P(lower <= X <= upper) for X ~ N(mean, cov), by Genz's transform and randomised Sobol points.

    `upper` is (..., d). `lower` (minus infinity by default) and `mean` (zero) broadcast against it, and the
    bounds may hold infinities. `cov` is (d, d) or (..., d, d). The result's `value` and `error` have the shape
    of the batch. Each probability gets nodes until error <= max(atol, rtol |value|); with neither given, atol
    is 1e-5.

    With `log=True` the value, its error and the tolerances are those of the logarithm, and atol defaults to
    1e-4. Nothing then underflows, and with `rtol` a probability near 1 keeps the digits of its complement,
    `-np.expm1(value)`.

    >>> r = mq.normal_cdf([0, 0], [[1, 0.5], [0.5, 1]])
    >>> abs(r.value - 1 / 3) <= r.error <= 1e-5
    True
    >>> round(mq.normal_cdf([np.inf] * 2, np.eye(2), lower=50, log=True).value, 2)
    -2509.66
    """
    default = _DEFAULT_ATOL_OF_LOG if log else _DEFAULT_ATOL
    tolerance = Tolerance.of(default if atol is None and rtol is None else atol, rtol)
    low, high, correlations, shape = _standardised(lower, upper, mean, cov)
    value = np.full(len(low), -np.inf if log else 0.0)
    error = np.zeros(len(low))
    is_possible = (low < high).all(axis=1)
    obstacle = None
    level = 0
    with Meter(max_evaluations, None) as meter, np.errstate(all="ignore"):
        meter.require(len(low) * REPLICATES << FIRST_LEVEL, f"{len(low):,} probabilities", "Split the batch")
        if is_possible.any():
            terms = split(low[is_possible], high[is_possible], correlations[is_possible], tolerance, log)
            total = _SumOfTerms(terms, tolerance, log, seed)
            obstacle = total.refine(meter)
            value[is_possible] = total.value
            error[is_possible] = total.error
            level = int(total.sampler.levels.max())
    if tolerance.atol == 0 and (is_possible & (np.abs(value) < TINY)).any() and not log:
        obstacle = "a probability is too small for floating point; pass log=True"
    value = value.reshape(shape)
    row = LevelRow(1, level, 1, REPLICATES << level, meter.spent, value, np.nan)
    return result_to_tolerance(tolerance, value, error.reshape(shape), [row], meter, obstacle, is_log=log)


class _SumOfTerms:
    def __init__(self, terms: BoxTerms, tolerance: Tolerance, log: bool, seed: int | None) -> None:
        self._terms = terms
        self._tolerance = tolerance
        self._log = log
        self._count = len(terms.neglected)
        self.sampler = BoxSampler(terms.boxes, seed)

    def refine(self, meter: Meter) -> str | None:
        """Returns None once every case meets the tolerance, or else the obstacle."""
        sampler = self.sampler
        cases = self._terms.cases
        which = np.arange(len(cases))
        meter.require(sampler.cost(which), f"{self._count:,} probabilities", "Split the batch")
        with Workers(None) as workers:
            while True:
                sampler.refine(which, workers, meter)
                noises, roundings = self._assess()
                is_open = self.error > self._tolerance.at(self.value)
                can_improve = is_open & (np.bincount(cases, noises) > roundings)
                if not can_improve.any():
                    return BELOW_ROUNDING if is_open.any() else None
                # Within a case, the terms that gain most for their cost go on.
                gains = ratio(noises, sampler.sizes)
                best = np.zeros(self._count)
                np.maximum.at(best, cases, gains)
                which = np.flatnonzero(can_improve[cases] & (gains >= best[cases] / 4))
                if sampler.cost(which) > meter.remaining:
                    return out_of_budget(meter)
                if not sampler.has_next_level(which):
                    return "Sobol has no finer level"

    def _assess(self) -> tuple[Array, Array]:
        """Sets `value` and `error`. Returns each term's noise and each case's rounding, relative to its value."""
        sampler = self.sampler
        cases = self._terms.cases
        count = self._count
        references = sampler.references[:count]
        units = np.exp(sampler.references - references[cases])
        means = units * sampler.means
        first = means[:count]
        # A term can only take away, and never all that there is.
        taken = np.minimum(np.bincount(cases[count:], means[count:], count), first * (1 - 1e-9))
        probability = first - taken
        unseen = np.zeros(len(cases))
        unseen[:count] = np.minimum(self._terms.unsplit, 1)
        noises = ratio(units * sampler.noise(unseen), probability[cases])
        is_one = (sampler.is_exact & (sampler.references == 0))[:count]
        roundings = ratio(
            np.bincount(cases, means * sampler.roundings * np.r_[~is_one, np.ones(len(cases) - count)]),
            probability,
        )
        neglected = ratio(self._terms.neglected, np.exp(references) * probability)
        # The terms share their points, so their errors add.
        relative = np.bincount(cases, noises) + roundings + np.minimum(neglected, 1)
        if self._log:
            self.value = references + np.log(first) + np.log1p(-ratio(taken, first))
            self.error = np.where((relative < 1) & (first > 0), -np.log1p(-relative), np.inf)
        else:
            self.value = np.exp(references) * probability
            self.error = self.value * (relative + 1e-15 * is_one)
        return noises, roundings


def _standardised(
    lower: ArrayLike | None, upper: ArrayLike, mean: ArrayLike | None, cov: ArrayLike
) -> tuple[Array, Array, Array, tuple[int, ...]]:
    """Bounds (n, dim) in standard deviations from the mean, correlations (n, dim, dim), and the batch's shape."""
    given = {
        "upper": np.atleast_1d(np.asarray(upper, dtype=float)),
        "lower": np.asarray(-np.inf if lower is None else lower, dtype=float),
        "mean": checks.finite_array("mean", 0 if mean is None else mean),
    }
    for name, array in given.items():
        if np.isnan(array).any():
            place = tuple(np.argwhere(np.isnan(np.atleast_1d(array)))[0].tolist())
            raise ValueError(f"{name} holds nan at position {place}")
    # One upper bound can stand for all, if another argument has the length.
    length = given["upper"].shape[-1] if np.ndim(upper) else np.shape(np.atleast_2d(cov))[-1]
    dim = checks.at_most("the dimension of normal_cdf", length, MAX_DIM)
    # A broadcast view can be far larger than memory, and is about to be copied.
    if isinstance(cov, np.ndarray):
        checks.at_most("the number of entries of cov", cov.size, MAX_ENTRIES, "Split the batch.")
    matrices = np.atleast_2d(checks.finite_array("cov", cov))
    if given["upper"].size == 0:
        raise ValueError(f"upper is empty, with shape {given['upper'].shape}")
    if matrices.shape[-2:] != (dim, dim):
        raise ValueError(
            f"upper has shape {given['upper'].shape}, so cov must be ({dim}, {dim}) or a batch of such; "
            f"got {matrices.shape}"
        )
    shapes = {name: array.shape for name, array in given.items() if array.ndim}
    try:
        *shape, width = np.broadcast_shapes(*shapes.values(), matrices.shape[:-1])
    except ValueError:
        width = 0
    if width != dim:
        listed = ", ".join(f"{name} {each}" for name, each in shapes.items())
        raise ValueError(f"the batches of {listed} and cov {matrices.shape} do not broadcast")
    count = math.prod(shape)
    what = f"the number of covariance entries of {count:,} probabilities in {dim:,} dimensions"
    checks.at_most(what, count * dim**2, MAX_ENTRIES, "Split the batch.")
    checks.cholesky("cov", matrices)
    sd = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    low, high = (np.broadcast_to(given[name], (*shape, dim)) for name in ("lower", "upper"))
    if (low > high).any():
        place = tuple(np.argwhere(low > high)[0].tolist())
        raise ValueError(f"lower is above upper at position {place}: {low[place]:g} against {high[place]:g}")
    low = ((low - given["mean"]) / sd).reshape(-1, dim)
    high = ((high - given["mean"]) / sd).reshape(-1, dim)
    is_empty = low >= high
    low, high = (
        np.where((low < -_SURELY_HOLDS) & (low < 2 * high), -FAR, np.minimum(low, _FARTHEST)),
        np.where((high > _SURELY_HOLDS) & (high > 2 * low), FAR, np.maximum(high, -_FARTHEST)),
    )
    correlations = np.broadcast_to(matrices / sd[..., None] / sd[..., None, :], (*shape, dim, dim))
    return np.where(is_empty, high, low), high, correlations.reshape(-1, dim, dim), tuple(shape)
