"""The user's own moments F(z, E phi(u, z, theta), theta), a row at a time.

phi's gradient is traced, or given, or a central difference. F takes blocks of rows, and is always differenced.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.compiler.tracing.blocks import TracedLoop
from mlquad.compiler.tracing.graph import UntraceableError
from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, NotFiniteError
from mlquad.estimation.integrands.shape_tests import has_switches
from mlquad.estimation.integrands.user_functions import STEP, UserFunction, UserIntegrand
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.user_data import UserData
from mlquad.levels.user_calls import values_by_row
from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.differences import central_slopes
from mlquad.support.named import named


class UserMoments(UserIntegrand):
    precision = 1e-9

    def __init__(
        self,
        F: Callable[..., Any],
        phi: Callable[..., Any],
        data: UserData,
        inner: Hierarchy | Measure | None,
        gradient: Callable[..., Any] | None,
        parameters: ParameterMap,
    ) -> None:
        checks.function("F", F)
        super().__init__(data, inner, gradient, parameters)
        self._F = F
        self.function = UserFunction("phi", phi, self.names, self.rows)
        self._is_traced = False

    def prepare(self, theta: Array) -> None:
        """Calls the user's functions for the first time, and refuses what is wrong with them or their columns."""
        u = self.trial_nodes(np.random.default_rng(0), 6)
        self.function.require_good_columns(self.data, self.rows, u, theta)

        def moments(z: Array) -> Array:
            return self._unchecked_moments(z, self.function(u[None], z, theta).mean(axis=1), theta)

        self.data.require_unread_faults(moments, self.rows)
        self.path = self._by_differences()
        evaluator = self.function.evaluator
        if evaluator is not None and evaluator.traced is not None:
            try:
                evaluator.traced.prepare_sums()
            except UntraceableError as error:
                self.path += f" They were not traced, because {error}."
                return
            self._is_traced = True
            self.may_jump = has_switches(evaluator.traced.outputs)
            self.path = f"{evaluator.path}, with an exact gradient."

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        return 1 if self._is_traced or self._gradient is not None else 1 + 2 * parameters

    def _unchecked_moments(self, z: Array, t: Array, whole: Array) -> Array:
        def call(rows: slice) -> Any:
            return self._F(named(z[rows], self.names[0]), t[rows].copy(), named(whole.copy(), self.names[1]))

        return values_by_row("F", call, len(z), f"z {z.shape} and t {t.shape}").reshape(len(z), -1)

    def _moments(self, z: Array, t: Array, theta: Array, units: Array) -> Array:
        whole = self._constraints.expand(theta)
        moments = self._unchecked_moments(z, t, whole)
        if not np.isfinite(moments).all():
            row = int(np.isfinite(moments).all(axis=1).argmin())
            source = "F" if np.isfinite(t[row]).all() else "phi"
            hint = " A negative t can come from a rule with negative weights." if np.any(t[row] < 0) else ""
            raise NotFiniteError(
                f"{source} is not finite for {self.describe(units[row])}, where t={t[row]} and theta={whole}.{hint}"
            )
        return moments

    def _loop(self, nodes: Nodes, z: Array, whole: Array) -> TracedLoop:
        evaluator = self.function.evaluator
        assert evaluator is not None
        if evaluator.traced is None:  # A worker traces on its first call.
            self.function(nodes.points.mT[:1, :1], z[:1], whole)
        assert evaluator.traced is not None
        return evaluator.traced

    def evaluate(self, batch: Batch) -> Contributions:
        theta = batch.theta
        whole = self._constraints.expand(theta)
        z = self.rows[batch.units]
        nodes = batch.nodes_at(theta)
        weights = nodes.weights
        found = Contributions(0)

        def inner_sums(at: Array) -> Array:
            found.evaluations += len(z) * nodes.size
            return _group_sums(
                self.function(nodes.points.mT, z, self._constraints.expand(at)), weights, nodes.groups
            )

        slopes = None
        if self._is_traced and batch.wants_derivatives:
            found.evaluations += len(z) * nodes.size
            sums, slopes = self._loop(nodes, z, whole).sums(nodes.points, weights, nodes.groups, z, whole)
        else:
            sums = inner_sums(theta)
        t = sums.sum(axis=1)
        found.scores = self._moments(z, t, theta, batch.units)
        if not batch.wants_derivatives:
            return found
        if nodes.groups > 1:
            by_group = nodes.groups * sums.swapaxes(0, 1)
            found.set_errors_from([self._moments(z, each, theta, batch.units) for each in by_group])
        if slopes is None and self._gradient is not None:
            slopes = _group_sums(self._gradient(nodes.points.mT, z, whole), weights, 1)[:, 0]
        in_free = None if slopes is None else self._checked_slopes(slopes, t)

        if in_free is not None and t[0].size < len(theta) - 1:
            found.curvature = self._by_chain_rule(batch, t, in_free, found.scores)
            return found

        def moments_at(at: Array) -> Array:
            inner = (
                inner_sums(at).sum(axis=1) if in_free is None else t + np.tensordot(in_free, at - theta, 1)
            )
            return self._moments(z, inner, at, batch.units)

        by_unit = central_slopes(moments_at, *batch.stencil(STEP), found.scores.shape)
        found.curvature = (batch.coefficients @ by_unit).T
        return found

    def _by_chain_rule(self, batch: Batch, t: Array, slopes: Array, moments: Array) -> Array:
        """The Jacobian from F's differences in each component of t, and in theta only if F reads that."""
        z = self.rows[batch.units]
        centre, steps = batch.stencil(STEP)
        slopes = slopes.reshape(len(t), -1, len(centre))
        # Each component moves as far as a parameter's own step would take it.
        widths = (np.abs(slopes) * steps).max(axis=2)
        jacobian = np.zeros((moments.shape[1], len(centre)))
        for k, axis in enumerate(np.eye(slopes.shape[1])):
            change = (widths * axis).reshape(t.shape)
            above, below = (self._moments(z, t + side * change, batch.theta, batch.units) for side in (1, -1))
            factors = batch.coefficients / np.where(widths[:, k] > 0, 2 * widths[:, k], np.inf)
            jacobian += ((above - below) * factors[:, None]).T @ slopes[:, k]

        def in_theta(at: Array) -> Array:
            return self._moments(z, t, at, batch.units)

        # Uneven steps, so that no difference of two parameters stays as it is.
        if np.array_equal(in_theta(centre + steps / np.sqrt(np.arange(len(steps)) + 1.5)), moments):
            return jacobian
        return jacobian + (batch.coefficients @ central_slopes(in_theta, centre, steps, moments.shape)).T

    def _checked_slopes(self, slopes: Array, t: Array) -> Array:
        count = len(self._constraints.parameters)
        if slopes.shape != (*t.shape, count):
            raise ValueError(
                f"gradient must add a last axis of {count} parameters to phi's shape, got {slopes.shape[1:]}"
            )
        return np.ascontiguousarray(self._constraints.pull_back(slopes))


def _group_sums(values: Array, weights: Array, groups: int) -> Array:
    n, size, *trailing = values.shape
    grouped = values.reshape(n, groups, size // groups, -1)
    return (weights.reshape(len(weights), groups, 1, -1) @ grouped).reshape(n, groups, *trailing)
