"""Signs that the likelihood of a discrete outcome has no finite maximum.

Such a model has a natural unit: a change of 1 in its linear predictor matters, and one of 50 decides any outcome. On
the way to infinity the likelihood flattens, so an optimiser sees ever smaller gains and takes them for convergence.
What it cannot hide is a spread that is vast in that unit, with a standard error that is vaster.
"""

from collections.abc import Sequence

import numpy as np

from mlquad.support.checks import Array

_DECISIVE = 60.0
# A spread of this size that the data cannot tell from twice itself is not bounded by them.
_LARGE = 5.0


def growing_spreads(effects: Array, errors: Array | None, names: Sequence[str]) -> str | None:
    """`effects` are the standard deviations' effects on the linear predictor, and `errors` theirs, once settled."""
    is_growing = effects > _DECISIVE
    if errors is not None:
        is_growing |= (effects > _LARGE) & ~(errors < effects)
    if not is_growing.any():
        return None
    return (
        f"the likelihood has no finite maximum, or no unique one: it does not fall as "
        f"{', '.join(np.array(names)[is_growing])} grows. The random effects may explain the outcomes without error. "
        "Fix or drop that variance"
    )
