"""Stata's value labels. They may name a column's levels, but never merge, reorder or drop them."""

from collections.abc import Mapping
from unicodedata import normalize

import numpy as np
import pandas as pd

from mlquad.cli.reading import cells
from mlquad.models.data.numerals import numeral, spelled
from mlquad.support.checks import Array

# After a variable's name, these ask for one reading of it.
CODES = "__codes"
LABELS = "__labels"


class LabelledColumn:
    """A numeric variable. Only the labels of codes that occur in it count."""

    def __init__(self, name: str, codes: Array, labels: Mapping[int, str], role: str) -> None:
        self._name = name
        self._codes = codes
        self._role = role
        self._levels = np.unique(codes[~np.isnan(codes)]).tolist() if labels else []
        texts = {code: normalize("NFC", labels.get(code, "")).strip() for code in self._levels}
        self._labels = {code: text for code, text in texts.items() if text}
        self._texts = list(self._labels.values())
        # A column of ones alone may be a part of the coding 1, 2, 3.
        self._is_dummy = set(self._levels) <= {0, 1} and 0 in labels

    def by_codes(self) -> Array:
        return self._codes if self._role == cells.VALUE else cells.whole_if_possible(self._codes)

    def by_labels(self) -> Array | pd.Categorical | cells.Stored:
        """A factor, or for a value the numbers or answers that the labels spell."""
        if not self._labels:
            raise ValueError(f"column {self._name!r} has no value labels; leave out {LABELS}")
        if self._role == cells.VALUE and not self._obstacle():
            if self._are_answers():
                return self._answers()
            if all(map(numeral, self._texts)):
                return cells.Stored(np.array([*self._texts, ""], dtype=cells.TEXT)[self._positions()])
        return self._factor()

    def by_default(self, notices: list[str]) -> Array | pd.Categorical:
        if not self._labels:
            return self.by_codes()
        values, reading, remedy = self._decided()
        shown = [f"{spelled(code)} = {text!r}" for code, text in list(self._labels.items())[:3]]
        listed = ", ".join(shown + ["..."] * (len(self._labels) > 3))
        notices.append(
            f"Column {self._name!r} has value labels ({listed}), and was read {reading}. Write {remedy}."
        )
        return values

    def _decided(self) -> tuple[Array | pd.Categorical, str, str]:
        """The values, what was done, and how to get the other reading."""
        for_codes = f"{self._name}{CODES} for the codes as numbers"
        for_labels = f"{self._name}{LABELS} for the labels"
        is_value = self._role == cells.VALUE
        if obstacle := self._obstacle():
            how = "as numbers, by its codes" if is_value else "by its codes"
            return self.by_codes(), f"{how}, since {obstacle}", f"{self._name}{LABELS} for a labelled factor"
        is_dummy = self._is_dummy and self._role != cells.ALTERNATIVE
        if is_dummy and (is_value or not self._are_answers()):
            return self.by_codes(), "by its codes, 0 and 1", for_labels
        if is_value and self._are_answers():
            meanings = [f"{cells.TRUTHS[text.lower()]:.0f} for {text!r}" for text in self._texts]
            return self._answers(), f"as {' and '.join(meanings)}", for_codes
        if is_value and all(map(numeral, self._texts)):
            return self.by_codes(), "as numbers, by its codes", f"{for_labels} as numbers"
        return self._factor(), "as levels named by the labels, in the codes' order", for_codes

    def _obstacle(self) -> str | None:
        """Why the labels cannot stand for the codes."""
        if len(self._labels) < len(self._levels):
            bare = next(code for code in self._levels if code not in self._labels)
            return f"{spelled(bare)} has no label"
        repeated = pd.Index(self._texts).duplicated()
        return f"several codes share {self._texts[repeated.argmax()]!r}" if repeated.any() else None

    def _are_answers(self) -> bool:
        answers = [cells.TRUTHS.get(text.lower()) for text in self._texts]
        return None not in answers and len(set(answers)) == len(answers)

    def _positions(self) -> Array:
        """Each row's level, or -1 if it is missing."""
        return pd.Index(self._levels).get_indexer(self._codes)

    def _answers(self) -> Array:
        return np.array([*(cells.TRUTHS[text.lower()] for text in self._texts), np.nan])[self._positions()]

    def _factor(self) -> Array | pd.Categorical:
        names = pd.Index([self._labels.get(code, spelled(code)) for code in self._levels])
        if names.has_duplicates:
            names = pd.Index(
                [f"{spelled(code)}. {name}" for code, name in zip(self._levels, names, strict=True)]
            )
        # Numbers name levels as they do in a text file, so that a formula can choose 20 as the base.
        numbers = pd.to_numeric(names, errors="coerce")
        if np.isfinite(numbers).all() and numbers.is_unique:
            if numbers.is_monotonic_increasing and self._role != cells.VALUE:
                return cells.whole_if_possible(np.append(numbers, np.nan)[self._positions()])
            names = numbers
        return pd.Categorical.from_codes(self._positions(), names)
