"""Fixed and tied parameters: theta = constant + basis @ free, where each row of the basis holds at most one 1.

The optimiser, the nodes and the covariance all work on the free coordinates alone, so a constrained model is simply
a smaller one. The delta method then gives a fixed parameter no error, and tied ones the same.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.parameters.blocks import Handle
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.support.checks import Array
from mlquad.support.differences import complex_step_jacobian

_FIXED = -1


class Constraints:
    """`fixed` maps reported names to values, and `tied` lists groups of names that share one value."""

    def __init__(self, parameters: ParameterMap, fixed: Any = None, tied: Any = None) -> None:
        self.parameters = parameters
        self.fixed = _checked_values(parameters, fixed)
        self.tied = []
        for group in _merged_groups(parameters, tied):
            if not self._fixes_all_of(group):
                self.tied.append(group)

        self._constant = np.zeros(len(parameters))
        self._low = parameters.low.copy()
        self._high = parameters.high.copy()
        leaders = np.arange(len(parameters))  # the first entry with which each is tied
        for name, value in self.fixed.items():
            leaders[self._fix(name, value)] = _FIXED
        for group in self.tied:
            positions = self._tie(group)
            leaders[positions] = min(positions)

        self.basis = (leaders[:, None] == np.unique(leaders[leaders != _FIXED])).astype(float)
        self._is_free = leaders != _FIXED
        self._sources = np.nonzero(self.basis)[1]
        self.is_fixed = np.array([name in self.fixed for name in parameters.names])
        self.count = self.basis.shape[1]
        self.restricts = self.count < len(parameters)
        self.pivots = np.flatnonzero(self.basis[parameters.pivots].any(axis=0)).tolist()
        members = self.basis > 0
        self.in_factor = ~members[~parameters.in_factor].any(axis=0)
        low = np.where(members, self._low[:, None], -np.inf).max(axis=0)
        high = np.where(members, self._high[:, None], np.inf).min(axis=0)
        self.bounds = low, high

    def _fixes_all_of(self, group: list[str]) -> bool:
        """A parameter that is tied to a fixed one is fixed too."""
        known = {name: self.fixed[name] for name in group if name in self.fixed}
        if len(set(known.values())) > 1:
            raise ValueError(f"cannot tie {', '.join(known)}: they are fixed at different values")
        for value in known.values():
            self.fixed |= dict.fromkeys(group, value)
        return bool(known)

    def _handle(self, name: str, verb: str) -> Handle:
        try:
            return self.parameters.handle(self.parameters.names.index(name))
        except ValueError as error:
            raise ValueError(f"cannot {verb} {name}: {error}") from None

    def _keep_sign(self, handle: Handle) -> None:
        """Makes the parameter equal its entry, where that would otherwise hold only up to a sign."""
        if handle.sign_from is not None:
            self._low[handle.sign_from] = 0

    def _fix(self, name: str, value: float) -> int:
        handle = self._handle(name, "fix")
        if not handle.low <= value <= handle.high or (handle.excludes_low and value == handle.low):
            limit = f"{'above' if handle.excludes_low else 'at least'} {handle.low:g}"
            limit = f"at most {handle.high:g}" if value > handle.high else limit
            raise ValueError(f"cannot fix {name} at {value:g}: it must be {limit}")
        self._constant[handle.position] = np.log(value) if handle.is_log else value
        if value != 0:
            self._keep_sign(handle)
        return handle.position

    def _tie(self, group: list[str]) -> list[int]:
        handles = [self._handle(name, "tie") for name in group]
        as_logs = [name for name, handle in zip(group, handles, strict=True) if handle.is_log]
        if 0 < len(as_logs) < len(group):
            raise ValueError(
                f"cannot tie {', '.join(group)}: {as_logs[0]} is a family's shape or scale, which can only be fixed"
            )
        if max(handle.low for handle in handles) >= min(handle.high for handle in handles):
            raise ValueError(f"cannot tie {', '.join(group)}: their bounds leave no common range")
        # Standard deviations that are tied only to each other change sign together, which does no harm.
        if not all(handle.sign_from == handle.position for handle in handles):
            for handle in handles:
                self._keep_sign(handle)
        return [handle.position for handle in handles]

    def expand(self, free: Array) -> Array:
        """theta, from the free coordinates."""
        theta = self._constant.astype(free.dtype)
        theta[self._is_free] = free[self._sources]
        return theta

    def reduce(self, theta: Array) -> Array:
        """The free coordinates nearest to theta."""
        return np.clip(theta @ self.basis / self.basis.sum(axis=0), *self.bounds)

    def pull_back(self, derivatives: Array) -> Array:
        """From derivatives in theta, on the last axis, to those in the free coordinates."""
        if not self.restricts:
            return derivatives
        # A derivative in a fixed parameter need not be finite, so it is left out rather than multiplied by zero.
        return derivatives[..., self._is_free] @ self.basis[self._is_free]

    def on(self, simpler: ParameterMap) -> "Constraints":
        """Those that concern a model with only some of these parameters."""
        fixed = {name: value for name, value in self.fixed.items() if name in simpler.names}
        groups = [[name for name in group if name in simpler.names] for group in self.tied]
        return Constraints(simpler, fixed, [group for group in groups if len(group) > 1])

    def directions_in(self, key: str) -> Array:
        """How the free coordinates that touch this block move it: (its entries, those coordinates)."""
        basis = self.basis[self.parameters.positions[key]]
        return basis[:, basis.any(axis=0)]

    def free_within(self, key: str) -> list[int]:
        """The free coordinates that move nothing outside this block."""
        inside = self.basis[self.parameters.positions[key]].sum(axis=0)
        return np.flatnonzero(inside == self.basis.sum(axis=0)).tolist()

    def report(self, free: Array) -> Array:
        reported = self.parameters.report(self.expand(free))
        reported[self.is_fixed] = [self.fixed[name] for name in self.parameters.names if name in self.fixed]
        return reported

    def jacobian(self, free: Array) -> Array:
        """The derivatives (reported, free) of `report`."""
        return complex_step_jacobian(self.report, free).reshape(len(self.parameters), self.count)

    def completed(self, given: Array) -> Array:
        """Reported start values, NaN where silent, with what the constraints imply for the others."""
        start = given.copy()
        names = self.parameters.names
        for name, value in self.fixed.items():
            start[names.index(name)] = value
        for group in self.tied:
            members = [names.index(name) for name in group]
            if not np.isnan(start[members]).all():
                start[members] = np.nanmean(start[members])
        return start


def _checked_values(parameters: ParameterMap, fixed: Any) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping | pd.Series):
        raise TypeError(
            f"fixed must map names to values, as in {{{parameters.names[0]!r}: 0.0}}; got {fixed!r}"
        )
    values = parameters.named_values(fixed, "fixed")
    return {
        name: float(value)
        for name, value in zip(parameters.names, values, strict=True)
        if not np.isnan(value)
    }


def _merged_groups(parameters: ParameterMap, tied: Any) -> list[list[str]]:
    """Disjoint groups: two that share a name are one."""
    if tied is None:
        return []
    misshapen = TypeError(f"tied must list groups of names, as in [['a', 'b'], ['c', 'd']]; got {tied!r}")
    if isinstance(tied, str | Mapping) or not isinstance(tied, Iterable):
        raise misshapen
    groups: list[set[int]] = []
    for names in tied:
        if isinstance(names, str | Mapping) or not isinstance(names, Collection):
            raise misshapen
        group = {parameters.index(name, "tied") for name in names}
        if len(group) < 2:
            raise ValueError(f"each group in tied needs at least two different names, got {list(names)}")
        overlapping = [other for other in groups if other & group]
        groups = [other for other in groups if not other & group]
        groups.append(group.union(*overlapping))
    return [[parameters.names[index] for index in sorted(group)] for group in sorted(groups, key=min)]
