"""Passes over a design, as tasks for the workers.

A unit's random nodes are addressed by its place in its tier, so no result depends on how the tiers are cut up.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildProposal
from mlquad.estimation.integrands.interface import Batch, Contributions, Nodes, UnitIntegrand
from mlquad.estimation.integrands.likelihood import Likelihood, Peaks
from mlquad.estimation.nodes.batching import SMALL_WORK, task_runs
from mlquad.estimation.nodes.design import Design, Tier
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.source import NodeSource
from mlquad.estimation.nodes.totals import Totals
from mlquad.levels.centring.modes import Modes
from mlquad.support.arrays import as_slice, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers


class WorkerData(NamedTuple):
    """What workers receive once."""

    integrand: UnitIntegrand
    sources: dict[str, NodeSource]
    bounds: tuple[Array, Array]
    stream: Stream  # for inner nodes under shared outer ones


class _PassTask(NamedTuple):
    design: Design  # cut down to one run of one tier, with that tier's stream
    first_unit: int
    first_child: int
    theta: Array
    wants_derivatives: bool
    scale: Array


def _nodes_of(shared: WorkerData, task: _PassTask) -> Callable[[Array], Nodes]:
    design = task.design
    tier = design.tiers[0]
    if not shared.integrand.dim:
        return lambda theta: Nodes.without_dimensions()
    source = shared.sources[design.source]
    copies = range(task.first_unit, task.first_unit + len(tier.units))
    outer_at = source.nodes_at(tier.level, design.stream, copies, design.proposal)
    if source.inner is None:
        return outer_at
    # The terms of a combination cancel only if they share their nodes.
    stream = None if tier.sign else (design.stream or shared.stream.child(tier.level)).child("inner")
    children = None if design.proposal is None else design.proposal.children
    inner = source.inner_nodes(tier.inner_level, stream, task.first_child, children)
    return lambda theta: outer_at(theta)._replace(inner=inner)


def _run_batch(shared: WorkerData, task: _PassTask) -> Contributions:
    (tier,) = task.design.tiers
    proposal = task.design.proposal
    with numpy_settings():
        batch = Batch(
            theta=task.theta,
            units=tier.units,
            coefficients=tier.coefficients,
            wants_derivatives=task.wants_derivatives,
            wants_curvature=task.design.wants_curvature,
            wants_errors=task.design.wants_errors,
            pull=task.design.pull,
            noise_pull=task.design.noise_pull,
            hints=task.design.hints,
            nodes_at=_nodes_of(shared, task),
            is_centred=proposal is not None,
            drift=proposal.drift if isinstance(proposal, Proposal) else None,
            couplings=proposal.score_couplings if isinstance(proposal, MixtureProposal) else None,
            scale=task.scale,
            bounds=shared.bounds,
        )
        found = shared.integrand.evaluate(batch)
        if found.shape is not None and not task.design.wants_moments:
            nothing = np.empty((len(tier.units), 0))
            found.shape = found.shape._replace(mean=nothing, covariance=nothing, effective_size=nothing)
        if isinstance(proposal, MixtureProposal) and found.node_logs is not None:
            placed = batch.nodes_at(task.theta).placed
            assert placed is not None
            mixture, effective = proposal.mixture.refitted(placed, found.node_logs)
            found.learnt |= {
                "centres": mixture.centres,
                "covariances": mixture.covariances,
                "effective_size": effective,
            }
            found.node_logs = None
        return found


def _run_modes(shared: WorkerData, task: tuple[Array, Array, Proposal, float]) -> Peaks:
    theta, units, guess, allowance = task
    assert isinstance(shared.integrand, Likelihood)
    with numpy_settings():
        return guess.peaks(shared.integrand, theta, units, allowance)


class Runner:
    """Makes passes on the workers, and counts their evaluations. It starts none that the budget cannot finish."""

    def __init__(self, workers: Workers, meter: Meter) -> None:
        shared: WorkerData = workers.shared
        self._workers = workers
        self.meter = meter
        self.integrand = shared.integrand
        self.sources = shared.sources
        self.bounds = shared.bounds
        self._overrun = 1.0  # by how much passes have exceeded what the integrand forecast

    def size(self, source: str, level: int) -> int:
        return self.sources[source].rule.size(level) if self.integrand.dim else 1

    def _inner_size(self, design: Design, tier: Tier) -> int:
        return self.sources[design.source].inner_size(tier.inner_level) if self.integrand.dim else 1

    def _forecast(self, design: Design, wants_derivatives: bool) -> float:
        sweep = sum(
            self.integrand.sweep_cost(
                tier.units, self.size(design.source, tier.level), design.stream is not None
            )
            * self._inner_size(design, tier)
            for tier in design.tiers
        )
        if not wants_derivatives:
            return sweep
        return sweep * self.integrand.sweeps(len(self.bounds[0]), design.proposal is not None)

    def cost(self, design: Design, *, wants_derivatives: bool = True) -> float:
        """The evaluations of one pass, at most."""
        return self._overrun * self._forecast(design, wants_derivatives)

    def can_afford(self, design: Design, passes: int) -> bool:
        return passes * self.cost(design) <= self.meter.remaining

    def require(self, design: Design, *, wants_derivatives: bool = True) -> None:
        cost = self.cost(design, wants_derivatives=wants_derivatives)
        self.meter.require(cost, "one pass over these nodes", "Use fewer nodes")

    def run(self, design: Design, theta: Array, scale: Array, *, wants_derivatives: bool) -> Totals:
        self.require(design, wants_derivatives=wants_derivatives)
        parts = []
        work = 0
        for tier in design.tiers:
            size = self.size(design.source, tier.level)
            own_work = self.integrand.work[tier.units] * self._inner_size(design, tier)
            work += own_work.sum() * size
            parts += [(tier, run) for run in task_runs(own_work, size)]

        def tasks() -> Iterator[_PassTask]:
            first_child = 0
            for tier, run in parts:
                first_child = first_child if run.start else 0
                part = _cut_down(design, tier, run)
                yield _PassTask(part, run.start, first_child, theta, wants_derivatives, scale)
                first_child += self._children(tier.units[run])

        totals = Totals(self.integrand)
        before = self.meter.spent
        results = self._workers.map(_run_batch, tasks(), small=len(parts) == 1 or work < SMALL_WORK)
        for (tier, run), found in zip(parts, results, strict=True):
            totals.add(_run_of(tier, run), found)
            self.meter.add(found.evaluations)
        overrun = (self.meter.spent - before) / self._forecast(design, wants_derivatives)
        if overrun > 1:
            self._overrun = max(self._overrun, 1.5 * overrun)
        return totals

    def batches(self, design: Design, theta: Array) -> list[tuple[Array, Nodes]]:
        """The units and nodes that a pass would have, for an integrand of one level."""
        found = []
        for tier in design.tiers:
            for run in task_runs(self.integrand.work[tier.units], self.size(design.source, tier.level)):
                task = _PassTask(_cut_down(design, tier, run), run.start, 0, theta, False, theta)
                found.append((tier.units[run], _nodes_of(self._workers.shared, task)(theta)))
        return found

    def _children(self, units: Array) -> int:
        level = self.integrand.inner_level
        return 0 if level is None else int(level.counts(units).sum())

    def peaks(self, theta: Array, guess: Proposal, design: Design) -> Peaks:
        """Those at theta of the design's units; the others keep their guess. It leaves the budget a pass over it."""
        dim = self.integrand.dim
        level = self.integrand.inner_level
        units = np.concatenate([tier.units for tier in design.tiers])
        left = self.meter.remaining - self.cost(replace(design, proposal=guess))
        share = left / self.integrand.sweep_cost(units, 1, False)
        stencil_size = dim * dim + dim + 1
        work = self.integrand.work[units] * (1 if level is None else level.first_nodes)
        runs = [units[run] for run in task_runs(work, stencil_size)]
        start = guess.held_at(theta) if guess.children is None else guess  # It is less to send.
        tasks = ((theta, run, start[run], share * self.integrand.sweep_cost(run, 1, False)) for run in runs)
        found = Modes(guess.centre.copy(), guess.factor.copy(), np.zeros(len(guess.centre)), 0)
        children = guess.children and guess.children.held_at(theta)
        for run, (modes, placed) in zip(
            runs, self._workers.map(_run_modes, tasks, small=len(runs) == 1), strict=True
        ):
            rows = as_slice(run)
            found.centre[rows] = modes.centre
            found.factor[rows] = modes.factor
            found.log_mass[rows] = modes.log_mass
            if level is not None and placed is not None:
                children = children or ChildProposal.prior(
                    theta, np.diff(level.child_starts), dim, level.measure.dim
                )
                children.fill(run, placed)
            self.meter.add(modes.evaluations)
        return Peaks(found, children)

    def centred(self, theta: Array, guess: Proposal, design: Design) -> Design:
        """The design with each unit's nodes on its mode at theta. Their drift is left to be learnt."""
        return replace(design, proposal=Proposal.on(theta, self.peaks(theta, guess, design)))


def _run_of(tier: Tier, run: slice) -> Tier:
    return tier._replace(units=tier.units[run], coefficients=tier.coefficients[run])


def _cut_down(design: Design, tier: Tier, run: slice) -> Design:
    part = _run_of(tier, run)
    stream = None if design.stream is None else design.stream.child(tier.level)
    if stream is not None and tier.inner_level:
        stream = stream.child(tier.inner_level)
    proposal = None if design.proposal is None else design.proposal[part.units]
    hints = None if design.hints is None else design.hints[part.units]
    return replace(design, tiers=[part], stream=stream, proposal=proposal, hints=hints)
