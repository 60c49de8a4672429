"""Chooses the coarsest inner level worth using, from a small pilot run.

Coarse levels are cheap but noisy. With first level j on n outer nodes, of cost c_j each, the whole run costs about

    n c_j + (sum_(k > j) sqrt(v_k c_k))^2 / (the variance that the first level leaves to the others),

where v_k is the variance of difference k. The pilot estimates the variances, and the least cost over j and n wins.
"""

from dataclasses import replace

import numpy as np

from mlquad.levels.replicates import KNOWN_QUANTILE
from mlquad.levels.tolerance import Tolerance
from mlquad.rules.protocols import AlikeHalves, Exhaustive, IndependentDraws, Replicable
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.sampling.differences import Level
from mlquad.solver.sampling.samplers import REPLICATES, SamplingSetup
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import ratio
from mlquad.support.streams import Stream

# The pilot's outer nodes: enough copies of a small point set to tell how fast the outer rule's variance falls.
_COPIES = 16
_POINTS = 16
# The pilot's last inner level.
_FINEST = 14
# The numbers of outer nodes over which each forecast is minimised.
_COUNTS = 2.0 ** np.arange(8, 60, 0.5)
# A finite inner distribution of up to this many nodes is summed whole, which leaves no bias.
_SMALL_DISTRIBUTION = 64
# Tuned limits on the pilot's cost: in all against the budget, and for its next level against the run it plans.
_BUDGET_PER_PILOT = 4
_RUN_PER_PILOT_LEVEL = 10
# The share of the tolerance that the run leaves for noise, after that of the bias.
_NOISE_SHARE = 0.85
# A tuned allowance for the levels beyond the pilot, in multiples of the effort on its finest.
_UNSEEN_EFFORT = 3
# The two levels above the first are always sampled, at about the cost of this many of its outer nodes.
_START_NODES = 2000
# The outer variance falls like n**-decay: no slower than for independent draws, and at best like an error of 1 / n.
_OUTER_DECAYS = (1, 2)


def choose_first_level(setup: SamplingSetup, stream: Stream, tolerance: Tolerance, meter: Meter) -> int:
    """The level that minimises the forecast cost. Coarser ones are dropped from the telescoping sum."""
    problem = setup.problem
    if problem.screening is not None and problem.has_one_level:
        return problem.screening.base
    if not problem.inner.offers(Replicable):
        last = problem.inner.max_level
        if (
            problem.inner.offers(Exhaustive)
            and last is not None
            and problem.inner.size(last) <= _SMALL_DISTRIBUTION
        ):
            return last
        return 1
    z, factors = _pilot_nodes(setup, stream)
    budget = meter.remaining / _BUDGET_PER_PILOT
    best = 1
    g: dict[int, Array] = {}
    differences: dict[int, Array] = {}
    # A first level needs two more above it.
    finest = problem.inner.capped(_FINEST + 2) - 2
    for j in range(1, finest + 1):
        cost = len(z) * replace(problem, screening=None).cost(Level(j, j == 1))
        if cost > budget:
            break
        with problem.integrand.metered(meter) as integrand:
            values, difference = problem.using(integrand).values_and_differences(
                z, Level(j, j == 1), stream.child(j), 0, strict=False
            )
        g[j] = values.reshape(len(z), -1) * factors
        differences[j] = difference.reshape(len(z), -1) * factors
        budget -= cost
        if not np.isfinite(differences[j]).all():
            g.clear()
            best = j + 1
        elif len(g) >= 3:
            forecasts = _forecasts(setup, g, differences, tolerance)
            best = min(forecasts, key=forecasts.__getitem__)
            if best < j - 1 or 2 * cost > forecasts[best] / _RUN_PER_PILOT_LEVEL:
                break
    return best


def _pilot_nodes(setup: SamplingSetup, stream: Stream) -> tuple[Array, Array]:
    outer = setup.problem.outer
    if setup.population is not None or outer.offers(IndependentDraws):
        z, factors = setup.draw(stream, range(_COPIES * _POINTS))
        return z, np.ones((1, 1)) if factors is None else factors[:, :1]
    level = outer.level_with(_POINTS)
    span = range(_POINTS if outer.offers(AlikeHalves) else outer.size(level))
    nodes, ratios = outer.through(Replicable).copies(stream, level, range(_COPIES), span)
    return nodes.reshape(-1, outer.dim), np.ones((1, 1)) if ratios is None else ratios.reshape(-1, 1)


def _forecasts(
    setup: SamplingSetup, g: dict[int, Array], differences: dict[int, Array], tolerance: Tolerance
) -> dict[int, float]:
    """The total cost with each pilot level as the first. Variances are in units of the one to be reached."""
    problem = setup.problem
    levels = list(g)
    finest = g[levels[-1]]
    # One standard error is added, so that a mean near zero by chance does not make rtol look out of reach.
    magnitude = np.abs((finest / len(finest)).sum(axis=0)) + Moments.of(finest).deviation / np.sqrt(
        _COPIES * _POINTS
    )
    unit = tolerance.at(magnitude) * _NOISE_SHARE / KNOWN_QUANTILE

    def variance(values: Array) -> float:
        return min(float(ratio(Moments.of(values, highest_power=2).deviation, unit).max()), 1e50) ** 2

    # Levels use independent inner nodes, so the gap between two shows their noise: a_j + a_(j-1), or 3 a_j.
    noise = {j: variance(g[j] - g[j - 1]) / 3 for j in levels[1:]}
    noise[levels[0]] = 2 * noise[levels[1]]
    efforts = {j: np.sqrt(variance(differences[j]) * problem.cost(Level(j, False))) for j in levels[1:]}
    spread = max(variance(finest) - noise[levels[-1]], 0)
    if setup.population is not None:
        outer_variance = np.where(len(setup.population) > _COUNTS, spread / _COUNTS, 0)
    elif problem.outer.offers(IndependentDraws):
        outer_variance = spread / _COUNTS
    else:
        points = len(finest) // _COPIES
        of_copy = variance(finest.reshape(_COPIES, points, -1).mean(axis=1))
        decay = np.clip(np.log((spread + 1e-300) / (of_copy + 1e-300)) / np.log(points), *_OUTER_DECAYS)
        outer_variance = spread / REPLICATES * (_COUNTS / REPLICATES) ** -decay

    forecasts = {}
    for j in levels:
        finer = sum(efforts[k] for k in levels if k > j) + _UNSEEN_EFFORT * efforts[levels[-1]]
        left = 1 - outer_variance - noise[j] / _COUNTS
        first_cost = (_COUNTS + _START_NODES) * problem.cost(Level(j, True))
        costs = first_cost + finer**2 / np.where(left > 0, left, np.nan)
        forecasts[j] = float(np.nanmin(costs)) if (left > 0).any() else np.inf
    return forecasts
