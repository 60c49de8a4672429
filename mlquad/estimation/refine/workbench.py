"""What every strategy works with: the criterion, its objective on the current design, and the means to run passes."""

import math

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.integrands.likelihood import Likelihood, PosteriorKind
from mlquad.estimation.nodes.design import Tier, describe_nodes
from mlquad.estimation.nodes.passes import Runner
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.optimise.likelihood_objective import LikelihoodObjective
from mlquad.estimation.optimise.moment_objective import MomentObjective
from mlquad.estimation.optimise.objective import NoFiniteMaximumError, Objective
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.options import Options
from mlquad.estimation.refine.estimate import Estimate
from mlquad.rules.adapters import SingleLevel
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array
from mlquad.support.streams import Stream

# The keys of the node sources.
DEFAULT = "default"
GIVEN = "given"
GAUSS = "gauss"
MOST_NODES = 2**20
_START_TOLERANCE = 0.5


class Workbench:
    """`start` is in the free coordinates, as is every theta here and in the strategies."""

    def __init__(
        self, criterion: Criterion, start: Array, options: Options, runner: Runner, stream: Stream
    ) -> None:
        self.criterion = criterion
        self.constraints = criterion.constraints
        self.weights = criterion.weights
        self.start = start
        self.options = options
        self.runner = runner
        self.stream = stream
        self.integrand = integrand = runner.integrand
        order = criterion.dealing_order
        self.dealing_order = np.arange(len(self.weights)) if order is None else order
        self.source = GIVEN if GIVEN in runner.sources else DEFAULT
        self.is_likelihood = isinstance(integrand, Likelihood)
        self.is_centred = options.centre and integrand.can_centre and integrand.dim > 0
        # The shortest step, in standard errors, that the curvature's precision makes worth taking.
        self.tight = _START_TOLERANCE if options.is_start else min(math.sqrt(integrand.precision), 1e-4)
        kind = LikelihoodObjective if criterion.weighting is None else MomentObjective
        self.objective: Objective = kind(runner, start, criterion, options)
        # The last estimate on a rule without replicates, which only its strategy can give an error.
        self.last_assessed: Estimate | None = None
        self.has_fixed_nodes = options.J is not None or isinstance(options.inner, SingleLevel)
        self.can_use_mixtures = self.is_centred and (
            integrand.inner_level is None or integrand.inner_level.takes_any_rule
        )
        has_any_shape = isinstance(integrand, Likelihood) and integrand.posterior_kind is PosteriorKind.ANY
        self.needs_mixtures = self.can_use_mixtures and has_any_shape

    @property
    def rule(self) -> Hierarchy:
        return self.runner.sources[self.source].rule

    def everyone_at(self, level: int, inner_level: int = 0) -> Tier:
        return Tier(self.dealing_order, self.weights[self.dealing_order], level, inner_level)

    def usual_inner_level(self, doublings: int = 0) -> int:
        """That of the children's nodes under shared outer ones, if there are children."""
        level = self.integrand.inner_level
        inner = self.runner.sources[self.source].inner
        if level is None or inner is None:
            return 0
        return inner.rule.level_with(min(level.usual_nodes << doublings, level.most_nodes))

    def describe(self, source: str, tiers: list[Tier]) -> str:
        nodes = self.runner.sources[source]
        sizes = np.array([nodes.rule.size(tier.level) for tier in tiers])
        inner_sizes = np.array([nodes.inner_size(tier.inner_level) for tier in tiers])
        return describe_nodes(sizes, None if nodes.inner is None else inner_sizes)

    def least_level(self, rule: Hierarchy) -> int:
        """A few units do not average out the noise in the likelihood and its Hessian, and more nodes cost little."""
        if not self.is_likelihood or self.options.tol > 0.1:
            return 1
        return rule.level_with(min(60_000 // len(self.weights), 512))

    def require_finite_maximum(self, found: Estimate) -> None:
        """For an estimate that has settled, so that its standard errors mean something."""
        runaway = self.criterion.runaway
        if (
            runaway is not None
            and found.optimum.distance < 1
            and (reason := runaway(found.theta, found.theta_errors))
        ):
            raise NoFiniteMaximumError(reason)

    def can_trust_step(self, optimum: Optimum) -> bool:
        """Whether the Newton step that is left can be taken without another pass."""
        tol = self.options.tol
        # Standard errors change over a step by about its length over the root of the number of units.
        if not self.is_likelihood or optimum.distance > tol * min(2, 0.1 * np.sqrt(len(self.weights))):
            return False
        errors = standard_errors(self.objective.inference(optimum).covariance)
        # Near zero, the objective may be far from quadratic in a standard deviation.
        is_short = np.abs(optimum.step) <= np.maximum(0.05 * np.abs(optimum.local.theta), tol / 10 * errors)
        return bool((is_short | self.criterion.regular_at_zero).all())

    def unfinished(self, optimum: Optimum, found: Estimate) -> Array:
        """The error from the last step: all of it if it was not taken, and otherwise what the Hessian may miss."""
        step = np.abs(self.constraints.jacobian(found.free) @ optimum.step)
        hidden = self.objective.hidden_distance(optimum) * np.nan_to_num(found.yardstick)
        return hidden + (step if optimum.failure else 0.1 * step)

    def strayed(self, optimum: Optimum, found: Estimate) -> Array:
        """The error from noise in the moments' Jacobian, which is all there is of it at a standard deviation of zero.

        A parameter near zero whose Jacobian has vanished is kept from zero by the nodes alone, and moves the others.
        """
        if self.is_likelihood:
            return np.zeros(len(found.params))
        inference = self.objective.inference(optimum)
        sizes = np.abs(found.free)
        offsets = sizes * (inference.held & (sizes < standard_errors(inference.covariance)))
        moves = np.abs(inference.influence @ optimum.local.totals.curvature) @ offsets
        return np.abs(self.constraints.jacobian(found.free)) @ np.maximum(offsets, moves)

    def method(self, nodes: str, rule: Hierarchy | None = None) -> str:
        """How the fit integrated, for its summary."""
        name = repr(rule or self.rule).split("(")[0]
        return f"centred {name}, {nodes}" if self.is_centred else f"{name}, {nodes}"

    def summarise(self, optimum: Optimum) -> tuple[Estimate, Array]:
        """The estimate, still without its error, and the influence of the summed scores on the reported parameters."""
        local = optimum.local
        inference = self.objective.inference(optimum)
        free = local.theta
        if optimum.failure is None:
            free = np.clip(free + optimum.step, *self.runner.bounds)
        statistics, unit_values = self.objective.statistics_at(optimum, free)
        jacobian = self.constraints.jacobian(free)
        proposal = self.objective.design.proposal
        yardstick = inference.covariance if inference.yardstick is None else inference.yardstick
        found = Estimate(
            optimum=optimum,
            free=free,
            theta=self.constraints.expand(free),
            theta_errors=self.constraints.basis @ standard_errors(inference.covariance),
            params=self.constraints.report(free),
            covariance=jacobian @ inference.covariance @ jacobian.T,
            yardstick=standard_errors(jacobian @ yardstick @ jacobian.T),
            held=_mostly_from(inference.held, jacobian, inference.covariance),
            flat=np.abs(jacobian) @ inference.flat > 0,
            at_bound=np.abs(jacobian) @ ~optimum.interior > 0,
            error=np.where(self.constraints.is_fixed, 0, np.nan),
            statistics=statistics,
            unit_values=unit_values,
            # An optimiser that stalls this close to the maximum has arrived.
            failure=None if optimum.distance < self.options.tol / 3 else optimum.failure,
            proposal=None if proposal is None else proposal.held_at(free),
        )
        return found, jacobian @ inference.influence


def _mostly_from(coordinates: Array, jacobian: Array, covariance: Array) -> Array:
    """The reported parameters that owe most of their variance to these free coordinates."""
    parts = jacobian**2 * np.diag(covariance)
    is_moved = np.abs(jacobian) @ coordinates > 0
    return is_moved & (parts[:, coordinates].sum(axis=1) >= parts[:, ~coordinates].sum(axis=1))
