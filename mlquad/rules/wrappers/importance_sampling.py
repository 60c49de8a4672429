"""Importance sampling: E_p f = E_q [f p / q], for nodes from a proposal q."""

import numpy as np

from mlquad.measures import Measure, as_measure
from mlquad.rules.protocols import AlikeHalves, IndependentDraws, Pruned, Replicable
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.rules.wrappers.wrapper import Wrapper
from mlquad.support.checks import Array
from mlquad.support.streams import Copies, Stream


class ImportanceSampling(Wrapper):
    """The expectation under `measure`, from the nodes of a `rule` for another measure, the proposal.

    Each weight is multiplied by the ratio of the two densities. The weights then sum to 1 only on
    average; that keeps the estimate unbiased, and accurate for rare events.

    >>> tail = mq.ImportanceSampling(mq.Sobol(mq.Normal(1, mean=5), seed=0), mq.Normal(1))
    >>> f"{mq.integrate(lambda x: x[:, 0] > 5, tail, rtol=1e-3).value:.1e}"
    '2.9e-07'
    """

    measure: Measure
    passes_on = frozenset({Replicable, AlikeHalves, IndependentDraws, Pruned})

    def __init__(self, rule: Rule, measure: Measure) -> None:
        super().__init__(rule)
        if self._rule.measure is None:
            raise TypeError(f"ImportanceSampling needs a rule built on a measure, got {rule!r}")
        self._proposal = self._rule.measure
        self.measure = as_measure(measure)
        if measure.dim != rule.dim:
            raise ValueError(f"measure has {measure.dim} dimensions but {rule!r} has {rule.dim}")
        extremes = measure.from_cube(np.repeat([[1e-15], [1 - 1e-15]], rule.dim, axis=1))
        if (self._proposal.log_density(extremes) == -np.inf).any():
            raise ValueError(
                f"the proposal {self._proposal!r} does not cover the support of {measure!r}, which reaches from "
                f"{extremes[0].round(6)} to {extremes[1].round(6)}"
            )
        measure.log_density(extremes)  # Refuses a measure that has no density.
        self._freeze()

    def _ratios(self, nodes: Array) -> Array:
        return np.exp(self.measure.log_density(nodes) - self._proposal.log_density(nodes))

    def fading(self) -> "ImportanceSampling":
        return ImportanceSampling(self._rule.through(Pruned).fading(), self.measure)

    def at(self, level: int) -> Quadrature:
        quadrature = self._rule.at(level)
        return Quadrature.trusted(quadrature.nodes, quadrature.weights * self._ratios(quadrature.nodes))

    def copies(self, stream: Stream, level: int, copies: Copies, span: range) -> tuple[Array, Array]:
        nodes, ratios = self._rule.through(Replicable).copies(stream, level, copies, span)
        return nodes, self._ratios(nodes) * (1 if ratios is None else ratios)
