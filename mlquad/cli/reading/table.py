"""Tells a file's kind from its first bytes, and hands it to the reader of that kind."""

from pathlib import Path

import pandas as pd

from mlquad.cli.reading import text
from mlquad.cli.reading.delimited import read_delimited
from mlquad.cli.reading.excel import read_excel
from mlquad.cli.reading.plain_numbers import read_plain_numbers
from mlquad.cli.reading.request import TableRequest
from mlquad.cli.reading.stata import read_stata
from mlquad.cli.reading.workbooks import XLS, XLSX

__all__ = ["TableRequest", "read_table"]


def read_table(path: Path, request: TableRequest) -> pd.DataFrame:
    """The wanted columns under the wanted spellings, indexed by each row's number in the file."""
    if not path.exists() or path.is_dir():
        raise ValueError(
            f"{path} is a folder, not a data file" if path.is_dir() else f"there is no file {path}"
        )
    raw = text.unzipped(path.read_bytes())
    if raw.startswith((XLSX, XLS)):
        return read_excel(path, raw, request)
    # Before version 13, a Stata file has no signature but its byte order.
    if raw.startswith(b"<stata_dta>") or (
        ".dta" in map(str.lower, path.suffixes) and raw[1:3] in (b"\x01\x01", b"\x02\x01")
    ):
        return read_stata(path, raw, request)
    if (frame := read_plain_numbers(raw, request)) is not None:
        return frame
    content = text.decoded(raw, request.encoding, request.notices)
    del raw
    return read_delimited(path, content, request)
