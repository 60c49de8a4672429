"""Grows a downward-closed index set by expected contribution per cost (Gerstner and Griebel 2003).

The value is the sum of the known differences. The error is the sum of forecasts, one for each index next to the set,
of all that lies beyond it. Each step adds the indices with the largest forecast per evaluation. Once the forecasts meet
the tolerance, a second opinion must agree, or it names the indices to add.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from mlquad.levels.tails import geometric_tail, rounding, tail
from mlquad.levels.tolerance import BELOW_ROUNDING, INTERRUPTED, ONLY_ZEROS, Tolerance, out_of_budget
from mlquad.rules.hierarchy import Hierarchy
from mlquad.solver.blocks.tally import AllowanceError
from mlquad.solver.second_opinion.sides import FEW_LEVELS
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import ratio

Index: TypeAlias = tuple[int, ...]

# The first set is as deep as this many evaluations allow, since early differences often vanish by symmetry.
_START_COST = 2000
# The layers above the first index that it takes at any affordable cost, since a forecast needs two differences on an
# axis, and the most that it takes.
_NEEDED_LAYERS = 2
_MOST_LAYERS = 5
# Every step goes through the whole set, so past this size the bookkeeping is too slow.
_MAX_INDICES = 200_000
# No tail bound reads more differences than this.
_LINE_LENGTH = 6
# A tuned margin on the forecast for a product function, which the integrand need not be.
_PRODUCT_SAFETY = 4
# Along a diagonal of the index set, a kink's differences fall by about a quarter a step.
# The limits and the margin are tuned.
_FASTEST_FOR_A_KINK = 0.02
_SLOWEST_ON_A_DIAGONAL = 0.5
_DIAGONAL_SAFETY = 3
_MOST_ON_A_DIAGONAL = 4
# Tuned margins for giving up. In units of the tolerance: an error this near to rounding, or a removable one this small.
_NEAR_ROUNDING = 10
_NEGLIGIBLE = 1e-3
# And as ratios: the error past the rules' last levels to the removable one, and that to what a batch would gain.
_STUCK_PER_REMOVABLE = 10
_REMOVABLE_PER_GAIN = 100
# A short rule's few differences say little of a rate, so what is left is at least this multiple of the last.
_SHORT_TAIL = 2


class Opinion(NamedTuple):
    error: Array  # a bound from evidence other than the differences
    remedies: list[Index]  # the indices that would lower it
    cause: str
    leads: Sequence[Index] = ()  # indices that may hold something, though nothing is proven


class Differences(Protocol):
    """The tensor products of level differences, one direction for each of `rules`."""

    rules: Sequence[Hierarchy]
    magnitude: Array  # about the mean of the integrand's absolute value

    def name_of_end(self, rule: Hierarchy) -> str:
        """What to say when this one of `rules` has no finer level."""

    def second_opinion(self, known: dict[Index, Array], value: Array, tolerance: Tolerance) -> Opinion: ...

    def cost(self, index: Index) -> int:
        """An upper bound on the new evaluations, once every lower index is known."""

    def evaluate(self, indices: list[Index]) -> Iterable[Array]:
        """The differences at these indices, which come lower ones first."""


def _moved(index: Index, direction: int, steps: int) -> Index:
    return (*index[:direction], index[direction] + steps, *index[direction + 1 :])


def _below(index: Index) -> list[Index]:
    return [_moved(index, direction, -1) for direction, level in enumerate(index) if level > 1]


class GrowingSum:
    """`known` holds the differences so far, and `frontier` a forecast of all that lies beyond each next index."""

    def __init__(self, differences: Differences) -> None:
        self._source = differences
        self._rules = differences.rules
        self.known: dict[Index, Array] = {}
        self._frontier: dict[Index, Array] = {}
        self._on_diagonals: dict[Index, Array] = {}
        self._opinion: Opinion | None = None  # the last one that disagreed
        self._doubt: Array | float = 0

    @property
    def value(self) -> Array:
        return np.sum(list(self.known.values()), axis=0)

    @property
    def _rounding(self) -> Array:
        return rounding(np.maximum(np.abs(list(self.known.values())).sum(axis=0), self._source.magnitude / 4))

    @property
    def _own_error(self) -> Array:
        return sum(self._frontier.values(), self._rounding)

    @property
    def error(self) -> Array:
        return np.maximum(self._own_error, self._doubt)

    def grow(self, tolerance: Tolerance, meter: Meter) -> str | None:
        """Returns None once the tolerance is met, or else the obstacle."""
        batch: list[Index] | str | None = None
        try:
            self._add(self._first_set(meter))
            while True:
                if tolerance.is_met(self.value, self._own_error):
                    batch = self._after_second_opinion(tolerance, meter)
                else:
                    batch = self._next_batch(tolerance.at(self.value), meter)
                    if isinstance(batch, str) and batch != BELOW_ROUNDING:
                        # The best result so far should have an honest error too.
                        self._doubt = self._source.second_opinion(self.known, self.value, tolerance).error
                if batch is None:
                    return ONLY_ZEROS if tolerance.atol == 0 and (self._source.magnitude == 0).any() else None
                if isinstance(batch, str):
                    break
                self._add(batch)
        except KeyboardInterrupt:
            if not self.known:
                raise
            return INTERRUPTED
        except AllowanceError:
            if not self.known:
                raise
            if not isinstance(batch, str):
                batch = f"{out_of_budget(meter)}, and the error is not yet confirmed by a second opinion"
        if self._opinion is None or batch == BELOW_ROUNDING:
            return batch
        return self._opinion.cause + (f"; and {batch}" if batch.startswith(out_of_budget(meter)) else "")

    def _after_second_opinion(self, tolerance: Tolerance, meter: Meter) -> list[Index] | str | None:
        """The indices to add, or the obstacle, or None if the opinions agree."""
        opinion = self._source.second_opinion(self.known, self.value, tolerance)
        self._doubt = opinion.error
        agrees = tolerance.is_met(self.value, opinion.error)
        self._opinion = None if agrees else opinion
        batch: set[Index] = set()
        for index in filter(self._exists, [*opinion.leads, *([] if agrees else opinion.remedies)]):
            batch |= self._missing(index, batch)
        if batch and sum(map(self._source.cost, batch)) <= meter.remaining:
            return sorted(batch, key=lambda index: (sum(index), index))
        if agrees:
            return None
        return out_of_budget(meter) if batch else "no finer level is within reach"

    def _first_set(self, meter: Meter) -> list[Index]:
        layer = indices = [(1,) * len(self._rules)]
        cost = self._source.cost(layer[0])
        meter.require(cost, "the coarsest level", "Start from a smaller rule")
        for depth in range(1, _MOST_LAYERS + 1):
            layer = sorted({above for index in layer for above in self._above(index) if self._exists(above)})
            cost += sum(map(self._source.cost, layer))
            allowed = meter.remaining if depth <= _NEEDED_LAYERS else min(_START_COST, meter.remaining)
            if cost > allowed:
                break
            indices = indices + layer
        return indices

    def _above(self, index: Index) -> Iterator[Index]:
        for direction, rule in enumerate(self._rules):
            if not rule.is_exact(index[direction]):
                yield _moved(index, direction, 1)

    def _exists(self, index: Index) -> bool:
        return all(rule.has_level(level) for level, rule in zip(index, self._rules, strict=True))

    def _add(self, indices: list[Index]) -> None:
        touched: set[Index] = set()
        try:
            for index, difference in zip(indices, self._source.evaluate(indices), strict=True):
                self.known[index] = difference
                self._frontier.pop(index, None)
                touched.update(self._above(index))
        finally:
            for index in sorted(touched - self.known.keys()):
                if (forecast := self._forecast(index)) is not None:
                    self._frontier[index] = np.maximum(forecast, self._on_diagonals.get(index, 0))
            for index in filter(self.known.__contains__, indices):
                self._look_along_diagonals(index)

    def _look_along_diagonals(self, index: Index) -> None:
        """A kink along x = y shows only where both levels are alike, and their neighbours forecast nothing of it."""
        raised = [direction for direction, level in enumerate(index) if level > 1]
        if not 2 <= len(raised) <= _MOST_ON_A_DIAGONAL:
            return
        for directions in {*itertools.combinations(raised, 2), tuple(raised)}:
            earlier, later = (
                tuple(level + step * (direction in directions) for direction, level in enumerate(index))
                for step in (-1, 1)
            )
            if later in self.known or any(self._rules[each].is_exact(index[each]) for each in directions):
                continue
            fall = np.minimum(
                ratio(np.abs(self.known[index]), np.abs(self.known[earlier])), _SLOWEST_ON_A_DIAGONAL
            )
            # An integrand that falls faster than a kink's does is smooth, and the other forecasts serve.
            is_slow = (fall > _FASTEST_FOR_A_KINK) & (min(earlier[each] for each in directions) > 1)
            if is_slow.any():
                forecast = is_slow * _DIAGONAL_SAFETY * np.abs(self.known[index]) * fall / (1 - fall)
                self._on_diagonals[later] = forecast = np.maximum(forecast, self._on_diagonals.get(later, 0))
                self._frontier[later] = np.maximum(forecast, self._frontier.get(later, 0))

    def _forecast(self, index: Index) -> Array | None:
        """None if a lower index, still on the frontier, stands for this one."""
        tails = []
        for direction, level in enumerate(index):
            if level > 2 and _moved(index, direction, -1) in self.known:
                length = min(level - 2, _LINE_LENGTH)
                line = [self.known[_moved(index, direction, -back)] for back in range(length, 0, -1)]
                is_axis = sum(index) - level == len(index) - 1
                has_ended = not self._rules[direction].has_level(level)
                if is_axis and len(line) == 1:
                    # One difference gives no rate. It can only show that a rule's last two levels are both exact.
                    return np.where(has_ended & (np.abs(line[0]) <= self._rounding), 0, np.inf)
                if is_axis and has_ended and level <= FEW_LEVELS:
                    tails.append(
                        np.maximum(tail(line, self._rules[direction]), _SHORT_TAIL * np.abs(line[-1]))
                    )
                elif is_axis:
                    tails.append(tail(line, self._rules[direction]))
                else:
                    tails.append(geometric_tail([np.abs(each) for each in line]))
        if tails:
            return np.max([np.broadcast_to(each, np.shape(line[0])) for each in tails], axis=0)
        lower = _below(index)
        if not all(each in self.known for each in lower):
            return None
        if len(lower) == 1:
            return np.full_like(self.known[lower[0]], np.inf)
        # No direction has a difference to extrapolate. For a product function, Dab D = Da Db.
        forecast = np.zeros_like(self.known[lower[0]])
        for one, other in itertools.pairwise(lower):
            corner = np.abs(self.known[tuple(map(min, one, other))])
            growth = np.minimum(_PRODUCT_SAFETY * ratio(np.abs(self.known[other]), corner), 1e30)
            with np.errstate(over="ignore"):
                forecast = np.maximum(forecast, np.abs(self.known[one]) * growth)
        return np.minimum(forecast, np.abs([self.known[each] for each in lower]).min(axis=0))

    def _next_batch(self, tolerance: Array, meter: Meter) -> list[Index] | str:
        """The most profitable indices, up to half of the error that can be removed."""
        if len(self.known) > _MAX_INDICES:
            return f"the index set has passed {_MAX_INDICES:,} entries, so this integrand is better left to Sobol"
        sizes = np.array(list(self._frontier.values())).reshape(len(self._frontier), tolerance.size)
        shares = ratio(sizes, np.maximum(tolerance, self._rounding).ravel()).max(axis=1, initial=0)
        share = dict(zip(self._frontier, shares.tolist(), strict=True))
        reachable = [index for index in share if self._exists(index)]
        removable = sum(share[index] for index in reachable)
        stuck = sum(share[index] for index in share.keys() - set(reachable))
        if (tolerance < self._rounding).any() and removable + stuck < _NEAR_ROUNDING:
            return BELOW_ROUNDING
        is_mostly_stuck = stuck > 1 and removable < stuck / _STUCK_PER_REMOVABLE
        if not reachable or is_mostly_stuck or removable < _NEGLIGIBLE:
            ended = (
                rule
                for index in share
                for level, rule in zip(index, self._rules, strict=True)
                if not rule.has_level(level)
            )
            return self._source.name_of_end(next(ended, self._rules[0]))

        batch: set[Index] = set()
        cost = 0
        gain = 0.0
        for index in sorted(reachable, key=lambda index: -share[index] / max(self._source.cost(index), 1)):
            missing = self._missing(index, batch)
            extra = sum(map(self._source.cost, missing))
            if cost + extra > meter.remaining:
                continue
            batch |= missing
            cost += extra
            gain += share[index]
            if gain >= removable / 2 and (np.isfinite(gain) or cost > meter.spent):
                break
        # What still fits the budget is not worth doing if it cannot dent the error.
        if not batch or gain < removable / _REMOVABLE_PER_GAIN:
            return out_of_budget(meter)
        return sorted(batch, key=lambda index: (sum(index), index))

    def _missing(self, index: Index, planned: set[Index]) -> set[Index]:
        """The index and the lower ones it needs. A vanishing neighbour thus blocks no direction."""
        missing = set()
        pending = [index]
        while pending:
            current = pending.pop()
            if current not in self.known and current not in planned and current not in missing:
                missing.add(current)
                pending += _below(current)
        return missing
