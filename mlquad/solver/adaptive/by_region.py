"""A single integral by subdivision. Each round halves, all at once, the boxes that hold most of the error.

A box can look smooth although a narrow peak lies between its nodes. So each box keeps a *witness*: the most deviant
value ever seen in it, by an ancestor or by the random points that are the second opinion. While the witness lies far
outside the range of the box's own values, it counts as error.
"""

from dataclasses import dataclass

import numpy as np

from mlquad.levels.tails import rounding
from mlquad.levels.tolerance import BELOW_ROUNDING, INTERRUPTED, ONLY_ZEROS, Tolerance, out_of_budget
from mlquad.rules.subdivision import Domain, Subdivision, box_rule
from mlquad.solver.blocks.integrand import SMALL_BATCH, PlainIntegrand, task_rows
from mlquad.solver.result import LevelRow, Result, result_to_tolerance
from mlquad.support.arrays import chunks, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import TINY, ratio
from mlquad.support.streams import Stream
from mlquad.support.workers import Workers

# Every box is kept, so the default budget is what memory allows.
_DEFAULT_LIMIT = 2**26
# The start is the finest even grid with at most this many nodes.
_START_COST = 4000
# The least and the most of the error that one round's boxes hold.
_PART_OF_ERROR = (0.5, 0.97)
_MOST_HALVED_AXES = 6
# The axes show a box's error if their null rules reach this share of it.
_SHARE_ON_AXES = 0.002
# Relative to its distance from zero. A narrower box's outermost nodes would round onto its boundary.
_NARROWEST = 2.0**-37
_SMALLEST_WIDTH = 1e-250
# The second opinion has this many points, or this share of the evaluations so far.
_FEWEST_POINTS = 512
_SHARE_OF_POINTS = 1 / 16
_MOST_POINTS = 2**20
# Far out in an unbounded measure, f may overflow where it no longer matters.
_NEGLIGIBLE_DENSITY = 1e-25


@dataclass
class _Boxes:
    """Values are (boxes, components). They include the density, and contributions the volume too."""

    centres: Array
    radii: Array
    contributions: Array
    errors: Array
    roundings: Array  # the part of the errors that no halving removes
    axes: Array  # along which to halve
    lowest: Array
    highest: Array
    witnesses: Array
    witnessed: Array

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, which: Array) -> "_Boxes":
        return _Boxes(*(each.take(which, axis=0) for each in vars(self).values()))

    def excess(self, which: Array, values: Array) -> Array:
        """How far a value for each of these boxes lies outside its range, which is first widened by its own length."""
        lowest = self.lowest[which]
        highest = self.highest[which]
        length = highest - lowest + rounding(np.maximum(highest, -lowest))
        return np.maximum(np.maximum(values - highest, lowest - values) - length, 0)


def _joined(parts: list[_Boxes]) -> _Boxes:
    if len(parts) == 1:
        return parts[0]
    return _Boxes(
        *(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True))
    )


@dataclass(frozen=True)
class _Weighted:
    """f times the density, on the domain's points."""

    integrand: PlainIntegrand
    domain: Domain

    def values(self, points: Array) -> Array:
        nodes, density = self.domain.place(points)
        if density is None:
            return self.integrand.plain_values(nodes).reshape(len(nodes), -1)
        values = self.integrand.plain_values(nodes, is_optional=density < _NEGLIGIBLE_DENSITY)
        values = values.reshape(len(nodes), -1)
        return np.where(np.isfinite(values), values, 0) * density[:, None]

    def volumes(self, radii: Array) -> Array:
        return (2 * radii / (self.domain.high - self.domain.low)).prod(axis=1, keepdims=True)


