"""Turns the engine's estimate into a Fit, with its notes and warnings."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.options import Estimate, Model, Options
from mlquad.estimation.results.fit import Fit, Record
from mlquad.support import checks

AnyFit = TypeVar("AnyFit", bound=Fit)


def build_fit(
    kind: type[AnyFit],
    model: Model,
    options: Options,
    found: Estimate,
    nobs: int,
    specification: dict[str, Any],
    notes: Sequence[str] = (),
    context: Any = None,
) -> AnyFit:
    names, covariance, problems = np.array(model.names), found.covariance.copy(), []
    is_likelihood = isinstance(model.integrand, Likelihood)
    if found.failure is not None:
        problems.append(f"Not converged: {found.failure}.")
    if found.flat.any():
        covariance[found.flat] = covariance[:, found.flat] = np.nan
        covariance[found.flat, found.flat] = np.inf
        problems.append(
            f"Not identified: the objective is flat, or curves the wrong way, along {', '.join(names[found.flat])}. "
            "Their standard errors are infinite; drop or fix one of them."
        )
    notes = list(notes)
    if found.at_bound.any():
        held = found.at_bound & (np.diag(covariance) == 0)
        covariance[held] = covariance[:, held] = np.nan
        notes.append(
            f"On the boundary set by bounds: {', '.join(names[found.at_bound])}. The usual tests do not apply."
        )
    if problems:
        checks.warn(" ".join(problems))

    is_fixed = options.J is not None or callable(found.error)
    settings = {
        "integration": found.method,
        "cov": options.cov if is_likelihood or options.cov == "cluster" else "sandwich",
        "weighting": None if is_likelihood else model.weighting,
        "inner": None if options.inner is None else repr(options.inner),
        "inner_seed": getattr(options.inner, "seed", None),
        "tol": None if is_fixed else options.tol,
        "J": options.J,
        "sigma": options.sigma,
        "index_set": None if options.J is None else options.index_set,
        "centre": options.centre,
        "starts": options.starts,
    }
    record = Record(
        list(model.names),
        found.params,
        covariance,
        found.error,
        found.statistics,
        not problems,
        found.evaluations,
        nobs,
        options.seed,
        {key: value for key, value in (specification | settings).items() if value is not None},
        problems + notes,
    )
    by_unit = (
        pd.Series(found.unit_values, index=model.integrand.labels, name="llf_obs") if is_likelihood else None
    )
    return kind(record, by_unit, context)
