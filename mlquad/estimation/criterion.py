"""What the engine optimises: sum_i w_i log L_i(theta), or a quadratic form in sum_i w_i m_i(theta)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mlquad.estimation.integrands.interface import Nodes, UnitIntegrand
from mlquad.estimation.optimise.weighting import Weighting
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.support.checks import Array
from mlquad.support.meter import Meter


class Search(NamedTuple):
    """One step of GMM: the minimum of m' matrix m, on the nodes of these batches of units."""

    batches: list[tuple[Array, Nodes]]
    matrix: Array
    start: Array  # in the free coordinates
    meter: Meter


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
    regular_at_zero: Array | bool = False  # the free coordinates for which zero is a value like any other
    # A model's own way to that minimum, which the engine then checks.
    search: Callable[[Search], Array] | None = None
