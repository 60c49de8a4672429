"""Suggests `centre=True` when a few inner nodes carry each inner sum."""

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import CubePoints
from mlquad.solver.blocks.integrand import NestedIntegrand
from mlquad.support import checks

# On fewer nodes, or from fewer sums, a large share says little.
_FEWEST_NODES = 32
_FEWEST_SUMS = 4
# The largest node's share is too large at this size, or at this many times an even share.
_LARGE_SHARE = 0.3
_LARGE_MULTIPLE = 300
# While a run goes on, finer levels are still to come. From this size on, the advice does not wait for them.
_NODES_FOR_EARLY_ADVICE = 2048


def suggest_centring(
    integrand: NestedIntegrand, inner: Hierarchy, *, is_final: bool, has_failed: bool = False
) -> None:
    """Warns once. A rule whose own weights are uneven is judged only after it has failed."""
    tally = integrand.tally
    sizes = [size for size, (count, _) in tally.dominance.items() if count >= _FEWEST_SUMS]
    size = max(sizes, default=0)
    if (
        tally.is_advised
        or inner.measure is None
        or size < (_FEWEST_NODES if is_final else _NODES_FOR_EARLY_ADVICE)
    ):
        return
    share = tally.largest_share(size)
    if inner.offers(CubePoints):
        is_dominated = share > min(_LARGE_SHARE, _LARGE_MULTIPLE / size)
    else:
        is_dominated = has_failed and share > _LARGE_SHARE
    if not is_dominated:
        return
    tally.is_advised = True
    remedy = (
        "Even centred nodes fit this integrand badly: it may have a curved ridge, or many peaks"
        if integrand.is_centred
        else "Pass centre=True, which moves the inner nodes to where phi has its mass"
    )
    checks.warn(
        f"few inner nodes carry the weight: of {size:,}, the largest has {share:.0%} of a typical inner sum. "
        f"That is slow, and the error may be understated. {remedy}."
    )
