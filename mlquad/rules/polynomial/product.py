"""Tensor products of a one-dimensional rule.

(Q x ... x Q) f = sum w_i1 ... w_id f(x_i1, ..., x_id).
"""

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.polynomial.grid import ASSUMED_SMOOTHNESS, Grid
from mlquad.rules.protocols import Pruned
from mlquad.support import checks
from mlquad.support.checks import Array

_BINS = 512
_NODES_BEFORE_FADING = 3


class Product(Grid):
    """The same one-dimensional rule in every coordinate: n**dim nodes.

    `family` defaults to "gauss", whose n nodes a coordinate are exact to degree 2n - 1 and have
    positive weights. `prune` leaves out nodes whose weight is below that fraction of the largest, and
    rescales the rest; the rule is then only nearly exact to its degree. To a tolerance, the fraction
    shrinks tenfold with each node on an axis, so that `error` sees what pruning costs.

    >>> [len(mq.Product(mq.Normal(5), prune=prune).exact_to(13)) for prune in (0, 1e-6)]
    [16807, 8295]
    """

    def __init__(self, measure: Measure, family: str | None = None, *, prune: float = 0) -> None:
        super().__init__(as_measure(measure), "gauss" if family is None else family)
        self.prune = checks.positive("prune", prune, or_zero=True)
        if self.prune >= 1:
            raise ValueError(f"prune is a fraction of the largest weight and must be below 1, got {prune}")
        self.rate = ASSUMED_SMOOTHNESS / self.dim
        self.nested = self.nested and not self.prune
        if self.prune:
            self.protocols = self.protocols | {Pruned}
        self._freeze()

    def fading(self) -> "Product":
        return _FadingProduct(self.measure, self.family, prune=self.prune)

    def _threshold(self, rank: int) -> float:
        return self.prune

    def _count(self, rank: int) -> int:
        if not self.prune:
            return self._family.size(rank) ** self.dim
        # A node's weight loses a share of the allowance in each coordinate. Rounding shares down bounds the count.
        sizes = np.abs(self._family.rule(rank)[1])
        shares = np.log(sizes / sizes.max()) / np.log(self._threshold(rank))
        counts = np.ones(1)
        one = np.bincount((shares[shares <= 1] * _BINS).astype(int))
        for _ in range(self.dim):
            counts = np.minimum(np.convolve(counts, one)[: _BINS + 1], 1e100)
        return int(counts.sum())

    def _degree(self, rank: int) -> int:
        return self._family.degree(rank)

    def _build(self, rank: int) -> tuple[Array, Array]:
        line, line_weights = self._family.rule(rank)
        nodes = np.empty((1, 0))
        weights = np.ones(1)
        for _ in range(self.dim):
            table = np.outer(weights, line_weights / np.abs(line_weights).max())
            rows, columns = np.nonzero(np.abs(table) >= max(self._threshold(rank), 1e-300))
            nodes = np.column_stack([nodes[rows], line[columns]])
            weights = table[rows, columns]
        return nodes, weights / weights.sum()


class _FadingProduct(Product):
    def _threshold(self, rank: int) -> float:
        # The count of nodes on an axis stands in for the level, which itself depends on the threshold.
        extra_nodes = max(self._family.size(rank) - _NODES_BEFORE_FADING, 0)
        return max(self.prune * 0.1 ** min(extra_nodes, 300), 1e-300)

    def __repr__(self) -> str:
        return f"Product({self.measure!r}, family={self.family!r})"
