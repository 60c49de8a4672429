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
# Integration noise up to this much is allowed for. More could hide a sound direction's information.
_MOST_NOISE = 0.05
# In standard errors.
_RIDGE_PROBE = 0.3
_OUTWARD_PROBE = 2.0
_MOST_RIDGE_PROBES = 3
_MOST_OUTWARD_PROBES = 2
# A z-value of the units' mean curvature.
_FIRM = 4.5


def verify(bench: Workbench, found: Estimate) -> None:
    """Marks the estimate as failed if it is not. The objective must still be on its design."""
    optimum = found.optimum
    if not bench.is_likelihood or found.flat.any() or not optimum.interior.any():
        return
    if found.failure is None and mark_ridge(bench, found):
        return
    if bench.criterion.runaway is None and np.isfinite(optimum.distance):
        # This is the true cause of many another failure too.
        found.failure = _unbounded(bench, found) or found.failure


def mark_ridge(bench: Workbench, found: Estimate) -> bool:
    """Marks as flat the parameters that change along a ridge through the estimate, and says if there are any."""
    on_ridge = _ridge(bench, found.optimum)
    if on_ridge is None:
        return False
    jacobian = bench.constraints.jacobian(found.free)
    local = found.optimum.local
    # Against the move that each would make alone, if the others were known.
    alone = np.abs(jacobian) @ np.abs(np.diag(local.hessian)).clip(1e-300) ** -0.5
    shares = np.abs(jacobian @ on_ridge) / np.maximum(alone, 1e-300)
    is_flat = shares > max(0.05 * shares.max(), 0.5)
    if is_flat.any():
        found.flat = is_flat
    return bool(is_flat.any())


def _information(bench: Workbench, local: Local, root: Array) -> tuple[Array, Array]:
    """The scores' information along its axes, which is below 1 where they have vanished, and those axes.

    `root` holds directions that are a standard error long. The axes are orthogonal combinations of those.
    """
    ratios, axes = np.linalg.eigh(score_spread(local.totals["scores"] @ root, bench.weights, None))
    directions = root @ axes
    noise = np.zeros(len(ratios))
    if "deviations" in local.totals:
        noise = np.diag(directions.T @ score_noise(local.totals, np.sqrt(bench.weights)) @ directions)
    return ratios / (min(ratios[-1], 1) * _VANISHED + np.minimum(2 * noise, _MOST_NOISE) + 1e-300), axes


def _ridge(bench: Workbench, optimum: Optimum) -> Array | None:
    """A direction in which no unit's likelihood changes, here or nearby.

    Scores also vanish at a standard deviation of zero, and for a parameter that one unit alone determines. But
    those return a short way off, whereas a ridge's do not.
    """
    local = optimum.local
    interior = _testable(bench, optimum)
    information = -local.hessian[np.ix_(interior, interior)]
    units = np.sqrt(np.abs(np.diag(information)))
    # A few units' scores can vanish by chance.
    if np.count_nonzero(bench.weights) < 2 * interior.sum() + 5 or not interior.any() or not units.all():
        return None
    values, axes = np.linalg.eigh(information / np.outer(units, units))
    root = np.eye(len(interior))[:, interior] @ (axes / np.sqrt(np.abs(values).clip(1e-14)) / units[:, None])
    here, axes = _information(bench, local, root)
    directions = root @ axes
    for k in np.flatnonzero(here < 1)[:_MOST_RIDGE_PROBES]:
        direction = directions[:, k]
        # Along a ridge a standard error can be vast. The scores of an identified model grow well before that.
        move = min(
            _RIDGE_PROBE, 0.1 * bench.objective.reach / float(np.linalg.norm(direction[interior] * units))
        )
        basis = np.c_[direction, directions[:, here >= 1]]
        if _stays_flat(bench, local, basis, move):
            return direction
    return None


def _stays_flat(bench: Workbench, local: Local, basis: Array, move: float) -> bool:
    """Whether scores still vanish within the basis, after a move along its first direction."""
    direction = basis[:, 0]
    # Nodes that were centred here err far off, so shorter moves are tried too. Scores return in proportion to a move.
    for share in (1, 0.1, 0.01):
        try:
            nearby = bench.objective.local(
                np.clip(local.theta + share * move * direction, *bench.runner.bounds)
            )
        except NotFiniteError:
            continue
        # Scores also return slowly where all units bend the same way. On a ridge, the units' curvatures cancel.
        changes = (nearby.totals["scores"] - local.totals["scores"]) @ direction
        firm = min(_FIRM, 0.7 * np.sqrt(np.count_nonzero(bench.weights)))
        is_firm = abs(bench.weights @ changes) > firm * np.linalg.norm(bench.weights * changes)
        there, axes = _information(bench, nearby, basis)
        # On a curved ridge they do change, but other directions' scores undo that.
        left = score_spread(nearby.totals["scores"] @ basis @ axes[:, :1], bench.weights, None).item()
        if not is_firm and (there[0] < share**2 or left < _VANISHED * bench.weights @ changes**2):
            return True
        if is_firm and share < 1:
            break
    return False


def _testable(bench: Workbench, optimum: Optimum) -> Array:
    """A singular covariance's factor can all but turn without changing it. That is a boundary, and no ridge."""
    local = optimum.local
    is_at_zero = local.theta**2 * np.abs(np.diag(local.hessian)) < 0.5
    return optimum.interior & ~(is_at_zero[bench.constraints.pivots].any() & bench.constraints.in_factor)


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
