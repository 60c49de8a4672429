"""Tensor products of a one-dimensional rule."""

from functools import reduce

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.grid import ASSUMED_SMOOTHNESS, Grid
from mlquad.support.checks import Array


class Product(Grid):
    """The same one-dimensional rule in every coordinate: n**dim nodes, all weights positive.

    `family` defaults to "gauss", whose n nodes a coordinate are exact to degree 2n - 1.

    >>> len(mq.Product(mq.Normal(5)).exact_to(13))
    16807
    """

    def __init__(self, measure: Measure, family: str | None = None) -> None:
        super().__init__(as_measure(measure), "gauss" if family is None else family)
        self.rate = ASSUMED_SMOOTHNESS / self.dim
        self._freeze()

    def _count(self, order: int) -> int:
        return self._family.size(order) ** self.dim

    def _degree(self, order: int) -> int:
        return self._family.degree(order)

    def _build(self, order: int) -> tuple[Array, Array]:
        nodes, weights = self._family.rule(order)
        strides = len(nodes) ** np.arange(self.dim - 1, -1, -1)
        positions = np.arange(len(nodes) ** self.dim)[:, None] // strides % len(nodes)
        return nodes[positions], reduce(np.kron, [weights] * self.dim)
