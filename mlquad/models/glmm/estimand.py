"""A GLMM as the engine sees it. It starts from least squares on the outcome's working scale."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import Estimand
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.estimation.parameters.recombined import RecombinedCovariance, means_block, unconstrained_in
from mlquad.estimation.refine.estimate import Estimate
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
    integrand: GroupLikelihood

    def __init__(self, data: GroupedData, family: Family, specification: dict[str, Any]) -> None:
        self.data = data
        self.family = family
        self.specification = specification
        effects = data.random_names
        self._covariance = (
            RandomCovariance(effects, data.correlated)
            if data.random_transform is None
            else RecombinedCovariance(effects, data.correlated, data.random_transform)
        )
        fixed = means_block(data.fixed.names, data.fixed_transform)
        self.integrand = GroupLikelihood(data.arrays, family, fixed, self._covariance, data.labels)
        self.parameters = self.integrand.parameters
        self.weights = data.weights
        self._effect_sizes = np.sqrt((data.arrays.design[:, len(data.fixed.names) :] ** 2).mean(axis=0))
        self.nobs = float(data.weights @ np.diff(data.arrays.starts))
        self.dealing_order = frames.content_order(
            np.c_[data.arrays.design, data.arrays.y], data.arrays.starts
        )

    def check(self, constraints: Constraints) -> None:
        self.data.fixed_gram.require_full_rank(constraints.directions_in("fixed"))
        family = self.family
        if not self.data.random_names:
            return
        require_separable_variances(self.data, self.integrand, constraints)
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
        # Only an outcome that is bounded on both sides can be explained by ever larger effects.
        if not self.family.takes_trials:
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
        x = arrays.design[:, : len(self.data.fixed.names)]
        coefficients, spread = self._least_squares(x, constraints)
        shape = [] if family.shape_name is None else [np.log(family.shape_start(arrays.y, spread))]
        if family.is_discrete:
            plain = self._without_random_effects(x, coefficients, shape, constraints, meter)
            # Residuals this large come from an offset or a fixed coefficient. Only the effects can absorb them.
            if spread < 3 * family.effect_start:
                coefficients = plain
                spread = family.effect_start
        widths = spread / self._effect_sizes / np.sqrt(max(len(self._effect_sizes), 1))
        covariance = self._covariance.from_factor(np.diag(widths))
        return self.parameters.pack(fixed=coefficients, shape=shape, covariance=covariance)

    def _least_squares(self, x: Array, constraints: Constraints) -> tuple[Array, float]:
        """The coefficients, and the standard deviation that the effects and the noise would each have if equal."""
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
        self, x: Array, coefficients: Array, shape: list[float], constraints: Constraints, meter: Meter
    ) -> Array:
        data = self.data
        x = np.ascontiguousarray(x)
        plain = GroupLikelihood(
            data.arrays._replace(design=x),
            self.family,
            Plain(data.fixed.names),
            RandomCovariance([]),
            data.labels,
        )
        criterion = Criterion(
            integrand=plain, constraints=constraints.on(plain.parameters), weights=self.weights
        )
        start = plain.parameters.pack(fixed=coefficients, shape=shape, covariance=[])
        counted = np.repeat(self.weights > 0, np.diff(data.arrays.starts)) & (data.arrays.trials > 0)
        y = data.arrays.y[counted]
        is_full = self.family.takes_trials & (y == data.arrays.trials[counted])
        harmless = np.where(y == 0, -1, np.where(is_full, 1, 0))
        theta = fit_without_random_parts(criterion, start, "fixed", x[counted], harmless, meter)
        return plain.parameters.part(theta, "fixed")

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        return [
            f"{self.family.describe()}.",
            *self.data.notes,
            *boundary_notes(self.parameters, self._covariance, found),
        ]
