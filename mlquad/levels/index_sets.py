"""The sparse and full index sets of Gilch (2020, section 6.3).

A downward-closed set of pairs (outer level, inner level) is stored as its staircase: the list whose
entry j - 1 is the finest outer level that meets inner level j.
"""

import math

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import Exhaustive
from mlquad.support import checks

# J / sigma is often meant to be whole but falls a rounding error short.
_GUARD = 1e-9
_LEVEL_LIMIT = 1000


def optimal_sigma(outer_rate: float, inner_rate: float, holder: float) -> float:
    """Theorem 6.7: the sigma that balances the two errors."""
    outer_rate = checks.positive("the outer rule's rate", outer_rate)
    return math.sqrt(outer_rate / (holder * checks.positive("the inner rule's rate", inner_rate)))


def staircase(J: float, sigma: float, index_set: str, outer: Hierarchy, inner: Hierarchy) -> list[int]:
    """The index set, cut off where a rule has become exact."""
    J = checks.positive("J", J)
    sigma = checks.positive("sigma", sigma)
    sparse = checks.one_of("index_set", index_set, ("sparse", "full")) == "sparse"

    def outer_level(inner_level: int) -> int:
        left = J - inner_level / sigma if sparse else J
        return _cut(outer, left / sigma, "outer", J)

    # In the sparse set, outer level 1 uses up sigma of J.
    left_for_inner = J - sigma if sparse else J
    top = _cut(inner, sigma * left_for_inner, "inner", J)
    depths = [depth for depth in map(outer_level, range(1, top + 1)) if depth >= 1]
    if not depths:
        least = sigma + 1 / sigma if sparse else max(sigma, 1 / sigma)
        raise ValueError(
            f"J={J:g} leaves the {index_set} index set empty: with sigma={sigma:.4g}, "
            f"J must be at least {math.ceil(least * 1000 - _GUARD) / 1000:g}"
        )
    return depths


def _cut(rule: Hierarchy, level: float, side: str, J: float) -> int:
    if rule.offers(Exhaustive) and rule.max_level is not None:
        level = min(level, rule.max_level)
    if level > _LEVEL_LIMIT:
        raise ValueError(
            f"J={J:g} needs {side} level {level:.0f}, about 2**{level:.0f} evaluations, far past any "
            "limit. Lower J, or move sigma towards 1."
        )
    return math.floor(max(level, 0) + _GUARD)


def check_index_options(J: float | None, sigma: float | None, index_set: str) -> None:
    checks.one_of("index_set", index_set, ("sparse", "full"))
    if J is None and (sigma is not None or index_set != "sparse"):
        raise ValueError("sigma and index_set describe a fixed index set: give J too, or leave them out")
