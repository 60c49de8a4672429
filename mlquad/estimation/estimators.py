"""Approximated maximum likelihood and GMM for the user's own integrand (Gilch 2020, chapter 5).

Both are nested integrals with the data as the outer rule: F is the log for a likelihood, and the moments for GMM.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlquad.estimation.fitting import fit_estimand
from mlquad.estimation.integrands.traced_likelihood import likelihood_class
from mlquad.estimation.integrands.user_moments import UserMoments
from mlquad.estimation.optimise.weighting import Weighting
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.results.fit import Fit
from mlquad.estimation.user_data import UserData
from mlquad.estimation.user_estimand import UserEstimand
from mlquad.estimation.user_fit import UserFit
from mlquad.estimation.user_levels import read_levels
from mlquad.measures import Measure
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.named import Names

Bound = tuple[float | None, float | None]
Bounds = Sequence[Bound] | Mapping[str, Bound]


def maximum_likelihood(
    log_phi: Callable[..., Any],
    data: Any,
    inner: Rule | Quadrature | Measure | Sequence[Rule | Measure] | None,
    start: ArrayLike | Mapping[str, float],
    J: float | None = None,
    sigma: float | None = None,
    *,
    index_set: str = "sparse",
    tol: float = 0.1,
    panel: ArrayLike | str | Sequence[str] | None = None,
    classes: Callable[..., Any] | None = None,
    gradient: Callable[..., Any] | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | str | None = None,
    cov: str = "hessian",
    cluster: ArrayLike | str | None = None,
    centre: bool = True,
    starts: int = 1,
    fixed: Mapping[str, float] | None = None,
    tied: Sequence[Sequence[str]] | None = None,
    seed: int | None = 0,
    max_evaluations: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> UserFit:
    """Maximise sum_i w_i log E_u[prod_rows exp(log_phi(u, z, theta))] over the units i of `data`.

    Marked `@mq.compiled`, `log_phi` gets one node u, one row z and theta, as 1-D arrays, and returns a
    number. Its derivatives are then exact. Otherwise it gets u (n or 1, m, dim), z (n, 1, columns) and theta,
    and returns (n, m); `gradient` may then give its derivative in theta, (n, m, P). It must be continuous in
    theta. If `data` is a frame, z also takes a column's name or a list of names, and so does theta if `start`
    is a mapping. Columns that are not read may hold anything.

    `inner` is the measure of u, or a rule for it, or None for no integral. Nodes are added until each
    integration error is at most `tol` standard errors, unless `J` or a Quadrature fixes them. If the measure
    is normal, `centre` moves each unit's nodes to its posterior.

    Each row is a unit, unless `panel` groups rows that share u. With `panel=[outer, inner]`, `inner` lists a
    measure or rule for each level, and u holds their variables in that order. With `classes`, log_phi returns a
    value for each latent class, and `classes(z, theta)` their log odds, from a unit's first row. `panel`,
    `weights` and `cluster` may name columns. `bounds` holds a (low, high) for each parameter or by name,
    with None for no bound. See docs/own-likelihood.md for examples, and docs/estimation.md for the other keywords.

    >>> y = 1 + np.random.default_rng(0).normal(size=200) * 2**0.5
    >>> @mq.compiled
    ... def log_phi(u, z, theta):
    ...     return -0.5 * (z["y"] - theta["mean"] - u[0]) ** 2
    >>> fit = mq.maximum_likelihood(log_phi, {"y": y}, mq.Normal(1), {"mean": 0.0})
    >>> bool(abs(fit.params["mean"] - y.mean()) < 0.01 * fit.bse["mean"])
    True
    """
    arguments = dict(locals())
    units = UserData.of(data, panel, weights, cluster)
    source, rule, measures = read_levels(inner, J, is_nested=units.child_starts is not None)
    if measures is not None and classes is not None:
        raise ValueError(
            "classes cannot be combined with two nested levels; sum over a row's own classes in log_phi"
        )
    parameters, theta = _parameters(start, bounds)
    integrand = likelihood_class(log_phi)(log_phi, units, source, gradient, parameters, centre, classes)
    estimand = UserEstimand("maximum likelihood", integrand, parameters, theta, measures=measures)
    return fit_estimand(estimand, Options.among(arguments, inner=rule, start=None, clusters=units.clusters))


def gmam(
    F: Callable[..., Any],
    phi: Callable[..., Any],
    data: Any,
    inner: Rule | Quadrature | Measure | None,
    start: ArrayLike | Mapping[str, float],
    J: float | None = None,
    sigma: float | None = None,
    *,
    index_set: str = "sparse",
    tol: float = 0.1,
    weighting: str = "two-step",
    weight_matrix: ArrayLike | None = None,
    gradient: Callable[..., Any] | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | str | None = None,
    cluster: ArrayLike | str | None = None,
    starts: int = 1,
    fixed: Mapping[str, float] | None = None,
    tied: Sequence[Sequence[str]] | None = None,
    seed: int | None = 0,
    max_evaluations: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise g' W g, where g is the mean of F(z_i, E_u[phi(u, z_i, theta)], theta) over the rows of `data`.

    This is the generalised method of approximated moments (Gilch 2020, 5.4). `phi` is called like
    `maximum_likelihood`'s `log_phi`, and returns a number or k of them at each point. `F` always gets blocks:
    z (n, columns), t (n,) or (n, k) and theta. It returns the moments (n, q). `gradient` is phi's derivative, with the
    parameters on an added last axis.

    `weighting` is "one-step", "two-step" or "iterated". The first step uses `weight_matrix`, by default
    the identity. Standard errors are the sandwich. The other keywords are `maximum_likelihood`'s.

    >>> y = np.exp(0.5 + np.random.default_rng(0).normal(size=500))
    >>> phi = lambda u, z, theta: np.exp(theta[0] + u[..., 0])
    >>> fit = mq.gmam(lambda z, t, theta: z[:, 0] - t, phi, y, mq.Product(mq.Normal(1)), [0.0])
    >>> round(float(fit.params.iloc[0] - np.log(y.mean())), 3)
    -0.5
    """
    arguments = dict(locals())
    source, rule, _ = read_levels(inner, J, is_nested=False)
    units = UserData.of(data, None, weights, cluster)
    parameters, theta = _parameters(start, bounds)
    integrand = UserMoments(F, phi, units, source, gradient, parameters)
    estimand = UserEstimand(
        "GMAM", integrand, parameters, theta, Weighting(weighting, _checked_matrix(weight_matrix))
    )
    options = Options.among(arguments, inner=rule, start=None, clusters=units.clusters, centre=False)
    return fit_estimand(estimand, options)


