"""A quick way through text that is one header line and then nothing but numbers.

It names no fault. Whatever is in doubt is left to the careful reader, which gives the same table.
"""

import csv
import io
import itertools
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
    wanted: set[int]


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
    plain = _PlainText(raw, delimiter, len(header), set(positions.values()))
    spans = _spans(raw, len(line))
    with Workers(plain) as workers:
        parts = list(itertools.takewhile(bool, workers.map(_parsed, spans)))
    if not parts or len(parts) < len(spans):
        return None
    columns = {}
    for name, position in positions.items():
        pieces = [part[position] for part in parts]
        is_label = request.columns[name] != cells.VALUE
        if any(piece.dtype.kind not in ("i" if is_label else "if") for piece in pieces):
            return None
        columns[name] = values = np.concatenate(pieces, dtype=np.int64 if is_label else float)
        largest = max(float(values.max()), -float(values.min()))
        if not _SMALL_COLUMN < largest < (2**53 if is_label else np.inf):
            return None
    request.notices.extend(notices)
    return pd.DataFrame(columns, index=pd.Index(np.arange(2, len(values) + 2), name="line"), copy=False)


def _spans(raw: bytes, start: int) -> list[slice]:
    """Runs of whole lines, one for each task."""
    edges = [start]
    while edges[-1] < len(raw):
        edges.append(raw.find(b"\n", edges[-1] + _TASK_BYTES) + 1 or len(raw))
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def _parsed(plain: _PlainText, span: slice) -> dict[int, Array]:
    """The wanted columns of these lines, or nothing if they are not plain."""
    lines = plain.raw[span]
    if not is_plain(lines, plain.delimiter, plain.width):
        return {}
    parser = {"float_precision": "round_trip"} if _HAS_TWO_PARSERS and _MANY_ZEROS in lines else {}
    table = pd.read_csv(
        io.BytesIO(lines),
        sep=plain.delimiter,
        header=None,
        usecols=plain.wanted,
        na_filter=False,
        low_memory=False,
        **parser,
    )
    return {position: table[position].to_numpy() for position in plain.wanted}
