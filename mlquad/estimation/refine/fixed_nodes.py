"""The strategies that refine nothing: there is no integral, or the user has fixed its nodes."""

import numpy as np

from mlquad.estimation.nodes.design import Design, tiers_by_index_set
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.shared_nodes import beginning, fit_on_shared_nodes
from mlquad.estimation.refine.workbench import Workbench


def fit_without_integral(bench: Workbench) -> Estimate:
    found = fit_on_shared_nodes(bench, [bench.everyone_at(1)], beginning(bench))
    if bench.integrand.own_nodes is None:
        found.error = np.zeros_like(found.params)
        if bench.is_likelihood:
            found.statistics["llf_error"] = 0.0
    else:
        found.method = bench.integrand.own_nodes
    return found


def fit_on_fixed_nodes(bench: Workbench) -> Estimate:
    """On a lone Quadrature, or on the index set of `J`. The error is left to an audit."""
    rule = bench.rule
    tiers = [bench.everyone_at(1)]
    if bench.options.J is not None:
        tiers = tiers_by_index_set(bench.options, rule, bench.weights, bench.dealing_order)
    bench.runner.require(Design(bench.source, tiers))
    rule.checked_level(tiers[-1].level)
    found = fit_on_shared_nodes(bench, tiers, beginning(bench))
    sizes = " + ".join(f"{len(tier.units):,} x {rule.size(tier.level):,}" for tier in tiers)
    found.method = bench.method(f"{sizes} nodes")
    return found