def _checked_matrix(weight_matrix: ArrayLike | None) -> Array | None:
    if weight_matrix is None:
        return None
    matrix = np.atleast_2d(checks.finite_array("weight_matrix", weight_matrix))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"weight_matrix must be square, got shape {matrix.shape}")
    checks.cholesky("weight_matrix", matrix)
    return matrix


def _parameters(start: Any, bounds: Bounds | None) -> tuple[ParameterMap, Array]:
    is_named = isinstance(start, Mapping | pd.Series)
    values = list(dict(start).values()) if is_named else start
    theta = np.atleast_1d(checks.finite_array("start", values)).copy()
    if theta.ndim != 1 or theta.size == 0:
        raise ValueError(f"start must be a vector with one entry for each parameter, got shape {theta.shape}")
    names = [str(name) for name in dict(start)] if is_named else [f"theta{k}" for k in range(len(theta))]
    limits = None if bounds is None else _checked_bounds(bounds, names, theta)
    return ParameterMap(theta=Plain(names, limits)), theta


def _checked_bounds(bounds: Bounds, names: list[str], theta: Array) -> tuple[Array, Array]:
    if isinstance(bounds, Mapping):
        known = Names(names, "bounds: start", "parameter")
        by_position = {known.position(name): bound for name, bound in bounds.items()}
        bounds = [by_position.get(position, (None, None)) for position in range(len(names))]
    if any(np.asarray(bound).shape != (2,) for bound in bounds):
        raise ValueError(
            f"bounds must hold a (low, high) for each of the {len(theta)} parameters, or by name"
        )
    limits = np.array(bounds, dtype=float)
    if limits.shape != (len(theta), 2):
        raise ValueError(f"bounds must hold a (low, high) for each of the {len(theta)} parameters")
    low, high = np.where(np.isnan(limits), [-np.inf, np.inf], limits).T
    for name, value, least, most in zip(names, theta, low, high, strict=True):
        if not least <= value <= most or least == most:
            raise ValueError(
                f"bounds must leave room around the start, but {name}={value:g} has ({least:g}, {most:g}); "
                "to hold a parameter at one value, use fixed="
            )
    return low, high
