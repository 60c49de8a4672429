"""Reads CSV, TSV and other delimited text."""

import csv
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mlquad.cli.reading import cells, text
from mlquad.cli.reading.header import Rows, best_header, column_positions, records
from mlquad.cli.reading.request import TableRequest
from mlquad.cli.reading.totals import refuse_totals
from mlquad.support.checks import Array


def read_delimited(path: Path, content: str, request: TableRequest) -> pd.DataFrame:
    delimiter = max(
        text.DELIMITERS, key=lambda each: best_header(text.rows(content, each, strict=False), request)[0]
    )
    try:
        columns, index, last_row = _columns(text.rows(content, delimiter), request)
    except csv.Error as error:
        raise ValueError(f"{path} has broken quotes: {error}") from None
    frame = cells.typed(columns, index, request, has_semicolons=delimiter == ";")
    refuse_totals(frame, last_row)
    return frame


def _columns(rows: Rows, request: TableRequest) -> tuple[dict[str, cells.Stored], pd.Index, Sequence[str]]:
    _, head, start = best_header(rows, request)
    if not head:
        raise ValueError("the file is empty")
    header = head[start][1]
    positions = column_positions(header, request.names_among(header), request.notices)
    body = records(itertools.chain(head[start + 1 :], rows), header, "line")
    numbers: list[Array] = []
    parts: dict[str, list[Array]] = {name: [] for name in positions}
    # In chunks, so that only a few cells at a time are Python strings.
    while chunk := list(itertools.islice(body, 2000)):
        numbers.append(np.array([number for number, _ in chunk]))
        last_row = chunk[-1][1]
        columns = list(zip(*(row for _, row in chunk), strict=False))
        for name, position in positions.items():
            parts[name].append(np.array(columns[position], dtype=cells.TEXT))
    if not numbers:
        raise ValueError("the file has a header but no rows")
    stored = {name: cells.Stored(np.concatenate(parts.pop(name))) for name in positions}
    return stored, pd.Index(np.concatenate(numbers), name="line"), last_row
