"""The user's own functions as integrands. Derivatives that the user does not give are central differences."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mlquad.estimation.integrands.affine_drift import drifted_means, drifted_mixture, drifted_nodes
from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, NotFiniteError, UnitIntegrand
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorMeans, means_from_nodes
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.levels.centring.mixture import Mixture
from mlquad.levels.user_calls import block_size, broadcast_values, values_by_row
from mlquad.measures import Normal
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import checks
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.differences import central_slopes

# The step of a central difference, relative to a parameter's scale: about the cube root of the rounding error.
_STEP = 1e-5


def _called(name: str, function: Callable[..., Any], u: Array, z: Array, theta: Array) -> Array:
    """f(u, z, theta) as (n, m, ...), for u (n or 1, m, dim) and z (n, outer dim), a block at a time."""
    u = checks.read_only(u.view())
    theta = checks.read_only(theta.view())
    size = max(block_size(function, z.shape[1], u.shape[2]) // u.shape[1], 1)
    parts = []
    for rows in chunks(range(len(z)), size):
        run = slice(rows.start, rows.stop)
        own = u if len(u) == 1 else u[run]
        parts.append(broadcast_values(name, lambda u, z: function(u, z, theta), own, z[run], 2))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _require_trailing(name: str, values: Array, expected: tuple[int, ...], meaning: str) -> Array:
    if values.shape[2:] != expected:
        raise ValueError(
            f"{name} returned shape {values.shape}, but expected {(*values.shape[:2], *expected)}: {meaning}"
        )
    return values


class UserIntegrand(UnitIntegrand):
    """Each row of the data is a unit."""

    unit_name = "row"
    function_name: str
    _function: Callable[..., Any]

    def __init__(
        self, rows: Array, rule: Hierarchy, gradient: Callable[..., Any] | None, parameters: ParameterMap
    ) -> None:
        if gradient is not None:
            checks.function("gradient", gradient)
        self._rows = rows
        self._gradient = gradient
        self._constraints = Constraints(parameters)
        self.labels = range(len(rows))
        self.work = np.full(len(rows), max(rows.shape[1], 8))
        self.dim = rule.dim
        self.measure = rule.measure
        self._own_nodes = rule.at(1).nodes if rule.measure is None else np.empty(0)

    def under(self, constraints: Constraints) -> Self:
        """The same integrand as a function of these constraints' free coordinates."""
        twin = copy.copy(self)
        twin._constraints = constraints
        return twin

    def trial_nodes(self, rng: np.random.Generator, count: int) -> Array:
        """(count, dim), from the measure or else from the rule's own."""
        if self.measure is None:
            return rng.choice(self._own_nodes, count)
        return self.measure.from_cube(rng.random((count, self.dim)))

    def at_nodes(self, u: Array, units: Array, theta: Array) -> Array:
        """The user's function, for the whole of theta and nodes (n, m, dim) of their measure."""
        return _called(self.function_name, self._function, u, self._rows[units], theta)


class UserLikelihood(UserIntegrand, Likelihood):
    precision = 1e-7
    function_name = "log_phi"

    def __init__(
        self,
        log_phi: Callable[..., Any],
        rows: Array,
        rule: Hierarchy,
        gradient: Callable[..., Any] | None,
        parameters: ParameterMap,
        centre: bool,
    ) -> None:
        checks.function("log_phi", log_phi)
        super().__init__(rows, rule, gradient, parameters)
        self._function = log_phi
        self.jumps_in_u = False
        self.has_node_scores = gradient is not None
        self.can_centre = centre and isinstance(self.measure, Normal)

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        in_nodes = 2 * self.dim if is_centred else 0
        if self.has_node_scores:
            return (1 + in_nodes) * (parameters + 2)
        return 2 + in_nodes + parameters * (parameters + 3)

    def _users_nodes(self, points: Array) -> Array:
        # Centred nodes come standardised.
        return self.measure.from_standard(points.mT) if self.can_centre and self.measure else points.mT

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        whole = self._constraints.expand(theta)
        values = self.at_nodes(self._users_nodes(points), units, whole)
        return _require_trailing("log_phi", values, (), "one number for each row and node")

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        logs = self.log_phi(theta, batch.units, nodes.points) + nodes.log_weights
        scores = self._parameter_scores(batch, theta, nodes.points)
        differenced = 0 if self.has_node_scores else len(theta)
        evaluations = logs.size * (1 + 2 * differenced)
        if not batch.is_centred:
            return means_from_nodes(logs, scores, nodes, False, evaluations)
        pull = self._shift_scores(theta, batch.units, nodes.points)
        evaluations += logs.size * 2 * self.dim
        if batch.couplings is not None:
            return drifted_means(logs, scores, pull, nodes, batch.couplings, wants_shape, evaluations)
        return means_from_nodes(logs, np.concatenate([scores, pull], axis=1), nodes, wants_shape, evaluations)

    def evaluate(self, batch: Batch) -> Contributions:
        couplings = batch.couplings
        if couplings is None:
            return super().evaluate(batch)
        nodes = batch.nodes_at(batch.theta)
        following = replace(
            batch, nodes_at=lambda theta: drifted_nodes(nodes, couplings, theta - batch.theta)
        )
        return super().evaluate(following)

    def coupling_shape(self, parameters: int) -> tuple[int, int]:
        return self.dim * (1 + self.dim), parameters

    def carried(self, mixture: Mixture, couplings: Array, old: Array, new: Array) -> tuple[Mixture, Array]:
        return drifted_mixture(mixture, couplings, new - old), couplings

    def _parameter_scores(self, batch: Batch, theta: Array, points: Array) -> Array:
        """The gradient of log phi in theta, (n, P, m)."""
        units = batch.units
        if self._gradient is None:
            centre, steps = batch.stencil(_STEP)
            centre = centre + (theta - batch.theta)
            shape = len(units), points.shape[-1]
            return central_slopes(lambda at: self.log_phi(at, units, points), centre, steps, shape).swapaxes(
                0, 1
            )
        whole = self._constraints.expand(theta)
        values = _called("gradient", self._gradient, self._users_nodes(points), self._rows[units], whole)
        _require_trailing("gradient", values, whole.shape, "the parameters on the last axis")
        return self._constraints.pull_back(values).mT

    def _shift_scores(self, theta: Array, units: Array, points: Array) -> Array:
        """The gradient of log(phi N) in u, (n, dim, m). Across a jump its mean is not zero, so it is then not used."""
        if self.jumps_in_u:
            return np.zeros((len(units), *points.shape[1:]))

        def shifted(shift: Array) -> Array:
            return self.log_phi(theta, units, points + shift[:, None])

        shape = len(units), points.shape[-1]
        return (
            central_slopes(shifted, np.zeros(self.dim), np.full(self.dim, _STEP), shape).swapaxes(0, 1)
            - points
        )


