"""The user's own functions as integrands for the engine."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import (
    Batch,
    Contributions,
    Nodes,
    NotFiniteError,
    UnitIntegrand,
    add_group_errors,
)
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.levels.user_calls import block_size, broadcast_values, values_by_row
from mlquad.measures import Measure, Normal
from mlquad.support import checks
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array


class _Caller:
    """Calls f(u, z, theta) in blocks, with the solver's checks of what it returns."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        checks.function(name, function)
        self._name, self._function = name, function

    def __call__(self, u: Array, z: Array, theta: Array) -> Array:
        """(n, m, ...) for u (n or 1, m, dim) and z (n, outer dim)."""
        u, theta = checks.read_only(u.view()), checks.read_only(theta.view())
        size = max(block_size(self._function, z.shape[1], u.shape[2]) // u.shape[1], 1)
        parts = []
        for rows in chunks(range(len(z)), size):
            own = u if len(u) == 1 else u[rows.start : rows.stop]
            parts.append(
                broadcast_values(
                    self._name, lambda u, z: self._function(u, z, theta), own, z[rows.start : rows.stop], 2
                )
            )
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _require_trailing(name: str, values: Array, expected: tuple[int, ...], meaning: str) -> Array:
    if values.shape[2:] != expected:
        raise ValueError(
            f"{name} returned shape {values.shape}, but expected {(*values.shape[:2], *expected)}: {meaning}"
        )
    return values


class UserLikelihood(Likelihood):
    unit_name = "row"
    precision = 1e-7

    def __init__(
        self,
        log_phi: Callable[..., Any],
        gradient: Callable[..., Any] | None,
        rows: Array,
        dim: int,
        measure: Measure | None,
        centre: bool,
    ) -> None:
        self._log_phi, self._gradient = (
            _Caller("log_phi", log_phi),
            None if gradient is None else _Caller("gradient", gradient),
        )
        self._rows, self.labels, self.work = rows, range(len(rows)), np.full(len(rows), max(rows.shape[1], 8))
        self.dim, self.measure, self.has_node_scores = dim, measure, gradient is not None
        self.can_centre = centre and isinstance(measure, Normal)

    def _nodes(self, points: Array) -> Array:
        # Centred nodes come standardised.
        return self.measure.from_standard(points.mT) if self.can_centre and self.measure else points.mT

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        values = self._log_phi(self._nodes(points), self._rows[units], theta)
        return _require_trailing("log_phi", values, (), "one number for each row and node")

    def parameter_scores(self, batch: Batch, theta: Array, points: Array) -> tuple[Array, int]:
        if self._gradient is None:
            return super().parameter_scores(batch, theta, points)
        values = self._gradient(self._nodes(points), self._rows[batch.units], theta)
        return _require_trailing("gradient", values, theta.shape, "the parameters on the last axis").mT, 0


class UserMoments(UnitIntegrand):
    """The moments of a row are F(z, E phi(u, z, theta), theta)."""

    unit_name = "row"
    precision = 1e-9

    def __init__(
        self,
        F: Callable[..., Any],
        phi: Callable[..., Any],
        gradient: Callable[..., Any] | None,
        rows: Array,
        dim: int,
        measure: Measure | None,
    ) -> None:
        checks.function("F", F)
        self._F, self._phi, self._gradient = (
            F,
            _Caller("phi", phi),
            None if gradient is None else _Caller("gradient", gradient),
        )
        self._rows, self.labels, self.work = rows, range(len(rows)), np.full(len(rows), max(rows.shape[1], 8))
        self.dim, self.measure = dim, measure

    def _moments(self, z: Array, t: Array, theta: Array, units: Array) -> Array:
        call = lambda rows: self._F(z[rows], t[rows].copy(), theta.copy())  # noqa: E731
        moments = values_by_row("F", call, len(z), f"z {z.shape} and t {t.shape}").reshape(len(z), -1)
        if not np.isfinite(moments).all():
            row = int(np.isfinite(moments).all(axis=1).argmin())
            source = "F" if np.isfinite(t[row]).all() else "phi"
            hint = " A negative t can come from a rule with negative weights." if np.any(t[row] < 0) else ""
            raise NotFiniteError(
                f"{source} is not finite for {self.describe(units[row])}, where t={t[row]} and theta={theta}.{hint}"
            )
        return moments

    def evaluate(self, batch: Batch) -> Contributions:
        theta, units, z = batch.theta, batch.units, self._rows[batch.units]
        nodes = batch.nodes_at(theta)
        weights, terms = nodes.weights, Contributions(0)

        def by_group(caller: _Caller, theta: Array) -> Array:
            terms.evaluations += len(z) * nodes.size * (caller is self._phi)
            return _group_sums(caller(nodes.points.mT, z, theta), weights, nodes)

        sums = by_group(self._phi, theta)
        t = sums.sum(axis=1)
        terms.scores = self._moments(z, t, theta, units)
        if batch.order == 0:
            return terms
        if nodes.groups > 1:
            add_group_errors(
                terms,
                [self._moments(z, nodes.groups * sums[:, g], theta, units) for g in range(nodes.groups)],
            )

        centre, steps = batch.stencil(1e-5)
        if self._gradient is not None:
            slopes = by_group(self._gradient, theta).sum(axis=1)
            if slopes.shape != (*t.shape, len(theta)):
                raise ValueError(
                    f"gradient must add a last axis of {len(theta)} parameters to phi's shape, got {slopes.shape[1:]}"
                )

        def moments_at(point: Array) -> Array:
            inner = t + slopes @ (point - theta) if self._gradient else by_group(self._phi, point).sum(axis=1)
            return self._moments(z, inner, point, units)

        columns = [
            batch.coefficients @ (moments_at(centre + move) - moments_at(centre - move))
            for move in np.diag(steps)
        ]
        terms.curvature = np.array(columns).T / (2 * steps)
        return terms


def _group_sums(values: Array, weights: Array, nodes: Nodes) -> Array:
    n, _, *trailing = values.shape
    grouped = values.reshape(n, nodes.groups, nodes.size // nodes.groups, -1)
    return (weights.reshape(len(weights), nodes.groups, 1, -1) @ grouped).reshape(n, nodes.groups, *trailing)
