"""The two entry points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlquad.rules.base import Quadrature, Rule, SingleLevel, as_hierarchy
from mlquad.solver.fixed import sum_index_set
from mlquad.solver.index_set import optimal_sigma, staircase
from mlquad.solver.integrand import Integrand, PlainIntegrand
from mlquad.solver.result import Result
from mlquad.support import checks
from mlquad.support.meter import Meter


def nested_integrate(
    F: Callable[..., Any],
    phi: Callable[..., Any],
    outer: Rule | Quadrature,
    inner: Rule | Quadrature,
    J: float,
    sigma: float | None = None,
    *,
    index_set: str = "sparse",
    holder: float = 1.0,
    log: bool = False,
    max_evaluations: float | None = None,
    progress: bool | None = None,
) -> Result:
    """E_z[F(z, E_u[phi(u, z)])], with z from the `outer` rule and u from the `inner` one."""
    integrand = Integrand(F, phi, log)
    outer, inner = as_hierarchy("outer", outer), as_hierarchy("inner", inner)
    if inner._stream is not None and inner._stream == outer._stream:
        inner = inner._rekeyed("inner")
    holder = checks.positive("holder", holder)
    sigma = optimal_sigma(outer.rate, inner.rate, holder) if sigma is None else sigma
    depths = staircase(J, sigma, index_set, outer, inner)
    with Meter(max_evaluations, progress) as meter:
        return sum_index_set(integrand, outer, inner, depths, f"J={J:g}", meter)


def integrate(
    f: Callable[..., Any],
    rule: Rule | Quadrature,
    level: int,
    *,
    max_evaluations: float | None = None,
    progress: bool | None = None,
) -> Result:
    """E f(x)."""
    rule = as_hierarchy("rule", rule)
    one_node = SingleLevel(Quadrature(np.zeros((1, 1)), np.ones(1)))
    depths = staircase(checks.integer("level", level), 1, "full", rule, one_node)
    with Meter(max_evaluations, progress) as meter:
        return sum_index_set(PlainIntegrand(f), rule, one_node, depths, f"level {level}", meter)
