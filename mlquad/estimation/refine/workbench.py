"""What every strategy works with: the criterion, its objective on the current design, and the means to run passes."""

import math

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.integrands.likelihood import Likelihood
from mlquad.estimation.nodes.design import Design, Tier
from mlquad.estimation.nodes.passes import Runner
from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.optimise.likelihood_objective import LikelihoodObjective
from mlquad.estimation.optimise.moment_objective import MomentObjective
from mlquad.estimation.optimise.objective import Objective
from mlquad.estimation.optimise.trust_region import Optimum
from mlquad.estimation.options import Options
from mlquad.estimation.refine.estimate import Estimate
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array
from mlquad.support.streams import Stream

# The keys of the node sources.
DEFAULT = "default"
GIVEN = "given"
MOST_NODES = 2**20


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
        self.tight = min(math.sqrt(integrand.precision), 1e-4)
        self.objective: Objective
        if criterion.weighting is None:
            self.objective = LikelihoodObjective(runner, start, self.weights, options.clusters, options.cov)
        else:
            self.objective = MomentObjective(
                runner, start, self.weights, options.clusters, criterion.weighting
            )

    @property
    def rule(self) -> Hierarchy:
        return self.runner.sources[self.source].rule

    def everyone_at(self, level: int) -> Tier:
        return Tier(self.dealing_order, self.weights[self.dealing_order], level)

    def require(self, design: Design) -> None:
        self.runner.meter.require(self.runner.cost(design), "one pass over these nodes", "Use fewer nodes")

    def method(self, nodes: str) -> str:
        """How the fit integrated, for its summary."""
        name = repr(self.rule).split("(")[0]
        return f"centred {name}, {nodes}" if self.is_centred else f"{name}, {nodes}"

    def summarise(self, optimum: Optimum) -> tuple[Estimate, Array]:
        """The estimate, still without its error, and the influence of the summed scores on the reported parameters."""
        local = optimum.local
        inference = self.objective.inference(optimum)
        free = local.theta
        if optimum.failure is None:
            free = np.clip(free + optimum.step, *self.runner.bounds)
        statistics, unit_values = self.objective.statistics_at(local, free)
        jacobian = self.constraints.jacobian(free)
        proposal = self.objective.design.proposal
        uncorrected = local.totals["is_uncorrected"].sum() if "is_uncorrected" in local.totals else 0
        found = Estimate(
            free=free,
            theta=self.constraints.expand(free),
            theta_errors=self.constraints.basis @ standard_errors(inference.covariance),
            params=self.constraints.report(free),
            covariance=jacobian @ inference.covariance @ jacobian.T,
            flat=np.abs(jacobian) @ inference.flat > 0,
            at_bound=np.abs(jacobian) @ ~optimum.interior > 0,
            error=np.where(self.constraints.is_fixed, 0, np.nan),
            statistics=statistics,
            unit_values=unit_values,
            # An optimiser that stalls this close to the maximum has arrived.
            failure=None if optimum.distance < self.options.tol / 3 else optimum.failure,
            proposal=None if proposal is None else proposal.held_at(free),
            uncorrected_units=int(uncorrected),
        )
        return found, jacobian @ inference.influence
