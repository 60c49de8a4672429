"""A frame's columns as a formula sees them, whatever they are stored as: numbers, labels or dates."""

import datetime
import numbers
from collections.abc import Hashable
from decimal import Decimal

import numpy as np
import pandas as pd

from mlquad.models.data import frames
from mlquad.models.data.numerals import PERCENT, numeral


class Columns:
    """Each Series is indexed from 0. Those of new data get the types of the `fitted` ones.

    `notes` say what was decided on the user's behalf.
    """

    def __init__(self, frame: pd.DataFrame, fitted: "Columns | None" = None) -> None:
        self.frame = frame
        self.notes: list[str] = []
        self.is_fitted = fitted is None
        self._fitted = fitted
        self._units: dict[Hashable, str] = {}  # of amounts
        self._stored: dict[Hashable, pd.Series] = {}

    def like(self, frame: pd.DataFrame) -> "Columns":
        return self if frame is self.frame else Columns(frame, self)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def stored(self, name: Hashable) -> pd.Series:
        """Whole numbers stay so, and all text is labels."""
        if name not in self._stored:
            given = frames.column(self.frame, name)
            values = _typed(given)
            if self._fitted is not None:
                values = _in_type_of(values, self._fitted.stored(name))
            self._stored[name] = values.reset_index(drop=True)
        return self._stored[name]

    def value(self, name: Hashable) -> pd.Series:
        """Numbers are floats, and so are amounts such as $5 or 12%."""
        if self._fitted is not None and self._fitted.value(name).dtype == float:
            return self._as_numbers(name)
        values = self.stored(name)
        if values.dtype.kind in "if":
            return values.astype(float)
        if self.is_fitted and values.dtype == "category" and not _is_categorical(self.frame[name]):
            if _has_amounts(values.cat.categories):
                return self._as_numbers(name)
            _refuse_stray_text(values)
        return values

    def is_logical(self, name: Hashable) -> bool:
        return pd.api.types.infer_dtype(frames.column(self.frame, name)) == "boolean"

    def as_given(self, name: Hashable) -> pd.Series:
        """With the frame's index, for those who check it themselves. Only amounts are converted."""
        given = frames.column(self.frame, name)
        if given.dtype.kind == "O" and not _is_categorical(given):
            values = self.stored(name)
            if values.dtype != "category" or _has_amounts(values.cat.categories):
                return self.value(name).set_axis(given.index)
        return given

    def _as_numbers(self, name: Hashable) -> pd.Series:
        values = _typed(frames.column(self.frame, name))
        if values.dtype == "category" and _has_amounts(values.cat.categories):
            values = self._amounts(values)
        elif values.dtype.kind in "mM":
            raise ValueError(f"column {name!r} holds dates or times, but the model was fitted with numbers")
        return pd.Series(frames.numbers(values), name=name)

    def _amounts(self, values: pd.Series) -> pd.Series:
        written = {cell: numeral(str(cell).strip()) for cell in values.cat.categories}
        read = {cell: each for cell, each in written.items() if each is not None}
        example, unit = next((cell, each.unit) for cell, each in read.items() if each.unit)
        fitted_unit = (self._fitted or self)._units.setdefault(values.name, unit)
        if unit != fitted_unit:
            raise ValueError(
                f"column {values.name!r} holds {example!r}, but the model was fitted with {fitted_unit}"
            )
        marks = {mark for each in read.values() if (mark := each.proven_mark())}
        # Before a dollar sign, or a percent sign after no comma, nobody means anything else.
        if not marks and (unit in ("$", "£") or not any("," in each.digits for each in read.values())):
            is_clear = unit in ("$", "£", PERCENT) or not any("." in each.digits for each in read.values())
            marks = {"."} if is_clear else set()
        if len(marks) != 1:
            raise ValueError(
                f"column {values.name!r} holds amounts whose decimal mark is unclear; make them numbers"
            )
        mark = marks.pop()
        amounts = {cell: each.value(mark) for cell, each in read.items()}
        good = [
            cell for cell, each in read.items() if amounts[cell] == 0 or (amounts[cell] and each.unit == unit)
        ]
        frames.refuse(values, ~values.isin(good).to_numpy(), f"amounts like {example!r}")
        self.note(f"Column {values.name!r} is read as numbers: {example!r} is {amounts[example]:.15g}.")
        return values.map(amounts).astype(float)


