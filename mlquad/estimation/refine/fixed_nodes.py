"""The strategies that refine nothing: there is no integral, or the user has fixed its nodes."""

import numpy as np

from mlquad.estimation.nodes.design import Design, tiers_by_combination, tiers_by_index_set
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.over_kinks import OVER_KINKS, OverKinks
from mlquad.estimation.refine.shared_nodes import beginning, fit_on_shared_nodes
from mlquad.estimation.refine.workbench import Workbench


def fit_without_integral(bench: Workbench) -> Estimate:
    found = fit_on_shared_nodes(bench, [bench.everyone_at(1)], beginning(bench))
    if bench.integrand.own_nodes is None:
        if (
            bench.is_likelihood
            and (optimum := OverKinks(bench, found.optimum).finished()) is not found.optimum
        ):
            found = bench.summarise(optimum)[0]
            found.method = OVER_KINKS
        found.error = np.zeros_like(found.params)
        if bench.is_likelihood:
            found.statistics["llf_error"] = 0.0
    else:
        found.method = bench.integrand.own_nodes
    return found


def fit_on_fixed_nodes(bench: Workbench) -> Estimate:
    """On a lone Quadrature, or on the index set of `J`. The error is left to an audit."""
    rule = bench.rule
    source = bench.runner.sources[bench.source]
    level = bench.integrand.inner_level
    tiers = [bench.everyone_at(1, bench.usual_inner_level())]
    if (
        bench.options.J is not None
        and source.inner is not None
        and level is not None
        and level.takes_any_rule
    ):
        tiers = tiers_by_combination(bench.options, rule, source.inner.rule, tiers[0])
    elif bench.options.J is not None:
        subsets = tiers_by_index_set(bench.options, rule, bench.weights, bench.dealing_order)
        tiers = [tier._replace(inner_level=tiers[0].inner_level) for tier in subsets]
    bench.runner.require(Design(bench.source, tiers))
    rule.checked_level(max(tier.level for tier in tiers))
    if source.inner is not None:
        source.inner.rule.checked_level(max(tier.inner_level for tier in tiers))
    found = fit_on_shared_nodes(bench, tiers, beginning(bench))
    if tiers[0].sign:
        corners = sorted(
            (rule.size(tier.level), source.inner_size(tier.inner_level)) for tier in tiers if tier.sign > 0
        )
        sizes = ", ".join(f"{outer:,} x {inner:,}" for outer, inner in corners)
        found.method = bench.method(f"{sizes} nodes each")
    else:
        sizes = " + ".join(f"{len(tier.units):,} x {rule.size(tier.level):,}" for tier in tiers)
        found.method = bench.method(f"{sizes} nodes")
    return found
