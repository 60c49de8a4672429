"""Measures the error of a rule's one-dimensional parts, on lines through random points.

A product rule's error is about the sum over the axes of E (I - Q) f, where Q is the rule on one axis and the other
coordinates are random. For I, each line takes a randomly shifted trapezoid rule, after a change of variables that
makes the integrand vanish at the ends. That is unbiased for any integrand, and as accurate as Gauss for a smooth one.
So a step that symmetric rules all get wrong alike shows here, and a smooth integrand passes at once.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mlquad.levels.replicates import noise_bound
from mlquad.levels.tails import rounding
from mlquad.rules.protocols import Lines
from mlquad.solver.second_opinion.points import stratified_cube
from mlquad.support.checks import Array
from mlquad.support.scaling import norm
from mlquad.support.streams import Stream

# The trapezoid rules keep this many digits more than the tolerance needs.
_SPARE_DIGITS = 3
# By the time that two level differences are small, this share of the nodes on an axis was enough.
_SHARE_ON_A_LINE = 0.5
_SHARE_ON_A_GRID = 0.85
# Beyond this many axes, each replicate looks at a random choice of them.
_MOST_AXES = 250
# From this many axes on, a replicate is itself a sum of many independent parts.
_MANY_AXES = 8
_FROM_CUBE = {"uniform": np.asarray, "normal": special.ndtri, "exponential": lambda p: -np.log1p(-p)}


class _Trapezoid(NamedTuple):
    """Equally spaced t from `low` to `high`, which resolves as much as a Gauss rule of `size` nodes does."""

    standard: str
    low: float
    high: float
    step: float

    @classmethod
    def like(cls, standard: str, size: float, least_node: float, digits: float) -> "_Trapezoid":
        nats = digits * math.log(10)
        if standard == "normal":
            reach = math.sqrt(2 * nats) + min(1.4 * math.sqrt(size), 12)
            return cls(standard, -reach, reach, 2 * math.pi / (math.sqrt(2 * nats) + 1.8 * math.sqrt(size)))
        # Twice the digits allow for a singularity like x**-0.5, and the rule's own nodes for a stronger one.
        depth = min(max(2 * nats, -math.log(max(least_node, 1e-300)) if least_node else 0), 690)
        if standard == "exponential":
            end = math.log(min(nats + 4 * size, 700))
            return cls(standard, -math.log(depth), end, 1 / (digits / 3.5 + 1.2 * math.sqrt(size)))
        ends = -math.asinh(depth / math.pi), math.asinh(min(2 * nats, 34) / math.pi)
        return cls(standard, *ends, 1 / (digits / 3.6 + size / 2))

    @property
    def size(self) -> int:
        return math.ceil((self.high - self.low) / self.step)

    def shifted(self, shift: float) -> tuple[Array, Array]:
        t = self.high - self.step * (np.arange(self.size) + shift)
        if self.standard == "normal":
            nodes, weights = t, np.exp(-(t**2) / 2)
        elif self.standard == "exponential":
            nodes = np.exp(t - np.exp(-t))
            weights = nodes * (1 + np.exp(-t)) * np.exp(-nodes)
        else:
            nodes = np.maximum(special.expit(math.pi * np.sinh(t)), 1e-305)
            weights = np.cosh(t) * nodes * special.expit(-math.pi * np.sinh(t))
        return nodes, weights / weights.sum()


class Replicate(NamedTuple):
    """One line along each of `axes`. The weights sum to 0 on each, or to 1 where the rule's own nodes are left out."""

    nodes: Array
    weights: Array
    starts: Array
    axes: Array

    def errors(self, values: Array, claimed: Array | float = 0) -> Array:
        """(axes, p), from the values (nodes, p). What is within rounding counts as zero."""
        is_finite = np.isfinite(values)
        if not is_finite.all():
            # A line goes farther out than the rule, to where the integrand may overflow.
            heaviest = np.where(is_finite, np.abs(self.weights[:, None]), 0).argmax(axis=0)
            values = np.where(is_finite, values, np.nan_to_num(values[heaviest, np.arange(values.shape[1])]))
        terms = self.weights[:, None] * values
        errors = np.add.reduceat(terms, self.starts) - claimed
        return np.where(np.abs(errors) > 4 * rounding(np.add.reduceat(np.abs(terms), self.starts)), errors, 0)


class LineProbe:
    """`has_own_nodes` is False on a single axis whose sum the caller knows already."""

    def __init__(
        self, lines: Lines, digits: float, resolution: float = 1, has_own_nodes: bool = True
    ) -> None:
        self._lines = lines
        self._has_own_nodes = has_own_nodes
        self.dim = len(lines.quadratures)
        share = resolution * (_SHARE_ON_A_LINE if self.dim == 1 else _SHARE_ON_A_GRID)
        digits = min(digits + _SPARE_DIGITS * resolution, 16)
        self._fine = [
            _Trapezoid.like(lines.standard, share * len(own), own.nodes.min(), digits)
            for own in lines.quadratures
        ]
        costs = [
            fine.size + has_own_nodes * len(own)
            for fine, own in zip(self._fine, lines.quadratures, strict=True)
        ]
        self.cost = math.ceil(np.mean(costs) * min(self.dim, _MOST_AXES))
        self.fewest_replicates = 4 if 1 < self.dim < _MANY_AXES else 3

    def anchors(self, stream: Stream, count: int) -> Array:
        """(count, 2, dim): the point that a replicate's lines go through, and their shifts."""
        points = _FROM_CUBE[self._lines.standard](stratified_cube(stream.child("points"), count, self.dim))
        return np.stack([points, stream.child("shifts").generator().random((count, self.dim))], axis=1)

    def replicate(self, anchor: Array) -> Replicate:
        point, shifts = anchor
        axes = np.sort(np.argsort(shifts * 1e6 % 1)[:_MOST_AXES])
        coordinates = []
        weights = []
        for axis in axes:
            nodes, fine = self._fine[axis].shifted(shifts[axis])
            own = self._lines.quadratures[axis]
            coordinates.append(np.r_[nodes, own.nodes[:, 0]] if self._has_own_nodes else nodes)
            weights.append(np.r_[fine, -own.weights] if self._has_own_nodes else fine)
        sizes = [len(each) for each in coordinates]
        points = np.tile(point, (sum(sizes), 1))
        points[np.arange(len(points)), axes.repeat(sizes)] = np.concatenate(coordinates)
        scaled = np.concatenate(weights) * self.dim / len(axes)
        return Replicate(self._lines.place(points), scaled, np.cumsum([0, *sizes[:-1]]), axes)


def bound_and_noise(errors: Array) -> tuple[Array, Array]:
    """A bound on the mean of the replicates (first axis), and the part of it that is their noise.

    At a step each replicate takes one of two values, and a few can agree by chance. So with few, the mean counts
    up to twice.
    """
    count = len(errors)
    mean = (errors / count).sum(axis=0)
    noise = noise_bound(norm(errors - mean) / math.sqrt(count * (count - 1)), count - 1)
    return (1 + 3 / count) * np.abs(mean) + noise, noise
