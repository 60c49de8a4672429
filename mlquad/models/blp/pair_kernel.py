"""The sums of p_j p_k over nodes and agents, which are the costly part of the shares' slopes."""

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes, total
from mlquad.support.checks import Array

# Blocks of nodes that are taken at a time, so that their weights stay in the fastest cache.
_RUN = 8


def pair_sums(by_node: Array, by_agent: Array, weights: Array) -> Array:
    """The sum over n and a of weights[a, n] by_node[j, n] by_node[k, n] by_agent[a, j] by_agent[a, k], by market."""
    markets, agents, products = by_agent.shape
    if agents == 1:
        return (by_node * weights) @ by_node.mT * by_agent * by_agent.mT
    blocked = in_blocks(weights)
    if filled := weights.shape[-1] % WIDTH:
        blocked[:, -1].reshape(markets, agents, WIDTH)[..., filled:] = 0
    sums = np.zeros((markets, products, products))
    _add_pairs(in_blocks(by_node), np.ascontiguousarray(by_agent.mT), blocked, aligned((2, agents)), sums)
    return sums


@kernel
def _add_pairs(by_node: Array, by_agent: Array, weights: Array, both: Array, sums: Array) -> None:
    odds = as_lanes(by_node)
    lanes = as_lanes(weights)
    markets, products, agents = by_agent.shape
    blocks = odds.shape[1]
    for m in range(markets):
        for first in range(0, blocks, _RUN):
            for j in range(products):
                # Two entries at once share their loads.
                for k in range(0, j + 1, 2):
                    beside = min(k + 1, products - 1)
                    for a in range(agents):
                        both[0, a] = by_agent[m, j, a] * by_agent[m, k, a]
                        both[1, a] = by_agent[m, j, a] * by_agent[m, beside, a]
                    one = other = 0.0
                    for block in range(first, min(first + _RUN, blocks)):
                        near = far = 0.0
                        for a in range(agents):
                            near += both[0, a] * lanes[m, block, a]
                            far += both[1, a] * lanes[m, block, a]
                        one += near * odds[m, block, k] * odds[m, block, j]
                        other += far * odds[m, block, beside] * odds[m, block, j]
                    sums[m, j, k] += total(one)
                    if k < j:
                        sums[m, j, beside] += total(other)
        for j in range(products):
            for k in range(j):
                sums[m, k, j] = sums[m, j, k]