class UserMoments(UserIntegrand):
    """The moments of a row are F(z, E phi(u, z, theta), theta)."""

    precision = 1e-9
    function_name = "phi"

    def __init__(
        self,
        F: Callable[..., Any],
        phi: Callable[..., Any],
        rows: Array,
        rule: Hierarchy,
        gradient: Callable[..., Any] | None,
        parameters: ParameterMap,
    ) -> None:
        checks.function("F", F)
        checks.function("phi", phi)
        super().__init__(rows, rule, gradient, parameters)
        self._F = F
        self._function = phi

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return 1 + 2 * parameters if self._gradient is None else 1

    def _moments(self, z: Array, t: Array, theta: Array, units: Array) -> Array:
        whole = self._constraints.expand(theta)

        def call(rows: slice) -> Any:
            return self._F(z[rows], t[rows].copy(), whole.copy())

        moments = values_by_row("F", call, len(z), f"z {z.shape} and t {t.shape}").reshape(len(z), -1)
        if not np.isfinite(moments).all():
            row = int(np.isfinite(moments).all(axis=1).argmin())
            source = "F" if np.isfinite(t[row]).all() else "phi"
            hint = " A negative t can come from a rule with negative weights." if np.any(t[row] < 0) else ""
            raise NotFiniteError(
                f"{source} is not finite for {self.describe(units[row])}, where t={t[row]} and theta={whole}.{hint}"
            )
        return moments

    def evaluate(self, batch: Batch) -> Contributions:
        theta = batch.theta
        z = self._rows[batch.units]
        nodes = batch.nodes_at(theta)
        weights = nodes.weights
        found = Contributions(0)

        def group_sums(name: str, function: Callable[..., Any], at: Array) -> Array:
            values = _called(name, function, nodes.points.mT, z, self._constraints.expand(at))
            return _group_sums(values, weights, nodes.groups)

        def inner_sums(at: Array) -> Array:
            found.evaluations += len(z) * nodes.size
            return group_sums("phi", self._function, at)

        sums = inner_sums(theta)
        t = sums.sum(axis=1)
        found.scores = self._moments(z, t, theta, batch.units)
        if not batch.wants_derivatives:
            return found
        if nodes.groups > 1:
            by_group = nodes.groups * sums.swapaxes(0, 1)
            found.set_errors_from([self._moments(z, each, theta, batch.units) for each in by_group])

        slopes = None
        if self._gradient is not None:
            slopes = self._checked_slopes(group_sums("gradient", self._gradient, theta).sum(axis=1), t)

        def moments_at(at: Array) -> Array:
            inner = inner_sums(at).sum(axis=1) if slopes is None else t + slopes @ (at - theta)
            return self._moments(z, inner, at, batch.units)

        by_unit = central_slopes(moments_at, *batch.stencil(_STEP), found.scores.shape)
        found.curvature = (batch.coefficients @ by_unit).T
        return found

    def _checked_slopes(self, slopes: Array, t: Array) -> Array:
        count = len(self._constraints.parameters)
        if slopes.shape != (*t.shape, count):
            raise ValueError(
                f"gradient must add a last axis of {count} parameters to phi's shape, got {slopes.shape[1:]}"
            )
        return self._constraints.pull_back(slopes)


def _group_sums(values: Array, weights: Array, groups: int) -> Array:
    n, size, *trailing = values.shape
    grouped = values.reshape(n, groups, size // groups, -1)
    return (weights.reshape(len(weights), groups, 1, -1) @ grouped).reshape(n, groups, *trailing)
