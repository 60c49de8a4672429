"""Checks that a likelihood's maximum is unique and finite, where the Hessian alone cannot tell.

Along a curved ridge, or on the way to infinity, the curvature is not zero but small, and rounding or integration
noise can make it look like that of a maximum.
"""

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.optimise.covariance import inverse_on, score_spread, standard_errors
from mlquad.estimation.optimise.likelihood_objective import score_noise
from mlquad.estimation.optimise.trust_region import Local, Optimum
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.workbench import Workbench
from mlquad.support.checks import Array

# The information that the scores show in a direction, over what the Hessian claims, below which they have vanished.
# An estimate within its tolerance leaves about this much to integration error.
_VANISHED = 0.002
# The Hessian's own curvature there, relative to its diagonal, above which the direction is about one parameter's.
_CLEAR_CURVATURE = 0.5
# In standard errors.
_RIDGE_PROBE = 0.3
_OUTWARD_PROBE = 2.0
_MOST_OUTWARD_PROBES = 2


def verify(bench: Workbench, found: Estimate) -> None:
    """Marks the estimate as failed if it is not. The objective must still be on its design."""
    optimum = found.optimum
    if not bench.is_likelihood or found.failure is not None or found.flat.any() or not optimum.interior.any():
        return
    on_ridge = _ridge(bench, optimum)
    if on_ridge is not None:
        changes = np.abs(bench.constraints.jacobian(found.free) @ on_ridge)
        # Against the move that each would make alone, if the others were known.
        alone = (
            np.abs(bench.constraints.jacobian(found.free))
            @ np.diag(-optimum.local.hessian).clip(1e-300) ** -0.5
        )
        shares = changes / np.maximum(alone, 1e-300)
        found.flat = shares > max(0.05 * shares.max(), 1)
    elif bench.criterion.runaway is None:
        found.failure = _unbounded(bench, found)


def _least_information(bench: Workbench, local: Local, interior: Array, root: Array) -> tuple[float, Array]:
    """The scores' least information, below 1 if they have vanished, and its direction, a standard error long."""
    ratios, axes = np.linalg.eigh(
        score_spread(local.totals["scores"][:, interior] @ root, bench.weights, None)
    )
    direction = np.zeros(len(interior))
    direction[interior] = root @ axes[:, 0]
    noise = 0.0
    if "deviations" in local.totals:
        noise = float(direction @ score_noise(local.totals, np.sqrt(bench.weights)) @ direction)
    return float(ratios[0] / (min(ratios[-1], 1) * _VANISHED + min(2 * noise, 0.05) + 1e-300)), direction


def _ridge(bench: Workbench, optimum: Optimum) -> Array | None:
    """A direction in which no unit's likelihood changes, here or nearby.

    Scores also vanish at a standard deviation of zero, and for a parameter that one unit alone determines. But
    those return a short way off, whereas a ridge's do not.
    """
    local = optimum.local
    interior = optimum.interior
    if np.count_nonzero(bench.weights) < 2 * interior.sum() + 5:
        # So few units' scores can vanish by chance.
        return None
    information = -local.hessian[np.ix_(interior, interior)]
    units = np.sqrt(np.diag(information))
    values, axes = np.linalg.eigh(information / np.outer(units, units))
    if values[0] <= 0:
        return None
    root = axes / np.sqrt(values) / units[:, None]
    least, direction = _least_information(bench, local, interior, root)
    length = float(np.linalg.norm(direction[interior] * units))
    # Along a ridge a standard error can be vast. The scores of an identified model grow well before that.
    move = min(_RIDGE_PROBE, 0.1 * bench.objective.reach / length)
    # Nodes that were centred here err far off, so shorter moves are tried too. Scores return in proportion to a move.
    limits = {share: share**2 for share in (1, 0.1, 0.01)}
    if length**-2 > _CLEAR_CURVATURE:
        # This is as a rule a deviation of zero. The more units agree on that, the more slowly its scores return.
        limits = {0.01: 0.01**2 / bench.weights.sum().clip(1)}
    for share, limit in limits.items():
        if least >= limit:
            break
        try:
            nearby = bench.objective.local(
                np.clip(local.theta + share * move * direction, *bench.runner.bounds)
            )
        except NotFiniteError:
            continue
        if _least_information(bench, nearby, interior, root)[0] < limit:
            return direction
    return None


def _unbounded(bench: Workbench, found: Estimate) -> str | None:
    """Why there is no finite maximum, if the objective fails to fall beyond a parameter that is still travelling."""
    optimum = found.optimum
    local = optimum.local
    theta = local.theta
    covariance = inverse_on(-local.hessian, optimum.interior, bench.objective.precision)[0]
    errors = standard_errors(covariance)
    outward = optimum.step * np.sign(theta) / np.maximum(np.abs(theta), 1e-300)
    is_suspect = (outward > 0.02) & (errors > np.abs(theta) / 2) & (np.abs(theta) > np.abs(bench.start))
    for k in sorted(np.flatnonzero(is_suspect), key=lambda k: -abs(theta[k]))[:_MOST_OUTWARD_PROBES]:
        probe = theta + _OUTWARD_PROBE * np.sign(theta[k]) * covariance[k] / errors[k]
        probe = np.where(np.abs(probe - theta) > _OUTWARD_PROBE * errors / 2, probe, theta)
        if not np.array_equal(probe, np.clip(probe, *bench.runner.bounds)):
            continue
        try:
            drop = local.value - bench.objective.value(probe)
        except NotFiniteError:
            continue
        # A maximum would give a drop of about 2.
        if drop < 0.1:
            moved = np.abs(bench.constraints.jacobian(theta)) @ (probe != theta) > 0
            names = ", ".join(np.array(bench.constraints.parameters.names)[moved])
            return (
                f"the likelihood has no finite maximum: it does not fall however far {names} goes from zero"
            )
    return None
