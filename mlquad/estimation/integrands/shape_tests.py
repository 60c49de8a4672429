"""What sampling can tell of a traced likelihood's shape: whether it has a kink, and whether its posteriors bend."""

from collections.abc import Callable, Sequence

import numpy as np

from mlquad.compiler.tracing.derivatives import differentiate
from mlquad.compiler.tracing.graph import COMPARISONS, Interpreter, Node, in_order
from mlquad.compiler.tracing.trace import variables
from mlquad.estimation.integrands.user_likelihood import UserLikelihood
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

_SWITCHES = COMPARISONS | {"absolute", "maximum", "minimum", "floor"}
_LINES = 512
_CROSSINGS = 64
_BISECTIONS = 44
# A line's reach in theta, relative to each parameter's size.
_REACH = 0.1
# Relative to the slopes themselves.
_LEAST_KINK = 1e-5
# Posteriors are tried on this many segments in all, and at least this many for each unit that is tried.
_SEGMENTS = 8192
_FEWEST_SEGMENTS = 16
# log phi may curve upwards by this share of the normal density's downward curve.
_ALLOWED_BEND = 0.5


def _switches(outputs: Sequence[Node]) -> list[Node]:
    """The values at whose zeros a formula changes. Those that only a `held` value depends on do not count."""
    held = {node for node in in_order(outputs) if node.op == "held"}
    margins = []
    for node in in_order(outputs, held):
        if node.op in _SWITCHES and any(each.moves for each in node.args):
            margin = node.args[0] if len(node.args) == 1 else node.args[0] - node.args[1]
            margins.append((margin * np.pi).apply("sin") if node.op == "floor" else margin)
    return list(dict.fromkeys(margins))


def has_switches(outputs: Sequence[Node]) -> bool:
    return bool(_switches(outputs))


def has_kink(
    outputs: Sequence[Node],
    rows: Array,
    starts: Array,
    theta: Array,
    nodes: Callable[[np.random.Generator, int], Array],
) -> bool:
    """Finds places where a formula changes, and compares the slopes on both sides.

    Many changes are harmless: a maximum that is subtracted and added again leaves no kink.
    """
    rng = np.random.default_rng(0)
    chosen = rng.integers(len(rows), size=_LINES)
    data = {"z": rows[chosen], "first": np.isin(chosen, starts)[:, None] * 1.0}
    moves = _REACH * (np.abs(theta) + 0.1) * rng.normal(size=(_LINES, len(theta)))
    one, other = (np.c_[theta + sign * moves, nodes(rng, _LINES)] for sign in (1, -1))

    def at(interpreter: Interpreter, points: Array, lines: Array) -> Array:
        own = {name: values[lines] for name, values in data.items()}
        return interpreter.columns(
            len(lines), theta=points[:, : len(theta)], u=points[:, len(theta) :], **own
        )

    margins = Interpreter(_switches(outputs))
    every = np.arange(_LINES)
    sides = np.sign(at(margins, one, every))
    crossings = np.argwhere(sides * np.sign(at(margins, other, every)) < 0)
    if not len(crossings):
        return False
    # Each switch gets its turn, however seldom it is crossed.
    turns = np.empty(len(crossings))
    for switch in np.unique(crossings[:, 1]):
        turns[crossings[:, 1] == switch] = np.arange((crossings[:, 1] == switch).sum())
    lines, switches = crossings[np.argsort(turns, kind="stable")[: max(_CROSSINGS, 2 * sides.shape[1])]].T
    one, other = one[lines], other[lines]
    direction = other - one
    for _ in range(_BISECTIONS):
        middle = (one + other) / 2
        is_before = at(margins, middle, lines)[np.arange(len(lines)), switches] * sides[lines, switches] > 0
        one = np.where(is_before[:, None], middle, one)
        other = np.where(is_before[:, None], other, middle)

    graph = outputs[0].graph
    leaves = [*variables(graph, "theta", len(theta)), *variables(graph, "u", one.shape[1] - len(theta))]
    for output in outputs:
        gradient = differentiate(output, leaves, twice=False).gradient
        entries = Interpreter(list(gradient.values()))
        before, after = (at(entries, points, lines) * direction[:, list(gradient)] for points in (one, other))
        with np.errstate(invalid="ignore"):
            sizes = np.abs(before).sum(axis=1) + np.abs(after).sum(axis=1)
            if (np.abs(after - before).sum(axis=1) > _LEAST_KINK * (sizes + 1e-3)).any():
                return True
    return False


def has_one_peak(likelihood: UserLikelihood, theta: Array, meter: Meter) -> bool:
    """Whether every posterior that is tried is log-concave with room to spare, on random segments of all lengths."""
    rng = np.random.default_rng(0)
    count = len(likelihood.work)
    units = np.sort(rng.choice(count, min(count, _SEGMENTS // _FEWEST_SEGMENTS), replace=False))
    segments = min(_SEGMENTS // len(units), 1024)
    if 3 * len(units) * segments > meter.remaining / 8:
        return False
    middles = 1.5 * rng.normal(size=(len(units), likelihood.dim, segments))
    halves = rng.normal(size=middles.shape) * np.exp(rng.uniform(-3, 0.5, (len(units), 1, segments)))
    assert likelihood.measure is not None
    points = np.concatenate([middles - halves, middles, middles + halves], axis=-1)
    with np.errstate(all="ignore"):
        logs = likelihood.at_nodes(likelihood.measure.from_standard(points.mT), units, theta)
        meter.add(logs.size)
        left, middle, right = np.split(logs, 3, axis=1)
        allowed = _ALLOWED_BEND * (halves**2).sum(axis=1) + 1e-9 * np.abs(
            np.where(np.isfinite(middle), middle, 0)
        )
        # Far out, a formula that is right can overflow or lose its digits, where no node has any weight.
        matters = np.maximum(left, right) > np.nanmax(logs, axis=1, keepdims=True) - 200
        return not (matters & (left + right - 2 * middle > allowed)).any()
