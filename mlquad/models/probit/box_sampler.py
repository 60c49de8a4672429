"""Estimates boxes' probabilities from replicated Sobol points, each box on as many as it needs.

With L L' = cov, Genz's transform writes P(a <= X <= b) as the mean over the unit cube of prod_k (Phi(t_k) - Phi(s_k)),
where t_k = (b_k - sum_(j < k) L_kj e_j) / L_kk, s_k is the same with a_k, and e_k is the quantile u_k of a normal
variable between s_k and t_k.
"""

import numpy as np

from mlquad.compiler.kernels import aligned, in_blocks
from mlquad.compiler.lane_math import WIDTH
from mlquad.levels.replicates import bound_on_mean, skewness_margin
from mlquad.measures import Uniform
from mlquad.models.probit.boxes import FAR, OrderedBoxes
from mlquad.models.probit.kernel import RUN, box_sums, orthant_sums
from mlquad.rules.random.sobol import Sobol
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import ratio
from mlquad.support.workers import Workers

REPLICATES = 12
FIRST_LEVEL = 6
_CHUNK = 2**12
# A box is tilted if it is this much less likely, in logs, than its first variable's interval alone. Untilted, its
# integrand would be mostly small and now and then large.
_LOG_FALL_TO_TILT = 3.0
_MOST_TILTED_DIM = 1000
# The kernel without logarithms serves while nothing in it can underflow.
_LEAST_PLAIN_LOG = -300
_PLAIN_REACH = 1600.0
# A nearly singular variable puts a step in the integrand, about as wide in the cube as its deviation. Until this many
# points fall within that width, the replicates can all miss it, and it counts as this many points' worth of error.
_POINTS_ON_A_STEP = 50
_MISSED_POINTS = 4


class BoxSampler:
    """`means` and `errors` are in units of exp(`references`), so that no probability underflows."""

    def __init__(self, boxes: OrderedBoxes, seed: int | None) -> None:
        count, dim = boxes.lower.shape
        self._boxes = boxes
        self._sobol = Sobol(Uniform(max(dim - 1, 1)), seed)
        self._sums = np.zeros((count, REPLICATES))
        self._masses = np.zeros((count, REPLICATES))
        self.levels = np.zeros(count, dtype=int)

        deviations = boxes.deviations
        # The integrand is at most the first interval's mass, or under a tilt its peak.
        self.references = boxes.first_logs
        self._tilts = np.zeros((count, dim))
        is_tilted = (boxes.rough_logs < self.references - _LOG_FALL_TO_TILT) & (dim <= _MOST_TILTED_DIM)
        if is_tilted.any():
            self._tilts[is_tilted], self.references[is_tilted] = boxes[is_tilted].tilted()
        is_deep = boxes.rough_logs < _LEAST_PLAIN_LOG
        self._is_plain = (boxes.lower == -FAR).all(axis=1) & ~is_tilted & ~is_deep
        is_bounded = (boxes.lower > -FAR) | (boxes.upper < FAR)
        self._narrowest = np.where(is_bounded, deviations, 1).min(axis=1)
        # With one bounded variable the integrand is constant.
        self.is_exact = ~is_bounded[:, 1:].any(axis=1)
        slivers = np.minimum((boxes.upper - boxes.lower) / deviations, 1)[~self.is_exact]
        self.roundings = 1e-15 * (dim + np.abs(self.references) + (self._tilts**2).sum(axis=1))
        self.roundings[~self.is_exact] += 1e-15 * (1 / slivers - 1).sum(axis=1)

    @property
    def sizes(self) -> Array:
        return REPLICATES << self.levels

    @property
    def means(self) -> Array:
        return np.where(self.is_exact, 1, (self._sums / self._masses).mean(axis=1))

    def noise(self, unseen: Array) -> Array:
        """A bound on each mean's error. `unseen` is the chance of a rare event that could take away all of it."""
        estimates = self._sums / self._masses
        deviations = estimates - estimates.mean(axis=1, keepdims=True)
        spread = bound_on_mean(deviations, axis=1) * skewness_margin(deviations, axis=1)
        sizes = self.sizes
        missed = _MISSED_POINTS / sizes
        at_a_step = np.where(sizes * self._narrowest < _POINTS_ON_A_STEP, missed, 0)
        in_a_corner = np.where(sizes * unseen < _POINTS_ON_A_STEP, np.minimum(missed, unseen), 0) * self.means
        return np.where(self.is_exact, 0, np.maximum(spread, np.maximum(at_a_step, in_a_corner)))

    def cost(self, which: Array) -> int:
        """Of the next level."""
        return int(np.where(self.levels[which], self.sizes[which], REPLICATES << FIRST_LEVEL).sum())

    def has_next_level(self, which: Array) -> bool:
        return self._sobol.has_level(int(self.levels[which].max()) + 1)

    def refine(self, which: Array, workers: Workers, meter: Meter) -> None:
        """Takes these boxes to their next level."""
        groups = [
            (level, which[self.levels[which] == level]) for level in np.unique(self.levels[which]).tolist()
        ]
        for level, group in groups:
            finer = level + 1 if level else FIRST_LEVEL
            for span in chunks(range(2**level if level else 0, 2**finer), _CHUNK):
                nodes = self._nodes(span)
                self._masses[group] += nodes[1].sum(axis=1)
                parts = np.array_split(group, min(len(group), max(len(group) * len(span) >> 13, 1)))
                sums = workers.map(self._run, ((part, *nodes) for part in parts), small=len(parts) == 1)
                self._sums[group] += np.concatenate(list(sums))
                meter.add(len(group) * REPLICATES * len(span))
            self.levels[group] = finer

    def _nodes(self, span: range) -> tuple[Array, Array]:
        dim = self._boxes.lower.shape[1]
        cube = self._sobol.cube(self._sobol.stream, span.stop, range(REPLICATES), span).mT[:, : dim - 1]
        if dim != 2:
            return in_blocks(cube), np.ones((REPLICATES, len(span)))
        # On a line the singular ends would skew the errors; this change of variables flattens them.
        flattened = np.clip(cube**2 * (3 - 2 * cube), 2.0**-53, 1 - 2.0**-53)
        return in_blocks(flattened), 6 * cube[:, 0] * (1 - cube[:, 0])

    def _run(self, _: None, task: tuple[Array, Array, Array]) -> Array:
        which, cube, weights = task
        boxes = self._boxes
        scratch = aligned((boxes.lower.shape[1] + 2, RUN * WIDTH))
        sums = np.empty((len(which), REPLICATES))
        is_plain = self._is_plain[which]
        if len(plain := which[is_plain]):
            part = np.empty((len(plain), REPLICATES))
            upper = np.minimum(boxes.upper[plain], _PLAIN_REACH)
            orthant_sums(upper, boxes.factors[plain], cube, weights, scratch, part)
            sums[is_plain] = ratio(part, np.exp(self.references[plain, None]))
        if len(others := which[~is_plain]):
            part = np.empty((len(others), REPLICATES))
            own = boxes.lower[others], boxes.upper[others], boxes.factors[others], self._tilts[others]
            box_sums(*own, self.references[others], cube, weights, scratch.reshape(-1), part)
            sums[~is_plain] = part
        return sums
