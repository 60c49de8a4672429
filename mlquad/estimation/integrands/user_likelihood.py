"""The user's own likelihood, of which only values are known. Derivatives that are not given are central differences.

A unit's phi is sum_k share_k prod_rows exp(log_phi_k), over its latent classes k if there are any.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mlquad.compiler.compiled import Compiled, compiled
from mlquad.estimation.integrands.affine_drift import drifted_means, drifted_mixture, drifted_nodes
from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorMeans, means_from_nodes
from mlquad.estimation.integrands.user_functions import STEP, UserFunction, UserIntegrand, require_trailing
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.user_data import UserData
from mlquad.levels.centring.mixture import Mixture
from mlquad.measures import Measure, Normal
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import checks
from mlquad.support.arrays import chunks, rows_of
from mlquad.support.checks import Array
from mlquad.support.differences import central_slopes
from mlquad.support.named import named

# The most values, over rows and nodes, that are held at once.
_BLOCK = 2**20


def _as_function_of_nodes(log_odds: Callable[..., Any], is_pointwise: bool, names: Any) -> Callable[..., Any]:
    """The classes' log odds with the arguments of log_phi, whose convention they follow."""
    checks.function("classes", log_odds)
    if is_pointwise or isinstance(log_odds, Compiled):
        own = getattr(log_odds, "py_func", log_odds)

        def classes(u: Array, z: Array, theta: Array) -> Any:
            return own(z, theta)

        return compiled(classes)

    def in_blocks(u: Array, z: Array, theta: Array) -> Array:
        odds = np.asarray(log_odds(named(np.asarray(z)[:, 0], names), theta))
        return odds[:, None] if odds.ndim == 2 else odds[None, None]

    return in_blocks


class UserLikelihood(UserIntegrand, Likelihood):
    precision = 1e-7
    may_hide_kinks = True

    def __init__(
        self,
        log_phi: Callable[..., Any],
        data: UserData,
        inner: Hierarchy | Measure | None,
        gradient: Callable[..., Any] | None,
        parameters: ParameterMap,
        centre: bool,
        classes: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(data, inner, gradient, parameters)
        self.function = UserFunction("log_phi", log_phi, self.names, self.rows)
        self.log_odds = None
        if classes is not None:
            if gradient is not None:
                raise ValueError("gradient cannot be given with classes; mark log_phi @mq.compiled instead")
            of_nodes = _as_function_of_nodes(classes, isinstance(log_phi, Compiled), data.names)
            self.log_odds = UserFunction("classes", of_nodes, self.names, self.rows)
        self.has_node_scores = gradient is not None
        self.can_centre = centre and isinstance(self.measure, Normal)

    def prepare(self, theta: Array) -> None:
        """Calls the user's functions for the first time, and refuses what is wrong with them or their columns."""
        u = self.trial_nodes(np.random.default_rng(0), 6)
        for function in (self.function, self.log_odds):
            if function is not None:
                function.require_good_columns(self.data, self.rows, u, theta)
        self.at_nodes(u[None], np.zeros(1, dtype=int), theta)
        self.path = self._by_differences()

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        in_nodes = 2 * self.dim if is_centred else 0
        if self.has_node_scores:
            return (1 + in_nodes) * (parameters + 2)
        return 2 + in_nodes + parameters * (parameters + 3)

    def users_nodes(self, points: Array) -> Array:
        """(n, m, dim), from points (n, dim, m), which come standardised if they can be centred."""
        return self.measure.from_standard(points.mT) if self.can_centre and self.measure else points.mT

    def _summed(self, function: UserFunction, u: Array, units: Array, theta: Array) -> Array:
        """Over each unit's rows."""
        if not self.data.is_panel:
            return function(u, self.rows[units], theta)
        rows = rows_of(self.data.starts, units)
        owners = np.arange(len(units)).repeat(self.data.counts[units])
        total = None
        for span in chunks(range(len(rows)), max(_BLOCK // u.shape[1], 1)):
            own = owners[span.start : span.stop]
            values = function(u[own] if len(u) > 1 else u, self.rows[rows[span.start : span.stop]], theta)
            total = np.zeros((len(units), *values.shape[1:])) if total is None else total
            firsts = np.flatnonzero(np.diff(own, prepend=-1))
            total[own[firsts]] += np.add.reduceat(values, firsts, axis=0)
        assert total is not None
        return total

    def _by_class(self, u: Array, units: Array, theta: Array) -> Array:
        """log(share phi) as (n, classes, m)."""
        values = self._summed(self.function, u, units, theta)
        if self.log_odds is None:
            if values.shape[2:] == (1,) and self.function.evaluator is not None:
                return values.mT
            meaning = "one number for each row and node. For one for each latent class, pass classes="
            return require_trailing("log_phi", values, (), meaning)[:, None]
        odds = self.log_odds(u[:1, :1], self.rows[self.data.starts[units]], theta)
        if odds.ndim != 3 or odds.shape[2] < 2:
            raise ValueError("classes must return the log odds of each of two or more classes")
        require_trailing("log_phi", values, odds.shape[2:], "one value for each of the classes")
        return (values + special.log_softmax(odds, axis=-1)).mT

    def logs_by_class(self, theta: Array, units: Array, points: Array) -> Array:
        """log(share phi) as (n, classes, m), at the free coordinates and points (n or 1, dim, m)."""
        return self._by_class(self.users_nodes(points), units, self._constraints.expand(theta))

    def at_nodes(self, u: Array, units: Array, theta: Array) -> Array:
        return _over_classes(self._by_class(u, units, theta))

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return _over_classes(self.logs_by_class(theta, units, points))

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        logs = self.log_phi(theta, batch.units, nodes.points) + nodes.log_weights
        scores = self._parameter_scores(batch, theta, nodes.points)
        differenced = 0 if self._gradient is not None else len(theta)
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
            centre, steps = batch.stencil(STEP)
            centre = centre + (theta - batch.theta)
            shape = len(units), points.shape[-1]
            return central_slopes(lambda at: self.log_phi(at, units, points), centre, steps, shape).swapaxes(
                0, 1
            )
        whole = self._constraints.expand(theta)
        values = self._summed(self._gradient, self.users_nodes(points), units, whole)
        require_trailing("gradient", values, whole.shape, "the parameters on the last axis")
        return self._constraints.pull_back(values).mT

    def _shift_scores(self, theta: Array, units: Array, points: Array) -> Array:
        """The gradient of log(phi N) in u, (n, dim, m). Across a jump its mean is not zero, so it is then not used."""
        if self.jumps_in_u:
            return np.zeros((len(units), *points.shape[1:]))

        def shifted(shift: Array) -> Array:
            return self.log_phi(theta, units, points + shift[:, None])

        shape = len(units), points.shape[-1]
        return (
            central_slopes(shifted, np.zeros(self.dim), np.full(self.dim, STEP), shape).swapaxes(0, 1)
            - points
        )


def _over_classes(logs: Array) -> Array:
    return logs[:, 0] if logs.shape[1] == 1 else np.logaddexp.reduce(logs, axis=1)
