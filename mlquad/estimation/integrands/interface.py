"""What a model hands the engine: independent units, each with an integral that depends on theta."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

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
    key: int = 0  # seeds any further nodes that the integrand draws itself

    @property
    def size(self) -> int:
        return self.points.shape[-1]

    @property
    def weights(self) -> Array:
        return np.exp(self.log_weights) * (1 if self.signs is None else self.signs)

    def group(self, index: int) -> "Nodes":
        run = slice(index * self.size // self.groups, (index + 1) * self.size // self.groups)
        signs = None if self.signs is None else self.signs[:, run]
        return Nodes(self.points[..., run], self.log_weights[:, run] + np.log(self.groups), signs)


@dataclass(frozen=True)
class Batch:
    """One batch of units. `order` is 0 for the objective alone, and 2 with its derivatives."""

    theta: Array
    units: Array
    coefficients: Array  # each unit's factor in the objective
    order: int
    nodes_at: Callable[[Array], Nodes]  # centred nodes follow theta
    is_centred: bool
    drift: Array | None  # (n, dim, P): how they follow it, if known yet
    scale: Array  # a typical change of each parameter, for difference quotients
    bounds: tuple[Array, Array]

    def stencil(self, relative_step: float) -> tuple[Array, Array]:
        """A point and steps for difference quotients: theta, unless that would cross a bound."""
        low, high = self.bounds
        steps = np.minimum(relative_step * self.scale, (high - low) / 4)
        steps = (self.theta + steps) - self.theta
        return np.clip(self.theta, low + 2 * steps, high - 2 * steps), steps


class Shape(NamedTuple):
    """What a pass has learnt about each unit's posterior, to place the next nodes."""

    mean: Array
    covariance: Array
    effective_size: Array
    drift: Array


@dataclass
class Contributions:
    """A batch's contributions. `scores` are the log-likelihood's gradients, or the moments."""

    evaluations: int
    values: Array | None = None  # (n,) log-likelihoods
    scores: Array | None = None  # (n, q)
    curvature: Array | None = None  # (q, P), summed with the coefficients
    deviations: Array | None = None  # (n, groups, q): each group's score less the unit's
    bias: Array | None = None  # (n, q)
    value_variance: Array | None = None  # (n,)
    observations: Array | None = None  # by row, where a unit holds several independent observations
    shape: Shape | None = None


class UnitIntegrand(ABC):
    """`labels` name the units in messages, and `work` is their relative cost for each node."""

    labels: Sequence[Any]
    unit_name = "unit"
    work: Array
    dim: int
    measure: Measure | None  # None if only the user's nodes define it
    can_centre = False  # True if the nodes are standard normal and the integrand is a likelihood
    precision = 1e-12  # the relative accuracy of the curvature
    row_starts: Array | None = None  # where each unit's observations begin, if it has several

    @abstractmethod
    def evaluate(self, batch: Batch) -> Contributions: ...

    def moment_rows(self, observations: Array) -> Array:
        """Each observation's moments, from all that `Contributions.observations` has gathered."""
        return observations

    def describe(self, unit: int) -> str:
        return f"{self.unit_name} {self.labels[unit]}"


def padded(nodes: Nodes, multiple: int) -> Nodes:
    """Contiguous nodes, with weightless repeats of the last one up to a multiple."""
    points, log_weights, signs = nodes[:3]
    signs = np.ones((1, nodes.size)) if signs is None else signs
    if extra := -nodes.size % multiple:
        points = np.concatenate([points, np.repeat(points[..., -1:], extra, axis=-1)], axis=-1)
        log_weights = np.pad(log_weights, [(0, 0), (0, extra)], constant_values=-np.inf)
        signs = np.pad(signs, [(0, 0), (0, extra)])
    # Read-only arrays would make numba compile a second version of each kernel.
    points, log_weights, signs = (
        np.require(array, float, ["C", "W"]) for array in (points, log_weights, signs)
    )
    return nodes._replace(points=points, log_weights=log_weights, signs=signs)


def add_group_errors(terms: Contributions, by_group: Sequence[Array]) -> None:
    """Sets the deviations and the bias of moments, from their values (n, q) on each group of nodes."""
    stacked = np.stack(by_group, axis=1)
    mean = stacked.mean(axis=1)
    # A bias falls like 1 / nodes, so the groups' is as many times the whole's as there are groups.
    terms.deviations, terms.bias = stacked - mean[:, None], (mean - terms.scores) / (len(by_group) - 1)
