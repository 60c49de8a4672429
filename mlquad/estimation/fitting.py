"""The one path from a model to its `Fit`: check, find a start, estimate, and report."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import AnyFit, Estimand
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.refine.dispatch import estimate
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.results.assembly import fit_record
from mlquad.levels.tolerance import INTERRUPTED, out_of_budget
from mlquad.support.checks import Array
from mlquad.support.meter import BudgetError, Meter


def fit_estimand(estimand: Estimand[AnyFit], options: Options) -> AnyFit:
    options = options.checked(estimand.integrand, estimand.weights, estimand.subjects)
    constraints = Constraints(estimand.parameters, options.fixed, options.tied)
    estimand.check(constraints)
    if (twin := estimand.recombined(constraints)) is not None:
        estimand = twin
        constraints = Constraints(twin.parameters, options.fixed, options.tied)
    with Meter(options.max_evaluations, options.progress) as meter:
        start = _start(estimand, constraints, options, meter)
        if objection := estimand.objection(start, constraints, meter):
            raise ValueError(objection)
        criterion, start, starts = estimand.launch(constraints, start, options, meter)
        found = estimate(criterion, start, replace(options, starts=starts), meter, may_stop_short=True)
        if (
            found.failure != INTERRUPTED
            and np.isfinite(found.theta).all()
            and estimand.reconsiders(found.theta, meter)
        ):
            found = _continued(found, criterion, options, meter)
        found = _unless_objected_to(found, estimand, constraints, meter)
    notes = estimand.notes(found, constraints)
    record = fit_record(criterion, options, found, meter.spent, estimand.nobs, estimand.specification, notes)
    by_unit = None
    if "llf" in found.statistics:
        by_unit = pd.Series(found.unit_values, index=criterion.integrand.labels, name="llf_obs")
    return estimand.fit_class(record, by_unit, estimand.fitted_state(found, options))


def _continued(found: Estimate, criterion: Criterion, options: Options, meter: Meter) -> Estimate:
    try:
        return estimate(criterion, found.theta, replace(options, starts=1), meter, may_stop_short=True)
    except (BudgetError, KeyboardInterrupt) as error:
        return replace(found, failure=out_of_budget(meter) if isinstance(error, BudgetError) else INTERRUPTED)


def _unless_objected_to(
    found: Estimate, estimand: Estimand[Any], constraints: Constraints, meter: Meter
) -> Estimate:
    if found.failure == INTERRUPTED:
        return found
    try:
        objection = estimand.objection(found.theta, constraints, meter)
    except KeyboardInterrupt:
        return replace(found, failure=INTERRUPTED)
    return found if objection is None else found.without_errors(objection, constraints.is_fixed)


def _start(estimand: Estimand[Any], constraints: Constraints, options: Options, meter: Meter) -> Array:
    parameters = estimand.parameters
    given = constraints.completed(parameters.named_values(options.start, "start"))
    if not np.isnan(given).any():
        return parameters.from_report(given)
    default = estimand.default_start(constraints, options, meter)
    # A tied group that the user has left open starts from the mean of its members' defaults.
    is_tied = np.isin(parameters.names, [name for group in constraints.tied for name in group])
    given = np.where(is_tied & np.isnan(given), parameters.report(default), given)
    return parameters.overridden(default, constraints.completed(given))
