"""An Excel cell is read as what it is, and one without a usable value is named."""

import datetime as dt
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

import mlquad as mq

MOMENTS = {
    "date": [dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 2, 9)],
    "time": [dt.time(1, 30), dt.time(2, 30)],
    "duration": [dt.timedelta(hours=30), dt.timedelta(hours=2)],
}


@pytest.fixture
def book(tmp_path):
    def write(cells, formats=(), merge=None, hide=None, xml=()):
        """Column B is x. `xml` replaces text in the saved sheet, for what openpyxl does not write."""
        workbook = openpyxl.Workbook()
        sheet = workbook.active
        for row in [["k", "x"], *enumerate(cells)]:
            sheet.append(row)
        for row, shown in enumerate(formats, 2):
            sheet.cell(row, 2).number_format = shown
        if merge:
            sheet.merge_cells(merge)
        if hide:
            sheet.row_dimensions[hide].hidden = True
        workbook.save(tmp_path / "a.zip")
        with zipfile.ZipFile(tmp_path / "a.zip") as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(*xml, old.read(name)) if xml else old.read(name))
        return tmp_path / "a.xlsx"

    return write


@pytest.mark.parametrize("role", ["value", "factor"])
@pytest.mark.parametrize("kind", MOMENTS)
def test_dates_and_times_are_refused(book, read_file, kind, role):
    with pytest.raises(ValueError, match=f"holds the {kind} .* in cell B3"):
        read_file(book([1, *MOMENTS[kind]]), x=role)


@pytest.mark.parametrize("kind", MOMENTS)
def test_dates_and_times_identify_but_stay_out_of_formulas(book, read_file, kind):
    path = book(MOMENTS[kind] * 2)
    assert read_file(path, x="alternative")[0]["x"].nunique() == 2
    frame, _ = read_file(path, x="id")
    assert frame["x"].factorize()[0].tolist() == [0, 1, 0, 1]
    with pytest.raises(ValueError, match="dates or times"):
        mq.GLMM("y ~ x", frame.assign(y=[1, 3, 2, 5]))


@pytest.mark.parametrize("role", ["value", "factor", "alternative", "id"])
@pytest.mark.parametrize(
    ("cell", "what"), [("#N/A", "error #N/A"), ("#REF!", "#REF!"), ("=1+1", "saved result")]
)
def test_cells_without_a_value(book, read_file, cell, what, role):
    path = book([1, cell, 3])
    with pytest.raises(ValueError, match=f"{what} in cell B3"):
        read_file(path, x=role)
    assert len(read_file(path, k=role)[0]) == 3


def test_a_row_of_formulas_is_not_an_empty_row(book, read_file):
    path = book([1, "=1+1"], xml=(rb'<c r="A3".*?</c>', b""))
    with pytest.raises(ValueError, match="cell B3"):
        read_file(path, x="value")


def test_saved_results_are_used(book, read_file):
    cell = rb'<c r="B3".*?</c>'
    path = book([1, 0], xml=(cell, b'<c r="B3"><f>1+1</f><v>2</v></c>'))
    assert read_file(path, x="value")[0]["x"].tolist() == [1, 2]
    path = book([1, 0], xml=(cell, b'<c r="B3" t="str"><f>""</f><v></v></c>'))
    assert read_file(path, x="value")[0]["x"].isna().tolist() == [False, True]


def test_a_wrong_stated_size_loses_no_row(book, read_file):
    assert len(read_file(book([1, 2, 3], xml=(b'ref="A1:B4"', b'ref="A1:B2"')), x="value")[0]) == 3


def test_the_decimal_mark_concerns_text_only(book, read_file):
    path = book([1.5, 2.125, "1,234"])
    with pytest.raises(ValueError, match=r"cell B4.*Give --decimal"):
        read_file(path, x="value")
    assert read_file(path, ",", x="value")[0]["x"].tolist() == [1.5, 2.125, 1.234]
    assert read_file(path, ".", x="value")[0]["x"].tolist() == [1.5, 2.125, 1234]
    assert read_file(book([2.125, 1]), ",", x="value")[0]["x"].tolist() == [2.125, 1]


def test_booleans(book, read_file):
    assert read_file(book([True, False, 1, "no"]), x="value")[0]["x"].tolist() == [1, 0, 1, 0]
    with pytest.raises(ValueError, match="'True' in cell B3"):
        read_file(book([2.5, True]), x="value")


def test_merged_cells(book, read_file):
    frame, notes = read_file(book([7, None, 8], merge="B2:B3"), x="id")
    assert frame["x"].tolist() == [7, 7, 8] and "B2:B3" in notes
    with pytest.raises(ValueError, match="A3:B3"):
        read_file(book([7, None, 8], merge="A3:B3"), x="value")


def test_hidden_rows_are_read(book, read_file):
    frame, notes = read_file(book([1, 2, 3], hide=3), x="value")
    assert len(frame) == 3 and "(1, from row 3)" in notes


@pytest.mark.parametrize(
    ("cells", "formats", "numbers", "note"),
    [
        ([0.12, "15%"], ["0%"], [0.12, 0.15], "12% is 0.12"),
        ([0.12, 15], ["0%"], [0.12, 15], "check their scale"),
        ([12], ['0"%"'], [12], ""),
        ([5, "€6"], ["0.00 [$€-407]"], [5, 6], "without the '€'"),
        ([5, 6, 7], ['"$"0', "0_€", "[$-407]0"], [5, 6, 7], ""),
    ],
)
def test_formats_change_no_number(book, read_file, cells, formats, numbers, note):
    frame, notes = read_file(book(cells, formats), x="value")
    assert frame["x"].tolist() == numbers and (note in notes if note else not notes)


@pytest.mark.parametrize(
    ("cells", "formats"), [([5, 6], ['"$"0', '0"€"']), ([12, "15%"], []), ([0.12, "15"], ["0%"])]
)
def test_mixed_units(book, read_file, cells, formats):
    with pytest.raises(ValueError, match=r"mixes units.*cell B3"):
        read_file(book(cells, formats), x="value")


def test_long_ids(book, read_file):
    assert "15 digits" in read_file(book([10**17, 5]), x="id")[1]


def test_the_old_format(read_file):
    path = Path(__file__).with_name("cells.xls")
    frame, notes = read_file(path, ",", id="id", x="value", share="value", flag="value", day="id")
    assert frame.pop("day").nunique() == 3
    assert frame.to_numpy().T.tolist() == [[7, 7, 8], [1.234, 2.5, 3], [0.1, 0.2, 0.3], [0, 1, 0]]
    assert all(words in notes for words in ("A2:A3", "from row 4", "10% is 0.1"))
    refused = {"day": "date 2020-01-01 in cell D2", "took": "time 01:30:00", "broken": "#DIV/0! in cell G3"}
    for name, message in refused.items():
        with pytest.raises(ValueError, match=message):
            read_file(path, **{name: "value"})
