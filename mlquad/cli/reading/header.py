"""Finds the header among a file's first rows, the wanted columns in it, and the records below it."""

import difflib
import itertools
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mlquad.cli.reading.request import TableRequest

# How far down a header is looked for.
HEADER_ROWS = 100
Rows = Iterator[tuple[int, Sequence[str]]]


def name_key(name: Any) -> str:
    return " ".join(
        unicodedata.normalize("NFKC", str(name))
        .replace("\ufeff", "")
        .replace("\u200b", "")
        .casefold()
        .split()
    )


def best_header(rows: Rows, request: TableRequest) -> tuple[int, list[tuple[int, Sequence[str]]], int]:
    """How many wanted names the best of the first rows has, those rows, and which it is."""
    head = list(itertools.islice(rows, HEADER_ROWS))
    wanted = set(map(name_key, request.names_among([])))
    scores = [len(wanted & set(map(name_key, row))) for _, row in head]
    return max(scores, default=0), head, int(np.argmax(scores)) if head else 0


def column_positions(header: Sequence[Any], names: Iterable[str], notices: list[str]) -> dict[str, int]:
    positions = {}
    for name in names:
        alike = [k for k, cell in enumerate(header) if name_key(cell) == name_key(name)]
        found = [k for k in alike if str(header[k]).strip() == name] or alike
        if len(found) > 1:
            raise ValueError(f"the file has {len(found)} columns named {name!r}; rename all but one")
        if not found:
            known = [str(cell).strip() for cell in header if str(cell).strip()]
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"its header is {', '.join(known)[:300]!r}"
            raise ValueError(" ".join([f"the file has no column {name!r}; {hint}", *notices]))
        positions[name] = found[0]
    return positions


def records(rows: Iterable[tuple[int, Sequence[str]]], header: Sequence[str], counted_in: str) -> Rows:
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
