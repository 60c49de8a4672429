"""A GLMM as the engine sees it. It starts from least squares on the outcome's working scale."""

from typing import Any

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import Estimand
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.random_covariance import RandomCovariance
from mlquad.estimation.refine.estimate import Estimate
from mlquad.models.boundary import boundary_notes
from mlquad.models.data import frames
from mlquad.models.first_fit import fit_without_random_parts
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.grouped_data import GroupedData
from mlquad.models.glmm.likelihood import GroupLikelihood
from mlquad.models.glmm.results import GLMMFit
from mlquad.support.checks import Array
from mlquad.support.meter import Meter


class GLMMEstimand(Estimand[GLMMFit]):
    fit_class = GLMMFit
    integrand: GroupLikelihood

    def __init__(self, data: GroupedData, family: Family, specification: dict[str, Any]) -> None:
        self.data = data
        self.family = family
        self.specification = specification
        effects = data.random_names
        self._covariance = RandomCovariance(
            effects, [range(len(effects))] if data.formula.is_correlated else []
        )
        self.integrand = GroupLikelihood(data.arrays, family, data.fixed.names, self._covariance, data.labels)
        self.parameters = self.integrand.parameters
        self.weights = data.weights
        self.nobs = len(data.frame)
        self.dealing_order = frames.content_order(
            np.c_[data.arrays.design, data.arrays.y], data.arrays.starts
        )

    def check(self, constraints: Constraints) -> None:
        self.data.fixed_gram.require_full_rank(constraints.directions_in("fixed"))

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        family = self.family
        arrays = self.data.arrays
        x, z = np.hsplit(arrays.design, [len(self.data.fixed.names)])
        coefficients, spread = self._least_squares(x, constraints)
        shape = [] if family.shape_name is None else [np.log(family.shape_start(arrays.y, spread))]
        if family.is_discrete:
            coefficients = self._without_random_effects(x, coefficients, shape, constraints, meter)
            spread = family.effect_start
        widths = spread / np.sqrt((z**2).mean(axis=0) * max(z.shape[1], 1))
        covariance = self._covariance.from_factor(np.diag(widths))
        return self.parameters.pack(fixed=coefficients, shape=shape, covariance=covariance)

    def _least_squares(self, x: Array, constraints: Constraints) -> tuple[Array, float]:
        """The coefficients, and the standard deviation that the effects and the noise would each have if equal."""
        arrays = self.data.arrays
        known = self.parameters.part(constraints.expand(np.zeros(constraints.count)), "fixed")
        directions = constraints.directions_in("fixed")
        columns = x @ directions
        sizes = np.linalg.norm(columns, axis=0)

        def fitted_to(target: Array) -> Array:
            return directions @ (np.linalg.lstsq(columns / sizes, target)[0] / sizes)

        working = self.family.working_outcome(arrays.y, arrays.trials) - arrays.offset
        coefficients = known + fitted_to(working - x @ known)
        residuals = working - x @ coefficients
        spread = residuals.std() / np.sqrt(2)
        if not self.family.is_discrete and spread <= 1e-12 * np.abs(working).max():
            raise ValueError(
                f"the fixed effects fit {self.data.formula.outcome!r} exactly, so the likelihood has no maximum"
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
            data.arrays._replace(design=x), self.family, data.fixed.names, RandomCovariance([]), data.labels
        )
        criterion = Criterion(
            integrand=plain, constraints=constraints.on(plain.parameters), weights=self.weights
        )
        start = plain.parameters.pack(fixed=coefficients, shape=shape, covariance=[])
        return plain.parameters.part(fit_without_random_parts(criterion, start, "fixed", x, meter), "fixed")

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        return [f"{self.family.describe()}.", *boundary_notes(self.parameters, self._covariance, found)]
