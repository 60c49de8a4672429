"""What a model supplies to be fitted. It owns no nodes, refinement, optimiser or covariance formula."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.integrands.interface import UnitIntegrand
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.refine.estimate import Estimate
from mlquad.estimation.results.fit import Fit
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

AnyFit = TypeVar("AnyFit", bound=Fit)


class FittedState(NamedTuple):
    """What a model's fit needs to predict."""

    estimand: Any
    theta: Array
    proposal: Proposal | MixtureProposal | None
    inner: Hierarchy | None


class Launch(NamedTuple):
    criterion: Criterion
    start: Array
    starts: int


class Estimand(ABC, Generic[AnyFit]):
    fit_class: type[AnyFit]
    parameters: ParameterMap
    integrand: UnitIntegrand
    weights: Array  # for each unit
    nobs: float  # with frequency weights
    specification: dict[str, Any]
    dealing_order: Array | None = None
    subjects: Array | None = None  # see `Criterion`

    def check(self, constraints: Constraints) -> None:
        """Refuses data that cannot determine the free parameters."""

    def recombined(self, constraints: Constraints) -> "Estimand[AnyFit] | None":
        """The same model on better columns, if its own are nearly collinear. See `parameters.recombined`."""
        return None

    @abstractmethod
    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        """theta. Simpler fits that help to find it are counted on the meter."""

    def objection(self, theta: Array, constraints: Constraints, meter: Meter) -> str | None:
        """Why derivatives cannot be trusted here, if so. It is asked at the start and at the end."""
        return None

    def reconsiders(self, theta: Array, meter: Meter) -> bool:
        """Checks at an estimate what the integrand has assumed of its shape. If that changes, the fit goes on."""
        return False

    def criterion(self, constraints: Constraints) -> Criterion:
        return Criterion(
            integrand=self.integrand,
            constraints=constraints,
            weights=self.weights,
            dealing_order=self.dealing_order,
            subjects=self.subjects,
        )

    def launch(self, constraints: Constraints, start: Array, options: Options, meter: Meter) -> Launch:
        """What to optimise, and from where. An estimator whose criterion rests on a first fit makes that here."""
        return Launch(self.criterion(constraints), start, options.starts)

    def fitted_state(self, found: Estimate, options: Options) -> FittedState | None:
        return FittedState(self, found.theta, found.proposal, options.inner)

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        """What the summary should say about this model's estimates."""
        return []
