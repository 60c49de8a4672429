"""Plans the search for each z's modes, from a pilot that searches thoroughly.

The pilot starts from several points, and from a mode that it predicts from z. All other z get only those searches that
the pilot's z needed. Unless one peak of a plain shape is all there is, some nodes also stay on the population.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from mlquad.levels.centring.factors import safe_cholesky
from mlquad.levels.centring.modes import Modes
from mlquad.levels.centring.scouting import covers, distinct_modes, search_origins
from mlquad.measures import Independent
from mlquad.rules.hierarchy import Hierarchy
from mlquad.solver.blocks.centred import CentredIntegrand, SearchPlan
from mlquad.solver.blocks.integrand import NestedIntegrand
from mlquad.solver.second_opinion.points import stratified_cube, typical_points
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream

# A step of the search takes dim**2 + dim + 1 evaluations.
_MAX_DIM = 100
# A second peak in one z of n, which the pilot can miss, moves a log by about 1 / n. So the pilot has this many z for
# each unit of one over the tolerance, within limits.
_ROWS_PER_PRECISION = 4
_PILOT_ROWS = (128, 4096)
_FEWEST_ROWS = 16
# The peaks that are not searched for may cost this share of the tolerance, or of the second figure if that is smaller.
_LOST_SHARE = 0.05
_COARSEST_PRECISION = 0.02
# The searches go on doubling while the last ones added this much, up to this many more,
# and within this part of the budget.
_LOSS_OF_MANY_PEAKS = 0.02
_MOST_ORIGINS = 64
_BUDGET_PER_SEARCHES = 3
_BUDGET_PER_PILOT = 8
_STEPS_PER_SEARCH = 12
# The shape is plain if, among this many centred nodes, the largest has less than this share in nearly every z.
_TRIAL_NODES = 64
_PLAIN_SHARE = 0.25
_TRIAL_ROWS = 128


def _check(integrand: NestedIntegrand, inner: Hierarchy) -> None:
    if not integrand.log:
        raise ValueError(
            "centre=True needs log=True: let phi return logs, and F take the log of the inner integral"
        )
    if inner.measure is None:
        raise ValueError(
            f"centre=True moves the inner nodes, so it needs a rule on a measure, such as Sobol; got {inner!r}"
        )
    if isinstance(inner.measure, Independent) and not inner.measure.is_continuous:
        raise ValueError("centre=True needs a continuous inner measure")
    checks.at_most("the inner dimension with centre=True", inner.dim, _MAX_DIM)


def centred(
    integrand: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, precision: float, meter: Meter
) -> CentredIntegrand:
    """`precision` is the tolerance, or infinite for fixed work."""
    _check(integrand, inner)
    dim = inner.dim
    stream = (inner.stream or outer.stream or Stream(0)).child("centring")
    origins = np.concatenate([np.zeros((1, dim)), search_origins(dim, stream.child("scouts").generator())])
    search_cost = len(origins) * _STEPS_PER_SEARCH * (dim * dim + dim + 8)
    thorough = SearchPlan(origins, is_defensive=True, search_cost=search_cost, components=3)
    rows = np.clip(_ROWS_PER_PRECISION / precision, *_PILOT_ROWS)
    rows = int(min(rows, meter.remaining / _BUDGET_PER_PILOT / search_cost))
    if rows < _FEWEST_ROWS:
        return CentredIntegrand(integrand, outer.dim, inner, thorough)

    z = typical_points(outer, stream, rows)[0]

    def pilot_cost(found: list[list[Modes]]) -> float:
        """Of one search for one z."""
        return sum(modes.evaluations for own in found for modes in own) / len(found[0]) / rows

    def searched(plan: SearchPlan) -> list[list[Modes]]:
        with CentredIntegrand(integrand, outer.dim, inner, plan).metered(meter) as pilot:
            return pilot.searches(z)

    found = searched(thorough)
    allowed_loss = _LOST_SHARE * min(precision, _COARSEST_PRECISION)
    # Where there are several peaks there may be many. The searches double until the new ones find nothing more.
    has_found_more = _loss(found)([0]) > allowed_loss
    further = _further_origins(dim, stream.child("further"))
    while has_found_more and len(further):
        extra, further = np.split(further, [len(origins)])
        if rows * len(extra) * pilot_cost(found) > meter.remaining / _BUDGET_PER_SEARCHES:
            break
        found = [old + new for old, new in zip(found, searched(SearchPlan(extra)), strict=True)]
        has_found_more = _loss(found)(list(range(len(origins)))) > _LOSS_OF_MANY_PEAKS
        origins = np.concatenate([origins, extra])
    plan = _predicting(z, [_best(own) for own in found]) or SearchPlan(origins[:0])
    predicts = plan.regression is not None
    if predicts:
        found = [first + others for first, others in zip(searched(plan), found, strict=True)]
    chosen = _needed_searches(found, allowed_loss)
    found = [[own[k] for k in chosen] for own in found]
    plan = replace(
        plan,
        misses_peaks=has_found_more and _loss(found)([0]) > _LOSS_OF_MANY_PEAKS,
        origins=origins[[k - predicts for k in chosen if k >= predicts]],
        search_cost=sum(modes.evaluations for own in found for modes in own) // rows,
        components=sum(is_needed.mean() for _, is_needed in distinct_modes(found)),
    )
    if len(chosen) > 1 or not _fits(
        CentredIntegrand(integrand, outer.dim, inner, plan), inner, z, stream, meter
    ):
        plan = replace(plan, is_defensive=True, components=plan.components + 1)
    return CentredIntegrand(integrand, outer.dim, inner, plan)


def _further_origins(dim: int, stream: Stream) -> Array:
    """Each orthant in turn as far as they go, since a symmetry in sign is the commonest cause of many peaks."""
    generator = stream.generator()
    signs = generator.choice([-1.0, 1.0], (_MOST_ORIGINS, dim))
    varied = min(dim, _MOST_ORIGINS.bit_length() - 1)
    signs[:, :varied] = 1 - 2 * (np.arange(_MOST_ORIGINS)[:, None] >> np.arange(varied) & 1)
    return signs * generator.uniform(0.3, 2.2, signs.shape)


def _loss(found: list[list[Modes]]) -> Callable[[list[int]], float]:
    """From some of the searches, to the mean loss in the log of the inner integral if only those were made."""
    shares = []
    is_covered = []  # for each component of phi: (searches, modes, rows)
    for searches in found:
        masses = [
            np.where(is_needed, modes.log_mass, -np.inf) for modes, is_needed in distinct_modes([searches])
        ]
        shares.append(special.softmax(np.maximum(masses, -1e300), axis=0))
        is_covered.append([[covers(one, other) for other in searches] for one in searches])
    covered: Array = np.array(is_covered)

    def loss(chosen: list[int]) -> float:
        kept = (np.array(shares) * covered[:, chosen].any(axis=1)).sum(axis=1)
        return float(-np.log(np.maximum(kept, 1e-300)).mean(axis=1).min())

    return loss


def _needed_searches(found: list[list[Modes]], allowed_loss: float) -> list[int]:
    """The first search, and as few others as keep the loss this small."""
    loss = _loss(found)
    chosen = [0]
    while loss(chosen) > allowed_loss and len(chosen) < len(found[0]):
        options = [sorted([*chosen, k]) for k in range(len(found[0])) if k not in chosen]
        chosen = min(options, key=loss)
    return chosen


def _best(searches: list[Modes]) -> Modes:
    winners = np.argmax([each.log_mass for each in searches], axis=0), np.arange(len(searches[0].centre))
    centre, factor, log_mass = (np.array([each[field] for each in searches])[winners] for field in range(3))
    return Modes(centre, factor, log_mass, 0)


def _predicting(z: Array, best: list[Modes]) -> SearchPlan | None:
    """A linear regression of the modes on z, if the pilot has rows enough."""
    if len(z) < 4 * z.shape[1]:
        return None
    centres = np.stack([modes.centre for modes in best], axis=1)
    middle = z.mean(axis=0)
    spread = np.where(np.ptp(z, axis=0) > 0, np.ptp(z, axis=0), 1)
    offsets = (centres - centres.mean(axis=0)).reshape(len(z), -1)
    slopes = np.linalg.lstsq((z - middle) / spread, offsets, rcond=1e-6)[0] / spread[:, None]
    regression = np.r_[[centres.mean(axis=0).ravel() - middle @ slopes], slopes].reshape(
        -1, *centres.shape[1:]
    )
    covariances = np.array([(modes.factor @ modes.factor.mT).mean(axis=0) for modes in best])
    return SearchPlan(np.empty((0, centres.shape[2])), regression, safe_cholesky(covariances))


def _fits(integrand: CentredIntegrand, inner: Hierarchy, z: Array, stream: Stream, meter: Meter) -> bool:
    """Whether centred nodes share the weight evenly enough."""
    assert inner.measure is not None
    u = inner.measure.from_cube(stratified_cube(stream.child("trial"), _TRIAL_NODES, inner.dim))
    with integrand.metered(meter) as trial:
        logs = trial.values(u[None], trial.prepared(z[:_TRIAL_ROWS]))
        shares = np.nan_to_num(special.softmax(logs, axis=-1).max(axis=-1), nan=1)
    return bool(np.quantile(shares, 0.95) < _PLAIN_SHARE)
