"""Gauss rules for the uniform, normal and exponential distributions.

The n nodes are the roots of the orthogonal polynomial of degree n, and the rule is exact to degree 2 n - 1.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg, special

from mlquad.support.checks import Array, read_only


@lru_cache(maxsize=1024)
def gauss(standard: str, size: int) -> tuple[Array, Array]:
    """Nodes and weights of the Gauss rule for U(0, 1), N(0, 1) or Exp(1).

    Far nodes whose weights underflow to zero are left out: they add nothing but overflow.
    """
    if standard == "exponential":
        nodes, weights = _laguerre(size)
    elif standard == "normal":
        nodes, weights = special.roots_hermitenorm(size)
    else:
        nodes, weights = special.roots_legendre(size)
        nodes = (nodes + 1) / 2
    kept = weights > 1e-300
    return read_only(nodes[kept]), read_only(weights[kept] / weights.sum())


def _laguerre(size: int) -> tuple[Array, Array]:
    """scipy's version overflows past about 360 nodes; this one drops the weightless nodes first."""
    degrees = np.arange(size, dtype=float)
    nodes = linalg.eigvalsh_tridiagonal(2 * degrees + 1, degrees[1:])
    nodes = nodes[nodes < 680]
    # One Newton step restores the small nodes' relative accuracy.
    last = special.eval_laguerre(size, nodes)
    before = special.eval_laguerre(size - 1, nodes)
    nodes = nodes - nodes * last / (size * (last - before))
    slope = size * (special.eval_laguerre(size, nodes) - special.eval_laguerre(size - 1, nodes)) / nodes
    return nodes, (1 / slope) ** 2 / nodes
