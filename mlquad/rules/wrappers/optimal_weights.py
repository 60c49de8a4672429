"""Kernel-optimal weights on another rule's nodes (Gilch 2020, section 3.6)."""

import math
import threading
from functools import cached_property

import numpy as np
from scipy import linalg, special

from mlquad.measures import Measure, as_measure
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.rules.wrappers.wrapper import Wrapper
from mlquad.support import checks
from mlquad.support.checks import Array

MAX_NODES = 4096
# Added to the Gram matrix's diagonal, relative to it: just above its rounding error at MAX_NODES.
_JITTER = 1e-13


class OptimalWeights(Wrapper):
    """The nodes of `rule`, with the weights that minimise the worst error over a Sobolev space.

    The weights solve G w = 1 and are rescaled to sum to 1. G is the Gram matrix, on the unit cube, of
    the kernel with `smoothness` (1 to 4) square-integrable mixed derivatives. On random points the
    error falls like n**(0.5 - smoothness). Weights may be negative. The cost is n**3, so the last
    level has at most 4,096 nodes.

    Nodes reach the cube through their measure's CDF. For a `Sample` or your own rule, state that
    distribution as `measure`; the integral is then the expectation under it.

    >>> rule = mq.OptimalWeights(mq.MonteCarlo(mq.Uniform(2), seed=0))
    >>> round(mq.integrate(lambda x: x.prod(axis=1), rule, 8).value, 5)
    0.25
    """

    measure: Measure
    max_level: int

    def __init__(self, rule: Rule, smoothness: int = 2, *, measure: Measure | None = None) -> None:
        super().__init__(rule)
        rule = self._rule
        self.smoothness = checks.integer("smoothness", smoothness)
        if self.smoothness > 4:
            raise ValueError(f"smoothness must be from 1 to 4, got {smoothness}")
        if measure is None and rule.measure is None:
            raise ValueError(f"OptimalWeights needs the distribution of the nodes of {rule!r}: pass measure=")
        self.measure = as_measure(rule.measure if measure is None else measure)
        if self.measure.dim != self.dim:
            raise ValueError(f"measure has {self.measure.dim} dimensions but {rule!r} has {self.dim}")
        self.rate = max(rule.rate, self.smoothness - 0.5)
        last = 0
        while rule.has_level(last + 1) and rule.size(last + 1) <= MAX_NODES:
            last += 1
        if last == 0:
            raise ValueError(f"{rule!r} starts with {rule.size(1):,} nodes; the limit is {MAX_NODES:,}")
        self.max_level = last
        self._freeze()

    @cached_property
    def _ladder(self) -> "_WeightLadder":
        return _WeightLadder(self._rule, self.measure, self.smoothness)

    def at(self, level: int) -> Quadrature:
        return self._ladder.at(self.checked_level(level))

    def _remedy(self) -> str:
        return f"Optimal weights cost n**3 and are limited to {MAX_NODES:,} nodes: use a lower level."

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_ladder"}


class _WeightLadder:
    """Solves for each level once, extending the Cholesky factor where the nodes extend the last ones."""

    def __init__(self, rule: Rule, measure: Measure, smoothness: int) -> None:
        self._rule = rule
        self.measure = measure
        self._smoothness = smoothness
        self._levels: list[Quadrature] = []
        self._factor = np.empty((0, 0))
        self._lock = threading.Lock()

    def at(self, level: int) -> Quadrature:
        with self._lock:
            # Always level by level, so that rounding does not depend on the order of requests.
            while len(self._levels) < level:
                self._levels.append(self._solve(self._rule.at(len(self._levels) + 1).nodes))
            return self._levels[level - 1]

    def _solve(self, nodes: Array) -> Quadrature:
        cube = self.measure.to_cube(nodes)
        outside = ((cube < -1e-12) | (cube > 1 + 1e-12)).any(axis=1)
        if outside.any():
            raise ValueError(f"the node {nodes[outside][0]} lies outside the support of {self.measure!r}")
        kept = len(self._factor)
        if kept and not np.array_equal(nodes[:kept], self._levels[-1].nodes):
            kept = 0
        factor = np.zeros((len(nodes), len(nodes)), order="F")
        factor[:kept, :kept] = self._factor[:kept, :kept]
        gram = sobolev_kernel(cube[kept:], cube, self._smoothness)
        cross = linalg.solve_triangular(factor[:kept, :kept], gram[:, :kept].T, lower=True).T
        factor[kept:, :kept] = cross
        factor[kept:, kept:] = _regularised_cholesky(gram[:, kept:] - cross @ cross.T, gram.max())
        self._factor = factor
        weights = linalg.cho_solve((factor, True), np.ones(len(nodes)), check_finite=False)
        return Quadrature.trusted(nodes, weights / weights.sum())


def _regularised_cholesky(matrix: Array, scale: float) -> Array:
    jitter = _JITTER * scale
    while True:
        try:
            return linalg.cholesky(matrix + jitter * np.eye(len(matrix)), lower=True)
        except linalg.LinAlgError:
            jitter *= 10


def sobolev_kernel(x: Array, y: Array, smoothness: int) -> Array:
    """prod_d [sum_{k<=r} b_k(x_d) b_k(y_d) - (-1)^r b_2r(|x_d - y_d|)], with b_k = B_k / k!.

    B_k are the Bernoulli polynomials. The kernel integrates to 1 in either argument.
    """
    numbers = special.bernoulli(2 * smoothness)

    def scaled_bernoulli(degree: int, t: Array) -> Array:
        coefficients = [math.comb(degree, k) * numbers[k] / math.factorial(degree) for k in range(degree + 1)]
        return np.polyval(coefficients, t)

    gram = np.ones((len(x), len(y)))
    for left, right in zip(x.T, y.T, strict=True):
        low, high = (np.stack([scaled_bernoulli(k, t) for k in range(smoothness + 1)]) for t in (left, right))
        for first in range(0, len(x), 16):  # A few rows at a time stay in the cache.
            rows = slice(first, first + 16)
            ridge = scaled_bernoulli(2 * smoothness, np.abs(left[rows, None] - right))
            gram[rows] *= low[:, rows].T @ high - (-1) ** smoothness * ridge
    return gram
