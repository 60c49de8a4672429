"""Each row's derivatives in its own predictor, which is the first index."""

from typing import Any, NamedTuple

from mlquad.compiler.kernels import kernel
from mlquad.compiler.lanes import as_lanes, total
from mlquad.estimation.integrands.index_kernel import LoopSpace, conditional
from mlquad.support.checks import Array


class RowTerms(NamedTuple):
    slopes: Array  # (rows, m)
    bends: Array  # (rows, pairs): the posterior mean of the slope's derivative in each pair
    terms: Array  # (n, pairs, m): a group's score in each pair


@kernel
def differentiate_rows(
    by_row: Any,
    firsts: Array,
    counts: Array,
    theta: Array,
    indices: Array,
    features: Array,
    points: Array,
    weights: Array,
    space: LoopSpace,
    out: RowTerms,
) -> None:
    """`by_row` has a unit for each row. `indices` and `features` list the pairs. `out` starts at zero."""
    nodes = as_lanes(points)
    shares = as_lanes(weights)
    feature = as_lanes(space.features)[0]
    index = as_lanes(space.indices)
    gradient = as_lanes(space.gradient)
    hessian = as_lanes(space.hessian)[0]
    scratch = as_lanes(space.scratch)
    slopes = as_lanes(out.slopes)
    terms = as_lanes(out.terms)
    feature[0] = 1.0
    place = 0
    for i in range(len(firsts)):
        for block in range(shares.shape[1]):
            for k in range(points.shape[1]):
                feature[1 + k] = nodes[min(i, len(points) - 1), k, block]
            for k in range(len(index)):
                index[k] = 0.0
            for p in range(len(theta)):
                index[indices[p]] += theta[p] * feature[features[p]]
            for row in range(counts[i]):
                conditional(by_row, firsts[i] + row, index, gradient, hessian, 2, scratch)
                slopes[place + row, block] = gradient[0]
                for b in range(len(indices)):
                    factor = feature[features[b]]
                    terms[i, b, block] += gradient[indices[b]] * factor
                    out.bends[place + row, b] += total(shares[i, block] * factor * hessian[indices[b], 0])
        place += counts[i]
