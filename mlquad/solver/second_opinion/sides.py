"""The second opinion on a rule whose nodes cannot be drawn afresh, on the outer side or on the inner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import HasLines, Lines, ObservedRows
from mlquad.solver.blocks.integrand import NestedIntegrand
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.second_opinion.lines import LineProbe, bound_and_noise
from mlquad.solver.second_opinion.points import typical_points
from mlquad.solver.second_opinion.scatter import Claim, Values, bound_on_unseen, outlying_rows, scatter_gap
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.streams import Stream

# A second opinion may cost this share of the work so far, within a limit, and always its few smallest steps.
_SHARE_OF_WORK = 1 / 8
_MOST_EVALUATIONS = 2**23
_MOST_REPLICATES = 48
_OUTER_POINTS = 256
_INNER_POINTS = 64
_MOST_POINTS = 2**14
_MOST_ANCHORS = 4096
# Below this many nodes, the inner rule is simply evaluated again.
_CHEAP_NODES = 256
# A rule with so few levels can end before even a smooth integrand has converged.
FEW_LEVELS = 4


@dataclass(frozen=True)
class Brief:
    """What is asked of a second opinion."""

    target: Array  # the error (p,) below which nothing matters
    digits: float
    allowance: float  # evaluations
    stream: Stream


def allowance_for(meter: Meter) -> float:
    return min(_SHARE_OF_WORK * meter.spent, _MOST_EVALUATIONS, meter.remaining / 2)


def misses_a_feature(rule: Hierarchy) -> str:
    if rule.offers(ObservedRows):
        return f"a few rows of {rule!r} weigh heavily, so that only all rows will do"
    return (
        f"random points disagree with {rule!r}, which misses a step, a kink, a narrow peak or an interaction; "
        "Sobol suits those better, and Subdivision in a few dimensions"
    )


def no_finer_level(rule: Hierarchy) -> str:
    size = rule.size(rule.capped(64))
    if (rule.max_level or 0) <= FEW_LEVELS:
        return f"{rule!r} has no finer level than its {size:,} nodes; Smolyak and Product go further"
    return (
        f"{rule!r} has no finer level; a step, a kink, a singularity or fast oscillation suits Sobol or "
        "Subdivision better"
    )


class LineErrors(NamedTuple):
    bound: Array  # (p,)
    by_axis: Array  # (dim, p)


def _sharpened(
    measure: Callable[[int], tuple[Array, Array, Array]], target: Array, is_rich: bool
) -> LineErrors:
    """Takes finer lines if the allowance `is_rich`, or if the coarse ones' own noise stands in the way."""
    bound, noise, by_axis = measure(2 if is_rich else 1)
    if not is_rich and ((bound > target / 2) & (noise > bound / 3)).any():
        bound, _, by_axis = measure(2)
    return LineErrors(bound, by_axis)


def line_errors(
    values: Callable[[Array, int], Array], cost: int, lines: Lines, brief: Brief, claimed: Array | None = None
) -> LineErrors:
    """`values(points, replicate)` costs `cost` a point. `claimed` is the rule's own sum, if it has one axis."""

    def measure(resolution: int) -> tuple[Array, Array, Array]:
        probe = LineProbe(lines, brief.digits, resolution, has_own_nodes=claimed is None)
        count = int(np.clip(brief.allowance / (cost * probe.cost), probe.fewest_replicates, _MOST_REPLICATES))
        errors = np.zeros((count, probe.dim, brief.target.size))
        for number, anchor in enumerate(probe.anchors(brief.stream.child("lines", resolution), count)):
            replicate = probe.replicate(anchor)
            found = values(replicate.nodes, number)
            errors[number, replicate.axes] = replicate.errors(found, 0 if claimed is None else claimed)
        return *bound_and_noise(errors.sum(axis=1)), bound_and_noise(errors)[0]

    finer = LineProbe(lines, brief.digits, 2)
    return _sharpened(measure, brief.target, brief.allowance > cost * finer.cost * finer.fewest_replicates)


