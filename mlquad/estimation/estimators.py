"""Approximated maximum likelihood and GMM for the user's own integrand (Gilch 2020, chapter 5).

Both are nested integrals with the data as the outer rule: F is the log for a likelihood, and the moments for GMM.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlquad.estimation.fitting import fit_estimand
from mlquad.estimation.integrands.user_functions import UserLikelihood, UserMoments
from mlquad.estimation.optimise.weighting import Weighting
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.results.fit import Fit
from mlquad.estimation.user_estimand import UserEstimand
from mlquad.rules.adapters import as_hierarchy
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import ObservedRows
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.checks import Array, as_row_weights, as_rows

Bounds = Sequence[tuple[float | None, float | None]]


def maximum_likelihood(
    log_phi: Callable[..., Any],
    data: ArrayLike | Rule,
    inner: Rule | Quadrature,
    start: ArrayLike | Mapping[str, float],
    J: float | None = None,
    sigma: float | None = None,
    *,
    index_set: str = "sparse",
    tol: float = 0.1,
    gradient: Callable[..., Any] | None = None,
    bounds: Bounds | None = None,
    weights: ArrayLike | None = None,
    cov: str = "hessian",
    cluster: ArrayLike | None = None,
    centre: bool = True,
    starts: int = 1,
    fixed: Mapping[str, float] | None = None,
    tied: Sequence[Sequence[str]] | None = None,
    seed: int | None = 0,
    max_evaluations: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Maximise sum_i w_i log E_u[exp(log_phi(u, z_i, theta))] over the rows z_i of `data`.

    `log_phi` gets u (n or 1, m, inner dim), z (n, 1, data columns) and theta (P,), and returns (n, m).
    It must be continuous in theta.
    `gradient`, if given, has the same arguments and returns its derivative in theta, (n, m, P).
    `start` is a vector, or a mapping whose keys name the parameters. `bounds` holds a (low, high) for
    each, with None for no bound. `fixed` holds parameters at given values, and `tied` lists groups that are equal.

    With a rule as `inner`, nodes are added until each integration error is at most `tol` standard errors.
    With `J`, the index set fixes the nodes, and with a Quadrature that does. If the rule's measure is
    normal, `centre` moves each row's nodes to its posterior. See docs/estimation.md for the other keywords.

    >>> y = 1 + np.random.default_rng(0).normal(size=(200, 1)) * 2**0.5
    >>> log_phi = lambda u, z, theta: -0.5 * (z[..., 0] - theta[0] - u[..., 0]) ** 2
    >>> fit = mq.maximum_likelihood(log_phi, y, mq.Sobol(mq.Normal(1), seed=0), {"mean": 0.0})
    >>> bool(abs(fit.params["mean"] - y.mean()) <= fit.integration_error["mean"])
    True
    """
    arguments = dict(locals())
    rule = as_hierarchy("inner", inner)
    rows, masses = _rows_and_weights(data, weights)
    parameters, theta = _parameters(start, bounds)
    integrand = UserLikelihood(log_phi, rows, rule, gradient, parameters, centre)
    estimand = UserEstimand("maximum likelihood", integrand, parameters, theta, masses)
    options = Options.among(arguments, inner=rule, start=None, clusters=_cluster_codes(cluster, len(rows)))
    return fit_estimand(estimand, options)


def gmam(
    F: Callable[..., Any],
    phi: Callable[..., Any],
    data: ArrayLike | Rule,
    inner: Rule | Quadrature,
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
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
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
    `maximum_likelihood`'s `log_phi` and returns (n, m) or (n, m, k). `F` gets z (n, data columns), t (n,)
    or (n, k) and theta, and returns the moments (n, q). `gradient` is phi's derivative, with the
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
    rule = as_hierarchy("inner", inner)
    rows, masses = _rows_and_weights(data, weights)
    parameters, theta = _parameters(start, bounds)
    integrand = UserMoments(F, phi, rows, rule, gradient, parameters)
    steps = Weighting(weighting, _checked_matrix(weight_matrix))
    estimand = UserEstimand("GMAM", integrand, parameters, theta, masses, steps)
    clusters = _cluster_codes(cluster, len(rows))
    options = Options.among(arguments, inner=rule, start=None, clusters=clusters, centre=False)
    return fit_estimand(estimand, options)


def _checked_matrix(weight_matrix: ArrayLike | None) -> Array | None:
    if weight_matrix is None:
        return None
    matrix = np.atleast_2d(checks.finite_array("weight_matrix", weight_matrix))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"weight_matrix must be square, got shape {matrix.shape}")
    checks.cholesky("weight_matrix", matrix)
    return matrix


def _rows_and_weights(data: ArrayLike | Rule, weights: ArrayLike | None) -> tuple[Array, Array]:
    if isinstance(data, Hierarchy):
        observed = data.through(ObservedRows)
        return observed.rows, observed.row_weights * as_row_weights(weights, len(observed.rows))
    rows = as_rows(data)
    return rows, as_row_weights(weights, len(rows))


def _cluster_codes(cluster: ArrayLike | None, count: int) -> Array | None:
    if cluster is None:
        return None
    if np.shape(cluster) != (count,):
        raise ValueError(
            f"cluster must hold one label for each of the {count} rows, got shape {np.shape(cluster)}"
        )
    codes = pd.factorize(pd.Series(cluster))[0]
    if (codes < 0).any():
        raise ValueError(f"cluster is missing in row {codes.argmin()}")
    return codes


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
