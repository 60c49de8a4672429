"""One set of nodes and weights: E f(x) ~ sum_i w_i f(x_i)."""

from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from mlquad.support import checks
from mlquad.support.checks import Array, Frozen

if TYPE_CHECKING:
    import pandas as pd

# The most coordinates (nodes times dimension) one Quadrature may hold: 1 GiB.
MAX_COORDINATES = 2**27


class Quadrature(Frozen):
    """Nodes (n, dim) and weights (n,) with E f(x) ~ sum_i weights[i] f(nodes[i]).

    The weights may be signed, and must sum to 1. Both arrays are read-only copies.

    >>> q = mq.Quadrature([[-1.0], [1.0]], [0.5, 0.5])
    >>> float(q.weights @ q.nodes[:, 0] ** 2)
    1.0
    """

    nodes: Array
    weights: Array

    def __init__(self, nodes: ArrayLike, weights: ArrayLike) -> None:
        points = checks.finite_array("nodes", nodes)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or points.size == 0:
            raise ValueError(f"nodes must have shape (n, dim) with n and dim at least 1, got {points.shape}")
        try:
            masses = checks.finite_array("weights", weights)
        except ValueError as error:
            with np.errstate(invalid="ignore"):
                total = np.sum(np.asarray(weights, dtype=float))
            raise ValueError(f"weights must sum to 1, but their sum is {total}: {error}") from None
        if masses.shape != (len(points),):
            raise ValueError(f"weights must have shape ({len(points)},), one per node; got {masses.shape}")
        # Loose enough for weights copied from a printed table.
        if abs(masses.sum() - 1) > 1e-6:
            raise ValueError(
                f"weights must sum to 1, but their sum is {masses.sum():.10g}; divide them by it"
            )
        self._store(points, masses)

    @classmethod
    def trusted(cls, nodes: Array, weights: Array | None = None) -> Self:
        """Wrap a built-in rule's arrays without copying or checking them. None means equal weights."""
        quadrature = cls.__new__(cls)
        quadrature._store(nodes, np.full(len(nodes), 1 / len(nodes)) if weights is None else weights)
        return quadrature

    def _store(self, nodes: Array, weights: Array) -> None:
        self.nodes = checks.read_only(nodes)
        self.weights = checks.read_only(weights)
        self._freeze()

    def __reduce__(self) -> tuple[object, ...]:
        # Pickle does not keep the read-only flag.
        return self.trusted, (self.nodes, self.weights)

    @property
    def dim(self) -> int:
        return self.nodes.shape[1]

    @property
    def absolute_weight_sum(self) -> float:
        """sum |w|: the factor by which noise in the integrand can grow. It is 1 unless some weights are negative."""
        return float(np.abs(self.weights).sum())

    def to_frame(self, market_ids: ArrayLike | None = None) -> "pd.DataFrame":
        """The columns weights, nodes0, nodes1, ...

        With `market_ids`, the rule is repeated for each distinct market, as PyBLP's `agent_data` wants it.

        >>> mq.Product(mq.Normal(1)).at(2).to_frame(["a", "a", "b"])
          market_ids  weights  nodes0
        0          a      0.5    -1.0
        1          a      0.5     1.0
        2          b      0.5    -1.0
        3          b      0.5     1.0
        """
        import pandas as pd

        frame = pd.DataFrame({"weights": self.weights} | {f"nodes{k}": x for k, x in enumerate(self.nodes.T)})
        if market_ids is None:
            return frame
        return pd.DataFrame({"market_ids": pd.unique(np.ravel(market_ids))}).merge(frame, how="cross")

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Quadrature({len(self):,} nodes, dim={self.dim})"