def scatter_error(values: Values, cost: int, rule: Hierarchy, claim: Claim, brief: Brief) -> Array:
    """A bound on the claim's error where random points contradict it, and otherwise zero."""
    error = np.zeros_like(claim.mean)
    if rule.measure is None:
        return error
    if claim.is_constant.any():
        error = bound_on_unseen(values, rule.measure, claim, brief.stream.child("far"))
    # On one axis the lines are random points already.
    if rule.dim > 1 or not rule.offers(HasLines):
        count = int(np.clip(brief.allowance / (2 * cost), max(_OUTER_POINTS // cost, 64), _MOST_POINTS))
        gap, noise = scatter_gap(
            values, rule.measure, claim, count, _MOST_POINTS, brief.stream.child("scatter")
        )
        error = np.maximum(error, np.abs(gap) + noise)
    return error


class _AtAnchors:
    """phi at some fixed z, as one integrand in u whose components are (z, k). In log space it is rescaled."""

    def __init__(self, integrand: NestedIntegrand, z: Array, inner: Hierarchy, level: int) -> None:
        self._integrand = integrand
        self._z = integrand.prepared(z)
        self._shift: Array | None = None
        quadrature = inner.at(level)
        moments = None
        for span in chunks(range(len(quadrature)), max(2**20 // len(z), 1)):
            rows = slice(span.start, span.stop)
            moments = Moments.of(self.values(quadrature.nodes[rows]), quadrature.weights[rows], 2).plus(
                moments
            )
        assert moments is not None
        self.claim = Claim(moments.mean * moments.sums[0], moments.deviation)

    def values(self, u: Array) -> Array:
        block = max(self._integrand.block_size(self._z.shape[1], u.shape[1]) // len(self._z), 1)
        parts = [
            self._integrand.values(u[None, span.start : span.stop], self._z)
            for span in chunks(range(len(u)), block)
        ]
        values = np.concatenate(parts, axis=-1)
        self._shape = values.shape[:-1]
        values = values.reshape(-1, len(u)).T
        if not self._integrand.log:
            return values
        if self._shift is None:
            self._shift = np.nan_to_num(values.max(axis=0), neginf=0)
        return np.exp(values - self._shift)

    def effect(self, change: Array) -> Array:
        """(z, p): how F moves if the inner sums change by this much."""

        def outer(means: Array) -> Array:
            t = (
                means
                if self._shift is None
                else np.log(np.maximum(means, self.claim.mean / 1e6)) + self._shift
            )
            return self._integrand.trial_values(self._z, t.reshape(self._shape))

        effect = outer(self.claim.mean + change) - outer(self.claim.mean)
        return np.where(np.isfinite(effect), effect, 0)


def inner_error(
    integrand: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, level: int, brief: Brief
) -> Array:
    """A bound (p,) on the error from stopping at this inner level, found at random z."""
    error = np.zeros(brief.target.size)
    if inner.is_exact(level):
        return error
    # F's response to an error in t can be measured at a rougher t.
    rough = level
    while rough > 1 and inner.size(rough) > max(brief.allowance / 8, _CHEAP_NODES):
        rough -= 1
    if inner.offers(HasLines):
        error = _inner_line_error(integrand, outer, inner, level, rough, brief)
    if inner.dim == 1 and inner.offers(HasLines):
        return error
    gross = _inner_gross_error(integrand, outer, inner, rough, brief)
    if gross.any() and rough < level:
        gross = _inner_gross_error(integrand, outer, inner, level, brief)
    return np.maximum(error, gross)


def _inner_line_error(
    integrand: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, level: int, rough: int, brief: Brief
) -> Array:
    lines = inner.through(HasLines).lines(level)
    knows_sum = inner.dim == 1 and rough == level

    def measure(resolution: int) -> tuple[Array, Array, Array]:
        stream = brief.stream.child("inner lines", resolution)
        probe = LineProbe(lines, brief.digits, resolution, has_own_nodes=not knows_sum)
        anchors = int(
            np.clip(brief.allowance / integrand.cost(probe.cost + inner.size(rough)), 4, _MOST_ANCHORS)
        )
        count = min(anchors, _MOST_REPLICATES)
        z, factors = typical_points(outer, stream, anchors)
        effects = []
        for number, anchor in enumerate(probe.anchors(stream, count)):
            at = _AtAnchors(integrand, z[number::count], inner, rough)
            replicate = probe.replicate(anchor)
            change = replicate.errors(at.values(replicate.nodes), at.claim.mean if knows_sum else 0).sum(
                axis=0
            )
            effects.append((factors[number::count, None] * at.effect(change)).mean(axis=0))
        bound, noise = bound_and_noise(np.array(effects))
        return bound, noise, bound[None]

    return _sharpened(
        measure, brief.target, brief.allowance > _MOST_REPLICATES * LineProbe(lines, brief.digits, 2).cost
    ).bound


def _inner_gross_error(
    integrand: NestedIntegrand, outer: Hierarchy, inner: Hierarchy, level: int, brief: Brief
) -> Array:
    stream = brief.stream.child("inner scatter", level)
    count = int(np.clip(brief.allowance / integrand.cost(4 * (inner.size(level) + _INNER_POINTS)), 3, 64))
    if inner.measure is None and not inner.offers(ObservedRows):
        return np.zeros(brief.target.size)
    z, factors = typical_points(outer, stream, count)
    at = _AtAnchors(integrand, z, inner, level)
    if inner.measure is None:
        change = outlying_rows(at.values, inner.through(ObservedRows), at.claim)
    else:
        gap, noise = scatter_gap(at.values, inner.measure, at.claim, _INNER_POINTS, _MOST_POINTS, stream)
        change = gap + np.sign(gap) * noise
        if at.claim.is_constant.all():
            change = change + bound_on_unseen(at.values, inner.measure, at.claim, stream.child("far"))
    return 2 * np.abs(factors[:, None] * at.effect(change)).mean(axis=0)
