"""Reads the wanted variables of a Stata file. The stored numbers are the data."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from mlquad.cli.reading import cells
from mlquad.cli.reading.header import column_positions, name_key
from mlquad.cli.reading.request import TableRequest
from mlquad.cli.reading.value_labels import CODES, LABELS, LabelledColumn
from mlquad.support.checks import Array

# %ty is the year itself, which needs no note.
_TIME_UNITS = {
    "c": "milliseconds",
    "C": "milliseconds",
    "d": "days",
    "w": "weeks",
    "m": "months",
    "q": "quarters",
    "h": "half-years",
}


def read_stata(path: Path, raw: bytes, request: TableRequest) -> pd.DataFrame:
    with pd.io.stata.StataReader(io.BytesIO(raw), convert_dates=False, convert_categoricals=False) as reader:
        with _parsing(path):
            variables = list(reader.variable_labels())
            # pandas has no public way to a variable's format, or to the name of its set of labels.
            formats, label_names = list(reader._fmtlist), list(reader._lbllist)
        sources = {name: _source(name, variables) for name in request.names_among(variables)}
        positions = column_positions(variables, [source for source, _ in sources.values()], request.notices)
        with _parsing(path):
            data = reader.read(columns=[variables[k] for k in sorted(set(positions.values()))])
            label_sets = reader.value_labels()
    if data.empty:
        raise ValueError("the file has a header but no rows")
    index = pd.RangeIndex(1, len(data) + 1, name="row")
    columns: dict[str, Array | pd.Categorical | cells.Stored] = {}
    for name, (source, suffix) in sources.items():
        position = positions[source]
        values = data[variables[position]].to_numpy()
        if values.dtype.kind not in "iuf":
            columns[name] = cells.Stored(np.where(pd.isna(values), "", values).astype(cells.TEXT))
            continue
        labels = label_sets.get(label_names[position], {})
        role = request.columns[name]
        codes = _numbers(name, values, role, bool(labels), request.notices)
        _note_time(name, formats[position], role, request.notices)
        column = LabelledColumn(source, codes, labels, role)
        if suffix == LABELS:
            columns[name] = column.by_labels()
        else:
            columns[name] = column.by_codes() if suffix == CODES else column.by_default(request.notices)
    texts = {name: column for name, column in columns.items() if isinstance(column, cells.Stored)}
    if request.orders_labels:
        columns |= {
            name: each.as_ordered() for name, each in columns.items() if isinstance(each, pd.Categorical)
        }
    return pd.DataFrame(columns | dict(cells.typed(texts, index, request).items()), index=index)


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # pandas raises many kinds for a damaged file.
        raise ValueError(f"cannot read {path} as a Stata file: {error}") from None


def _source(name: str, variables: list[str]) -> tuple[str, str]:
    """The variable that a wanted name stands for, and the suffix that asks for one reading of it."""
    if name_key(name) not in map(name_key, variables):
        for suffix in (CODES, LABELS):
            if name.endswith(suffix):
                return name.removesuffix(suffix), suffix
    return name, ""


def _numbers(name: str, values: Array, role: str, is_labelled: bool, notices: list[str]) -> Array:
    """Doubles, with NaN for each of the missing values . and .a to .z."""
    exact = values.astype(float)
    if values.dtype != np.float32:
        return exact
    if role == cells.ID and (abs(exact) > 2**24).any():
        notices.append(
            f"Column {name!r} is a Stata float, which rounds whole numbers above 16,777,216, "
            "so different ids may have become one. Store them as long or double."
        )
    # A float has only 7 digits, and its shortest spelling is what was typed. Whole codes must stay exact.
    distinct, inverse = np.unique(values, return_inverse=True)
    typed = distinct.astype(str).astype(float)[inverse]
    return np.where(exact == np.floor(exact), exact, typed) if is_labelled or role != cells.VALUE else typed


def _note_time(name: str, shown_as: str, role: str, notices: list[str]) -> None:
    match = re.match(r"%-?(?:t([cCdwmqh])|d)", shown_as)
    if match and role != cells.ID:
        notices.append(
            f"Column {name!r} is a Stata date ({shown_as}), and was read as Stata stores it: "
            f"in {_TIME_UNITS[match[1] or 'd']} since the start of 1960."
        )
