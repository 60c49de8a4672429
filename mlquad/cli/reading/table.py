"""Finds the wanted columns in a CSV, TSV, Excel or Stata file."""

import csv
import difflib
import itertools
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlquad.cli.reading import cells, text
from mlquad.support.checks import Array

# How far down a header is looked for.
_HEADER_ROWS = 100
Rows = Iterator[tuple[int, Sequence[str]]]


@dataclass(frozen=True)
class TableRequest:
    """`columns` maps each wanted column to its role: see `cells`. The rest settle what a file leaves open."""

    columns: dict[str, str]
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    notices: list[str] = field(default_factory=list)


def read_table(path: Path, request: TableRequest) -> pd.DataFrame:
    """The wanted columns under the wanted spellings, indexed by each row's number in the file."""
    if not path.exists() or path.is_dir():
        raise ValueError(
            f"{path} is a folder, not a data file" if path.is_dir() else f"there is no file {path}"
        )
    raw = text.unzipped(path.read_bytes())
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_excel(path, request)
    if raw.startswith(b"<stata_dta>") or (
        path.suffix.lower() == ".dta" and raw[1:3] in (b"\x01\x01", b"\x02\x01")
    ):
        return _read_stata(path, request)
    content = text.decoded(raw, request.encoding, request.notices)
    del raw
    delimiter = max(
        text.DELIMITERS, key=lambda each: _best_header(text.rows(content, each, strict=False), request)[0]
    )
    try:
        return _from_rows(text.rows(content, delimiter), request, "line", delimiter == ";")
    except csv.Error as error:
        raise ValueError(f"{path} has broken quotes: {error}") from None


def _key(name: Any) -> str:
    return " ".join(
        unicodedata.normalize("NFKC", str(name))
        .replace("\ufeff", "")
        .replace("\u200b", "")
        .casefold()
        .split()
    )


def _best_header(rows: Rows, request: TableRequest) -> tuple[int, list[tuple[int, Sequence[str]]], int]:
    """How many wanted names the best of the first rows has, those rows, and which it is."""
    head = list(itertools.islice(rows, _HEADER_ROWS))
    wanted = set(map(_key, request.columns))
    scores = [len(wanted & set(map(_key, row))) for _, row in head]
    return max(scores, default=0), head, int(np.argmax(scores)) if head else 0


def _positions(header: Sequence[Any], request: TableRequest) -> dict[str, int]:
    positions = {}
    for name in request.columns:
        alike = [k for k, cell in enumerate(header) if _key(cell) == _key(name)]
        found = [k for k in alike if str(header[k]).strip() == name] or alike
        if len(found) > 1:
            raise ValueError(f"the file has {len(found)} columns named {name!r}; rename all but one")
        if not found:
            known = [str(cell).strip() for cell in header if str(cell).strip()]
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"its header is {', '.join(known)[:300]!r}"
            raise ValueError(" ".join([f"the file has no column {name!r}; {hint}", *request.notices]))
        positions[name] = found[0]
    return positions


def _from_rows(rows: Rows, request: TableRequest, counted_in: str, has_semicolons: bool) -> pd.DataFrame:
    _, head, start = _best_header(rows, request)
    if not head:
        raise ValueError("the file is empty")
    header = head[start][1]
    positions = _positions(header, request)
    records = _records(itertools.chain(head[start + 1 :], rows), header, counted_in)
    numbers: list[Array] = []
    parts: dict[str, list[Array]] = {name: [] for name in positions}
    # In chunks, so that only a few cells at a time are Python strings.
    while chunk := list(itertools.islice(records, 2000)):
        numbers.append(np.array([number for number, _ in chunk]))
        columns = list(zip(*(row for _, row in chunk), strict=False))
        for name, position in positions.items():
            parts[name].append(np.array(columns[position], dtype=np.dtypes.StringDType()))
    if not numbers:
        raise ValueError("the file has a header but no rows")
    index = pd.Index(np.concatenate(numbers), name=counted_in)
    texts = {name: np.concatenate(parts.pop(name)) for name in positions}
    return cells.typed(texts, request.columns, index, request.decimal, has_semicolons)


def _records(rows: Iterable[tuple[int, Sequence[str]]], header: Sequence[str], counted_in: str) -> Rows:
    width = 1 + max(k for k, cell in enumerate(header) if cell.strip())
    for number, row in rows:
        # Files joined end to end repeat their header.
        if (not (row and row[0].strip()) and not "".join(row).strip()) or row == header:
            continue
        if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
            cells = "cells" if len(row) > 1 else "cell"
            raise ValueError(
                f"{counted_in} {number} has {len(row)} {cells}, but the header has {width}. "
                f"It begins {row[0][:40]!r}; remove it if it is a note, or check its separators"
            )
        yield number, row


def _read_excel(path: Path, request: TableRequest) -> pd.DataFrame:
    try:
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    except ImportError:
        raise ValueError("reading Excel files needs the extra 'excel': pip install '.[excel]'") from None
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise ValueError(f"cannot read {path} as an Excel workbook: {error}") from None

    def rows(name: str) -> Rows:
        return (
            (number, list(map(_excel_text, row))) for number, row in enumerate(sheets[name].to_numpy(), 1)
        )

    if request.sheet is not None and request.sheet not in sheets:
        raise ValueError(f"there is no sheet {request.sheet!r}; there are {', '.join(map(repr, sheets))}")
    scores = {
        name: _best_header(rows(name), request)[0] for name in ([request.sheet] if request.sheet else sheets)
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise ValueError(
            f"the sheets {', '.join(map(repr, best))} all have these columns; choose one with --sheet"
        )
    return _from_rows(rows(best[0]), request, "row", False)


def _excel_text(value: Any) -> str:
    if isinstance(value, float):
        if np.isnan(value):
            return ""
        if value.is_integer():
            return str(int(value))
        # The exponent keeps a number such as 1.234 from being taken for a thousand.
        return f"{value:.17e}"
    return str(value)


def _read_stata(path: Path, request: TableRequest) -> pd.DataFrame:
    try:
        with pd.read_stata(path, iterator=True, convert_dates=False, convert_categoricals=False) as reader:
            codes = reader.read()
    except Exception as error:  # pandas raises many kinds for a damaged file.
        raise ValueError(f"cannot read {path} as a Stata file: {error}") from None
    texts = {}
    for name, position in _positions(codes.columns, request).items():
        values = codes.iloc[:, position]
        if values.dtype.kind in "iuf":
            labels = _stata_labels(path, values)
            is_dummy = request.columns[name] != cells.ALTERNATIVE and values.dropna().isin([0, 1]).all()
            if labels is not None and (not is_dummy or labels.dropna().str.lower().isin(cells.TRUTHS).all()):
                values = labels
            elif values.dtype.kind == "f":
                # A float's shortest digits are what was typed; Stata stores only 7 of them by default.
                values = pd.Series(values.to_numpy().astype(str).astype(float)).map(_excel_text)
        texts[name] = (
            values.astype(object).where(values.notna(), "").to_numpy().astype(np.dtypes.StringDType())
        )
    return cells.typed(
        texts, request.columns, pd.RangeIndex(1, len(codes) + 1, name="row"), request.decimal, False
    )


def _stata_labels(path: Path, values: pd.Series) -> pd.Series | None:
    """A column's value labels, if every value has one."""
    try:
        labelled = pd.read_stata(path, columns=[values.name], convert_dates=False)[values.name]
    except ValueError:  # Two values share a label.
        return None
    is_complete = labelled.dtype == "category" and all(
        isinstance(label, str) for label in labelled.cat.categories
    )
    return labelled.astype(object) if is_complete else None
