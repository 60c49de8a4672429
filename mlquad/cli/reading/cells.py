"""Turns columns of cells into numbers or labels, and refuses to guess where that could change a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np
import pandas as pd

from mlquad.cli.reading import lookalikes
from mlquad.cli.reading.request import TableRequest
from mlquad.models.data.numerals import PERCENT, Numeral, numeral
from mlquad.support.checks import Array

# Roles: an id is only compared; an alternative or a factor also names parameters; a value should be a number.
ID = "id"
ALTERNATIVE = "alternative"
FACTOR = "factor"
VALUE = "value"
TRUTHS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
TEXT = np.dtypes.StringDType()

_MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"]


@dataclass(frozen=True)
class Stored:
    """A column as the file has it. A spreadsheet also says which cells are numbers, and how it shows them."""

    texts: Array
    numbers: Array | None = None  # NaN where the cell is text
    units: Array | None = None  # the currency or percent sign of each number's format
    letter: str | None = None


def typed(
    stored: dict[str, Stored], index: pd.Index, request: TableRequest, *, has_semicolons: bool = False
) -> pd.DataFrame:
    """Without the user's word on the decimal mark, the numbers that the file has as text must tell."""
    columns = {name: _Column(name, stored.pop(name), index, request) for name in list(stored)}
    shown = {mark for column in columns.values() for mark in column.marks}
    usual = next(iter(shown)) if len(shown) == 1 else None
    # Semicolons hint at decimal commas, so there 1.234 could be a thousand.
    return pd.DataFrame(
        {name: column.values(usual, has_semicolons or "," in shown) for name, column in columns.items()},
        index=index,
    )


