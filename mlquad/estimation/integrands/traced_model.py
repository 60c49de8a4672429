"""Arranges a traced log_phi for the loop over rows and nodes.

What depends on the row alone is a column of a table, computed once. What does not depend on the row, but feeds what
does, is an *index*: a person's coefficient, say. A row is differentiated twice in the indices only, and the chain
rule is applied after the sum over rows. Each derivative of an index is a constant, known from theta, times a *feature*
of the node. So the loop only sums products of derivatives and features, by *pair* of an index and a feature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlquad.compiler.tracing.derivatives import Derivatives, differentiate
from mlquad.compiler.tracing.graph import ROW, Interpreter, Node, U, frontier, in_order
from mlquad.compiler.tracing.machine_code import Routine, compile_routines
from mlquad.compiler.tracing.regrouping import factors_apart, regrouped, terms_of
from mlquad.compiler.tracing.trace import variables
from mlquad.estimation.integrands.traced_kernel import TracedLayout
from mlquad.support.checks import Array


class Constants(NamedTuple):
    """What one theta gives. Q counts theta and then u."""

    numbers: Array  # for the routine of the indices
    coefficients: Array  # of the cuts
    to_scores: Array  # (Q, pairs)
    bends: Array  # the indices' second derivatives, at `TracedModel.bend_places`


def _table(rows: Sequence[Sequence[int]], width: int) -> Array:
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)


def _as_features(derivative: Node) -> list[tuple[Node, Node]]:
    """Constants and features, whose products add up to it."""
    constant, feature = factors_apart(derivative, U)
    if feature.op not in ("add", "subtract"):
        return [(constant, feature)]
    parts = [(is_added, *factors_apart(term, U)) for is_added, term in terms_of(feature)]
    if len({own for *_, own in parts}) > 2:
        return [(constant, feature)]
    return [(constant * (factor if is_added else -factor), own) for is_added, factor, own in parts]


class TracedModel:
    """`outputs` has a row's term for each latent class. The variable "first" is 1 in a unit's first row."""

    def __init__(self, outputs: Sequence[Node], dim: int, parameters: int) -> None:
        self.outputs = list(outputs)
        outputs, self._cuts = regrouped(outputs)
        self._graph = graph = outputs[0].graph
        self._u = variables(graph, "u", dim)
        self._leaves = [*variables(graph, "theta", parameters), *self._u]
        shared = frontier(outputs, lambda node: not node.depends & ROW)
        self._indices = [node for node in shared if node.moves]
        self._coefficients = list(dict.fromkeys(each for cut in self._cuts for each in cut.coefficients))
        cut_variables = [cut.variable for cut in self._cuts]
        derivatives = [differentiate(output, [*self._indices, *cut_variables]) for output in outputs]
        self._arrange_slots(derivatives)
        self._arrange_pairs()

        by_class = [self._slots_of(output, own) for output, own in zip(outputs, derivatives, strict=True)]
        entries = [entry for slots in by_class for entry in slots.values()]
        inputs = list(dict.fromkeys([*shared, *frontier(entries, lambda node: not node.depends & ROW)]))
        columns = frontier(entries, lambda node: node.depends == ROW)
        self._columns = Interpreter(columns)
        self._design = Interpreter([column for cut in self._cuts for column in cut.columns])
        for_nodes = [*self._features, *inputs]
        numbers = frontier(for_nodes, lambda node: not node.depends & U)
        self._constants = Interpreter([*numbers, *self._coefficients, *self._slopes, *self._bends])
        self._splits = np.cumsum([len(numbers), len(self._coefficients), len(self._slopes)])

        # A row's routine gets the features too, since they come first in the same array.
        row_inputs = for_nodes, columns, cut_variables
        routines = [Routine(for_nodes, self._u, numbers)]
        for output, slots in zip(outputs, by_class, strict=True):
            routines.append(Routine([output], *row_inputs, added=1))
            routines.append(Routine(list(slots.values()), *row_inputs, slots=list(slots), added=self._summed))
        self.code = compile_routines(routines)
        self.shared_count = len(for_nodes)
        self.row_operations = len(in_order(entries, {*inputs, *columns}))
        self.layout = self._layout()

    def _arrange_slots(self, derivatives: list[Derivatives]) -> None:
        """A row's results are summed up to `_summed`: the value, the gradient, and the Hessian's entries by slot.

        Then come those in the cuts, which the loop spreads over the coefficients. These count as further indices.
        """
        count = len(self._indices)
        places = {node: count + k for k, node in enumerate(self._coefficients)}
        # For each term of a cut: the cut, and its coefficient's number among all indices.
        self._terms = [(c, places[each]) for c, cut in enumerate(self._cuts) for each in cut.coefficients]
        used = sorted({pair for own in derivatives for pair in own.hessian})
        plain = [(k, j) for k, j in used if k < count]
        self._mixed = [(k, j) for k, j in used if j < count <= k]
        self._between_cuts = [(k, j) for k, j in used if j >= count]
        crossed = [(index, j) for k, j in self._mixed for cut, index in self._terms if cut == k - count]
        first = 1 + count + len(self._coefficients)
        self._slots = {pair: first + k for k, pair in enumerate(dict.fromkeys([*plain, *crossed]))}
        self._summed = first + len(self._slots)
        after_slopes = self._summed + len(self._cuts)
        self._cut_slots = {
            pair: after_slopes + k for k, pair in enumerate([*self._mixed, *self._between_cuts])
        }

    def _slots_of(self, output: Node, derivatives: Derivatives) -> dict[int, Node]:
        count = len(self._indices)
        zero = self._graph.lift(0)
        slots = {0: output} | {1 + k: each for k, each in derivatives.gradient.items() if k < count}
        slots |= {self._slots[pair]: each for pair, each in derivatives.hessian.items() if pair[0] < count}
        slots |= {self._summed + c: derivatives.gradient.get(count + c, zero) for c in range(len(self._cuts))}
        return slots | {slot: derivatives.hessian.get(pair, zero) for pair, slot in self._cut_slots.items()}

    def _arrange_pairs(self) -> None:
        features = {self._graph.lift(1): 0}
        pairs: dict[tuple[int, int], int] = {}

        def pair_number(index: int, feature: Node) -> int:
            return pairs.setdefault((index, features.setdefault(feature, len(features))), len(pairs))

        derivatives = [differentiate(node, self._leaves) for node in (*self._indices, *self._coefficients)]
        slopes = [
            (constant, q, pair_number(index, feature))
            for index, own in enumerate(derivatives)
            for q, entry in own.gradient.items()
            for constant, feature in _as_features(entry)
        ]
        self._sloped_pairs = len(pairs)
        bends = [
            (constant, pair_number(index, feature), q, p)
            for index, own in enumerate(derivatives)
            for (q, p), entry in own.hessian.items()
            for constant, feature in _as_features(entry)
        ]
        self._slopes = [each[0] for each in slopes]
        self._slope_places = _table([each[1:] for each in slopes], 2)
        self._bends = [each[0] for each in bends]
        self.bend_places = _table(
            [each[1:] for each in bends], 3
        )  # the pair, and two of Q with the larger first
        self._features = list(features)
        self._pairs = list(pairs)

    def _layout(self) -> TracedLayout:
        count = len(self._indices)
        by_index: dict[int, list[int]] = {}
        for number, (index, _) in enumerate(self._pairs[: self._sloped_pairs]):
            by_index.setdefault(index, []).append(number)
        products = [
            (one, other, slot)
            for (k, j), slot in self._slots.items()
            for one in by_index.get(k, ())
            for other in by_index.get(j, ())
            if k != j or other <= one
        ]
        crossings = [
            (self._slots[index, j], self._cut_slots[k, j], term)
            for k, j in self._mixed
            for term, (cut, index) in enumerate(self._terms)
            if cut == k - count
        ]
        terms = [(cut, index, index - count, by_index[index][0]) for cut, index in self._terms]
        return TracedLayout(
            pairs=_table(self._pairs, 2),
            products=_table(products, 3),
            terms=_table(terms, 4),
            cut_starts=np.cumsum([0, *(len(cut.columns) for cut in self._cuts)]),
            crossings=_table(crossings, 3),
            between_cuts=_table(
                [(k - count, j - count, self._cut_slots[k, j]) for k, j in self._between_cuts], 3
            ),
            features=len(self._features),
            summed=self._summed,
            results=self._summed + len(self._cuts) + len(self._cut_slots),
        )

    def tables(self, z: Array, is_first: Array) -> tuple[Array, Array]:
        """For each row: the routines' columns, and those of the cuts."""
        first = is_first[:, None].astype(float)
        return self._columns.columns(len(z), z=z, first=first), self._design.columns(len(z), z=z, first=first)

    def constants(self, theta: Array) -> Constants:
        numbers, coefficients, slopes, bends = np.split(
            np.array(self._constants(theta=theta), float), self._splits
        )
        to_scores = np.zeros((len(self._leaves), len(self._pairs)))
        np.add.at(to_scores, tuple(self._slope_places.T), slopes)
        return Constants(numbers, coefficients, to_scores, bends)
