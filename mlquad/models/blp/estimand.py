"""Demand as the engine sees it: moments by market, whose first step is two-stage least squares."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mlquad.estimation.criterion import Criterion
from mlquad.estimation.estimand import Estimand
from mlquad.estimation.optimise.weighting import Weighting
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.recombined import means_block, unconstrained_in
from mlquad.estimation.refine.estimate import Estimate
from mlquad.models.blp.loadings import Loadings
from mlquad.models.blp.market_data import Agents, MarketData
from mlquad.models.blp.moments import DemandMoments
from mlquad.models.blp.mpec import Mpec
from mlquad.models.blp.results import BLPFit
from mlquad.models.boundary import boundary_notes
from mlquad.support.checks import Array
from mlquad.support.meter import Meter


class DemandEstimand(Estimand[BLPFit]):
    fit_class = BLPFit

    def __init__(
        self,
        data: MarketData,
        agents: Agents,
        loadings: Loadings,
        weighting: str,
        specification: dict[str, Any],
    ) -> None:
        self._mpec: Mpec | None = None
        self.data = data
        self.specification = specification
        self._loadings = loadings
        self._agents = agents
        self._has_own_nodes = agents.nodes is not None
        instruments = data.products.instruments
        self._weighting = Weighting(weighting, np.linalg.inv(instruments.T @ instruments / len(instruments)))
        self.parameters = loadings.parameters
        self.integrand = DemandMoments(data.products, agents, loadings, data.labels)
        self.weights = np.ones(len(data.labels))
        self.nobs = len(data.frame)

    def check(self, constraints: Constraints) -> None:
        count = self.data.products.instruments.shape[1]
        if count < constraints.count:
            raise ValueError(
                f"{count} instruments cannot identify {constraints.count} parameters; "
                "add columns demand_instruments0, demand_instruments1, ..."
            )

    def recombined(self, constraints: Constraints) -> Self | None:
        data = self.data.recombined(unconstrained_in(constraints, "beta"))
        if data is None:
            return None
        loadings = copy.copy(self._loadings)
        loadings.parameters = self.parameters.replaced(beta=means_block(data.linear_names, data.transform))
        return type(self)(data, self._agents, loadings, self._weighting.kind, self.specification)

    def default_start(self, constraints: Constraints, options: Options, meter: Meter) -> Array:
        return self._loadings.start

    def criterion(self, constraints: Constraints) -> Criterion:
        weighting = replace(self._weighting, linear=constraints.free_within("beta"))
        if self.specification.get("method") == "mpec" and len(self._loadings.columns):
            assert isinstance(self.integrand, DemandMoments)
            self._mpec = Mpec(self.integrand, constraints)
        return replace(super().criterion(constraints), weighting=weighting, search=self._mpec)

    def notes(self, found: Estimate, constraints: Constraints) -> list[str]:
        covariance = self._loadings.covariance
        notes = self.data.notes + boundary_notes(self.parameters, covariance, found)
        if self._mpec is not None:
            notes.append(self._mpec.note())
        if not self._has_own_nodes:
            return notes
        notes.append(
            "The error of the agents' nodes is unknown. Fit with inner=mq.Sobol(mq.Normal(dim)) to remove it."
        )
        diagonal = np.diag(covariance.factor(self.parameters.part(found.theta, "covariance")))
        if flipped := [covariance.names[k] for k in np.flatnonzero(diagonal < 0)]:
            notes.append(f"These fit best with the sign of their nodes reversed: {', '.join(flipped)}.")
        return notes