def whole_if_possible(numbers: Array) -> Array:
    """Integers, so that a level is named 2 and not 2.0."""
    is_whole = (abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return numbers.astype(np.int64) if is_whole else numbers


class _Column:
    def __init__(self, name: str, stored: Stored, index: pd.Index, request: TableRequest) -> None:
        self.name = name
        self.role = request.columns[name]
        self._request = request
        self._index = index
        self._numbers = stored.numbers
        self._units = stored.units
        self._letter = stored.letter
        self._cells = np.strings.strip(stored.texts)
        self._is_missing = np.zeros(len(index), dtype=bool)
        for marker in _MISSING:
            self._is_missing |= self._cells == marker
        # Rules about spelling apply to these cells only.
        self._is_text = ~self._is_missing
        if stored.numbers is not None:
            self._is_text &= np.isnan(stored.numbers)
        self._plain = self._plain_numbers()
        self._numerals: dict[str, Numeral | None] = {}
        self._has_points = False
        self.marks = self._proven_marks() if self.role == VALUE else set()

    def _plain_numbers(self) -> Array | None:
        if (np.strings.find(self._cells, "_") >= 0).any():  # Python would read 1_2 as 12.
            return None
        values = np.full(len(self._cells), np.nan)
        try:
            values[~self._is_missing] = self._cells[~self._is_missing].astype(float)
        except ValueError:
            return None
        return values

    def _proven_marks(self) -> set[str]:
        if self._plain is None:
            return {mark for each in self._parsed().values() if each and (mark := each.proven_mark())}
        pointed = self._cells[self._is_text & (np.strings.find(self._cells, ".") >= 0)]
        self._has_points = len(pointed) > 0
        return {"."} if any(Numeral(cell).proven_mark() for cell in pointed) else set()

    def _parsed(self) -> dict[str, Numeral | None]:
        if not self._numerals:
            self._numerals = {cell: numeral(cell) for cell in self._distinct(self._is_text)}
        return self._numerals

    def _distinct(self, among: Array) -> list[str]:
        return list(dict.fromkeys(self._cells[among].tolist()))

    def _place(self, position: int) -> str:
        start = f"cell {self._letter}" if self._letter else f"{self._index.name} "
        return f"{start}{self._index[position]}"

    def _refuse(self, cell: str, problem: str) -> ValueError:
        position = int(((self._cells == cell) & self._is_text).argmax())
        return ValueError(f"column {self.name!r} holds {cell!r} in {self._place(position)}, {problem}")

    def _note(self, words: str) -> None:
        self._request.notices.append(f"Column {self.name!r} {words}.")

    def _mapped(self, meanings: Mapping[str, object]) -> Array:
        return pd.Series(self._cells.astype(object)).map(meanings).to_numpy()

    def values(self, usual: str | None, points_may_group: bool) -> Array | pd.Categorical:
        if self.role != VALUE:
            return self._labels()
        stated = self._request.decimal
        points_are_decimal = stated != "," and (stated == "." or bool(self.marks) or not points_may_group)
        if self._plain is not None and (not self._has_points or points_are_decimal):
            self._check_units({})
            return self._plain
        distinct = self._distinct(~self._is_missing)
        if all(cell.lower() in TRUTHS or cell in ("0", "1") for cell in distinct):
            return self._mapped({cell: TRUTHS.get(cell.lower(), float(cell == "1")) for cell in distinct})
        numerals = {cell: each for cell, each in self._parsed().items() if each}
        words = [cell for cell in self._parsed() if cell not in numerals]
        if words:
            return self._factor(words, distinct)
        mark = stated or self._inferred_mark(usual)
        # Nobody writes thousands of percent, so 1.234% is as clear as 1.234.
        is_percent = all(each.unit == PERCENT and "," not in each.digits for each in numerals.values())
        if mark is None and is_percent and points_are_decimal:
            mark = "."
        self._check_units(numerals)
        meanings = {cell: self._number(cell, each, mark) for cell, each in numerals.items()}
        self._note_unit(numerals, meanings)
        values = self._mapped(meanings)
        return values if self._numbers is None else np.where(self._is_text, values, self._numbers)

    def _inferred_mark(self, usual: str | None) -> str | None:
        """The decimal mark that the cells prove, `usual` if they prove none, and None if they disagree."""
        if not self.marks:
            return usual
        return next(iter(self.marks)) if len(self.marks) == 1 else None

    def _number(self, cell: str, written: Numeral, mark: str | None) -> float:
        if mark is None and ("." in written.digits or "," in written.digits):
            raise self._refuse(cell, "and the decimal mark is unclear. Give --decimal . or --decimal ,")
        value = written.value(mark or ".")
        if value is None:
            raise self._refuse(cell, f"which is not a number with the decimal mark {mark!r}")
        return value

    def _check_units(self, numerals: Mapping[str, Numeral]) -> None:
        is_written = any(each.unit for each in numerals.values())
        if not is_written and self._units is None:
            return
        units = self._mapped({cell: each.unit for cell, each in numerals.items()}).astype(object)
        units[~self._is_text | pd.isna(units)] = ""
        if self._units is not None:
            units = np.where(self._is_text, units, self._units)
        counts = units != ""
        if is_written or (units == PERCENT).any():
            # A bare 12 may or may not mean 12%. But zero needs no unit, and formats alone change no number.
            is_zero = self._mapped({cell: not each.digits.strip("+-0.,") for cell, each in numerals.items()})
            is_zero = (is_zero == 1) | (self._cells == "0")
            counts |= (~self._is_missing if is_written else self._is_text) & ~is_zero
        positions = np.flatnonzero(counts)
        others = positions[units[positions] != units[positions[:1]]]
        if len(others):
            first, other = (
                f"{self._cells[k]!r} ({units[k] or 'no unit'}) in {self._place(k)}"
                for k in (positions[0], others[0])
            )
            raise ValueError(f"column {self.name!r} mixes units: it holds {other}, but {first}. Use one unit")

    def _note_unit(self, numerals: Mapping[str, Numeral], meanings: Mapping[str, float]) -> None:
        amounts = [cell for cell, each in numerals.items() if each.unit]
        if not amounts:
            return
        unit = numerals[amounts[0]].unit
        shown = [next((cell for cell in amounts if meanings[cell] and "(" not in cell), None)]
        shown.append(next((cell for cell in amounts if "(" in cell), None))
        examples = [f"{cell!r} is {meanings[cell]:.15g}" for cell in list(filter(None, shown)) or amounts[:1]]
        done = "divided by 100" if unit == PERCENT else f"without the {unit!r}"
        self._note(f"was read as numbers, {done}: {' and '.join(examples)}")

    def _factor(self, words: list[str], distinct: list[str]) -> Array | pd.Categorical:
        """A value column with words in it, unless they look like slips among numbers, or like quantities."""
        strays = [cell for cell in words if not lookalikes.is_class(cell)]
        if strays and (len(words) < len(distinct) or all(map(lookalikes.is_quantity, strays))):
            problem = lookalikes.diagnosis(strays[0])
            raise self._refuse(strays[0], f"{problem}, or write C({self.name}) for a factor")
        if example := lookalikes.numeric_example(words):
            self._note(
                f"was read as a factor with {len(distinct):,} levels, since {example!r} is not a number. "
                f"Correct it, or write C({self.name}) to confirm"
            )
        return self._labels()

    def _labels(self) -> Array | pd.Categorical:
        distinct = self._distinct(~self._is_missing)
        # Labels stay text if reading them as numbers would merge some, as 1.1 with 1.10 or two long ids.
        spellings = {cell.removesuffix(".0") for cell in distinct}
        if self._plain is not None and len(np.unique(self._plain[~self._is_missing])) == len(spellings):
            return whole_if_possible(self._plain)
        if error := next(filter(lookalikes.is_spreadsheet_error, distinct), None):
            raise self._refuse(error, "which is a spreadsheet's error. Correct it")
        # Such a column may be in the formula too, where its user expects a number.
        if self.role in (ID, ALTERNATIVE) and self._plain is None and all(map(numeral, distinct)):
            self._note(f"identifies rows, so cells such as {distinct[0]!r} stay labels, in a formula too")
        labels = {cell: normalize("NFC", cell) for cell in distinct}
        seen: dict[str, str] = {}
        for cell, label in labels.items() if self.role != ID else ():
            first_spelling = seen.setdefault(lookalikes.spelling_key(label), label)
            if first_spelling != label and label.lower() not in ("y", "n", "t", "f"):
                raise self._refuse(cell, f"but {first_spelling!r} elsewhere; spell a label in one way")
        return pd.Categorical(self._mapped(labels))
