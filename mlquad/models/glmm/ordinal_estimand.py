"""An ordinal GLMM as the engine sees it. It starts from the categories' shares."""

import numpy as np

from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.models.data import frames
from mlquad.models.glmm.cuts import bound_rows, starting_cuts
from mlquad.models.glmm.estimand import GLMMEstimand
from mlquad.support.checks import Array
from mlquad.support.meter import Meter


class OrdinalEstimand(GLMMEstimand):
    def check(self, constraints: Constraints) -> None:
        data = self.data
        if not (counts := np.bincount(data.arrays.y.astype(int), data.row_weights)).all():
            category = frames.label_text(self.family.categories[counts.argmin()])
            raise ValueError(f"category {category} occurs only in rows of weight zero; drop those rows")
        cuts = set(data.fixed_names[data.fixed_columns :])
        for group in constraints.tied:
            if len(tied := sorted(cuts & set(group))) > 1:
                raise ValueError(
                    f"{' and '.join(tied)} cannot be tied, since a category lies between; merge categories"
                )
        super().check(constraints)

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        """Cuts that the user's start leaves open keep their order around the others."""
        params = self.parameters.report(super().default_start(constraints, options, meter))
        given = constraints.completed(self.parameters.named_values(options.start, "start"))
        cuts, known = (
            self.parameters.part(each, "fixed")[self.data.fixed_columns :] for each in (params, given)
        )
        if (is_known := ~np.isnan(known)).any():
            cuts += np.interp(cuts, cuts[is_known], (known - cuts)[is_known])
        return self.parameters.from_report(params)

    def objection(self, theta: Array, constraints: Constraints, meter: Meter) -> str | None:
        cuts = self.parameters.part(theta, "fixed")[self.data.fixed_columns :]
        return "the cuts of start must increase" if (np.diff(cuts) <= 0).any() else None

    def _first_guess(self, x: Array, constraints: Constraints) -> tuple[Array, float]:
        data = self.data
        part = self.parameters.part
        coefficients, cuts = np.split(
            part(constraints.expand(np.zeros(constraints.count)), "fixed"), [x.shape[1]]
        )
        is_known = part(constraints.is_fixed, "fixed")[x.shape[1] :]
        centre = np.mean(x @ coefficients + data.arrays.offset)
        known = np.where(is_known, cuts - centre, np.nan)
        return np.r_[
            coefficients, centre + starting_cuts(data.arrays.y, data.row_weights, self.family.link, known)
        ], 0.0

    def _decisive_rows(self, x: Array) -> tuple[Array, Array]:
        data = self.data
        counted = data.row_weights > 0
        return bound_rows(x[counted], data.arrays.y[counted], len(data.fixed_names) - data.fixed_columns)
