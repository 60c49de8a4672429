"""The sheets of .xlsx and .xls workbooks, with what each cell really is."""

import datetime as dt
import functools
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from mlquad.models.data.numerals import CURRENCY_SIGN, PERCENT, spelled

XLSX = b"PK\x03\x04"
XLS = b"\xd0\xcf\x11\xe0"


class Cell(NamedTuple):
    text: str
    number: float | None = None
    unit: str = ""  # the currency or percent sign that a number is shown with
    moment: dt.date | dt.time | dt.timedelta | None = None
    fault: str = ""  # why the cell has no value


EMPTY = Cell("")


@dataclass
class Sheet:
    """Rows and columns count from 0. A merged range is (top, bottom, left, right), the ends excluded."""

    rows: list[list[Cell]]
    hidden: set[int] = field(default_factory=set)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)


class XlsxBook:
    def __init__(self, raw: bytes) -> None:
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        self._sheets = {sheet.title: sheet for sheet in book.worksheets}
        self.names = list(self._sheets)

    def rows(self, name: str) -> Iterator[list[Cell]]:
        source = self._sheets[name]
        source.reset_dimensions()  # Some programs state too small a size, which would cut rows off.
        for row in source.iter_rows():
            yield [
                _error(cell.value) if cell.data_type == "e" else _cell(cell.value, cell.number_format)
                for cell in row
            ]

    def sheet(self, name: str) -> Sheet:
        from openpyxl.utils import range_boundaries

        sheet = Sheet(list(self.rows(name)))
        number = 0
        # openpyxl tells of the rest only after loading the whole workbook twice, so the XML is read here.
        with self._sheets[name]._get_source() as source:
            for _, element in iterparse(source):
                if element.tag.endswith("}mergeCell"):
                    left, top, right, bottom = range_boundaries(element.attrib["ref"])
                    sheet.merged.append((top - 1, bottom, left - 1, right))
                elif element.tag.endswith("}row"):
                    number = int(float(element.get("r", number + 1)))
                    if element.get("hidden") in ("1", "true"):
                        sheet.hidden.add(number - 1)
                    for column in _uncomputed(element):
                        sheet.rows[number - 1][column] = Cell("=", fault="a formula without a saved result")
                    element.clear()
        return sheet


def _uncomputed(row: Any) -> Iterator[int]:
    """The columns of a row's formulas that have no result. Empty text is a result."""
    from openpyxl.utils import coordinate_to_tuple

    space = row.tag.removesuffix("row")
    if row.find(f"*/{space}f") is None:
        return
    column = 0
    for cell in row:
        column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
        result = cell.findtext(f"{space}v")
        has_result = result or (result == "" and cell.get("t") == "str") or cell.get("t") == "inlineStr"
        if cell.find(f"{space}f") is not None and not has_result:
            yield column - 1


class XlsBook:
    def __init__(self, raw: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())
        self.names = self._book.sheet_names()

    def rows(self, name: str) -> Iterator[list[Cell]]:
        return ([self._cell(cell) for cell in row] for row in self._book.sheet_by_name(name).get_rows())

    def sheet(self, name: str) -> Sheet:
        source = self._book.sheet_by_name(name)
        hidden = {row for row, info in source.rowinfo_map.items() if info.hidden}
        return Sheet(list(self.rows(name)), hidden, source.merged_cells)

    def _cell(self, cell: Any) -> Cell:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_ERROR:
            return _error(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
            return _cell(moment.time() if 0 <= cell.value < 1 else moment, "")
        if cell.ctype != xlrd.XL_CELL_NUMBER:
            return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, "")
        shown = self._book.format_map.get(self._book.xf_list[cell.xf_index].format_key)
        return _cell(cell.value, shown.format_str if shown else "")


def _error(code: str) -> Cell:
    return Cell(code or "#", fault=f"the error {code}")


def _cell(value: Any, number_format: str | None) -> Cell:
    if value is None:
        return EMPTY
    if isinstance(value, str | bool):
        return Cell(str(value))
    if isinstance(value, int | float):
        return Cell(spelled(value), float(value), _unit(number_format or ""))
    return Cell(str(value), moment=value)


@functools.cache
def _unit(number_format: str) -> str:
    # _x and *x only pad, and [$€-407] holds a currency and a locale.
    shown = re.sub(r"\[\$([^-\]]*)[^\]]*\]", r"\1", re.sub(r"[_*].", "", number_format))
    # In quotes or after a backslash, a percent sign does not scale the number.
    if PERCENT in re.sub(r'"[^"]*"|\\.', "", shown):
        return PERCENT
    sign = re.search(CURRENCY_SIGN, shown)
    return sign[0] if sign else ""
