"""The two entry points, `nested_integrate` and `integrate`, and their choice of a method.

Given J or a level, they sum a fixed index set. To a tolerance, they sample if a rule can be drawn afresh or the outer
one is a finite sample, and otherwise grow an index set.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mlquad.levels.index_sets import check_index_options, optimal_sigma, staircase
from mlquad.levels.tolerance import Tolerance
from mlquad.rules.adapters import NO_INNER_RULE, SingleLevel, as_hierarchy
from mlquad.rules.defaults import independent_rule
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Exhaustive, HasAxes, Pruned, Replicable
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.rules.subdivision import Subdivision
from mlquad.solver.adaptive.by_dimension import solve_by_dimension
from mlquad.solver.adaptive.by_region import solve_by_region
from mlquad.solver.adaptive.by_rule_pair import solve_adaptively
from mlquad.solver.advice import suggest_centring
from mlquad.solver.blocks.integrand import NestedIntegrand, OuterValueError, PlainIntegrand
from mlquad.solver.blocks.pointwise import check_pointwise
from mlquad.solver.fixed_sum import sum_index_set
from mlquad.solver.result import Result, with_path_of, with_skipped_levels
from mlquad.solver.sampling.differences import RulePair
from mlquad.solver.sampling.multilevel import solve_by_sampling
from mlquad.support import checks
from mlquad.support.meter import Meter

_RETRIES = 3


def nested_integrate(
    F: Callable[..., Any],
    phi: Callable[..., Any],
    outer: Rule | Quadrature,
    inner: Rule | Quadrature,
    J: float | None = None,
    sigma: float | None = None,
    *,
    index_set: str = "sparse",
    holder: float = 1.0,
    log: bool = False,
    centre: bool = False,
    atol: float | None = None,
    rtol: float | None = None,
    max_evaluations: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """E_z[F(z, E_u[phi(u, z)])], with z from the `outer` rule and u from the `inner` one.

    `phi(u, z)` gets u (n or 1, m, inner dim) and z (n, 1, outer dim). It returns something that
    broadcasts to (n, m), or (n, m, k) for k inner integrals. `F(z, t)` gets z (n, outer dim) and t (n,)
    or (n, k), and returns (n,) or (n, p). Both may be called from several threads at once. With
    `log=True`, phi returns logs and t is the log of the inner integral. `centre=True` then moves each
    z's inner nodes to where phi has its mass, which a peaked phi such as a likelihood needs.

    With `atol` or `rtol`, the solver chooses the work until error <= max(atol, rtol |value|). With
    neither and no `J`, both are 1e-3. Where F has a step or a kink, each z gets the inner nodes that it
    needs. The result is converged only once a second opinion, on other points, agrees. A missed
    tolerance, or Ctrl-C, gives a warning and the best result so far.

    With `J`, it sums the level differences of both rules over a fixed index set (Gilch 2020, 6.3):
    sigma i + j / sigma <= J if `index_set` is "sparse", and max(sigma i, j / sigma) <= J if "full",
    for outer level i and inner level j. `sigma` defaults to sqrt(outer.rate / (holder * inner.rate)),
    where `holder` is the Hoelder exponent of F in t.

    `max_evaluations` defaults to 1e10. `executor` is a concurrent.futures executor or a Dask client to
    work on instead of this machine's cores. `progress` forces the progress bar on or off.

    >>> rule = mq.Sobol(mq.Normal(1), seed=0)
    >>> phi = lambda u, z: np.exp(0.5 * u[..., 0] * z[..., 0])
    >>> r = mq.nested_integrate(lambda z, t: np.log(t), phi, rule, rule, atol=1e-3)
    >>> abs(r.value - 0.125) <= r.error <= 1e-3
    True
    """
    integrand = NestedIntegrand(F, phi, log)
    outer = as_hierarchy("outer", outer)
    inner = as_hierarchy("inner", inner)
    if inner.stream is not None and inner.stream == outer.stream:
        inner = inner.rekeyed("inner")
    holder = checks.positive("holder", holder)
    check_index_options(J, sigma, index_set)
    if J is not None:
        _refuse_tolerance("J", atol, rtol)
        sigma = optimal_sigma(outer.rate, inner.rate, holder) if sigma is None else sigma
        depths = staircase(J, sigma, index_set, outer, inner)
        tolerance = None
    else:
        depths = [1]
        tolerance = _tolerance_for(outer, inner, atol, rtol)
    with Meter(max_evaluations, progress, executor) as meter:
        check_pointwise(integrand, outer, inner, meter, is_fixed=tolerance is None)
        if centre:
            # Centring needs the compiler, which other integrals should not have to load.
            from mlquad.solver.centring import centred

            precision = math.inf if tolerance is None else max(tolerance.atol, tolerance.rtol)
            integrand = centred(integrand, outer, inner, precision, meter)
        if tolerance is None:
            request = "this quadrature" if J is None else f"J={J:g}"
            result = sum_index_set(integrand, outer, inner, depths, request, meter)
        else:
            result = _to_tolerance(integrand, outer, inner, tolerance, meter)
    if integrand.doubt is not None:
        checks.warn(f"not converged: {integrand.doubt}.")
        result = replace(result, error=math.nan, converged=False)
    suggest_centring(integrand, inner, is_final=True, has_failed=not result.converged)
    return with_path_of(integrand.phi, result)


def integrate(
    f: Callable[..., Any],
    rule: Rule | Quadrature | Subdivision,
    level: int | None = None,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    max_evaluations: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """E f(x), at a fixed `level` of the rule or to a tolerance.

    `f(x)` gets x (n, dim) and returns (n,) or (n, p). The keywords are those of `nested_integrate`.
    To a tolerance, a `Smolyak` rule refines each coordinate as far as it needs (Gerstner and Griebel 2003),
    and `Subdivision` each region.

    >>> r = mq.integrate(lambda x: np.cos(x[:, 0]), mq.Product(mq.Normal(1)), rtol=1e-10)
    >>> round(r.value**-2, 9)
    2.718281828
    """
    integrand = PlainIntegrand(f)
    with Meter(max_evaluations, progress, executor) as meter:
        return with_path_of(integrand.phi, _integrate(integrand, rule, level, atol, rtol, meter))


def _integrate(
    integrand: PlainIntegrand,
    rule: Rule | Quadrature | Subdivision,
    level: int | None,
    atol: float | None,
    rtol: float | None,
    meter: Meter,
) -> Result:
    if isinstance(rule, Subdivision) and level is None:
        tolerance = Tolerance.of(atol, rtol)
        check_pointwise(integrand, independent_rule(rule.measure), NO_INNER_RULE, meter, is_fixed=False)
        return solve_by_region(integrand, rule, tolerance, meter)
    rule = as_hierarchy("rule", rule)
    if level is not None:
        _refuse_tolerance("level", atol, rtol)
        depths = staircase(checks.integer("level", level), 1, "full", rule, NO_INNER_RULE)
        return sum_index_set(integrand, rule, NO_INNER_RULE, depths, f"level {level}", meter)
    if (asked := _tolerance_for(rule, NO_INNER_RULE, atol, rtol)) is None:
        return sum_index_set(integrand, rule, NO_INNER_RULE, [1], "this quadrature", meter)
    check_pointwise(integrand, rule, NO_INNER_RULE, meter, is_fixed=False)
    return _to_tolerance(integrand, rule, NO_INNER_RULE, asked, meter)


def _refuse_tolerance(name: str, atol: float | None, rtol: float | None) -> None:
    if atol is not None or rtol is not None:
        raise ValueError(f"give either {name} or a tolerance (atol, rtol), not both")


def _tolerance_for(
    outer: Hierarchy, inner: Hierarchy, atol: float | None, rtol: float | None
) -> Tolerance | None:
    """None for lone quadratures, which are simply summed."""
    lone = [isinstance(rule, SingleLevel) for rule in (outer, inner)]
    if all(lone) and atol is None and rtol is None:
        return None
    if lone[0] or (lone[1] and inner is not NO_INNER_RULE):
        raise ValueError(
            "a lone Quadrature has no finer level, so no tolerance can be checked. Pass a rule, fix the work "
            "with J, or use mq.Sample(nodes, weights) if those nodes are the whole distribution."
        )
    return Tolerance.of(atol, rtol)


def _to_tolerance(
    integrand: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, tolerance: Tolerance, meter: Meter
) -> Result:
    outer, inner = (rule.through(Pruned).fading() if rule.offers(Pruned) else rule for rule in (outer, inner))
    skipped = 0
    if isinstance(integrand, PlainIntegrand) and outer.offers(HasAxes):
        return solve_by_dimension(integrand, outer, tolerance, meter)
    first_error = None
    for _ in range(_RETRIES + 1):
        rule = as_hierarchy("inner", inner.starting_at(skipped + 1)) if skipped else inner
        try:
            if outer.offers(Replicable) or outer.offers(Exhaustive) or inner.offers(Replicable):
                result = solve_by_sampling(RulePair(integrand, outer, rule), tolerance, meter)
            else:
                result = solve_adaptively(integrand, outer, rule, tolerance, meter)
        except OuterValueError as error:
            # A coarse inner sum can fall outside F's domain where finer ones do not. Such levels are skipped.
            first_error = first_error or error
            skipped += error.level
            if not inner.has_level(skipped + 1) or inner.size(skipped + 1) > 2**14:
                break
        else:
            return with_skipped_levels(result, skipped)
    assert first_error is not None
    raise ValueError(str(first_error)) from None
