"""Antithetic draws, importance sampling and control variates, each a wrapper around another rule."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlquad.measures import Measure, as_measure
from mlquad.rules.base import Quadrature, Rule, Wrapper, as_rule
from mlquad.rules.random_points import RandomPoints
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import Stream


class Antithetic(RandomPoints):
    """Pairs each point of `rule` with its mirror image, u with 1 - u in the unit cube.

    Odd terms of the integrand then cancel. A level still has 2**level nodes. `rule` is a MonteCarlo,
    Sobol, Halton, Lattice or LatinHypercube; other wrappers go around this one.

    >>> q = mq.Antithetic(mq.MonteCarlo(mq.Normal(2), seed=0)).at(3)
    >>> np.allclose(q.weights @ q.nodes, 0)
    True
    """

    def __init__(self, rule: Rule) -> None:
        if not isinstance(rule, RandomPoints):
            raise TypeError(
                f"Antithetic needs a MonteCarlo, Sobol, Halton, Lattice or LatinHypercube, got {rule!r}. "
                "Apply it first, and other wrappers or starting_at afterwards."
            )
        self._rule = rule
        self.rate, self.nested, self.max_level = rule.rate, rule.nested, rule.max_level
        self._streams_points, self._halves_alike = rule._streams_points, rule._halves_alike
        super().__init__(rule._measure, rule.seed)

    def _cube(self, stream: Stream, size: int, copies: range, span: range) -> Array:
        half = self._rule._cube(stream, (size + 1) // 2, copies, range(span.start // 2, (span.stop + 1) // 2))
        paired = np.stack([half, 1 - half], axis=2).reshape(len(copies), -1, self.dim)
        return paired[:, span.start % 2 :][:, : len(span)]

    def __repr__(self) -> str:
        return f"Antithetic({self._rule!r})"


class ImportanceSampling(Wrapper):
    """The expectation under `measure`, from the nodes of a `rule` for another measure, the proposal.

    Each weight is multiplied by the ratio of the two densities. The weights then sum to 1 only on
    average; that keeps the estimate unbiased, and accurate for rare events.

    >>> tail = mq.ImportanceSampling(mq.Sobol(mq.Normal(1, mean=5), seed=0), mq.Normal(1))
    >>> f"{mq.integrate(lambda x: x[:, 0] > 5, tail, rtol=1e-3).value:.1e}"
    '2.9e-07'
    """

    _measure: Measure

    def __init__(self, rule: Rule, measure: Measure) -> None:
        super().__init__(rule)
        if rule._measure is None:
            raise TypeError(f"ImportanceSampling needs a rule built on a measure, got {rule!r}")
        self._proposal, self._measure = rule._measure, as_measure(measure)
        if measure.dim != rule.dim:
            raise ValueError(f"measure has {measure.dim} dimensions but {rule!r} has {rule.dim}")
        extremes = measure._from_cube(np.repeat([[1e-15], [1 - 1e-15]], rule.dim, axis=1))
        if (self._proposal._log_density(extremes) == -np.inf).any():
            raise ValueError(f"the proposal {self._proposal!r} does not cover the support of {measure!r}")
        measure._log_density(extremes)  # Refuses a measure that has no density.
        self._has_copies, self._halves_alike = rule._has_copies, rule._halves_alike
        self._independent_points = rule._independent_points
        self._freeze()

    def _ratios(self, nodes: Array) -> Array:
        return np.exp(self._measure._log_density(nodes) - self._proposal._log_density(nodes))

    def at(self, level: int) -> Quadrature:
        quadrature = self._rule.at(level)
        return Quadrature._trusted(quadrature.nodes, quadrature.weights * self._ratios(quadrature.nodes))

    def _copies(self, stream: Stream, level: int, copies: range, span: range) -> tuple[Array, Array]:
        nodes, ratios = self._rule._copies(stream, level, copies, span)
        return nodes, self._ratios(nodes) * (1 if ratios is None else ratios)


class ControlVariates(Wrapper):
    """Reweights a random `rule` so that it integrates functions of known mean exactly.

    `controls(x)` maps nodes (n, dim) to (n,) or (n, k), and `means` holds their k expectations. This
    subtracts the integrand's regression on the controls. Each half of the nodes takes its coefficients
    from the other, which keeps Monte Carlo unbiased. Level 1 has at least 16 (k + 1) nodes.

    >>> rule = mq.ControlVariates(mq.MonteCarlo(mq.Normal(1), seed=0), lambda x: x**2, 1.0)
    >>> round(mq.integrate(lambda x: 3 + 2 * x[:, 0] ** 2, rule, 1).value, 12)
    5.0
    """

    def __init__(self, rule: Rule, controls: Callable[[Array], Any], means: ArrayLike) -> None:
        if not as_rule("rule", rule)._has_copies:
            raise TypeError(
                f"ControlVariates needs a rule of random points, such as MonteCarlo or Sobol; got {rule!r}"
            )
        checks.function("controls", controls)
        self._controls, self._means = controls, checks.finite_array("means", means).reshape(-1)
        first = next(level for level in range(1, 64) if rule._size(level) >= 16 * (len(self._means) + 1))
        super().__init__(rule.starting_at(first))
        # A level's weights depend on all its nodes, so it has to fit in memory.
        self.max_level = min(self.max_level or 99, max(23 - (self._size(1) - 1).bit_length(), 1))
        self._has_copies = True
        self._freeze()

    def _reweighted(self, nodes: Array, weights: Array) -> Array:
        """New weights (copies, n) for nodes (copies, n, dim)."""
        copies, size, dim = nodes.shape
        values = checks.finite_array("the result of controls", self._controls(nodes.reshape(-1, dim)))
        expected = (copies * size, len(self._means))
        if (*values.shape, 1)[:2] != expected or values.ndim > 2:
            raise ValueError(
                f"controls returned shape {values.shape}, but expected {expected}, a column for each mean"
            )
        centred = values.reshape(copies, 2, size // 2, -1) - self._means
        scale = np.abs(centred).max(axis=(1, 2), keepdims=True)
        design = np.concatenate(
            [np.ones_like(centred[..., :1]), centred / np.where(scale > 0, scale, 1)], axis=-1
        )
        weighted = design * weights.reshape(copies, 2, -1, 1)
        misses = weighted.sum(axis=2)
        misses[..., 0] -= 0.5
        corrections = weighted @ (
            np.linalg.pinv(weighted.mT @ design, hermitian=True) @ misses[:, ::-1, :, None]
        )
        return weights - corrections.reshape(copies, size)

    def at(self, level: int) -> Quadrature:
        plain = self._rule.at(self._checked_level(level))
        return Quadrature._trusted(plain.nodes, self._reweighted(plain.nodes[None], plain.weights[None])[0])

    def _copies(self, stream: Stream, level: int, copies: range, span: range) -> tuple[Array, Array]:
        nodes, ratios = self._rule._copies(stream, level, copies, span)
        weights = (np.ones(nodes.shape[:2]) if ratios is None else ratios) / len(span)
        return nodes, self._reweighted(nodes, weights) * len(span)
