"""Turns columns of text into numbers or labels, and refuses to guess where that could change a fit."""

import re
from collections.abc import Mapping
from unicodedata import normalize

import numpy as np
import pandas as pd

from mlquad.models.data.frames import row_name
from mlquad.support.checks import Array

# Roles: an id is only compared; an alternative or a factor also names parameters; a value should be a number.
ID = "id"
ALTERNATIVE = "alternative"
FACTOR = "factor"
VALUE = "value"
TRUTHS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}

_MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+") for mark in ".,"}
_SPACED_GROUPS = re.compile(r"(?<=\d)[ \u00a0\u202f'\u2019](?=\d{3}\b)")
_CLASS = re.compile(r"[<>]=? ?\d+|\d+ ?(?:\+|- ?\d+)")  # such as 3+, <18 or 20-29
_DECORATED = re.compile(r"[^\w]*(?:[A-Z]{3} )?[\d.,]+(?:[^\w]*| [A-Za-z]{1,3})")  # such as $5, 12% or 3 km


def typed(
    texts: dict[str, Array],
    roles: Mapping[str, str],
    index: pd.Index,
    decimal: str | None,
    has_semicolons: bool,
) -> pd.DataFrame:
    """`decimal` is the user's word on the decimal mark. Without it, the file's own numbers must tell."""
    columns = {name: _Column(name, texts.pop(name), roles[name], index) for name in list(texts)}
    shown = {mark for column in columns.values() if column.role == VALUE for mark in column.marks}
    usual = decimal or (next(iter(shown)) if len(shown) == 1 else None)
    # Semicolons hint at decimal commas, so there 1.234 could be a thousand.
    return pd.DataFrame(
        {
            name: column.values(decimal, usual, has_semicolons or "," in shown)
            for name, column in columns.items()
        },
        index=index,
    )


class _Column:
    def __init__(self, name: str, cells: Array, role: str, index: pd.Index) -> None:
        self.name = name
        self.role = role
        self._rows = pd.Series(index=index, dtype=bool)
        self._cells = np.strings.strip(cells)
        self._is_missing = np.zeros(len(cells), dtype=bool)
        for marker in _MISSING:
            self._is_missing |= self._cells == marker
        self._plain = self._plain_numbers()
        self.marks: set[str] = set()  # the decimal marks that some cell proves
        if self._plain is None:
            self.marks = {mark for cell in self._distinct() if (mark := _proven_mark(_bare(cell)))}
        elif any(_proven_mark(cell) for cell in self._cells[np.strings.find(self._cells, ".") >= 0]):
            self.marks = {"."}

    def _plain_numbers(self) -> Array | None:
        if (np.strings.find(self._cells, "_") >= 0).any():  # Python would read 1_2 as 12.
            return None
        values = np.full(len(self._cells), np.nan)
        try:
            values[~self._is_missing] = self._cells[~self._is_missing].astype(float)
        except ValueError:
            return None
        return values

    def _distinct(self) -> list[str]:
        return list(dict.fromkeys(self._cells[~self._is_missing].tolist()))

    def _refuse(self, cell: str, problem: str) -> ValueError:
        where = row_name(self._rows, int((self._cells == cell).argmax()))
        return ValueError(f"column {self.name!r} holds {cell!r} in {where}, {problem}")

    def _mapped(self, meanings: Mapping[str, object]) -> Array:
        return pd.Series(self._cells.astype(object)).map(meanings).to_numpy()

    def values(self, stated: str | None, usual: str | None, points_may_group: bool) -> Array | pd.Categorical:
        if self.role != VALUE:
            return self._labels()
        has_points = (np.strings.find(self._cells[~self._is_missing], ".") >= 0).any()
        if self._plain is not None and (
            not has_points or (stated != "," and (self.marks or not points_may_group))
        ):
            return self._plain
        distinct = self._distinct()
        if all(cell.lower() in TRUTHS or cell in ("0", "1") for cell in distinct):
            return self._mapped({cell: TRUTHS.get(cell.lower(), float(cell == "1")) for cell in distinct})
        words = [cell for cell in distinct if not _NUMBER.fullmatch(_bare(cell))]
        if not words:
            mark = stated or self._inferred_mark(usual)
            return self._mapped({cell: self._number(cell, mark) for cell in distinct})
        strays = [cell for cell in words if not _CLASS.fullmatch(cell)]
        if strays and (len(words) < len(distinct) or all(map(_DECORATED.fullmatch, strays))):
            raise self._refuse(
                strays[0], f"which is not a number. Correct it, or write C({self.name}) for a factor"
            )
        return self._labels()

    def _inferred_mark(self, usual: str | None) -> str | None:
        """The decimal mark that the cells prove, `usual` if they prove none, and None if they disagree."""
        if not self.marks:
            return usual
        return next(iter(self.marks)) if len(self.marks) == 1 else None

    def _number(self, cell: str, mark: str | None) -> float:
        text = _bare(cell)
        if mark is None and ("." in text or "," in text):
            raise self._refuse(cell, "and the decimal mark is unclear. Give --decimal . or --decimal ,")
        whole, _, fraction = text.partition(mark or ".")
        group = "," if mark == "." else "."
        whole = whole.replace(group, "") if _GROUPED[group].fullmatch(whole) else whole
        if re.search("[.,]", whole + fraction):
            raise self._refuse(cell, f"which is not a number with the decimal mark {mark!r}")
        return float(f"{whole}.{fraction}" if fraction else whole)

    def _labels(self) -> Array | pd.Categorical:
        distinct = self._distinct()
        # Labels stay text if reading them as numbers would merge some, as 1.1 with 1.10 or two long ids.
        spellings = {cell.removesuffix(".0") for cell in distinct}
        if self._plain is not None and len(np.unique(self._plain[~self._is_missing])) == len(spellings):
            is_whole = (
                not self._is_missing.any() and (self._plain % 1 == 0).all() and abs(self._plain).max() < 2**53
            )
            return self._plain.astype(np.int64) if is_whole else self._plain
        labels = {cell: normalize("NFC", cell) for cell in distinct}
        seen: dict[str, str] = {}
        for cell, label in labels.items() if self.role != ID else ():
            first_spelling = seen.setdefault(label.casefold(), label)
            if first_spelling != label and label.lower() not in ("y", "n", "t", "f"):
                raise self._refuse(cell, f"but {first_spelling!r} elsewhere; spell a label in one way")
        return pd.Categorical(self._mapped(labels))


def _bare(cell: str) -> str:
    return _SPACED_GROUPS.sub("", cell.replace("\u2212", "-"))


def _proven_mark(text: str) -> str | None:
    """The decimal mark of a number, unless it has none or could be a separator of thousands."""
    if not _NUMBER.fullmatch(text):
        return None
    last = max(".,", key=text.rfind)
    if last not in text or (text.count(last) == 1 and _GROUPED[last].fullmatch(text)):
        return None
    if text.count(last) == 1:
        return last
    # A mark that repeats separates thousands, so the decimal mark is the other one.
    return "." if last == "," else ","