def _integrate_boxes(
    weighted: _Weighted, task: tuple[Array, Array, Array | None]
) -> tuple[tuple[int, ...], _Boxes]:
    """The shape of f's values, and the boxes. The task's `target` weighs the components against each other."""
    centres, radii, target = task
    count, dim = centres.shape
    rule = box_rule(dim)
    every = np.arange(count)
    with numpy_settings():
        # Nodes come first, so that sums over them run along whole rows.
        points = centres.T[:, None] + radii.T[:, None] * rule.nodes.T[:, :, None]
        values = weighted.values(points.reshape(dim, -1).T).reshape(len(rule.nodes), count, -1)
        volumes = weighted.volumes(radii)
        lowest = values.min(axis=0)
        highest = values.max(axis=0)
        sizes = np.maximum(highest, -lowest)
        scale = np.maximum(sizes if target is None else target, TINY)
        # Without the centre's value, a null rule's large weights have less to round.
        offsets = (values - values[0]).reshape(len(values), -1)
        sums = (rule.weights_and_null_rules @ offsets).reshape(-1, *lowest.shape)
        means = values[0] + sums[0]
        errors = np.abs(sums[1:3]).max(axis=0)
        along_axes = np.abs(sums[3::2]) + np.abs(sums[4::2])
        # Where no axis through the centre shows the error, it is in a corner, and the widest side is halved.
        widths = (radii / (weighted.domain.high - weighted.domain.low)).T
        in_corners = errors * (widths / widths.max(axis=0))[..., None] / 4
        in_corners *= along_axes.max(axis=0) < errors * _SHARE_ON_AXES
        axes = ((along_axes + in_corners) / scale).max(axis=2).argmax(axis=0)
        errors = np.maximum(errors, along_axes.max(axis=0) / 16)
        roundings = rounding(sizes) / 4
        component = (np.maximum(highest - means, means - lowest) / scale).argmax(axis=1)
        deviant = np.abs(values[:, every, component] - means[every, component]).argmax(axis=0)
    return weighted.integrand.value_shape, _Boxes(
        *(centres, radii, volumes * means, volumes * (errors + roundings), volumes * roundings, axes),
        *(lowest, highest, points[:, deviant, every].T, values[deviant, every]),
    )


