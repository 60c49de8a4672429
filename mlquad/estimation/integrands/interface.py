"""What a model hands the engine: independent units, each with an integral that depends on theta.

The engine sends a `Batch` of units with their nodes, and gets back their `Contributions` to the objective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildShape
from mlquad.estimation.integrands.inner_level import InnerLevel, InnerNodes
from mlquad.levels.centring.mixture import Placed
from mlquad.measures import Measure
from mlquad.support.checks import Array


class NotFiniteError(ValueError):
    """The objective has no value at this theta. At a trial point, the optimiser just steps back."""


class Nodes(NamedTuple):
    """Points (n or 1, dim, m) with weights sign * exp(log_weight), each (n or 1, m).

    The m nodes fall into `groups` equal runs, each of which is a rule by itself. Their spread
    measures the integration error.
    """

    points: Array
    log_weights: Array
    signs: Array | None = None
    groups: int = 1
    inner: InnerNodes | None = None  # for an integrand with a second level
    placed: Placed | None = None  # if they come from a mixture

    @classmethod
    def weighted(cls, points: Array, weights: Array, groups: int = 1) -> "Nodes":
        signs = np.sign(weights) if (weights < 0).any() else None
        return cls(np.ascontiguousarray(points), np.log(np.abs(weights)), signs, groups)

    @classmethod
    def without_dimensions(cls) -> "Nodes":
        return cls(np.empty((1, 0, 1)), np.zeros((1, 1)))

    @property
    def size(self) -> int:
        return self.points.shape[-1]

    @property
    def weights(self) -> Array:
        sizes = np.exp(self.log_weights)
        return sizes if self.signs is None else sizes * self.signs

    def group(self, index: int) -> "Nodes":
        length = self.size // self.groups
        run = slice(index * length, (index + 1) * length)
        signs = None if self.signs is None else self.signs[:, run]
        return Nodes(self.points[..., run], self.log_weights[:, run] + np.log(self.groups), signs)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Some units, and what is asked of them."""

    theta: Array
    units: Array
    coefficients: Array  # each unit's factor in the objective
    wants_derivatives: bool
    wants_curvature: bool = True  # Otherwise a likelihood may give scores alone, along a drift that is known.
    wants_errors: bool = True  # Otherwise moments may leave out their deviations and bias.
    pull: Array | None = None  # Asks moments for their `bends` too.
    noise_pull: Array | None = None  # Asks for `gradient_deviations` among their errors.
    hints: Array | None = None  # What a nearby pass has `learnt` under that name, to start from.
    nodes_at: Callable[[Array], Nodes]  # centred nodes follow theta
    is_centred: bool
    drift: Array | None  # (n, dim, P): how they follow it, if known yet
    couplings: Array | None  # how nodes from a mixture follow it; see `Likelihood.coupling_shape`
    scale: Array  # a typical change of each parameter, for difference quotients
    bounds: tuple[Array, Array]

    def stencil(self, relative_step: float) -> tuple[Array, Array]:
        """A point and steps for difference quotients: theta, unless that would cross a bound."""
        low, high = self.bounds
        steps = np.minimum(relative_step * self.scale, (high - low) / 4)
        steps = (self.theta + steps) - self.theta  # exactly representable
        return np.clip(self.theta, low + 2 * steps, high - 2 * steps), steps


class PosteriorShape(NamedTuple):
    """What a pass has learnt about each unit's posterior, to place the next nodes."""

    mean: Array
    covariance: Array
    effective_size: Array
    drift: Array
    children: ChildShape | None = None


@dataclass
class Contributions:
    """`scores` are the log-likelihood's gradients, or the moments."""

    evaluations: int
    values: Array | None = None  # (n,) log-likelihoods
    scores: Array | None = None  # (n, q)
    curvature: Array | None = None  # (q, P), summed with the coefficients
    bends: Array | None = None  # (P, P), likewise: the Hessian of `Batch.pull` @ moments
    deviations: Array | None = None  # (n, groups, q): each group's score less the unit's
    gradient_deviations: Array | None = None  # (n, groups, P): likewise, of `Batch.noise_pull` @ Jacobian
    bias: Array | None = None  # (n, q)
    value_variance: Array | None = None  # (n,)
    inner_noise: Array | None = None  # (n, 2): see `two_levels`
    observations: Array | None = None  # by row, where a unit holds several independent observations
    shape: PosteriorShape | None = None
    node_logs: Array | None = None  # (n, m): log(w phi), from which a mixture is refitted
    learnt: dict[str, Array] = field(default_factory=dict)  # by unit, for the next pass's mixtures or hints

    def set_errors_from(self, by_group: Sequence[Array]) -> None:
        """The deviations and the bias of moments, from their values (n, q) on each group of nodes."""
        stacked = np.stack(by_group, axis=1)
        mean = stacked.mean(axis=1)
        self.deviations = stacked - mean[:, None]
        # A bias falls like 1 / nodes, so the groups' is as many times the whole's as there are groups.
        self.bias = (mean - self.scores) / (len(by_group) - 1)


class UnitIntegrand(ABC):
    """`labels` name the units in messages, and `work` is their relative cost for each node."""

    labels: Sequence[Any]
    unit_name = "unit"
    work: Array
    dim: int
    measure: Measure | None  # None if only the user's nodes define it
    can_centre = False  # True if the nodes are standard normal and the integrand is a likelihood
    has_moment_hessians = False  # It answers `Batch.pull` and `Batch.noise_pull`.
    precision = 1e-12  # the relative accuracy of the curvature
    row_starts: Array | None = None  # where each unit's observations begin, if it has several
    inner_level: InnerLevel | None = None
    own_nodes: str | None = None  # says whose they are, if it has no dimensions because it brings its own

    @abstractmethod
    def evaluate(self, batch: Batch) -> Contributions: ...

    def sweep_cost(self, units: Array, nodes: int, has_groups: bool) -> float:
        """The evaluations, at most, for these units' values, and for each inner node if there are any."""
        return len(units) * nodes

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        """How many times that many their derivatives take, at most."""
        return 1

    def moment_rows(self, observations: Array) -> Array:
        """Each observation's moments, from all that `Contributions.observations` has gathered."""
        return observations

    def describe(self, unit: int) -> str:
        return f"{self.unit_name} {self.labels[unit]}"
