"""The strategy for posteriors of any shape: each unit's nodes come from a mixture that is refitted after every pass.

A *survey* is one pass at one theta, on fresh nodes from mixtures that earlier passes have fitted. So its errors are
honest, and theta never moves far on nodes that were made for another place. A step that makes the objective worse is
undone. The fit *approaches* the maximum on few nodes and then *refines*, scouting for missed peaks at every stage.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlquad.estimation.integrands.interface import NotFiniteError
from mlquad.estimation.integrands.likelihood import Likelihood, Peaks
from mlquad.estimation.nodes.design import Design
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.nodes.totals import Totals
from mlquad.estimation.optimise.barrier import Barrier
from mlquad.estimation.optimise.likelihood_objective import score_noise, value_error
from mlquad.estimation.optimise.trust_region import Local
from mlquad.estimation.optimise.walk import Walk
from mlquad.estimation.refine.assessment import Assessment, Progress
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.refine.rough_fit import FIRST_NODES
from mlquad.estimation.refine.starts import Height, best_of, sample_of_units, starting_points
from mlquad.estimation.refine.unit_levels import UnitLevels
from mlquad.estimation.refine.verification import mark_ridge
from mlquad.estimation.refine.workbench import MOST_NODES, Workbench
from mlquad.levels.centring.mixture import Mixture
from mlquad.levels.centring.scouting import search_origins, with_missed_modes
from mlquad.support.checks import Array
from mlquad.support.streams import Stream

_MOST_APPROACH_STEPS = 80
_MOST_REFINING_STEPS = 60
# In standard errors: the approach ends here, or where its steps are mostly noise.
_NEAR = 0.7
# A unit with few effective nodes understates its error, and cannot fit its mixture. It gets more, up to this many
# doublings during the approach.
_MOST_EARLY_DOUBLINGS = 3
_FEWEST_FINAL_EFFECTIVE = 40
# How often standard errors that have not settled may send a fit to another stage.
_MOST_DOUBTS = 4
# With fewer nodes than this a unit, noise can hide what the scores say of a weak direction.
_NODES_TO_SEE_A_RIDGE = 1024


class Survey(NamedTuple):
    local: Local
    design: Design
    levels: UnitLevels
    refitted: MixtureProposal
    value_noise: float

    @property
    def effective(self) -> Array:
        return self.local.totals["effective_size"]


class ByMixture:
    def __init__(self, bench: Workbench, source: str | None = None) -> None:
        self._bench = bench
        self._source = source or bench.source
        self._rule = rule = bench.runner.sources[self._source].rule
        assert isinstance(bench.integrand, Likelihood)
        self._likelihood = bench.integrand
        self._tol = bench.options.tol
        dim = bench.integrand.dim
        # Enough that each component has several effective nodes for each dimension.
        self._first_level = rule.level_with(FIRST_NODES * (1 if dim == 1 else 2 if dim < 4 else 4))
        self._last_level = rule.level_with(MOST_NODES)
        self._first_levels = UnitLevels.first(bench, self._source, self._first_level)
        self._units = bench.dealing_order
        self._surveys = 0
        self._walk = Walk(bench.objective)

    def run(self) -> Estimate:
        return self._refine(self.rough_survey())

    def rough_survey(self) -> Survey:
        """Near the maximum, for all units, from the best of the workbench's starts."""
        bench = self._bench
        starts = list(starting_points(bench, bench.options.starts))
        if (sample := sample_of_units(bench)) is not None:
            self._units = sample
            best = best_of(bench, starts, self._approach, self._height)
            self._units = bench.dealing_order
            # A rare variable may be missing from the sample.
            if not bench.objective.inference(self._walk.optimum(best.local)).flat.any():
                starts = [best.local.theta]
        return best_of(bench, starts, self._approach, self._height)

    def _height(self, survey: Survey) -> Height:
        # Few nodes bias the value down by half its variance, and more so for the harder of two maxima.
        bias = self._bench.weights @ survey.local.totals["value_variance"] / 2
        return Height(survey.local.value + bias, survey.value_noise / 2)

    def _survey(
        self, theta: Array, proposal: MixtureProposal, levels: UnitLevels, stream: Stream | None = None
    ) -> Survey:
        """On fresh nodes, unless the `stream` of an earlier survey is given."""
        bench = self._bench
        self._surveys += 1
        proposal = proposal.carried_to(theta, self._likelihood, self._units)
        tiers = levels.tiers(bench.weights, self._units)
        design = Design(self._source, tiers, stream or bench.stream.child("survey", self._surveys), proposal)
        bench.objective.design = design
        local = bench.objective.local(theta)
        noise = value_error(local.totals, bench.weights)
        return Survey(local, design, levels, self._refitted(proposal, local.totals), noise)

    def _refitted(self, proposal: MixtureProposal, totals: Totals) -> MixtureProposal:
        units = self._units
        mixture = Mixture(proposal.mixture.centres.copy(), proposal.mixture.covariances.copy())
        mixture.centres[units] = totals["centres"][units]
        mixture.covariances[units] = totals["covariances"][units]
        shape = totals.child_shape
        children = proposal.children and shape and proposal.children.matched(proposal.anchor, shape)
        return MixtureProposal(proposal.anchor, mixture, totals["couplings"], children=children or None)

    def _keep(self, survey: Survey) -> Survey:
        self._bench.objective.design = survey.design
        self._bench.objective.reached(survey.local)
        return survey

    def _noise_distance(self, survey: Survey) -> float:
        return self._walk.noise_distance(survey.local, score_noise(survey.local.totals, self._bench.weights))

    def _step(self, survey: Survey, levels: UnitLevels, *, on_same_nodes: bool = False) -> Survey:
        """The survey after a step, or another one at the same theta if the step did harm."""
        proposal = survey.refitted
        stream = None
        if on_same_nodes:
            assert isinstance(survey.design.proposal, MixtureProposal)
            proposal = survey.design.proposal
            stream = survey.design.stream
        noise_distance = self._noise_distance(survey)
        try:
            after = self._survey(self._walk.trial(survey.local), proposal, levels, stream)
        except NotFiniteError:
            self._walk.accepts(survey.local, None, 0)
        else:
            noise = survey.value_noise + min(after.value_noise, 2 * survey.value_noise)
            if self._walk.accepts(survey.local, after.local, noise, noise_distance):
                return self._keep(after)
        return self._keep(survey if on_same_nodes else self._survey(survey.local.theta, proposal, levels))

    def _scouts(self, theta: Array) -> list[Peaks]:
        """Searches for modes, the first from the population's centre and the others from far off."""
        bench = self._bench
        dim = bench.integrand.dim
        prior = Proposal.prior(theta, len(bench.weights), dim)
        design = Design(self._source, self._first_levels.tiers(bench.weights, self._units), bench.stream)
        origins = [
            np.zeros(dim),
            *search_origins(dim, bench.stream.child("scouts", self._surveys).generator()),
        ]
        return [
            bench.runner.peaks(theta, replace(prior, centre=prior.centre + origin), design)
            for origin in origins
        ]

    def _first_proposal(self, theta: Array) -> MixtureProposal:
        """Components around one mode, but for those that other modes need."""
        scouts = self._scouts(theta)
        modes, children = scouts[0]
        mixture = with_missed_modes(
            Mixture.around(modes.centre, modes.factor), [each.modes for each in scouts]
        )
        couplings = np.zeros((len(modes.centre), *self._likelihood.coupling_shape(len(theta))))
        return MixtureProposal(theta, mixture, couplings, children=children)

    def _approach(self, start: Array) -> Survey:
        bench = self._bench
        dim = bench.integrand.dim
        weights = bench.weights
        self._walk = walk = Walk(bench.objective, Barrier.for_start(bench.constraints.pivots, start, weights))
        levels = self._first_levels
        survey = self._keep(self._survey(start, self._first_proposal(start), levels))
        # The first survey's derivatives had no couplings yet.
        survey = self._keep(self._survey(start, survey.refitted, levels))
        idle = 0
        for _ in range(_MOST_APPROACH_STEPS):
            if (
                walk.optimum(survey.local).distance <= max(_NEAR, 1.5 * self._noise_distance(survey))
                or idle == 5
            ):
                break
            is_starved = survey.effective < 4 * dim + 8
            doublings = levels.outer + levels.inner - self._first_level - self._first_levels.inner
            levels = levels.doubled(
                is_starved & (doublings < _MOST_EARLY_DOUBLINGS), survey.local.totals, forces_inner=False
            )
            before = survey.local
            survey = self._step(survey, levels)
            gain = (before.gradient + survey.local.gradient) @ (survey.local.theta - before.theta) / 2
            idle = idle + 1 if gain < _NEAR**2 else 0
        return survey

    def _refine(self, survey: Survey) -> Estimate:
        bench = self._bench
        self._walk = walk = Walk(bench.objective)
        progress = Progress(bench, self._rule.size(self._last_level))
        earlier: Assessment | None = None  # the last one on other nodes
        doubts = 0
        patience = 0
        ridge_votes: list[bool] = []
        for _ in range(_MOST_REFINING_STEPS):
            bench.objective.design = survey.design
            assessed = Assessment.of(bench, walk.optimum(survey.local))
            bench.require_finite_maximum(assessed.found)
            failure = progress.obstacle(assessed, survey.design, survey.levels.sizes)
            if failure is not None:
                break
            is_starved = survey.effective < _FEWEST_FINAL_EFFECTIVE
            is_enough = earlier is not None and assessed.is_precise(self._tol) and not is_starved.any()
            if is_enough and not (bench.can_trust_step(assessed.optimum) and assessed.found.meets(self._tol)):
                patience += 1
                if patience % 8:
                    survey = self._step(survey, survey.levels, on_same_nodes=True)
                    continue
                if patience == 24:
                    failure = assessed.optimum.failure or "the steps do not settle"
                    break
            elif is_enough:
                assert earlier is not None
                if assessed.has_settled_errors(earlier, self._tol, least_share=0.3):
                    break
                if doubts == _MOST_DOUBTS:
                    names = ", ".join(assessed.least_settled(earlier, bench.constraints.parameters.names))
                    failure = f"the standard errors of {names} keep changing, so the maximum is very flat or lacking"
                    break
                doubts += 1
            # One node can spoil a Hessian, so two stages must agree on whether this is a ridge.
            has_nodes = earlier is not None and np.median(survey.levels.sizes) >= _NODES_TO_SEE_A_RIDGE
            if has_nodes and ridge_votes.count(False) < 2:
                ridge_votes.append(mark_ridge(bench, assessed.found))
                if sum(ridge_votes) == 2:
                    break
            levels = self._plan(survey, assessed, is_starved, is_first=earlier is None)
            earlier = assessed
            # A peak that was negligible can gain mass as theta moves.
            modes = [each.modes for each in self._scouts(survey.local.theta)]
            scouted = replace(survey.refitted, mixture=with_missed_modes(survey.refitted.mixture, modes))
            survey = self._step(survey._replace(refitted=scouted), levels)
        else:
            failure = assessed.optimum.failure or "the steps do not settle"
        found = assessed.found
        if failure is not None or sum(ridge_votes) == 2:
            found = self._stopped_short(assessed, failure)
        found.method = bench.method(f"in mixtures, {survey.levels.describe()}", self._rule)
        return found

    def _stopped_short(self, assessed: Assessment, failure: str | None) -> Estimate:
        """Without the last step, which cannot be trusted."""
        found = Assessment.of(self._bench, assessed.optimum._replace(failure=failure or "a ridge")).found
        found.failure = failure
        if failure is None:
            found.flat = assessed.found.flat
        elif not mark_ridge(self._bench, found) and not np.isfinite(assessed.optimum.distance):
            found.forget_curvature()
        return found

    def _plan(self, survey: Survey, assessed: Assessment, is_starved: Array, *, is_first: bool) -> UnitLevels:
        bench = self._bench
        most = np.minimum(self._last_level - survey.levels.outer, 2)
        distance = assessed.optimum.distance
        if np.isfinite(distance) and distance > max(1, 3 * self._noise_distance(survey)):
            doublings = np.zeros_like(most)  # Theta is still travelling.
        elif assessed.is_precise(self._tol) and (is_first or not is_starved.any()):
            doublings = np.minimum(1, most)
        elif assessed.is_precise(self._tol):
            doublings = np.zeros_like(most)
        else:
            aim = np.minimum(assessed.found.target(self._tol), 1e150)
            doublings = assessed.budget.doublings(
                aim, survey.levels.sizes, bench.integrand.work * survey.levels.inner_sizes, most
            )
        doublings = np.maximum(doublings, np.minimum(is_starved, most))
        return survey.levels.doubled(doublings, survey.local.totals).at_least(bench.least_level(self._rule))
