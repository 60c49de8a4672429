"""Independent random draws: E f ~ sum_i f(x_i) / n, with variance Var f / n."""

from mlquad.rules.protocols import IndependentDraws
from mlquad.rules.random.random_points import RandomPoints
from mlquad.support.checks import Array
from mlquad.support.streams import Copies, Stream, to_unit


class MonteCarlo(RandomPoints):
    """2**level independent draws from `measure`, equally weighted. The error falls like n**-0.5.

    `seed=None` draws a seed once and keeps it as `rule.seed`, so levels nest and a run can be repeated.

    >>> mq.MonteCarlo(mq.Normal(3), seed=0).at(4).nodes.shape
    (16, 3)
    """

    protocols = RandomPoints.protocols | {IndependentDraws}

    def cube(self, stream: Stream, size: int, copies: Copies, span: range) -> Array:
        return independent_uniforms(stream, size, copies, span, self.dim)


def independent_uniforms(stream: Stream, size: int, copies: Copies, span: range, dim: int) -> Array:
    """Uniform numbers (copies, span, dim), where each copy owns `size` consecutive rows of the stream."""
    bits = stream.picked_rows(copies, size * dim, range(span.start * dim, span.stop * dim))
    return to_unit(bits.reshape(len(copies), len(span), dim))
