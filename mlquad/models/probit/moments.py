"""McFadden's moments, sum_j Z_j (y_j - P_j). The instruments Z_j are grad log P_j at a first estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, NotFiniteError, UnitIntegrand
from mlquad.estimation.nodes.batching import task_runs
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.probit.likelihood import ProbitLikelihood
from mlquad.rules.defaults import random_rule
from mlquad.support.arrays import numpy_settings, rows_of
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.workers import Workers

# Any instruments give a consistent estimate, so rough ones only cost a little efficiency.
_INSTRUMENT_LEVEL = 8


class ProbitMoments(UnitIntegrand):
    """`every_row` has a unit for each alternative of each case."""

    unit_name = "case"

    def __init__(
        self,
        every_row: ProbitLikelihood,
        choices: ChoiceData,
        labels: Sequence[Any],
        first: Array,
        constraints: Constraints,
        meter: Meter,
        executor: Any,
    ) -> None:
        self._rows = every_row
        self._starts = choices.layout.case_starts
        self._chosen = choices.chosen
        self.labels = labels
        self.dim = every_row.dim
        self.measure = every_row.measure
        self.work = np.add.reduceat(every_row.work, self._starts[:-1])
        nodes = Nodes.without_dimensions()
        if self.measure is not None:
            points = random_rule(self.measure, seed=0).at(_INSTRUMENT_LEVEL).nodes
            nodes = Nodes(points.T[None], np.zeros((1, len(points))))
        rows = np.arange(len(self._chosen))
        meter.require(len(rows) * nodes.size, "finding the instruments", "Use method='ml'")
        with Workers((every_row, first, nodes), executor) as workers:
            parts = list(workers.map(_scores, (rows[run] for run in task_runs(every_row.work, nodes.size))))
        # One instrument for each free parameter keeps the system just identified.
        self._instruments = constraints.pull_back(np.concatenate(parts))
        meter.add(len(rows) * nodes.size)

    def sweep_cost(self, units: Array, nodes: int, has_groups: bool) -> float:
        return float(np.diff(self._starts)[units].sum()) * nodes

    def evaluate(self, batch: Batch) -> Contributions:
        rows = rows_of(self._starts, batch.units)
        counts = np.diff(self._starts)[batch.units]
        nodes = _repeated(batch.nodes_at(batch.theta), counts)
        means = self._rows.integrate(batch.theta, rows, nodes)
        instruments = self._instruments[rows]
        probabilities = np.exp(means.log_likelihood)
        if not np.isfinite(probabilities).all():
            unit = batch.units.repeat(counts)[np.isfinite(probabilities).argmin()]
            raise NotFiniteError(
                f"a probability of {self.describe(unit)} is negative; use a rule with positive weights"
            )

        def moments(estimates: Array) -> Array:
            residuals = self._chosen[rows] - estimates
            return np.add.reduceat(instruments * residuals[:, None], np.cumsum(counts) - counts)

        found = Contributions(means.evaluations, scores=moments(probabilities))
        slopes = (probabilities * batch.coefficients.repeat(counts))[:, None] * means.scores.sum(axis=1)
        found.curvature = -instruments.T @ slopes
        if nodes.groups > 1:
            found.set_errors_from([moments(nodes.groups * share * probabilities) for share in means.shares.T])
        return found


def _scores(shared: tuple[ProbitLikelihood, Array, Nodes], rows: Array) -> Array:
    every_row, theta, nodes = shared
    with numpy_settings():
        return every_row.integrate(theta, rows, nodes).scores[:, 0]


def _repeated(nodes: Nodes, counts: Array) -> Nodes:
    """A case's own nodes serve each of its alternatives."""

    def repeat(array: Array) -> Array:
        return array if len(array) == 1 else array.repeat(counts, axis=0)

    signs = None if nodes.signs is None else repeat(nodes.signs)
    return Nodes(repeat(nodes.points), repeat(nodes.log_weights), signs, nodes.groups)
