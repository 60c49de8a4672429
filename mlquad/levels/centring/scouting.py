"""Looks for peaks that a mixture has missed, by searching for modes from several distant points.

A narrow peak can lie between all the nodes of the population's share. A search climbs to it from afar.
"""

from collections.abc import Sequence

import numpy as np

from mlquad.levels.centring.mixture import FITTED, Mixture
from mlquad.levels.centring.modes import Modes
from mlquad.support.checks import Array

# In the population's standard deviations.
_REACH = 1.5
# A mode this many standard deviations from every component, beyond the typical radius, is not covered.
_FAR = 3.0
# A peak with less than this share of the largest one's mass is left to the defences.
_LEAST_SHARE = 1e-3


def search_origins(dim: int, rng: np.random.Generator) -> Array:
    """One for each fitted component but the first, in pairs on opposite sides of the centre."""
    signs = rng.choice([-1.0, 1.0], (2, dim))
    signs[1, 0] = -signs[0, 0]
    signs[1, 1:2] = signs[0, 1:2]
    return _REACH * np.array([signs[0], -signs[0], signs[1], -signs[1]])[: 2 if dim == 1 else 4]


def with_missed_modes(mixture: Mixture, found: Sequence[Modes]) -> Mixture:
    """Gives each uncovered mode of some mass a component: the one that is closest to another."""
    mixture = Mixture(mixture.centres.copy(), mixture.covariances.copy())
    dim = mixture.centres.shape[-1]
    largest_mass = np.max([modes.log_mass for modes in found], axis=0)
    for modes in found:
        is_missed = mixture.distances(modes.centre) > _FAR + np.sqrt(dim)
        units = np.flatnonzero(is_missed & (modes.log_mass > largest_mass + np.log(_LEAST_SHARE)))
        centres = mixture.centres[units]
        gaps = np.linalg.norm(centres[:, None] - centres[:, :, None], axis=-1) + np.diag([np.inf] * FITTED)
        spare = gaps.min(axis=-1).argmin(axis=-1)
        mixture.centres[units, spare] = modes.centre[units]
        mixture.covariances[units, spare] = modes.factor[units] @ modes.factor[units].mT
    return mixture


def covers(one: Modes, other: Modes) -> Array:
    """For each density, whether nodes around the one mode suit the other: it is near, and about as wide."""
    offsets = np.linalg.solve(one.factor, (other.centre - one.centre)[..., None])
    spreads = np.linalg.solve(one.factor, other.factor)
    is_alike = (np.linalg.norm(spreads, axis=2) < _FAR) & (np.diagonal(spreads, axis1=1, axis2=2) > 1 / _FAR)
    return (np.linalg.norm(offsets[..., 0], axis=1) <= _FAR) & is_alike.all(axis=1)


def distinct_modes(found: Sequence[Sequence[Modes]]) -> list[tuple[Modes, Array]]:
    """Each search's modes, and the densities (n,) for which they are of some mass and not covered by an earlier one.

    `found` has a list of searches for each of several integrands, and masses are compared within a list.
    """
    kept: list[tuple[Modes, Array]] = []
    for searches in found:
        largest_mass = np.max([modes.log_mass for modes in searches], axis=0)
        for modes in searches:
            is_needed = modes.log_mass >= largest_mass + np.log(_LEAST_SHARE)
            for earlier, is_kept in kept:
                is_needed &= ~(is_kept & covers(earlier, modes))
            kept.append((modes, is_needed))
    return kept