class _Partition:
    def __init__(self, workers: Workers, tolerance: Tolerance, meter: Meter) -> None:
        self._workers = workers
        self._tolerance = tolerance
        self._meter = meter
        self._weighted: _Weighted = workers.shared
        domain = self._weighted.domain
        dim = len(domain.low)
        self._box_cost = len(box_rule(dim).nodes)
        self._opinions = 0
        # An even number of cuts keeps the centre, where many integrands have a kink or a pole, off the nodes.
        cuts = 2 if dim <= _MOST_HALVED_AXES else 1
        while cuts < 8 and (2 * cuts) ** dim * self._box_cost <= min(_START_COST, meter.remaining / 2):
            cuts *= 2
        meter.require(cuts**dim * self._box_cost, "the first subdivision", "Use Sobol")
        radius = (domain.high - domain.low) / (2 * cuts)
        centres = domain.low + radius * (2 * np.indices([cuts] * dim).reshape(dim, -1).T + 1)
        self.boxes = self._integrated(centres, np.tile(radius, (len(centres), 1)), None)

    @property
    def value(self) -> Array:
        return self.boxes.contributions.sum(axis=0)

    @property
    def error(self) -> Array:
        return self.boxes.errors.sum(axis=0)

    def _integrated(self, centres: Array, radii: Array, target: Array | None) -> _Boxes:
        size = max(task_rows(1, centres.shape[1]) // self._box_cost, 1)
        spans = [slice(span.start, span.stop) for span in chunks(range(len(centres)), size)]
        tasks = ((centres[span], radii[span], target) for span in spans)
        parts = []
        for shape, part in self._workers.map(
            _integrate_boxes, tasks, small=len(centres) * self._box_cost < SMALL_BATCH
        ):
            self.shape: tuple[int, ...] = shape
            parts.append(part)
            self._meter.add(len(part) * self._box_cost)
        return _joined(parts)

    def refine(self) -> str | None:
        """Returns None once the tolerance is met, or else the obstacle."""
        while True:
            if self._tolerance.is_met(self.value, self.error):
                count = int(np.clip(_SHARE_OF_POINTS * self._meter.spent, _FEWEST_POINTS, _MOST_POINTS))
                if count > self._meter.remaining:
                    return out_of_budget(self._meter)
                self._ask_random_points(count)
                if self._tolerance.is_met(self.value, self.error):
                    is_zero = (self.boxes.lowest == 0).all(axis=0) & (self.boxes.highest == 0).all(axis=0)
                    return ONLY_ZEROS if is_zero.any() and self._tolerance.atol == 0 else None
            if (obstacle := self._halve_the_worst()) is not None:
                return obstacle

    def _halve_the_worst(self) -> str | None:
        boxes = self.boxes
        target = self._tolerance.at(np.maximum(np.abs(self.value), self.error / 4))
        floor = boxes.roundings.sum(axis=0)
        shares = ratio(boxes.errors, np.maximum(target, floor)).max(axis=1)
        if (target < 2 * floor).any() and shares.sum() < 4:
            return BELOW_ROUNDING
        every = np.arange(len(boxes))
        radii = boxes.radii[every, boxes.axes]
        is_divisible = radii > _NARROWEST * np.abs(boxes.centres[every, boxes.axes]) + _SMALLEST_WIDTH
        if shares[~is_divisible].sum() > max(0.9, shares[is_divisible].sum()):
            worst = boxes.centres[np.where(is_divisible, 0, shares).argmax()]
            return f"floating point cannot resolve f near x={self._weighted.domain.place(worst[None])[0][0]}"
        shares[~is_divisible] = 0
        order = np.argsort(-shares, kind="stable")
        removed = np.cumsum(shares[order])
        # Far from the target nearly all of the error has to go anyway, and fewer rounds save time.
        part = np.clip(1 - 1 / (2 * removed[-1]), *_PART_OF_ERROR)
        count = min(
            np.searchsorted(removed, removed[-1] * part) + 1, self._meter.remaining // (2 * self._box_cost)
        )
        if count == 0:
            return out_of_budget(self._meter)
        self.boxes = _joined([boxes[order[count:]], self._halves(boxes[order[:count]], target)])
        return None

    def _halves(self, parents: _Boxes, target: Array) -> _Boxes:
        count = len(parents)
        steps = np.where(parents.axes[:, None] == np.arange(parents.centres.shape[1]), parents.radii / 2, 0)
        centres = np.concatenate([parents.centres - steps, parents.centres + steps])
        children = self._integrated(centres, np.tile(parents.radii - steps, (2, 1)), target)
        # A null rule can vanish by accident. The change from the parent is a second measure of the error.
        change = children.contributions[:count] + children.contributions[count:] - parents.contributions
        children.errors = np.maximum(children.errors, np.tile(np.abs(change), (2, 1)) / 4)
        every = np.arange(count)
        is_upper = parents.witnesses[every, parents.axes] > parents.centres[every, parents.axes]
        self._confront(children, every + count * is_upper, parents.witnesses, parents.witnessed)
        return children

    def _confront(self, boxes: _Boxes, which: Array, points: Array, values: Array) -> None:
        """Makes a witness of each point that its box does not account for."""
        excess = boxes.excess(which, values)
        is_new = (excess > 0).any(axis=1)
        if not is_new.any():
            return
        which = which[is_new]
        boxes.witnesses[which] = points[is_new]
        boxes.witnessed[which] = values[is_new]
        boxes.errors[which] = np.maximum(
            boxes.errors[which], excess[is_new] * self._weighted.volumes(boxes.radii[which])
        )

    def _ask_random_points(self, count: int) -> None:
        boxes = self.boxes
        self._opinions += 1
        generator = Stream(0).child("regions", self._opinions).generator()
        ends = np.cumsum(self._weighted.volumes(boxes.radii))
        for span in chunks(range(count), task_rows(1, boxes.centres.shape[1])):
            which = np.searchsorted(ends, (np.array(span) + 0.5) / count * ends[-1])
            offsets = generator.uniform(-0.999, 0.999, (len(span), boxes.centres.shape[1]))
            points = boxes.centres[which] + boxes.radii[which] * offsets
            with numpy_settings():
                values = self._weighted.values(points)
            self._meter.add(len(span))
            self._confront(boxes, which, points, values)


def solve_by_region(
    integrand: PlainIntegrand, rule: Subdivision, tolerance: Tolerance, meter: Meter
) -> Result:
    if meter.has_default_limit:
        meter.limit = _DEFAULT_LIMIT
    with Workers(_Weighted(integrand, Domain(rule.measure)), meter.executor) as workers:
        partition = _Partition(workers, tolerance, meter)
        try:
            obstacle = partition.refine()
        except KeyboardInterrupt:
            obstacle = INTERRUPTED
    value = partition.value.reshape(partition.shape)
    error = partition.error.reshape(partition.shape)
    nodes = len(partition.boxes) * len(box_rule(rule.dim).nodes)
    rows = [LevelRow(1, 1, 1, nodes, meter.spent, value, np.nan)]
    return result_to_tolerance(tolerance, value, tolerance.for_zeros(value, error), rows, meter, obstacle)
