"""Long-format choice data: one row for each alternative of each case."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from mlquad.models.choice.layout import Layout
from mlquad.models.data import frames
from mlquad.models.data.columns import Columns
from mlquad.models.data.unit_rows import UnitRows
from mlquad.models.formula import limits
from mlquad.models.formula.expression import Expression
from mlquad.models.formula.regressors import Regressors, one_column
from mlquad.models.formula.terms import plain_terms, read_terms
from mlquad.models.formula.tokens import sides
from mlquad.support.checks import Array


class ChoiceData:
    """`x`, `offset` and `chosen` are in the order of `layout`. `x` is the formula's, times any `transform`."""

    def __init__(
        self,
        formula: str,
        data: Any,
        case: Hashable,
        alternative: Hashable,
        panel: Hashable | None,
        available: Hashable | None,
        weights: Hashable | None,
        constants: bool,
        individual: Sequence[str],
        reference: Any,
    ) -> None:
        left, right = sides(formula)
        self.case = case
        self.alternative = alternative
        self.panel = panel
        self.available = available
        self.unit_name = "case" if panel is None else "person"
        self.whole = whole = frames.as_frame(data)
        offered = self._offered(whole)
        self.alternatives = frames.coded(whole[offered], alternative)[1]
        if len(self.alternatives) < 2:
            raise ValueError(
                f"column {alternative!r} holds one alternative; the data need a row for each alternative of each case"
            )
        self.reference = self._reference_code(reference)
        self.layout = layout = self.lay_out(whole)
        self.chosen = self._chosen(Expression.of_side(left, whole.columns), offered)
        if constants:
            self._require_each_chosen_and_refused()
        self.units = UnitRows(layout.frame, layout.units, self.unit_name)
        self.weights = self.units.weights(weights)

        self._columns = columns = Columns(layout.frame)
        self.notes = columns.notes
        terms = read_terms(right)
        if terms.bars:
            raise ValueError("a choice model takes its random coefficients in random=, and not as (x | id)")
        self._terms = Regressors(terms, columns, intercept=False, cancels=layout.is_same_within_cases)
        self._constants = constants
        individual = [individual] if isinstance(individual, str) else list(individual)
        quoted = [f"`{name}`" if name in whole.columns and "`" not in name else name for name in individual]
        self._individual = None
        if individual:
            self._individual = Regressors(
                plain_terms(" + ".join(quoted), "individual"), columns, intercept=False
            )
        others = [
            frames.label_text(label) for code, label in enumerate(self.alternatives) if code != self.reference
        ]
        interacted = self._individual.names if self._individual else []
        by_alternative = ["Intercept", *interacted] if constants else interacted
        count = len(self._terms.names) + len(by_alternative) * len(others)
        limits.require_columns(count, f"{len(others) + 1:,} alternatives with these terms", len(layout.frame))
        self.columns_of = self._terms.columns_of | {
            name: [f"{name}:{label}" for label in others] for name in by_alternative
        }
        self.names = [
            *self.columns_of.get("Intercept", []),
            *self._terms.names,
            *(c for name in interacted for c in self.columns_of[name]),
        ]
        self.has_attributes = bool(self._terms.names)
        if not self.names:
            raise ValueError("the model has no parameter; add a term to the formula, or constants=True")
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"{max(self.names, key=self.names.count)!r} appears twice in the model")
        self.transform: Array | None = None
        self.x = self._assemble(
            layout, self._terms.take(), self._individual.take() if self._individual else None
        )
        self.offset = self._terms.offset[layout.sorter]
        if terms.offsets and layout.is_same_within_cases(self._terms.offset):
            columns.note("The offset is the same for all alternatives of each case, so it changes nothing.")
        self.specification = {
            "formula": formula,
            "case": case,
            "alternative": alternative,
            "panel": panel,
            "available": available,
            "weights": weights,
            "constants": constants,
            "individual": individual or None,
            "reference": self.alternatives[self.reference] if constants or individual else None,
            "llnull": -float(
                self.weights.repeat(np.diff(layout.unit_starts)) @ np.log(np.diff(layout.case_starts))
            ),
            "units": None if panel is None else f"{len(layout.labels):,} people",
        }

    def _offered(self, frame: pd.DataFrame) -> Array:
        if self.available is None:
            return np.ones(len(frame), dtype=bool)
        offered = frames.binary(frames.column(frame, self.available))
        if not offered.any():
            raise ValueError(f"column {self.available!r} marks no row as available")
        return offered

    def _reference_code(self, reference: Any) -> int:
        labels = [frames.label_text(label) for label in self.alternatives]
        if reference is not None and frames.label_text(reference) not in labels:
            raise ValueError(
                f"reference must be one of the alternatives {', '.join(labels)}; got {reference!r}"
            )
        return 0 if reference is None else labels.index(frames.label_text(reference))

    def _case_name(self, frame: pd.DataFrame, position: int) -> str:
        person = "" if self.panel is None else f" of {self.panel} {frame[self.panel].iloc[position]}"
        return (
            f"case {self.case} {frame[self.case].iloc[position]}{person} ({frames.row_name(frame, position)})"
        )

    def _case_keys(self, frame: pd.DataFrame) -> tuple[Array, Array, pd.Index]:
        """A code for each row's case, for its person, and the persons' labels. Case ids may restart for each person."""
        cases, labels = frames.coded(frame, self.case)
        if self.panel is None or (frame is not self.whole and self.panel not in frame.columns):
            return cases, cases, labels
        units, people = frames.coded(frame, self.panel)
        return units * len(labels) + cases, units, people

    def lay_out(self, whole: pd.DataFrame, *, any_alternative: bool = False) -> Layout:
        frames.require_columns(whole, [self.panel] if whole is self.whole and self.panel is not None else [])
        positions = np.flatnonzero(self._offered(whole))
        frame = whole if len(positions) == len(whole) else whole.iloc[positions]
        keys, units, labels = self._case_keys(frame)
        names = frames.column(frame, self.alternative)
        alternatives = (
            pd.factorize(names)[0] if any_alternative else frames.positions_among(self.alternatives, names)
        )
        frames.refuse(names, alternatives < 0, "an alternative that the model was fitted with")
        sorter = np.lexsort((alternatives, keys))
        repeated = (np.diff(keys[sorter]) == 0) & (np.diff(alternatives[sorter]) == 0)
        if repeated.any():
            position = sorter[repeated.argmax() + 1]
            hint = "; if case ids restart for each person, give panel=" if self.panel is None else ""
            raise ValueError(
                f"{self._case_name(frame, position)} lists alternative {names.iloc[position]} twice{hint}"
            )
        case_starts = frames.starts_of(keys[sorter])
        unit_starts = frames.starts_of(units[sorter][case_starts[:-1]])
        return Layout(frame, positions, units, sorter, alternatives[sorter], case_starts, unit_starts, labels)

    def _chosen(self, outcome: Expression, offered: Array) -> Array:
        whole = self.whole
        layout = self.layout
        if not offered.all():
            absent = whole[~offered]
            name = outcome.label
            stated = absent[absent[name].notna()] if name in absent.columns else absent
            picked = (
                frames.binary(one_column(outcome, Columns(stated)))
                if len(stated)
                else np.zeros(0, dtype=bool)
            )
            if picked.any():
                raise ValueError(
                    f"in {self._case_name(stated, int(picked.argmax()))} the chosen alternative is unavailable"
                )
            keys = self._case_keys(whole)[0]
            if (empty := ~np.isin(keys, keys[offered])).any():
                raise ValueError(
                    f"{self._case_name(whole, int(empty.argmax()))} has no available alternative"
                )
        chosen = frames.binary(one_column(outcome, Columns(layout.frame)))[layout.sorter]
        counts = np.add.reduceat(chosen.astype(int), layout.case_starts[:-1])
        if (counts != 1).any():
            case = int((counts != 1).argmax())
            name = self._case_name(layout.frame, layout.sorter[layout.case_starts[case]])
            raise ValueError(f"{name} has {counts[case] or 'no'} chosen rows, but needs exactly one")
        return chosen

    def _require_each_chosen_and_refused(self) -> None:
        """Otherwise an alternative's constant is infinite. The usual cause is a misspelt label."""
        layout = self.layout
        count = len(self.alternatives)
        offers, picks = (np.bincount(layout.alternatives, each, count) for each in (None, self.chosen))
        one_sided = np.flatnonzero((offers > 0) & ((picks == 0) | (picks == offers)))
        if len(one_sided):
            code = one_sided[offers[one_sided].argmin()]
            row = frames.row_name(layout.frame, layout.sorter[(layout.alternatives == code).argmax()])
            raise ValueError(
                f"alternative {frames.label_text(self.alternatives[code])!r} is offered in {offers[code]:,} of "
                f"{self.chosen.sum():,} cases, first in {row}, and {'always' if picks[code] else 'never'} chosen, so "
                "the constants have no finite estimate. Check its spelling, or leave the constants out."
            )

    def _assemble(self, layout: Layout, varying: Array, individual: Array | None) -> Array:
        varying = varying[layout.sorter]
        if not self._constants and individual is None:
            return np.ascontiguousarray(varying)
        dummies = layout.alternatives[:, None] == np.delete(np.arange(len(self.alternatives)), self.reference)
        interacted = (
            [] if individual is None else [column[layout.sorter, None] * dummies for column in individual.T]
        )
        constants = [dummies] if self._constants else []
        return np.hstack([*constants, varying, *interacted], dtype=float)

    def on(self, data: Any, *, names_matter: bool = False) -> tuple[pd.DataFrame, Layout, Array, Array]:
        """New data with its layout, attributes and offset. New alternatives are welcome unless the model names them."""
        if data is None:
            return self.whole, self.layout, self.x, self.offset
        whole = frames.as_frame(data)
        layout = self.lay_out(
            whole, any_alternative=not (names_matter or self._constants or self._individual)
        )
        individual = self._individual.on(layout.frame) if self._individual else None
        x = self._assemble(layout, self._terms.on(layout.frame), individual)
        offset = self._terms.offset_on(layout.frame)[layout.sorter]
        return whole, layout, x if self.transform is None else x @ self.transform, offset

    def recombined(self, transform: Array) -> Self:
        twin = copy.copy(self)
        twin.transform = transform
        twin.x = self.x @ transform
        return twin

    def columns_sharing_attributes_with(self, name: str) -> list[str]:
        """The other columns that use a numeric variable of this one which varies between alternatives."""
        layout = self.layout
        sharing = set()
        for variable in self._terms.variables:
            columns = self._terms.involving(variable)
            values = self._columns.stored(variable)
            if (
                name in columns
                and values.dtype.kind in "if"
                and not layout.is_same_within_cases(values.to_numpy())
            ):
                sharing.update(columns)
        return [other for other in self.names if other in sharing and other != name]

    def attributes_in_the_offset(self) -> list[str]:
        """Those that also have a coefficient, which is then only part of their effect."""
        shared = sorted(self._terms.offset_variables.intersection(self._terms.variables))
        return [
            name
            for name in shared
            if not self.layout.is_same_within_cases(self._columns.stored(name).to_numpy())
        ]

    def case_labels(self, layout: Layout | None = None) -> pd.Index:
        layout = layout or self.layout
        if self.panel is None or self.panel not in layout.frame.columns:
            return layout.labels
        firsts = layout.frame.iloc[layout.sorter[layout.case_starts[:-1]]]
        columns = [self.case] if self.panel == self.case else [self.panel, self.case]
        return pd.MultiIndex.from_frame(firsts[columns])

    def sources_for(self, layout: Layout) -> Array:
        """The fitted person behind each person of new data."""
        sources = frames.positions_among(self.layout.labels, layout.labels)
        if layout.labels.name != self.layout.labels.name or (sources < 0).any():
            raise ValueError(
                f"conditional predictions need people from the fitted data in column {self.layout.labels.name!r}, "
                f"but {layout.labels.name} {layout.labels[sources.argmin()]} is not one"
            )
        return sources

    def spread_out(self, whole: pd.DataFrame, layout: Layout, probabilities: Array) -> pd.Series:
        """Sorted rows' probabilities in the frame's own order, with zero where unavailable."""
        result = np.zeros(len(whole))
        result[layout.positions[layout.sorter]] = probabilities
        return pd.Series(result, index=whole.index, name="probability")
