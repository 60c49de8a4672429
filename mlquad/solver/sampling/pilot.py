"""Finds out whether F has a step or a kink, and if so how noisy the inner sums are, so that effort can adapt."""

from dataclasses import replace

import numpy as np

from mlquad.rules.protocols import AlikeHalves, IndependentDraws, Replicable
from mlquad.solver.blocks.fresh import fresh_sums
from mlquad.solver.blocks.integrand import PlainIntegrand
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.blocks.outer_function import find_step, local_shape
from mlquad.solver.sampling.differences import RulePair
from mlquad.solver.sampling.roulette import REACH, Screening
from mlquad.solver.second_opinion.points import typical_points
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import norm, ratio
from mlquad.support.streams import Stream

_FIRST_ROWS = 32
_STEP_ROWS = 256
# No z is judged on fewer inner nodes.
_FEWEST_NODES = 16
# The base level rises, up to this size, while a few rows hold all the noise: the others have yet to see its cause.
_MOST_BASE_NODES = 2**12
_REGULAR_KURTOSIS = 25
# Levels above the base, up to which every z at a step goes on. An outer net is precise, and worth more inner nodes.
_FULL_DEPTH_FOR_DRAWS = 3
_FULL_DEPTH_FOR_NETS = 7
_BUDGET_PER_PILOT = 16


def studied(problem: RulePair, stream: Stream, meter: Meter) -> RulePair:
    """The problem with its `jump` and `screening`, where they apply."""
    inner = problem.inner
    if isinstance(problem.integrand, PlainIntegrand):
        return problem
    can_adapt = inner.offers(AlikeHalves)
    level = inner.level_with(_FEWEST_NODES if can_adapt else 2)
    if _FIRST_ROWS * problem.integrand.cost(inner.size(level)) > meter.remaining / _BUDGET_PER_PILOT:
        return problem
    with problem.integrand.metered(meter) as integrand:
        pilot = _Pilot(problem.using(integrand), stream, meter.remaining // _BUDGET_PER_PILOT)
        z, sums = pilot.sums(_FIRST_ROWS, level)
        jump = find_step(integrand, z, sums[..., 0])
        screening = None
        if can_adapt and jump is not None:
            screening = pilot.for_step(level)
        elif can_adapt:
            noise = _noise(_gaps(sums))
            # What matters is the finer levels, where the noise is smaller.
            if local_shape(integrand, z, sums[..., 0], REACH * noise / 32).is_straight.mean() > 0.5:
                screening = Screening(level, noise, max(0.75 * min(inner.rate, 1), 0.5))
    return replace(problem, jump=jump, screening=screening)


def _gaps(sums: Array) -> Array:
    """Half the gap between the halves, which is about the error of their mean."""
    gaps = (sums[..., 1] - sums[..., 2]) / 2
    return np.where(np.isfinite(gaps), gaps, 0)


def _noise(gaps: Array) -> Array:
    return norm(gaps) / np.sqrt(len(gaps))


class _Pilot:
    def __init__(self, problem: RulePair, stream: Stream, allowance: int) -> None:
        self._problem = problem
        self._stream = stream
        self._allowance = allowance

    def sums(self, rows: int, level: int) -> tuple[Array, Array]:
        """Prepared outer nodes, and their inner sums on the last axis: the whole, and its halves if they are alike."""
        integrand = self._problem.integrand
        inner = self._problem.inner
        z = integrand.prepared(
            typical_points(self._problem.outer, self._stream.child("outer", rows), rows)[0]
        )
        if inner.offers(Replicable):
            stream = self._stream.child("inner", rows, level)
            sums = fresh_sums(
                integrand, inner, z, level, stream, range(rows), halves=inner.offers(AlikeHalves)
            )
        else:
            pieces = Ladder(inner, [level]).pieces([level], integrand.block_size(z.shape[1], inner.dim))
            sums = integrand.inner_sums(z, pieces, level)
        return z, sums.result()

    def for_step(self, level: int) -> Screening:
        inner = self._problem.inner
        integrand = self._problem.integrand
        rows = int(np.clip(self._allowance // integrand.cost(5 * inner.size(level)), 4, _STEP_ROWS))
        gaps = _gaps(self.sums(rows, level)[1])
        decay = 0.5
        while inner.has_level(level + 2):
            if (
                integrand.tally.evaluations + rows * integrand.cost(inner.size(level + 2))
                > 2 * self._allowance
            ):
                break
            finer = _gaps(self.sums(rows, level + 2)[1])
            kurtosis, finer_kurtosis = (Moments.of(each).kurtosis.max() for each in (gaps, finer))
            is_hidden = ((_noise(finer) > _noise(gaps)) | (_noise(finer) == 0)).all()
            is_irregular = is_hidden or kurtosis > max(_REGULAR_KURTOSIS, 1.5 * finer_kurtosis)
            if not is_irregular or inner.size(level + 2) > _MOST_BASE_NODES or not finer.any():
                fall = np.clip(ratio(_noise(finer), _noise(gaps)).max(), 1 / 4, 1 / 2)
                decay = min(-np.log2(fall) / 2, max(inner.rate, 0.5))
                break
            level += 2
            gaps = finer
        is_net = self._problem.outer.offers(Replicable) and not self._problem.outer.offers(IndependentDraws)
        depth = _FULL_DEPTH_FOR_NETS if is_net else _FULL_DEPTH_FOR_DRAWS
        return Screening(level, _noise(gaps), decay, level + depth)
