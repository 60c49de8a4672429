"""Rewrites a graph's sums by what their terms depend on, so that as little as possible is left for the inner loop.

In a + b x + s u, the terms a + s u become one node that all rows of a unit share. Where many coefficients multiply
columns of the data, their sum becomes a single variable, a *cut*, which is differentiated by a loop and not by code.
"""

import functools
import operator
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from mlquad.compiler.tracing.graph import ROW, THETA, Node, U, in_order

_SUMS = ("add", "subtract", "negative")
# Cuts pay once a model has this many such coefficients, and in a sum with this many.
_MANY_COEFFICIENTS = 13
_FEWEST_IN_A_CUT = 3


class Cut(NamedTuple):
    """The variable stands for the sum of coefficient * column."""

    variable: Node
    coefficients: list[Node]
    columns: list[Node]


def terms_of(node: Node, uses: Counter[Node] | None = None) -> list[tuple[bool, Node]]:
    """Whether each term of a sum is added, and the term. A part that has several `uses` stays whole."""
    terms = []
    pending = [(True, node)]
    while pending:
        is_added, part = pending.pop()
        if part.op not in _SUMS or (part is not node and uses is not None and uses[part] > 1):
            terms.append((is_added, part))
        elif part.op == "negative":
            pending.append((not is_added, part.args[0]))
        else:
            pending += [(is_added == (part.op == "add"), part.args[1]), (is_added, part.args[0])]
    return terms


def sum_of(terms: Sequence[tuple[bool, Node]]) -> Node:
    (is_added, total), *others = terms
    total = total if is_added else -total
    for is_added, term in others:
        total = total + term if is_added else total - term
    return total


def factors_apart(node: Node, bit: int) -> tuple[Node, Node]:
    """The product of a node's factors that lack this bit of dependence, and the product of the others."""
    one = node.graph.lift(1)
    if not node.depends & bit:
        return node, one
    if node.op == "negative":
        without, within = factors_apart(node.args[0], bit)
        return -without, within
    if node.op == "divide" and not node.args[1].depends & bit:
        without, within = factors_apart(node.args[0], bit)
        return without / node.args[1], within
    if node.op != "multiply" or all(each.depends & bit for each in node.args):
        return one, node
    plain, other = sorted(node.args, key=lambda each: each.depends & bit)
    without, within = factors_apart(other, bit)
    return plain * without, within


def _as_coefficient_and_column(term: Node) -> tuple[Node, Node] | None:
    if term.depends != THETA | ROW or not term.moves:
        return None
    column, coefficient = factors_apart(term, THETA)
    return (coefficient, column) if coefficient.depends == THETA else None


def regrouped(outputs: Sequence[Node]) -> tuple[list[Node], list[Cut]]:
    order = in_order(outputs)
    uses = Counter(each for node in order for each in node.args) + Counter(outputs)
    is_inner_part = {each for node in order if node.op in _SUMS for each in node.args if uses[each] == 1}
    sums = {
        node: terms_of(node, uses)
        for node in order
        if node.op in _SUMS and node not in is_inner_part and node.depends & ROW and node.depends != ROW
    }
    linear = {
        node: {k: pair for k, (_, term) in enumerate(terms) if (pair := _as_coefficient_and_column(term))}
        for node, terms in sums.items()
    }
    linear = {node: pairs for node, pairs in linear.items() if len(pairs) >= _FEWEST_IN_A_CUT}
    if (
        len({coefficient for pairs in linear.values() for coefficient, _ in pairs.values()})
        < _MANY_COEFFICIENTS
    ):
        linear = {}

    cuts: list[Cut] = []
    new: dict[Node, Node] = {}
    for node in order:
        if node not in sums:
            is_mixed = node.depends & ROW and node.depends != ROW and node.args
            new[node] = node.graph.apply(node.op, *map(new.__getitem__, node.args)) if is_mixed else node
            continue
        pairs = linear.get(node, {})
        groups: dict[int, list[tuple[bool, Node]]] = {}
        for k, (is_added, term) in enumerate(sums[node]):
            if k not in pairs:
                # Terms without the row go together, and so do those of the row alone. Constants join the latter.
                kind = ROW if not term.depends & (U | THETA) else 0 if not term.depends & ROW else ROW | U
                groups.setdefault(kind, []).append((is_added, new[term]))
        parts = [sum_of(group) for _, group in sorted(groups.items())]
        if pairs:
            variable = node.graph.variable("cut", len(cuts), THETA | ROW)
            columns = [column if sums[node][k][0] else -column for k, (_, column) in pairs.items()]
            cuts.append(Cut(variable, [coefficient for coefficient, _ in pairs.values()], columns))
            parts.append(variable)
        new[node] = functools.reduce(operator.add, parts)
    return [new[output] for output in outputs], cuts
