"""Turns the engine's estimate into a fit's record, with its notes and its warning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.results.fit import FitRecord
from mlquad.support import checks
from mlquad.support.checks import Array

# Below the first number of clusters a fit gets a note, and below the second a warning too.
_ENOUGH_CLUSTERS = 30
_TOO_FEW_CLUSTERS = 10
# A J statistic above this, with no degrees of freedom, is more than the optimiser leaves.
_UNSOLVED = 0.01


def fit_record(
    criterion: Criterion,
    options: Options,
    found: Estimate,
    evaluations: int,
    nobs: float,
    specification: dict[str, Any],
    model_notes: Sequence[str],
) -> FitRecord:
    constraints = criterion.constraints
    names = np.array(constraints.parameters.names)
    covariance = found.covariance.copy()
    problems = []
    if found.failure is not None:
        problems.append(f"Not converged: {found.failure}.")
    if found.flat.any():
        covariance[found.flat] = covariance[:, found.flat] = np.nan
        covariance[found.flat, found.flat] = np.inf
        problems.append(
            f"Not identified: the objective is flat, or curves the wrong way, along {', '.join(names[found.flat])}. "
            "Their standard errors are infinite; drop or fix one of them. If the data should determine them, try "
            "other start values, or starts=10."
        )
    notes = [*model_notes, *_constraint_notes(constraints)]
    if found.at_bound.any():
        held = found.at_bound & (np.diag(covariance) == 0)
        covariance[held] = covariance[:, held] = np.nan
        notes.append(
            f"On the boundary set by bounds: {', '.join(names[found.at_bound])}. The usual tests do not apply."
        )
    if found.held.any() and found.has_maximum:
        notes.append(
            f"The other standard errors hold with {', '.join(names[found.held])} fixed on the boundary, where the "
            "scores vanish. Those on it come from the objective's curvature."
        )
    if found.statistics.get("j_df") == 0 and found.statistics["j_statistic"] > _UNSOLVED and not problems:
        notes.append(
            "There are as many moments as parameters, but they are not zero at the estimate, which therefore depends "
            "on the weight matrix."
        )
    notes += _cluster_notes(options.clusters, constraints.count)
    if problems:
        checks.warn(" ".join(problems))
    described = specification | _settings(criterion, options, found)
    return FitRecord(
        names=names.tolist(),
        params=found.params,
        covariance=covariance,
        integration_error=found.error,
        audit=found.audit,
        statistics=found.statistics,
        converged=not problems,
        evaluations=evaluations,
        nobs=round(nobs) if np.isclose(nobs, round(nobs), rtol=1e-12, atol=0) else float(nobs),
        free_parameters=constraints.count,
        seed=options.seed,
        specification={key: value for key, value in described.items() if value is not None},
        notes=problems + notes,
    )


def _cluster_notes(clusters: Array | None, parameters: int) -> list[str]:
    if clusters is None or clusters.max() + 1 >= max(_ENOUGH_CLUSTERS, parameters + 1):
        return []
    count = clusters.max() + 1
    note = f"There are only {count} clusters, so the clustered standard errors are unreliable and usually too small."
    if count <= parameters:
        note += f" They cannot estimate the covariance of {parameters} parameters, which is singular."
    if count < max(_TOO_FEW_CLUSTERS, parameters + 1):
        checks.warn(note)
    return [note]


def _constraint_notes(constraints: Constraints) -> list[str]:
    notes = [f"Tied: {' = '.join(group)}." for group in constraints.tied]
    if constraints.fixed:
        notes.insert(0, f"Fixed, not estimated: {', '.join(constraints.fixed)}.")
    return notes


def _settings(criterion: Criterion, options: Options, found: Estimate) -> dict[str, Any]:
    weighting = criterion.weighting
    has_fixed_nodes = options.J is not None or found.audit is not None
    return {
        "integration": found.method,
        "cov": options.cov if weighting is None or options.cov == "cluster" else "sandwich",
        "weighting": None if weighting is None else weighting.kind,
        "inner": None if options.inner is None else repr(options.inner),
        "inner_of_children": None if options.child_rule is None else repr(options.child_rule),
        "inner_seed": getattr(options.inner, "seed", None),
        "tol": None if has_fixed_nodes else options.tol,
        "J": options.J,
        "sigma": options.sigma,
        "index_set": None if options.J is None else options.index_set,
        "centre": options.centre,
        "starts": options.starts,
        "fixed": criterion.constraints.fixed or None,
        "tied": criterion.constraints.tied or None,
    }
