"""What the engine optimises: sum_i w_i log L_i(theta), or a quadratic form in sum_i w_i m_i(theta)."""

from collections.abc import Callable
from dataclasses import dataclass

from mlquad.estimation.integrands.interface import UnitIntegrand
from mlquad.estimation.optimise.weighting import Weighting
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.support.checks import Array


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """The integrand is a function of the whole of theta. The engine works on the constraints' free coordinates."""

    integrand: UnitIntegrand
    constraints: Constraints
    weights: Array
    dealing_order: Array | None = None  # in which the units are dealt their random nodes
    weighting: Weighting | None = None  # for moments
    subjects: Array | None = None  # each unit's, if several units belong to one independent subject
    # From theta, and its standard errors once it has settled: why it is on its way to infinity, if it is.
    runaway: Callable[[Array, Array | None], str | None] | None = None
