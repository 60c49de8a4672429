"""Reads the wanted columns of an Excel sheet, each cell as what it is and not as it is shown."""

import datetime as dt
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from mlquad.cli.reading import cells
from mlquad.cli.reading.header import Rows, best_header, column_positions, records
from mlquad.cli.reading.request import TableRequest
from mlquad.cli.reading.totals import refuse_totals
from mlquad.cli.reading.workbooks import EMPTY, XLSX, Cell, Sheet, XlsBook, XlsxBook
from mlquad.models.data.numerals import PERCENT


def read_excel(path: Path, raw: bytes, request: TableRequest) -> pd.DataFrame:
    sheet = _chosen_sheet(path, raw, request)
    _, head, start = best_header(_texts(sheet.rows), request)
    if not any(cell.text.strip() for row in sheet.rows for cell in row):
        raise ValueError("the file is empty")
    header = head[start][1]
    positions = column_positions(header, request.names_among(header), request.notices)
    for row in sheet.rows:
        if row:  # A sheet leaves out the empty cells that end a row.
            row.extend([EMPTY] * (len(header) - len(row)))
    body = records(_texts(sheet.rows[start + 1 :], start + 2), header, "row")
    rows = [number - 1 for number, _ in body]
    if not rows:
        raise ValueError("the file has a header but no rows")
    if hidden := sheet.hidden.intersection(rows):
        request.notices.append(
            f"Hidden or filtered rows were read like the others ({len(hidden):,}, from row {min(hidden) + 1}). "
            "Delete them to leave them out."
        )
    columns = {name: _column(sheet, rows, k, name, request) for name, k in positions.items()}
    stored = {name: _stored(columns[name], _letter(k)) for name, k in positions.items()}
    frame = cells.typed(stored, pd.Index(np.array(rows) + 1, name="row"), request)
    refuse_totals(frame, [cell.text for cell in sheet.rows[rows[-1]]])
    for name, column in columns.items():
        if request.columns[name] == cells.VALUE and frame[name].dtype == float:
            _note_percentages(name, column, request)
        elif request.columns[name] == cells.ID:
            _note_long_ids(name, column, request)
            frame[name] = _with_moments(frame[name], column)
    return frame


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # It warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except ImportError:
        raise ValueError("reading Excel files needs the extra 'excel': pip install '.[excel]'") from None
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise ValueError(f"cannot read {path} as an Excel workbook: {error}") from None


def _chosen_sheet(path: Path, raw: bytes, request: TableRequest) -> Sheet:
    with _parsing(path):
        book = XlsxBook(raw) if raw.startswith(XLSX) else XlsBook(raw)
        names = [name for name in book.names if request.sheet in (None, name)]
        scores = {name: best_header(_texts(book.rows(name)), request)[0] for name in names}
    if not names:
        raise ValueError(f"there is no sheet {request.sheet!r}; there are {', '.join(map(repr, book.names))}")
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise ValueError(
            f"the sheets {', '.join(map(repr, best))} all have these columns; choose one with --sheet"
        )
    with _parsing(path):
        return book.sheet(best[0])


def _texts(rows: Iterable[list[Cell]], first: int = 1) -> Rows:
    for number, row in enumerate(rows, first):
        yield number, [cell.text for cell in row]


def _letter(position: int) -> str:
    before, last = divmod(position, 26)
    return (_letter(before - 1) if before else "") + chr(ord("A") + last)


def _column(sheet: Sheet, rows: list[int], position: int, name: str, request: TableRequest) -> list[Cell]:
    column = {row: sheet.rows[row][position] for row in rows}
    filled = []
    for top, bottom, left, right in sheet.merged:
        if not left <= position < right or top not in column:
            continue
        where = f"{_letter(left)}{top + 1}:{_letter(right - 1)}{bottom}"
        if right - left > 1:
            raise ValueError(f"column {name!r} is merged with another in the cells {where}. Unmerge them")
        column.update({row: column[top] for row in range(top, bottom) if row in column})
        filled.append(where)
    if filled:
        request.notices.append(
            f"Column {name!r} has merged cells, such as {filled[0]}. Each of their rows got the value shown."
        )
    is_identifier = request.columns[name] in (cells.ID, cells.ALTERNATIVE)
    for row, cell in column.items():
        if cell.fault:
            what = cell.fault
            remedy = (
                "Recalculate and save the workbook in a spreadsheet" if cell.text == "=" else "Correct it"
            )
        elif cell.moment is not None and not is_identifier:
            what = f"the {_kind(cell.moment)} {cell.text.removesuffix(' 00:00:00')}"
            remedy = "Turn it into a number, such as days or minutes, or into text for a factor"
        else:
            continue
        raise ValueError(f"column {name!r} holds {what} in cell {_letter(position)}{row + 1}. {remedy}")
    return list(column.values())


def _kind(moment: object) -> str:
    return "date" if isinstance(moment, dt.date) else "time" if isinstance(moment, dt.time) else "duration"


def _stored(column: list[Cell], letter: str) -> cells.Stored:
    units = [cell.unit for cell in column]
    return cells.Stored(
        np.array([cell.text for cell in column], dtype=cells.TEXT),
        np.array([cell.number for cell in column], dtype=float),
        np.array(units, dtype=object) if any(units) else None,
        letter,
    )


def _note_percentages(name: str, column: list[Cell], request: TableRequest) -> None:
    numbers = [cell for cell in column if cell.number]
    shown = [cell.number for cell in numbers if cell.number and cell.unit == PERCENT]
    if shown:
        rest = (
            f" {len(numbers) - len(shown):,} of its numbers are not shown as percentages; check their scale."
        )
        request.notices.append(
            f"Column {name!r} is shown in percent, and was read as stored: "
            f"{100 * shown[0]:.12g}% is {shown[0]:.12g}.{rest if len(shown) < len(numbers) else ''}"
        )


def _note_long_ids(name: str, column: list[Cell], request: TableRequest) -> None:
    if any(abs(cell.number or 0) >= 1e15 for cell in column):
        request.notices.append(
            f"Column {name!r} has numbers longer than the 15 digits that Excel keeps, "
            "so different ids may have become one. Store them as text."
        )


def _with_moments(labels: pd.Series, column: list[Cell]) -> pd.Series:
    """Dates and times keep their type, so that a formula which also names the column refuses them."""
    kinds = {_kind(cell.moment) if cell.moment is not None else "other" for cell in column if cell.text}
    if not kinds or "other" in kinds:
        return labels
    moments = [cell.text if isinstance(cell.moment, dt.time) else cell.moment for cell in column]
    if kinds == {"date"}:
        return pd.Series(pd.to_datetime(moments), index=labels.index)
    return labels if "date" in kinds else pd.Series(pd.to_timedelta(moments), index=labels.index)
