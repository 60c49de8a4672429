"""A quick way through text that is one header line and then nothing but numbers.

It names no fault. Whatever is in doubt is left to the careful reader, which gives the same table.
"""

import csv
import io
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlquad.cli.reading import cells, text
from mlquad.cli.reading.header import best_header, column_positions
from mlquad.cli.reading.plain_kernel import is_plain
from mlquad.cli.reading.request import TableRequest
from mlquad.support.checks import Array
from mlquad.support.workers import Workers

# Before 3.1, pandas' usual parser keeps 17 digits, leading zeros among them. Numbers that would lose much get
# its exact one.
_HAS_TWO_PARSERS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_MANY_ZEROS = b".0000000000"
_SMALL_COLUMN = 1e-3
_TASK_BYTES = 2**21
# A small file gains nothing, and the careful reader rounds long numbers exactly.
SMALLEST = 2**18


class _PlainText(NamedTuple):
    raw: bytes
    delimiter: str
    width: int
    columns: list[tuple[int, Array]]  # each one's position in a line, and the array to fill


class _LineRun(NamedTuple):
    text: slice
    rows: slice


def read_plain_numbers(raw: bytes, request: TableRequest) -> pd.DataFrame | None:
    if len(raw) < SMALLEST or request.encoding is not None or request.decimal == ",":
        return None
    raw = raw.replace(b"\r\n", b"\n") if b"\r" in raw else raw
    line = raw[: raw.find(b"\n") + 1]
    notices: list[str] = []
    try:
        title = line.decode().replace("\ufeff", "")
        delimiter = max(text.DELIMITERS, key=lambda each: best_header(text.rows(title, each), request)[0])
        ((_, header),) = text.rows(title, delimiter)
        positions = column_positions(header, request.names_among(header), notices)
    except (ValueError, csv.Error):
        return None
    if (
        delimiter not in ",\t"
        or len(header) < 2
        or not header[-1].strip()
        or title.count('"') % 2
        or "\0" in title
    ):
        return None
    runs = _runs(raw, len(line))
    if not runs:
        return None
    rows = runs[-1].rows.stop
    columns = {
        name: np.empty(rows, float if request.columns[name] == cells.VALUE else np.int64)
        for name in positions
    }
    targets = [(positions[name], values) for name, values in columns.items()]
    with Workers(_PlainText(raw, delimiter, len(header), targets)) as workers:
        if not all(workers.map(_fill, runs)):
            return None
    for values in columns.values():
        largest = max(float(values.max()), -float(values.min()))
        if not _SMALL_COLUMN < largest < (np.inf if values.dtype == float else 2**53):
            return None
    request.notices.extend(notices)
    return pd.DataFrame(columns, index=pd.RangeIndex(2, rows + 2, name="line"), copy=False)


def _runs(raw: bytes, start: int) -> list[_LineRun]:
    """Runs of whole lines, one for each task."""
    codes = np.frombuffer(raw, np.uint8)
    runs = []
    row = 0
    while start < len(raw):
        stop = raw.find(b"\n", start + _TASK_BYTES) + 1 or len(raw)
        # The last byte ends a line, whether or not it is a newline.
        lines = int(np.count_nonzero(codes[start : stop - 1] == ord("\n"))) + 1
        runs.append(_LineRun(slice(start, stop), slice(row, row + lines)))
        start = stop
        row += lines
    return runs


def _fill(plain: _PlainText, run: _LineRun) -> bool:
    """Parses these lines into their rows of the columns, and says whether they were plain."""
    lines = plain.raw[run.text]
    if not is_plain(lines, plain.delimiter, plain.width):
        return False
    parser = {"float_precision": "round_trip"} if _HAS_TWO_PARSERS and _MANY_ZEROS in lines else {}
    table = pd.read_csv(
        io.BytesIO(lines),
        sep=plain.delimiter,
        header=None,
        usecols={position for position, _ in plain.columns},
        na_filter=False,
        low_memory=False,
        **parser,
    )
    for position, values in plain.columns:
        piece = table[position].to_numpy()
        if piece.dtype.kind not in ("i", values.dtype.kind) or len(piece) != len(values[run.rows]):
            return False
        values[run.rows] = piece
    return True
