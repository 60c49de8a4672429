"""A quick way through text that is one header line and then nothing but numbers.

It names no fault. Whatever is in doubt is left to the careful reader, which gives the same table.
"""

import csv
import io
import warnings

import numpy as np
import pandas as pd

from mlquad.cli.reading import cells, text
from mlquad.cli.reading.header import best_header, column_positions
from mlquad.cli.reading.request import TableRequest

_NUMERALS = b"0123456789.-+eE"
# Before 3.1, pandas' usual parser keeps 17 digits, leading zeros among them. Numbers that would lose much get
# its exact one.
_HAS_TWO_PARSERS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_MANY_ZEROS = b".0000000000"
_SMALL_COLUMN = 1e-3
_CHUNK = 2**17
# A small file gains nothing, and the careful reader rounds long numbers exactly.
SMALLEST = 2**18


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
    if not _is_a_full_table(raw, line, delimiter.encode(), len(header)) or _has_padded_integers(
        raw, len(line)
    ):
        return None
    parser = {"float_precision": "round_trip"} if _HAS_TWO_PARSERS and _MANY_ZEROS in raw else {}
    # A column of mixed types is found below.
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        table = pd.read_csv(
            io.BytesIO(raw),
            sep=delimiter,
            header=0,
            names=range(len(header)),
            usecols=set(positions.values()),
            na_filter=False,
            **parser,
        )
    columns = {}
    for name, position in positions.items():
        values = table[position].to_numpy()
        is_label = request.columns[name] != cells.VALUE
        if values.dtype.kind not in ("i" if is_label else "if"):
            return None
        largest = max(float(values.max()), -float(values.min()))
        if not _SMALL_COLUMN < largest < (2**53 if is_label else np.inf):
            return None
        columns[name] = values if is_label else values.astype(float, copy=False)
    request.notices.extend(notices)
    return pd.DataFrame(columns, index=pd.Index(np.arange(2, len(table) + 2), name="line"), copy=False)


def _is_a_full_table(raw: bytes, line: bytes, delimiter: bytes, width: int) -> bool:
    """Whether every row has that many cells, and those have only the signs of numbers."""
    separators = raw.translate(None, _NUMERALS)[len(line.translate(None, _NUMERALS)) :]
    separators += b"" if raw.endswith(b"\n") else b"\n"
    return bool(separators) and separators == (delimiter * (width - 1) + b"\n") * (len(separators) // width)


def _has_padded_integers(raw: bytes, start: int) -> bool:
    """Spellings such as 01, +1 and -0, which as numbers could merge two labels."""
    for first in range(start - 1, len(raw), _CHUNK):
        part = np.frombuffer(raw[first : first + _CHUNK + 3].ljust(_CHUNK + 3, b"\n"), np.uint8)
        before, one, two, three = (part[k : k + _CHUNK] for k in range(4))
        is_padded = (one == ord("+")) | ((one == ord("0")) & (two >= ord("0")))
        is_padded |= (one == ord("-")) & (two == ord("0")) & (three != ord("."))
        if (is_padded & ((before == ord(",")) | (before <= ord("\n")))).any():
            return True
    return False
