"""A GLMM's grouping factors: none, one, or one nested in another."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlquad.models.data import frames
from mlquad.models.data.columns import Columns
from mlquad.models.formula.evaluation import Variable, factor_in
from mlquad.models.formula.expression import Expression
from mlquad.models.formula.terms import Term, term_label
from mlquad.support.checks import Array


class Grouping:
    """`codes` give each row's place among the `labels`. An empty term makes each row a group."""

    def __init__(self, term: Term, columns: Columns) -> None:
        self.term = term
        self.name = term_label(term)
        self._columns = columns
        self._parts = [each if each.is_column else Variable(each, columns) for each in term]
        frame = columns.frame
        if not term:
            self.codes, self.labels = np.arange(len(frame)), frame.index
        elif len(term) == 1 and isinstance(self._parts[0], Expression):
            self.codes, self.labels = frames.coded(frame, self._parts[0].label)
        else:
            keys = self.keys(frame)
            self.codes, labels = keys.factorize(sort=True)
            self.labels = labels.set_names(keys.names)
        if len(self.labels) < 2:
            raise ValueError(f"a mixed model needs several groups, but column {self.name!r} has one")

    def keys(self, frame: pd.DataFrame) -> pd.Index:
        """Each row's group."""
        parts = []
        for each in self._parts:
            if isinstance(each, Variable):
                values = each.on(self._columns.like(frame))
                parts.append(values if (factor := factor_in(values)) is None else factor)
            else:
                parts.append(frames.column(frame, each.label))
        if len(parts) == 1:
            return pd.Index(parts[0], name=self._parts[0].label)
        return pd.MultiIndex.from_arrays(parts, names=[each.label for each in self._parts])

    def label(self, row: int) -> str:
        label = self.labels[self.codes[row]]
        return (
            f"{self.name} {':'.join(map(frames.label_text, label if isinstance(label, tuple) else [label]))}"
        )

    def parents(self, outer: "Grouping") -> Array:
        """The outer group of each group's first row."""
        return outer.codes[np.unique(self.codes, return_index=True)[1]]

    def order_by(self, outer: "Grouping") -> None:
        """Renumbers the groups so that those of one outer group lie together."""
        order = np.argsort(self.parents(outer), kind="stable")
        self.codes = np.argsort(order)[self.codes]
        self.labels = self.labels[order]


class Groupings(NamedTuple):
    levels: list[Grouping]  # outermost first
    child_starts: Array | None  # where each outer group's inner ones begin


def nested_groupings(terms: list[Term], columns: Columns) -> Groupings:
    levels = sorted((Grouping(term, columns) for term in terms or [()]), key=lambda each: len(each.labels))
    frame = columns.frame
    for outer, inner in itertools.pairwise(levels):
        _require_nested(outer, inner, frame)
    if len(levels) > 2:
        raise ValueError(
            f"GLMM takes at most two nested grouping factors, but {frames.row_name(frame, 0)} lies in "
            f"{', '.join(each.label(0) for each in levels[::-1])}. Make the outermost a fixed factor, "
            f"C({levels[0].name}), or drop a level"
        )
    if len(levels) == 1:
        return Groupings(levels, None)
    outer, inner = levels
    inner.order_by(outer)
    return Groupings(levels, frames.starts_of(inner.parents(outer)))


def _require_nested(outer: Grouping, inner: Grouping, frame: pd.DataFrame) -> None:
    strays = inner.parents(outer)[inner.codes] != outer.codes
    if not strays.any():
        return
    row = int(strays.argmax())
    first = int((inner.codes == inner.codes[row]).argmax())
    raise ValueError(
        f"{outer.name} and {inner.name} are crossed, not nested: {inner.label(row)} lies in {outer.label(first)} in "
        f"{frames.row_name(frame, first)}, and in {outer.label(row)} in {frames.row_name(frame, row)}. Such effects do "
        "not split into small independent integrals. If the inner factor's labels start anew in each outer group, "
        "write (1 | outer/inner). Otherwise keep one as a random term, and add the other as a fixed factor, C(name)"
    )
