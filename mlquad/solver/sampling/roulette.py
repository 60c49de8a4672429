"""Inner effort that adapts to each z, where F has a step or a kink.

Each z doubles its inner nodes stage by stage. While the step or kink is within a few standard errors of its inner sum
t, it goes on. Otherwise it goes on only with some probability, and what it adds later is divided by that. So a z that
was misjudged causes noise, which is measured, and never bias. Giles and Haji-Ali (2019) adapt without the roulette.
"""

from dataclasses import dataclass

import numpy as np

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import IndependentDraws
from mlquad.solver.blocks.fresh import fresh_sums, mean_of_sums
from mlquad.solver.blocks.integrand import NestedIntegrand
from mlquad.solver.blocks.outer_function import LocalShape, local_shape
from mlquad.support.checks import Array
from mlquad.support.streams import Stream, to_unit

# In standard errors of t.
REACH = 3.0
_CARE = 0.5
# The chance to go on where F is flat or straight within reach. Below one half, all later stages together cost little.
_SETTLED_CHANCE = 0.3


@dataclass(frozen=True)
class Screening:
    """What a pilot has learnt of the inner sums."""

    base: int  # the level at which a z is first judged
    noise: Array  # a typical standard error of t there, () or (k,)
    decay: float  # that error falls like size**-decay
    full_depth: int = 0  # up to this level, every z at a step goes on

    def start(self, level: int) -> int:
        """Where the screening for a level's difference begins. Halfway keeps the weights small."""
        return max(self.base, (self.base + level - 1) // 2)

    def pays_at(self, level: int) -> bool:
        return level >= self.base + 2

    def cost(self, inner: Hierarchy, level: int | None) -> int:
        """A first guess for a level's difference, or for the limit."""
        if level is None:
            return 8 * inner.size(self.base)
        return min(3 * inner.size(self.start(level)) + inner.size(level) // 8, inner.size(level))


class Roulette:
    """Rows of z on their way up the levels. The attributes hold only those that are still going."""

    def __init__(
        self,
        integrand: NestedIntegrand,
        inner: Hierarchy,
        screening: Screening,
        z: Array,
        stream: Stream,
        first: int,
        strict: bool,
    ) -> None:
        self._integrand = integrand
        self._inner = inner
        self._screening = screening
        self._stream = stream
        self._strict = strict
        self._first = first
        self._count = len(z)
        self._z = integrand.prepared(z)
        self._rows = np.arange(len(z))
        self._weights = np.ones(len(z))

    def _begin(self, level: int, top: int) -> None:
        self._level = level
        self._top = top
        sums = self._sums(range(self._inner.size(level)), level, halves=True)
        self._t = sums[..., 0]
        self._halves = sums[..., 1:]
        self._integrand.tally.see_sums(self._t)
        self._measure_noise(self._typical_noise())

    def _sums(self, part: range, level: int, halves: bool = False) -> Array:
        """`part` has as many nodes as `level`."""
        copies = self._first + self._rows
        if self._inner.offers(IndependentDraws):
            # A stream for each stage keeps the random numbers that are needed close together.
            where = level, self._stream.child("stage", part.start), copies
            return fresh_sums(self._integrand, self._inner, self._z, *where, halves=halves).result()
        where = self._top, self._stream, copies
        return fresh_sums(self._integrand, self._inner, self._z, *where, part=part, halves=halves).result()

    def _typical_noise(self) -> Array:
        screening = self._screening
        return screening.noise * 2.0 ** (screening.decay * (screening.base - self._level))

    def _measure_noise(self, expected: Array) -> None:
        """The gap between two halves is a rough measure, so it is pooled with what the stages before predict."""
        gap = (self._halves[..., 0] - self._halves[..., 1]) / 2
        self._noise = np.maximum(np.hypot(gap, expected) / np.sqrt(2), self._typical_noise() / 2)

    def _go_on(self, chances: Array) -> Array:
        """Drops rows at random, and doubles the nodes of the others. Returns which those are."""
        luck = self._stream.child("luck", self._level).picked_rows(self._first + self._rows, 1)[:, 0]
        kept = to_unit(luck) < chances
        self._rows = self._rows[kept]
        if not len(self._rows):
            return kept
        self._z = self._z[kept]
        self._weights = self._weights[kept] / chances[kept]
        size = self._inner.size(self._level)
        self._halves = np.stack(
            [self._t[kept], self._sums(range(size, 2 * size), self._level)[..., 0]], axis=-1
        )
        self._t = mean_of_sums(self._halves, -1, self._integrand.log)
        self._level += 1
        self._measure_noise(self._noise[kept] * 2.0**-self._screening.decay)
        return kept

    def _shape(self) -> LocalShape:
        # A misjudged row adds its weight to the noise, so heavier rows are judged with more care.
        reach = REACH * np.sqrt(1 + _CARE * np.log(self._weights))
        return local_shape(self._integrand, self._z, self._t, (self._noise.T * reach).T)

    def _outer(self, t: Array) -> Array:
        return self._integrand.apply(self._z, t, self._level, self._strict)

    def _zeros(self) -> Array:
        return np.zeros((self._count, *self._integrand.value_shape))

    def difference(self, level: int) -> Array:
        """The level's antithetic difference, which is zero wherever F is straight between the halves."""
        self._begin(self._screening.start(level), level)
        while self._level < level:
            shape = self._shape()
            self._go_on(np.where(shape.is_straight, _SETTLED_CHANCE, 1))
            if not len(self._rows):
                return self._zeros()
        coarse = self._outer(self._halves[..., 0]) / 2 + self._outer(self._halves[..., 1]) / 2
        result = self._zeros()
        result[self._rows] = ((self._outer(self._t) - coarse).T * self._weights).T
        return result

    def limit(self, most_nodes: int) -> Array:
        """An estimate of F at the exact inner integral: g on the base level, and each later change, reweighted.

        The rows that are still at the step with `most_nodes` are tallied, and bound the bias.
        """
        screening = self._screening
        self._begin(screening.base, max(self._inner.level_with(most_nodes), screening.base))
        g = self._outer(self._t)
        result = g.copy()
        # The later changes' variance falls by 2**-decay a stage at a step, and by 4**-decay on a slope. These chances
        # keep both the variance and the cost of a stage about level.
        on_slope = 2.0 ** -(screening.decay + 0.4)
        at_step = min(2.0 ** (screening.decay - 0.82), 1)
        while True:
            shape = self._shape()
            if self._level == self._top:
                self._integrand.tally.unsettled += self._weights[~shape.is_smooth].sum()
                return result
            chances = np.where(
                shape.is_smooth, on_slope, at_step if self._level >= screening.full_depth else 1
            )
            kept = self._go_on(np.where(shape.is_flat, _SETTLED_CHANCE, chances))
            if not len(self._rows):
                return result
            finer = self._outer(self._t)
            result[self._rows] += ((finer - g[kept]).T * self._weights).T
            g = finer
