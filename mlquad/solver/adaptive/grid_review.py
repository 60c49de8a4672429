"""Asks for the second opinion on a dimension-adaptive sparse grid: along its axes, and for hidden interactions."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from mlquad.levels.tails import rounding
from mlquad.levels.tolerance import Tolerance
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import HasLines, Lines
from mlquad.solver.adaptive.growth import Index, Opinion
from mlquad.solver.adaptive.interactions import Surrogate, first_unknown, interaction_at, projection
from mlquad.solver.blocks.integrand import PlainIntegrand
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.moments import Moments
from mlquad.solver.second_opinion.points import stratified_cube
from mlquad.solver.second_opinion.scatter import Claim, bound_on_unseen
from mlquad.solver.second_opinion.sides import Brief, allowance_for, line_errors, misses_a_feature
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import ratio
from mlquad.support.streams import Stream

_POINTS = 256
# The residuals' mean proves an error at this many standard errors, or if this many of the largest share its sign.
_SIGNIFICANT = 4.5
_ONE_SIDED = 14
# Leads are followed without proof if they cost no more than this or the allowance, from this many points.
_CHEAP_LEAD = 750
_LEADS = 3
# An index brings all those below it, so one with more is out of reach.
_MOST_BELOW = 2**13
# A lead that added less than this share of the tolerance came to nothing.
_FRUITLESS = 0.1
# A level whose differences are all below this share of its axis's tolerance was not needed.
_IDLE_SHARE = 0.01


class GridReview:
    def __init__(
        self,
        rule: Hierarchy,
        axis: Hierarchy,
        integrand: PlainIntegrand,
        place: Callable[[Array], Array],
        meter: Meter,
    ) -> None:
        self._rule = rule
        self._axis = axis
        self._integrand = integrand
        self._place = place
        self._meter = meter
        self._standard = axis.through(HasLines).lines(1).standard
        self._projection_change = cache(self._find_projection_change)
        self._opinions = 0
        self._before_leads: tuple[Array, Array] | None = (
            None  # the value, and the error of an opinion that agreed
        )

    def opinion(
        self,
        known: dict[Index, Array],
        values_at: Callable[[Index], Array],
        cost: Callable[[Index], int],
        value: Array,
        magnitude: Array,
        tolerance: Tolerance,
    ) -> Opinion:
        target = tolerance.at(value)
        cause = misses_a_feature(self._rule)
        before, self._before_leads = self._before_leads, None
        if before is not None and (np.abs(value - before[0]) <= _FRUITLESS * target).all():
            return Opinion(before[1], [], cause)
        self._opinions += 1
        stream = Stream(0).child("grid", self._opinions)
        brief = Brief(
            target.ravel(), tolerance.digits(value, magnitude), allowance_for(self._meter) / 2, stream
        )
        with self._integrand.metered(self._meter) as integrand:
            error, leads = self._hidden(integrand, known, values_at, np.ravel(magnitude), brief)
            is_proven = bool((error > brief.target).any())
            leads = _affordable(
                leads, known, cost, np.inf if is_proven else max(_CHEAP_LEAD, 2 * brief.allowance)
            )
            if is_proven:
                return Opinion(
                    error.reshape(value.shape), [] if leads else self._next_layer(known), cause, leads
                )
            along_axes, remedies = self._along_axes(integrand, known, brief)
        error = np.maximum(error, along_axes).reshape(value.shape)
        if leads and tolerance.is_met(value, error):
            self._before_leads = value, error
        return Opinion(error, remedies, cause, leads)

    def _along_axes(
        self, integrand: PlainIntegrand, known: dict[Index, Array], brief: Brief
    ) -> tuple[Array, list[Index]]:
        """The error of each axis's finest rule, and the next level on the axes that have most of it."""
        levels = np.max(list(known), axis=0)
        # The first set overshoots on most axes. If a coarser rule passes, which is cheaper, the finest does too.
        enough = np.ones_like(levels)
        for index, difference in known.items():
            if (np.abs(np.ravel(difference)) > _IDLE_SHARE * brief.target / len(levels)).any():
                enough = np.maximum(enough, index)
        for tried in (np.minimum(np.maximum(enough, 2), levels), levels):
            quadratures = {level: self._axis.at(level) for level in set(tried.tolist())}
            lines = Lines(self._standard, [quadratures[level] for level in tried], self._place)
            brief = replace(brief, stream=brief.stream.child("again"))
            errors = line_errors(lambda x, _: integrand.trial_plain_values(x), 1, lines, brief)
            if (errors.bound <= brief.target / 2).all() or (tried == levels).all():
                break
        shares = ratio(errors.by_axis, brief.target).max(axis=1)
        steps = np.eye(len(levels), dtype=int) * levels
        return errors.bound, [tuple((1 + step).tolist()) for step in steps[shares >= shares.max() / 4]]

    def _find_projection_change(self, level: int) -> Array:
        """From values on the nodes of Q_level - Q_(level - 1) to the change in the coefficients."""
        ladder = Ladder(self._axis, [level - 1, level])
        span = range(ladder.shells[-1].span.stop)
        nodes = ladder.nodes(span)[:, 0]
        coarse, fine = (
            projection(self._standard, nodes, each) for each in ladder.weights(ladder.levels, span)
        )
        change = np.zeros((max(len(coarse), len(fine)), len(nodes)))
        change[: len(fine)] += fine
        change[: len(coarse)] -= coarse
        return change

    def _term(self, index: Index, values: Array) -> tuple[list[int], Array]:
        axes = [axis for axis, level in enumerate(index) if level > 1]
        for axis in axes:
            values = np.moveaxis(np.tensordot(values, self._projection_change(index[axis]), (0, 1)), -1, -2)
        return axes, values

    def _hidden(
        self,
        integrand: PlainIntegrand,
        known: dict[Index, Array],
        values_at: Callable[[Index], Array],
        magnitude: Array,
        brief: Brief,
    ) -> tuple[Array, list[Index]]:
        """The error that random points prove, and the indices that would explain their largest residuals."""
        assert self._axis.measure is not None and self._rule.measure is not None
        dim = self._rule.dim
        value = np.sum(list(known.values()), axis=0).ravel()
        terms = (self._term(index, values_at(index)) for index in known)
        surrogate = Surrogate(self._standard, value, terms, np.maximum(brief.target, rounding(magnitude)))

        def residual(points: Array) -> Array:
            gaps = integrand.trial_plain_values(self._place(points)) - surrogate(points)
            return np.where(np.isfinite(gaps) & (np.abs(gaps) > 100 * rounding(magnitude)), gaps, 0)

        points = self._axis.measure.from_cube(stratified_cube(brief.stream, _POINTS, dim)[..., None])[..., 0]
        residuals = residual(points)
        moments = Moments.of(residuals, highest_power=2)
        noise = moments.deviation / np.sqrt(_POINTS)
        largest = np.take_along_axis(residuals, np.argsort(-np.abs(residuals), axis=0)[:_ONE_SIDED], axis=0)
        is_one_sided = (largest * np.sign(moments.mean) >= 0).all(axis=0)
        is_plain = np.array([not np.any(each) for index, each in known.items() if sum(index) > dim]).all()
        is_off = (np.abs(moments.mean) > _SIGNIFICANT * noise) | (
            is_one_sided & (np.abs(moments.mean) > 2 * noise)
        )
        is_off |= (magnitude == 0) & (noise > 0)
        error = np.where(is_off, np.abs(moments.mean) + _SIGNIFICANT * noise, 0)
        if is_plain and not residuals.any():
            claim = Claim(value, np.zeros_like(value))
            error = bound_on_unseen(integrand.trial_plain_values, self._rule.measure, claim, brief.stream)

        scale = np.maximum(brief.target, rounding(magnitude + np.abs(residuals).max(axis=0)))
        shares = ratio(np.abs(residuals), scale).max(axis=1)
        centre = float(self._axis.at(1).nodes[0, 0])
        leads = []
        for row in np.argsort(-shares)[:_LEADS]:
            if shares[row] > 1:
                axes, _ = interaction_at(residual, points[row], residuals[row], centre, scale)
                index = first_unknown(axes, dim, known)
                # Without proof, only an interaction that the grid has not touched is worth a look.
                if max(index) == 2 or is_off.any():
                    leads.append(index)
        return error, leads

    def _next_layer(self, known: dict[Index, Array]) -> list[Index]:
        """The lowest indices that the grid lacks, if they are not too many."""
        above = {
            (*index[:axis], index[axis] + 1, *index[axis + 1 :])
            for index in itertools.islice(sorted(known, key=sum), _MOST_BELOW)
            for axis in range(len(index))
        } - known.keys()
        lowest = min(map(sum, above))
        layer = [index for index in above if sum(index) == lowest]
        return layer if len(layer) <= _MOST_BELOW else []


def _affordable(
    leads: list[Index], known: dict[Index, Array], cost: Callable[[Index], int], budget: float
) -> list[Index]:
    kept = []
    counted: set[Index] = set()
    for index in leads:
        if np.prod(index, dtype=float) <= _MOST_BELOW:
            below = set(itertools.product(*(range(1, level + 1) for level in index))) - known.keys()
            if sum(map(cost, below | counted)) <= budget:
                kept.append(index)
                counted |= below
    return kept
