"""A GLMM as the engine sees it. It starts from least squares on the outcome's working scale."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import Estimand
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.integrands.nested import NestedLikelihood, Nesting
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.estimation.parameters.recombined import RecombinedCovariance, means_block, unconstrained_in
from mlquad.estimation.refine.estimate import Estimate
from mlquad.measures import Normal
from mlquad.models.boundary import boundary_notes
from mlquad.models.data import frames
from mlquad.models.first_fit import fit_without_random_parts
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.grouped_data import GroupedData
from mlquad.models.glmm.identification import require_residual_noise, require_separable_variances
from mlquad.models.glmm.likelihood import GroupLikelihood
from mlquad.models.glmm.results import GLMMFit
from mlquad.models.runaway import growing_spreads
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

# A log with a standard error this large has run off to infinity.
_VANISHED = 10.0


class GLMMEstimand(Estimand[GLMMFit]):
    fit_class = GLMMFit
    integrand: Likelihood

    def __init__(self, data: GroupedData, family: Family, specification: dict[str, Any]) -> None:
        self.data = data
        self.family = family
        self.specification = specification
        effects = data.random_names
        marks = [] if data.child_starts is None else [("", f"|{data.levels[k].name}") for k in data.level_of]
        self._covariance = (
            RandomCovariance(effects, data.correlated, marks)
            if data.random_transform is None
            else RecombinedCovariance(effects, data.correlated, data.random_transform, marks)
        )
        fixed = means_block(data.fixed_names, data.fixed_transform)
        self.groups = GroupLikelihood(data.arrays, family, fixed, self._covariance, data.levels[-1].labels)
        self.integrand = self.groups
        if data.child_starts is not None:
            outer = data.levels[0]
            dims = np.bincount(data.level_of).tolist()
            nesting = Nesting(data.child_starts, outer.labels, outer.name, Normal(dims[0]), Normal(dims[1]))
            self.integrand = NestedLikelihood(self.groups, nesting)
        self.parameters = self.groups.parameters
        self.weights = data.weights
        self._effect_sizes = np.sqrt((data.arrays.design[:, data.fixed_columns :] ** 2).mean(axis=0))
        self.nobs = float(data.weights @ np.diff(data.outer_starts))
        self.dealing_order = frames.content_order(np.c_[data.arrays.design, data.arrays.y], data.outer_starts)

    def check(self, constraints: Constraints) -> None:
        self.data.fixed_gram.require_full_rank(constraints.directions_in("fixed"))
        family = self.family
        if not self.data.random_names:
            return
        require_separable_variances(self.data, self.groups, constraints)
        if family.is_discrete:
            return
        if family.shape_name and not self.parameters.part(constraints.is_fixed, "shape").any():
            require_residual_noise(self.data, self._working_outcome(), family.shape_name)

    def recombined(self, constraints: Constraints) -> Self | None:
        data = self.data.recombined(unconstrained_in(constraints, "fixed"))
        return None if data is None else type(self)(data, self.family, self.specification)

    def criterion(self, constraints: Constraints) -> Criterion:
        return replace(super().criterion(constraints), runaway=partial(self._runaway, constraints.is_fixed))

    def _runaway(self, is_fixed: Array, theta: Array, errors: Array | None) -> str | None:
        part = self.parameters.part
        if (
            errors is not None
            and self.family.largest_shape == np.inf
            and (part(errors, "shape") > _VANISHED).any()
        ):
            name = self.parameters.names[self.parameters.positions["shape"].start]
            return f"the likelihood has no finite maximum in {name}: the random effects leave no noise to explain"
        if not self.family.is_bounded:
            return None
        units = self._effect_sizes * ~part(is_fixed, "covariance")[: len(self._effect_sizes)]
        entries = part(theta, "covariance")
        deviations = np.linalg.norm(self._covariance.factor(entries), axis=1)
        settled = (
            None
            if errors is None
            else units * self._covariance.deviation_errors(entries, part(errors, "covariance"))
        )
        return growing_spreads(units * deviations, settled, self._covariance.names[: len(units)])

    def _working_outcome(self) -> Array:
        arrays = self.data.arrays
        return self.family.working_outcome(arrays.y, arrays.trials) - arrays.offset

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        family = self.family
        arrays = self.data.arrays
        x = arrays.design[:, : self.data.fixed_columns]
        coefficients, spread = self._first_guess(x, constraints)
        shape = [] if family.shape_name is None else [np.log(family.shape_start(arrays.y, spread))]
        if family.is_discrete:
            plain = self._without_random_effects(x, coefficients, shape, constraints, meter, options.executor)
            # Residuals this large come from an offset or a fixed coefficient. Only the effects can absorb them.
            if spread < 3 * family.effect_start:
                coefficients = plain
                spread = family.effect_start
        widths = spread / self._effect_sizes / np.sqrt(max(len(self._effect_sizes), 1))
        covariance = self._covariance.from_factor(np.diag(widths))
        return self.parameters.pack(fixed=coefficients, shape=shape, covariance=covariance)

    def _first_guess(self, x: Array, constraints: Constraints) -> tuple[Array, float]:
        """Least-squares coefficients, and the standard deviation that effects and noise would each have if equal."""
        known = self.parameters.part(constraints.expand(np.zeros(constraints.count)), "fixed")
        directions = constraints.directions_in("fixed")
        columns = x @ directions
        sizes = np.linalg.norm(columns, axis=0)

        def fitted_to(target: Array) -> Array:
            return directions @ (np.linalg.lstsq(columns / sizes, target)[0] / sizes)

        working = self._working_outcome()
        coefficients = known + fitted_to(working - x @ known)
        residuals = working - x @ coefficients
        spread = residuals.std() / np.sqrt(2)
        if not self.family.is_discrete and spread <= 1e-12 * np.abs(working).max():
            raise ValueError(
                f"the fixed effects fit {self.data.formula.outcome.label!r} exactly, so the likelihood has no maximum"
            )
        if shift := self.family.start_shift(residuals):
            coefficients += fitted_to(np.full(len(x), shift))
        return coefficients, spread

    def _without_random_effects(
        self,
        x: Array,
        coefficients: Array,
        shape: list[float],
        constraints: Constraints,
        meter: Meter,
        executor: Any,
    ) -> Array:
        data = self.data
        x = np.ascontiguousarray(x)
        plain = GroupLikelihood(
            data.arrays._replace(design=x, starts=data.outer_starts),
            self.family,
            Plain(data.fixed_names),
            RandomCovariance([]),
            data.levels[0].labels,
        )
        criterion = Criterion(
            integrand=plain, constraints=constraints.on(plain.parameters), weights=self.weights
        )
        start = plain.parameters.pack(fixed=coefficients, shape=shape, covariance=[])
        theta = fit_without_random_parts(criterion, start, "fixed", *self._decisive_rows(x), meter, executor)
        return plain.parameters.part(theta, "fixed")

    def _decisive_rows(self, x: Array) -> tuple[Array, Array]:
        """The regressors that count, and in which direction each row's likelihood rises for ever."""
        arrays = self.data.arrays
        counted = (self.data.row_weights > 0) & (arrays.trials > 0)
        y = arrays.y[counted]
        is_full = self.family.takes_trials & (y == arrays.trials[counted])
        return x[counted], np.where(y == 0, -1, np.where(is_full, 1, 0))

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        return [
            f"{self.family.describe()}.",
            *self.family.notes,
            *self.data.notes,
            *boundary_notes(self.parameters, self._covariance, found),
        ]
