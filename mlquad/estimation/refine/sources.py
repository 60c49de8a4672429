"""The rules that a fit may use: the default, the user's, and Gauss rules where those suit."""

from mlquad.estimation.integrands.inner_level import InnerLevel
from mlquad.estimation.integrands.interface import UnitIntegrand
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.nodes.source import NodeSource
from mlquad.estimation.options import Options
from mlquad.estimation.refine.by_gauss import gauss_source
from mlquad.estimation.refine.workbench import DEFAULT, GAUSS, GIVEN
from mlquad.rules.adapters import SingleLevel
from mlquad.rules.defaults import random_rule, rule_beside
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import CubePoints, Replicable


def node_sources(integrand: UnitIntegrand, options: Options) -> dict[str, NodeSource]:
    level = integrand.inner_level
    sources = {}
    if integrand.measure is not None:
        # A centred integrand vanishes smoothly at both ends.
        rule = random_rule(integrand.measure, options.seed, vanishes_at_ends=integrand.can_centre)
        sources[DEFAULT] = NodeSource(rule)
        if level is not None:
            sources[DEFAULT] = NodeSource.of_two(rule, _default_inner(integrand, level, options), level)
    if level is not None and (options.inner is not None or options.child_rule is not None):
        sources[GIVEN] = NodeSource.of_two(*_given_pair(integrand, level, options), level)
    elif options.inner is not None:
        sources[GIVEN] = NodeSource(options.inner)
    elif (
        options.centre
        and isinstance(integrand, Likelihood)
        and (gauss := gauss_source(integrand)) is not None
    ):
        sources[GAUSS] = gauss
    return sources


def _default_inner(integrand: UnitIntegrand, level: InnerLevel, options: Options) -> Hierarchy:
    # Another seed, so that shared nodes differ between the levels.
    return random_rule(
        level.measure, options.seed + 1, vanishes_at_ends=integrand.can_centre and level.takes_any_rule
    )


def _given_pair(integrand: UnitIntegrand, level: InnerLevel, options: Options) -> tuple[Hierarchy, Hierarchy]:
    outer = options.inner
    inner = options.child_rule
    if not level.takes_any_rule:
        return outer, _default_inner(integrand, level, options)
    if outer is None:
        assert integrand.measure is not None
        outer = rule_beside(inner, integrand.measure, options.seed, vanishes_at_ends=integrand.can_centre)
    if inner is None:
        inner = rule_beside(outer, level.measure, options.seed + 1, vanishes_at_ends=integrand.can_centre)
    is_fixed = options.J is not None or isinstance(outer, SingleLevel)
    # The outer level's error estimate must see the inner one's error too.
    is_seen = (
        inner.offers(CubePoints) if outer.offers(Replicable) else inner.has_level(inner.level_with(256) + 1)
    )
    if not (is_fixed or is_seen):
        raise ValueError(
            f"{inner!r} cannot be refined beside {outer!r}. Give two random rules such as Sobol, or two polynomial "
            "ones such as Product, or fix the nodes with J or with two Quadratures"
        )
    return outer, inner