def _is_categorical(values: pd.Series) -> bool:
    """Whether the user has declared it so, in pandas or in Arrow."""
    return values.dtype == "category" or str(values.dtype).startswith("dictionary")


def _typed(values: pd.Series) -> pd.Series:
    """int64, float, a category of the levels that occur, or dates."""
    if str(values.dtype).startswith("dictionary"):
        values = values.array.__arrow_array__().to_pandas().set_axis(values.index).rename(values.name)
    if values.dtype == "category":
        return values.cat.remove_unused_categories()
    if values.dtype == object:
        values = _from_objects(values)
    kind = values.dtype.kind
    if kind in "mM":
        return values
    if kind in "iu" and values.max() < 2**63:
        return values.astype(np.int64)
    if kind in "biuf" or str(values.dtype).startswith("decimal"):
        return pd.Series(values.to_numpy(dtype=float), values.index, name=values.name)
    if kind == "c":
        raise ValueError(f"column {values.name!r} holds complex numbers")
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype) or pd.api.types.is_string_dtype(
        values.dtype
    ):
        return values.astype(str).astype("category")
    return _typed(values.astype(object))


def _from_objects(values: pd.Series) -> pd.Series:
    values = values.infer_objects()
    if values.dtype != object:
        return values
    kinds = set(map(type, values))
    if all(issubclass(kind, numbers.Real | Decimal | np.bool_) for kind in kinds):
        return values.astype(float)
    if all(issubclass(kind, datetime.date) for kind in kinds):
        return pd.to_datetime(values)
    if all(issubclass(kind, datetime.time) for kind in kinds):
        return pd.to_timedelta(values.astype(str))
    if any(issubclass(kind, list | dict | set | np.ndarray) for kind in kinds):
        raise ValueError(f"column {values.name!r} holds several values in a cell")
    return values


def _in_type_of(values: pd.Series, fitted: pd.Series) -> pd.Series:
    """Labels are matched by their text. New ones come after the fitted ones, and are refused where that matters."""
    if fitted.dtype == "category":
        values = values.astype("category")
        known = {frames.label_text(level): level for level in fitted.cat.categories}
        # True and false have become numbers.
        known |= {
            str(int(level)): level for level in fitted.cat.categories if isinstance(level, bool | np.bool_)
        }
        meant = [known.get(frames.label_text(level), level) for level in values.cat.categories]
        levels = list(dict.fromkeys([*fitted.cat.categories, *meant]))
        codes = np.array([levels.index(level) for level in meant])[values.cat.codes]
        matched = pd.Categorical.from_codes(codes, levels, ordered=fitted.cat.ordered)
        return pd.Series(matched, values.index, name=values.name)
    if fitted.dtype.kind in "mM" or values.dtype == fitted.dtype:
        return values
    as_numbers = pd.Series(frames.numbers(values), values.index, name=values.name)
    return as_numbers.astype(fitted.dtype) if (as_numbers % 1 == 0).all() else as_numbers


def _has_amounts(labels: pd.Index) -> bool:
    """Whether most are numbers, some with a currency or percent sign. Classes such as '$10 to $20' are not."""
    read = [numeral(str(label).strip()) for label in labels]
    return any(each and each.unit for each in read) and sum(map(bool, read)) >= 0.8 * len(read)


def _refuse_stray_text(values: pd.Series) -> None:
    """One typing slip makes a numeric column text, and so silently a factor with a level for each number."""
    distinct = values.cat.categories
    is_number = np.array([numeral(str(label).strip()) is not None for label in distinct])
    if is_number.sum() >= 5 * max((~is_number).sum(), 1):
        stray = distinct[~is_number].tolist()
        what = f"numbers and also the text {stray[0]!r}" if stray else "numbers stored as text"
        raise ValueError(
            f"column {values.name!r} holds {what}; correct it, or write C({values.name}) for a factor"
        )
