"""Points that owe nothing to a rule's own nodes."""

import numpy as np
from scipy import special

from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import AlikeHalves, CubePoints, ObservedRows, Replicable
from mlquad.support.checks import Array
from mlquad.support.streams import Stream

# Far points are normal scores with these standard deviations, in equal shares.
_WIDTHS = np.array([1.0, 1.6, 2.4, 3.2])
_LARGEST_SCORE = 8.0
# The most extreme rows of a data set that are looked at, in all and at one end of a column.
_EXTREME_ROWS = 256
_ROWS_AT_AN_END = 32


def stratified_cube(stream: Stream, count: int, dim: int) -> Array:
    """A Latin hypercube."""
    generator = stream.generator()
    strata = generator.permuted(np.tile(np.arange(count), (dim, 1)), axis=1).T
    return np.clip((strata + generator.random((count, dim))) / count, 2.0**-53, 1 - 2.0**-53)


def typical_points(rule: Hierarchy, stream: Stream, count: int) -> tuple[Array, Array]:
    """Points (count, dim) where the rule has its nodes, and factors (count,) that make their mean the integral."""
    if rule.offers(AlikeHalves) and not rule.offers(CubePoints):
        # An importance sampler knows better than its measure where the integrand matters.
        nodes, ratios = rule.through(Replicable).copies(stream, 1, range(count), range(1))
        return nodes[:, 0], np.ones(count) if ratios is None else ratios[:, 0]
    if rule.measure is not None:
        return rule.measure.from_cube(stratified_cube(stream, count, rule.dim)), np.ones(count)
    if rule.offers(ObservedRows):
        nodes, weights = rule.through(ObservedRows).rows, rule.through(ObservedRows).row_weights
    else:
        quadrature = rule.at(rule.level_with(count))
        nodes, weights = quadrature.nodes, np.abs(quadrature.weights)
    ends = np.cumsum(weights)
    return nodes[np.searchsorted(ends, stratified_cube(stream, count, 1)[:, 0] * ends[-1])], np.ones(count)


def far_points(measure: Measure, stream: Stream, count: int) -> tuple[Array, Array]:
    """Points of which many lie in the tails, or at the boundary, and their factors (count,)."""
    scores = special.ndtri(stratified_cube(stream, count, measure.dim)) * np.resize(_WIDTHS, count)[:, None]
    scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    squares = (scores**2).sum(axis=1, keepdims=True)
    log_ratios = squares * (1 - _WIDTHS**-2) / 2 - measure.dim * np.log(_WIDTHS)
    return measure.from_scores(scores), len(_WIDTHS) * np.exp(-np.logaddexp.reduce(log_ratios, axis=1))


def extreme_rows(data: ObservedRows) -> tuple[Array, Array]:
    """The rows at both ends of each column, and their shares of the weight."""
    counted = np.flatnonzero(data.row_weights > 0)
    count = min(max(_EXTREME_ROWS // (2 * data.rows.shape[1]), 1), _ROWS_AT_AN_END, len(counted))
    ends = []
    for column in data.rows.T:
        order = np.argpartition(column[counted], [count - 1, -count])
        ends += [order[:count], order[-count:]]
    chosen = counted[np.unique(np.concatenate(ends))]
    return data.rows[chosen], data.row_weights[chosen] / data.row_weights.sum()
