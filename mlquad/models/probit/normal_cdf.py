"""The multivariate normal distribution function.

With L L' = cov, Genz's transform writes P(X <= b) as the mean over the unit cube of prod_k Phi(t_k), where
t_k = (b_k - sum_(j < k) L_kj e_j) / L_kk and e_k = Phi^-1(u_k Phi(t_k)). Replicated Sobol points give the error.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.levels.replicates import bound_on_mean
from mlquad.levels.tolerance import Tolerance, out_of_budget
from mlquad.measures import Uniform
from mlquad.models.probit.kernel import RUN, orthant_sums
from mlquad.rules.random.sobol import Sobol
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.support import checks
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.workers import Workers

_REPLICATES = 12
_FIRST_LEVEL = 6
_CHUNK = 2**12
# Phi of this many standard deviations is 1, and of minus as many squared is 0.
_FAR = 40.0
MAX_DIM = 10_000
# Each probability orders its variables in its own way, and so has its own factor: 1 GiB of them.
MAX_ENTRIES = 2**27


def normal_cdf(
    upper: ArrayLike,
    cov: ArrayLike,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    seed: int | None = 0,
    max_evaluations: float | None = None,
) -> Result:
    """P(X <= upper) for X ~ N(0, cov), by Genz's transform and randomised Sobol points.

    `upper` is (..., d) and may hold infinities. `cov` is (d, d) or (..., d, d). The result's `value` and
    `error` have the shape of the batch. Each probability gets nodes until error <= max(atol, rtol value);
    with neither given, atol is 1e-5.

    >>> r = mq.normal_cdf([0, 0], [[1, 0.5], [0.5, 1]])
    >>> abs(r.value - 1 / 3) <= r.error <= 1e-5
    True
    """
    tolerance = Tolerance.of(1e-5 if atol is None and rtol is None else atol, rtol)
    bounds, correlations, shape = _standardised(upper, cov)
    count, dim = bounds.shape
    sobol = Sobol(Uniform(max(bounds.shape[1] - 1, 1)), seed)
    bounds, factors = _ordered(bounds, correlations)
    sums = np.zeros((count, _REPLICATES))
    value = np.zeros(count)
    error = np.zeros(count)
    pending = np.arange(count)
    masses = np.zeros(_REPLICATES)
    done = 0
    obstacle = None

    def run(_: None, task: tuple[Array, Array, Array]) -> Array:
        cases, cube, weights = task
        part = np.empty((len(cases), _REPLICATES))
        orthant_sums(bounds[cases], factors[cases], cube, weights, aligned((dim + 2, RUN * WIDTH)), part)
        return part

    with Meter(max_evaluations, None) as meter, Workers(None) as workers:
        meter.require(count * _REPLICATES << _FIRST_LEVEL, f"{count:,} probabilities", "Split the batch")
        for level in range(_FIRST_LEVEL, 33):
            if len(pending) * _REPLICATES * (2**level - done) > meter.remaining:
                obstacle = out_of_budget(meter)
                break
            for span in chunks(range(done, 2**level), _CHUNK):
                nodes = _nodes(sobol, level, span, dim)
                masses += nodes[1].sum(axis=1)
                groups = np.array_split(pending, min(len(pending), max(len(pending) * len(span) >> 13, 1)))
                parts = workers.map(run, ((cases, *nodes) for cases in groups), small=len(groups) == 1)
                sums[pending] += np.concatenate(list(parts))
                meter.add(len(pending) * _REPLICATES * len(span))
            done = 2**level
            estimates = sums[pending] / masses
            value[pending] = estimates.mean(axis=1)
            relative = estimates / np.maximum(value[pending, None], 1e-320)
            spread = bound_on_mean(relative - relative.mean(axis=1, keepdims=True), axis=1)
            rounding = 1e-15 * (dim + np.abs(np.log(value[pending] + 1e-320)))
            error[pending] = value[pending] * (spread + rounding)
            is_open = error[pending] > np.maximum(tolerance.atol, tolerance.rtol * value[pending])
            if (is_open & (spread < rounding)).any():
                obstacle = "the tolerance is below the rounding error"
            pending = pending[is_open & (spread >= rounding)]
            if not len(pending):
                break
    value = value.reshape(shape)
    row = LevelRow(1, done.bit_length() - 1, 1, done * _REPLICATES, meter.spent, value, np.nan)
    return result_to_tolerance(tolerance, value, error.reshape(shape), [row], meter, obstacle)


def _nodes(sobol: Sobol, level: int, span: range, dim: int) -> tuple[Array, Array]:
    cube = sobol.cube(sobol.stream, 2**level, range(_REPLICATES), span).mT[:, : dim - 1]
    if dim != 2:
        return in_blocks(cube), np.ones((_REPLICATES, len(span)))
    # On a line the singular ends would skew the errors; this change of variables flattens them.
    return in_blocks(np.minimum(cube**2 * (3 - 2 * cube), 1 - 2.0**-53)), 6 * cube[:, 0] * (1 - cube[:, 0])


def _standardised(upper: ArrayLike, cov: ArrayLike) -> tuple[Array, Array, tuple[int, ...]]:
    bounds = np.atleast_1d(np.asarray(upper, dtype=float))
    dim = checks.at_most("the dimension of normal_cdf", bounds.shape[-1], MAX_DIM)
    if isinstance(
        cov, np.ndarray
    ):  # A broadcast view can be far larger than memory, and is about to be copied.
        checks.at_most("the number of entries of cov", cov.size, MAX_ENTRIES, "Split the batch.")
    matrices = np.atleast_2d(checks.finite_array("cov", cov))
    if np.isnan(bounds).any():
        raise ValueError(f"upper holds nan at position {tuple(np.argwhere(np.isnan(bounds))[0].tolist())}")
    if matrices.shape[-2:] != (dim, dim) or bounds.size == 0:
        raise ValueError(
            f"upper has shape {bounds.shape}, so cov must be ({dim}, {dim}) or a batch of such; got {matrices.shape}"
        )
    try:
        shape = np.broadcast_shapes(bounds.shape[:-1], matrices.shape[:-2])
    except ValueError:
        raise ValueError(
            f"the batches of upper {bounds.shape} and cov {matrices.shape} do not broadcast"
        ) from None
    count = math.prod(shape)
    what = f"the number of covariance entries of {count:,} probabilities in {dim:,} dimensions"
    checks.at_most(what, count * dim**2, MAX_ENTRIES, "Split the batch.")
    checks.cholesky("cov", matrices)
    sd = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    bounds = np.broadcast_to(np.clip(bounds / sd, -(_FAR**2), _FAR), (*shape, dim))
    correlations = np.broadcast_to(matrices / sd[..., None] / sd[..., None, :], (*shape, dim, dim))
    return bounds.reshape(-1, dim), correlations.reshape(-1, dim, dim), shape


def _ordered(bounds: Array, correlations: Array) -> tuple[Array, Array]:
    """Bounds and Cholesky factors with the most restrictive variable first at each step (Genz and Bretz 2009)."""
    count, dim = bounds.shape
    cases = np.arange(count)
    columns = np.zeros((count, dim, dim))
    left = bounds.copy()
    variances = np.ones((count, dim))
    permutation = np.zeros((count, dim), dtype=int)
    is_used = np.zeros((count, dim), dtype=bool)
    for k in range(dim):
        sd = np.sqrt(np.maximum(variances, 1e-16))
        pick = np.where(is_used, np.inf, left / sd).argmin(axis=1)
        permutation[:, k] = pick
        covariances = correlations[cases, pick] - (columns @ columns[cases, pick][..., None])[..., 0]
        is_used[cases, pick] = True
        columns[:, :, k] = np.where(is_used, 0, covariances / sd[cases, pick, None])
        columns[cases, pick, k] = sd[cases, pick]
        # The later bounds are judged with this variable at its truncated mean.
        mean = -np.sqrt(2 / np.pi) / special.erfcx(-left[cases, pick] / sd[cases, pick] / np.sqrt(2))
        left = left - columns[:, :, k] * mean[:, None]
        variances = variances - columns[:, :, k] ** 2
    return bounds[cases[:, None], permutation], columns[cases[:, None], permutation]
