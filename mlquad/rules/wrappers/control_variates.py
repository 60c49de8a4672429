"""Control variates as weights: Q f - b' (Q c - E c), with b the regression of f on the controls c."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlquad.rules.adapters import as_rule
from mlquad.rules.protocols import Replicable
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.rules.wrappers.wrapper import Wrapper
from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.streams import Copies, Stream


class ControlVariates(Wrapper):
    """Reweights a random `rule` so that it integrates functions of known mean exactly.

    `controls(x)` maps nodes (n, dim) to (n,) or (n, k), and `means` holds their k expectations. This
    subtracts the integrand's regression on the controls. Each half of the nodes takes its coefficients
    from the other, which keeps Monte Carlo unbiased. Level 1 has at least 16 (k + 1) nodes.

    >>> rule = mq.ControlVariates(mq.MonteCarlo(mq.Normal(1), seed=0), lambda x: x**2, 1.0)
    >>> round(mq.integrate(lambda x: 3 + 2 * x[:, 0] ** 2, rule, 1).value, 12)
    5.0
    """

    passes_on = frozenset({Replicable})

    def __init__(self, rule: Rule, controls: Callable[[Array], Any], means: ArrayLike) -> None:
        rule = as_rule("rule", rule)
        if not rule.offers(Replicable):
            raise TypeError(
                f"ControlVariates needs a rule of random points, such as MonteCarlo or Sobol; got {rule!r}"
            )
        checks.function("controls", controls)
        self._controls = controls
        self._means = checks.finite_array("means", means).reshape(-1)
        first = rule.level_with(16 * (len(self._means) + 1))
        super().__init__(rule.starting_at(first))
        # A level's weights depend on all its nodes, so it has to fit in memory.
        self.max_level = self.capped(max(23 - (self.size(1) - 1).bit_length(), 1))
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
        plain = self._rule.at(self.checked_level(level))
        return Quadrature.trusted(plain.nodes, self._reweighted(plain.nodes[None], plain.weights[None])[0])

    def copies(self, stream: Stream, level: int, copies: Copies, span: range) -> tuple[Array, Array]:
        nodes, ratios = self._rule.through(Replicable).copies(stream, level, copies, span)
        weights = (np.ones(nodes.shape[:2]) if ratios is None else ratios) / len(span)
        return nodes, self._reweighted(nodes, weights) * len(span)
