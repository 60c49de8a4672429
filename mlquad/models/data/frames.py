"""Reads columns of the user's data frame, and names the row and column of whatever is wrong."""

import difflib
import math
import re
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mlquad.support.checks import Array

_ANSWERS = {
    "1": 1,
    "1.0": 1,
    "true": 1,
    "t": 1,
    "yes": 1,
    "y": 1,
    "0": 0,
    "0.0": 0,
    "false": 0,
    "f": 0,
    "no": 0,
    "n": 0,
}


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame that later changes to the user's own do not reach."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(
            deep=int(pd.__version__.split(".")[0]) < 3
        )  # From version 3 on, pandas copies on write.
    elif type(data).__module__.startswith("polars") and type(data).__name__ in ("DataFrame", "LazyFrame"):
        frame = pd.DataFrame(
            {column.name: _from_polars(column) for column in data.lazy().collect().get_columns()}
        )
    else:
        raise TypeError(f"{name} must be a pandas or polars DataFrame, got {type(data).__name__}")
    if frame.empty:
        raise ValueError(f"{name} has no rows")
    return frame


def _from_polars(series: Any) -> Any:
    # polars' own to_pandas needs pyarrow, and its to_numpy does not take every type.
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_numpy(), categories=series.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.to_numpy())
    if re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)|Boolean|String|Date|Datetime|Duration", kind):
        return series.to_numpy()
    return pd.Series(series.to_list(), dtype=object)


def row_name(frame: pd.DataFrame | pd.Series, position: int) -> str:
    return f"{'line' if frame.index.name == 'line' else 'row'} {frame.index[position]}"


def require_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    for name in names:
        if not isinstance(name, Hashable):
            raise TypeError(f"expected the name of a column, got a {type(name).__name__}")
        if name not in frame.columns:
            known = [str(column) for column in frame.columns]
            close = difflib.get_close_matches(str(name), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"there are {', '.join(known[:30])}"
            raise ValueError(f"the data have no column {name!r}; {hint}")


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """A column without missing values."""
    require_columns(frame, [name])
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"the data have {values.shape[1]} columns named {name!r}")
    missing = values.isna().to_numpy()
    if missing.any():
        others = f" and {missing.sum() - 1} more" if missing.sum() > 1 else ""
        raise ValueError(
            f"column {name!r} has a missing value in {row_name(frame, missing.argmax())}{others}; "
            "fill them in, or drop those rows"
        )
    return values


def numbers(values: pd.Series) -> Array:
    if values.dtype.kind in "mMc":
        refuse(values, np.ones(len(values), dtype=bool), "a finite number")
    as_numbers = (
        values if values.dtype.kind in "biuf" else pd.to_numeric(values.astype(object), errors="coerce")
    )
    array = as_numbers.to_numpy(dtype=float, na_value=np.nan)
    refuse(values, ~np.isfinite(array), "a finite number")
    return array


def counts(values: pd.Series) -> Array:
    array = numbers(values)
    refuse(values, (array < 0) | (array % 1 != 0), "counts")
    return array


def positive_numbers(values: pd.Series) -> Array:
    array = numbers(values)
    refuse(values, array <= 0, "positive numbers")
    return array


def refuse(values: pd.Series, is_bad: Array, wanted: str) -> None:
    if is_bad.any():
        position = int(is_bad.argmax())
        shown = values.iloc[position]
        shown = repr(shown) if isinstance(shown, str) else shown
        raise ValueError(
            f"column {values.name!r} holds {shown} in {row_name(values, position)}, but must hold {wanted}"
        )


def binary(values: pd.Series) -> Array:
    """0 and 1, true and false, or yes and no, in any letter case."""
    codes, distinct = pd.factorize(values)
    answers = np.array(
        [_ANSWERS.get(label_text(value).strip().lower(), -1) for value in distinct], dtype=int
    )[codes]
    refuse(values, answers < 0, "0 or 1, true or false, or yes or no")
    return answers == 1


def coded(frame: pd.DataFrame, name: Hashable) -> tuple[Array, pd.Index]:
    """Each row's position among the column's sorted distinct values, and those values."""
    codes, labels = pd.factorize(column(frame, name), sort=True)
    return codes, pd.Index(np.asarray(labels), name=name)


def label_text(label: Any) -> str:
    is_whole = (
        isinstance(label, float | np.floating | Decimal) and math.isfinite(label) and label == int(label)
    )
    return str(int(label)) if is_whole else str(label)


def positions_among(fitted: pd.Index, labels: Any) -> Array:
    """-1 for a label that is not there. The same label may be a number in one frame and text in another."""
    positions = fitted.get_indexer(labels)
    if (positions >= 0).all():
        return positions

    def text(label: Any) -> Any:
        return tuple(map(label_text, label)) if isinstance(label, tuple) else label_text(label)

    known = {text(label): position for position, label in enumerate(fitted)}
    return np.where(positions >= 0, positions, [known.get(text(label), -1) for label in labels])


def starts_of(sorted_codes: Array) -> Array:
    """Where each run of equal codes begins, and the total length."""
    return np.flatnonzero(np.r_[True, sorted_codes[1:] != sorted_codes[:-1], True])


def row_signatures(rows: Array) -> Array:
    """A number for each row that differs for different rows, and does not depend on the columns' units."""
    sizes = np.sqrt(np.einsum("ij,ij->j", rows, rows) / max(len(rows), 1))
    return np.sin(1 + rows @ (np.sqrt(np.arange(2, 2 + len(sizes))) / np.where(sizes > 0, sizes, 1)))


def content_order(rows: Array, starts: Array) -> Array:
    """An order of the units that depends on their numbers alone, not on labels, row order or units of measurement.

    Random nodes are dealt out in this order, so that equivalent files give the same fit.
    """
    mixed = row_signatures(rows)
    units = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return np.argsort(np.bincount(units, mixed, len(starts) - 1).round(7), kind="stable")
