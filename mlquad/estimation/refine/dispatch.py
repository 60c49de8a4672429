"""Sets up the workers for a criterion, and picks the strategy that suits its rule."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.integrands.restricted import restricted
from mlquad.estimation.integrands.two_levels import inner_rule
from mlquad.estimation.nodes.passes import Runner, WorkerData
from mlquad.estimation.nodes.source import NodeSource
from mlquad.estimation.options import Options
from mlquad.estimation.refine.by_level import ByLevel
from mlquad.estimation.refine.by_unit import ByUnit
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.fixed_nodes import fit_on_fixed_nodes, fit_without_integral
from mlquad.estimation.refine.workbench import DEFAULT, GIVEN, Workbench
from mlquad.rules.adapters import SingleLevel
from mlquad.rules.defaults import random_rule
from mlquad.rules.protocols import Replicable
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers


def estimate(criterion: Criterion, start: Array, options: Options, meter: Meter) -> Estimate:
    """`start` is the whole of theta, and `options` must have been checked."""
    with workbench(criterion, start, options, meter) as bench:
        if bench.integrand.dim == 0:
            return fit_without_integral(bench)
        if options.J is None and not isinstance(bench.rule, SingleLevel):
            return (ByUnit(bench) if bench.rule.offers(Replicable) else ByLevel(bench)).run()
        found = fit_on_fixed_nodes(bench)
    if criterion.integrand.measure is not None:
        accurate = Options(tol=options.tol / 2, seed=options.seed, cov=options.cov, clusters=options.clusters)
        found.error = partial(_audit, criterion, accurate, found.theta, found.params)
    return found


@contextmanager
def workbench(criterion: Criterion, start: Array, options: Options, meter: Meter) -> Iterator[Workbench]:
    constraints = criterion.constraints
    integrand = restricted(criterion.integrand, constraints)
    stream = Stream(options.seed).child("fit")
    sources = {}
    if integrand.measure is not None:
        # A centred integrand vanishes smoothly at both ends.
        sources[DEFAULT] = NodeSource(
            random_rule(integrand.measure, options.seed, vanishes_at_ends=integrand.can_centre)
        )
    if options.inner is not None:
        sources[GIVEN] = NodeSource(options.inner)
        if options.inner.stream is not None:
            stream = stream.child(*options.inner.stream.seed_sequence().generate_state(4))
    second = None if integrand.inner_level is None else inner_rule(integrand.inner_level.dim)
    with Workers(
        WorkerData(integrand, sources, constraints.bounds, second, stream), options.executor
    ) as workers:
        yield Workbench(criterion, constraints.reduce(start), options, Runner(workers, meter), stream)


def _audit(criterion: Criterion, accurate: Options, theta: Array, params: Array) -> Array:
    """The error of a fit on fixed nodes: its distance from an accurate fit, plus that fit's own error."""
    with Meter(None, None) as meter:
        reference = estimate(criterion, theta, accurate, meter)
    if reference.failure is not None:
        return np.where(criterion.constraints.is_fixed, 0, np.nan)
    return np.abs(params - reference.params) + np.asarray(reference.error)
