"""The modes at two levels: each child's given u, and that of u with the children integrated out.

The joint mode would not do. With many children it can lie far from where the posterior of u has its mass.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildProposal
from mlquad.estimation.integrands.likelihood import Likelihood, Peaks
from mlquad.levels.centring.modes import Modes, find_modes
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array

_MOST_ROUNDS = 6
# The children are placed anew if u has moved by more standard deviations than this, or their log has changed so much.
_FAR = 1.5
_RESCALED = 0.7

# From units, outer points and the children's places: log g and the evaluations that it took.
OuterLogs = Callable[[Array, Array, ChildProposal], tuple[Array, int]]


def _placed(
    children: Likelihood,
    theta: Array,
    own: Array,
    guess: ChildProposal,
    centre: Array,
    factor: Array,
    allowance: float,
) -> tuple[ChildProposal, int]:
    """The line through each child's modes at the centre of u, and one standard deviation along each of its axes."""
    count, dim, outer_dim = guess.slope.shape
    owners = np.arange(len(centre)).repeat(np.diff(guess.starts))
    offsets = np.c_[np.zeros(outer_dim), np.eye(outer_dim), -np.eye(outer_dim)]
    size = offsets.shape[1]
    outer = (centre[..., None] + factor @ offsets)[owners]
    by_search = outer.mT.reshape(-1, outer_dim, 1)

    def log_phi(which: Array, points: Array) -> Array:
        joint = np.concatenate([by_search[which].repeat(points.shape[-1], axis=-1), points], axis=1)
        if len(which) < len(by_search):
            return children.log_phi(theta, own[which // size], joint)
        # A child's searches share its lanes for as long as all go on.
        together = (
            joint.reshape(count, size, outer_dim + dim, -1).swapaxes(1, 2).reshape(count, outer_dim + dim, -1)
        )
        return children.log_phi(theta, own, together).reshape(len(which), -1)

    guesses = (guess.intercept[..., None] + guess.slope @ outer).mT.reshape(-1, dim)
    found = find_modes(log_phi, guesses, guess.factor.repeat(size, axis=0), allowance)
    modes = found.centre.reshape(count, size, dim).mT
    slope = (modes @ offsets.T / 2) @ np.linalg.inv(factor)[owners]
    intercept = modes.mean(axis=-1) - (slope @ centre[owners, :, None])[..., 0]
    return replace(guess, intercept=intercept, slope=slope, factor=found.factor[::size]), found.evaluations


def find_nested_modes(
    children: Likelihood,
    child_starts: Array,
    outer_logs: OuterLogs,
    cost: float,
    theta: Array,
    units: Array,
    guess: tuple[Array, Array, ChildProposal],
    allowance: float,
) -> Peaks:
    """`guess` holds the centres and factors of u, and the children's places. `outer_logs` has this `cost` a point."""
    centre, factor = guess[0].copy(), guess[1].copy()
    proposal = guess[2].held_at(theta)
    log_mass = np.zeros(len(units))
    active = np.arange(len(units))
    spent = 0

    def log_phi(which: Array, points: Array) -> Array:
        nonlocal spent
        logs, evaluations = outer_logs(units[active[which]], points, proposal[active[which]])
        spent += evaluations
        return logs

    for _ in range(_MOST_ROUNDS):
        own = rows_of(child_starts, units[active])
        placed, evaluations = _placed(
            children, theta, own, proposal[active], centre[active], factor[active], allowance - spent
        )
        spent += evaluations
        proposal.fill(active, placed)
        found = find_modes(log_phi, centre[active], factor[active], (allowance - spent) / cost)
        moves = np.linalg.solve(factor[active], (found.centre - centre[active])[..., None])[..., 0]
        ratios = np.diagonal(found.factor, axis1=1, axis2=2) / np.diagonal(factor[active], axis1=1, axis2=2)
        centre[active], factor[active], log_mass[active] = found[:3]
        active = active[(np.abs(moves).max(axis=1) > _FAR) | (np.abs(np.log(ratios)).max(axis=1) > _RESCALED)]
        if not len(active):
            break
    return Peaks(Modes(centre, factor, log_mass, spent), proposal)
