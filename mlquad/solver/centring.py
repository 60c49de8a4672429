"""Plans the search for each z's modes, from a pilot that searches thoroughly.

If the pilot's z all have one peak of a plain shape, the others get one search, from a mode that is predicted from z.
Otherwise every z is searched from several points, and keeps some nodes on the population.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from mlquad.levels.centring.factors import safe_cholesky
from mlquad.levels.centring.modes import Modes
from mlquad.levels.centring.scouting import distinct_modes, search_origins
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
    with CentredIntegrand(integrand, outer.dim, inner, thorough).metered(meter) as pilot:
        found = pilot.searches(z)
    thorough = replace(thorough, search_cost=pilot.tally.evaluations // rows)
    peaks = np.sum([[is_needed for _, is_needed in distinct_modes([own])] for own in found], axis=1)
    if np.max(peaks) == 1:
        best = [_best(own) for own in found]
        for plan in (_predicting(z, best), SearchPlan(origins[:1])):
            if plan is not None:
                quick = CentredIntegrand(integrand, outer.dim, inner, plan)
                if (cost := _cost_if_sound(quick, inner, z, best, stream, meter)) is not None:
                    return CentredIntegrand(integrand, outer.dim, inner, replace(plan, search_cost=cost))
    return CentredIntegrand(
        integrand, outer.dim, inner, replace(thorough, components=1 + float(peaks.mean()))
    )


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


def _cost_if_sound(
    quick: CentredIntegrand, inner: Hierarchy, z: Array, best: list[Modes], stream: Stream, meter: Meter
) -> int | None:
    """The evaluations of a z's one search, if that finds the same peaks and the nodes then fit them."""
    assert inner.measure is not None
    with quick.metered(meter) as trial:
        for (found, *_), known in zip(trial.searches(z), best, strict=True):
            if np.any(distinct_modes([[found, known]])[1][1]):
                return None
        cost = trial.tally.evaluations // len(z)
        u = inner.measure.from_cube(stratified_cube(stream.child("trial"), _TRIAL_NODES, inner.dim))
        logs = trial.values(u[None], trial.prepared(z[:_TRIAL_ROWS]))
        shares = np.nan_to_num(special.softmax(logs, axis=-1).max(axis=-1), nan=1)
    return cost if np.quantile(shares, 0.95) < _PLAIN_SHARE else None
