"""Ordinary versions of one choice file give one fit, or a message that names the cause."""

import gzip
import json
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad import cli
from mlquad.cli.reading import cells
from mlquad.cli.reading.request import TableRequest

CLEAN = mq.simulate_choices({"price": -1.0, "time": -0.5, "sd.price": 0.8}, 40, 4, seed=1)
CLEAN = CLEAN.assign(
    price=(CLEAN["price"] + 3).round(2),
    time=(CLEAN["time"] * 900 + 4000).round().astype(int),
    wifi=CLEAN.index % 5 // 3,
)
CLEAN["alt"] = CLEAN["alt"].map({0: "bus", 1: "car", 2: "vélo"})
OPTIONS = [
    "--formula",
    "choice ~ price + time + wifi",
    "--case",
    "case",
    "--alternative",
    "alt",
    "--panel",
    "id",
    "--random",
    "price=normal",
    "--constants",
]


def library_fit(data):
    ids = {"case": "case", "alternative": "alt", "panel": "id"}
    return mq.MixedLogit(
        "choice ~ price + time + wifi", data, **ids, random={"price": "normal"}, constants=True
    ).fit()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(content, *extra, name="data.csv"):
        path = tmp_path / name
        content(path) if callable(content) else path.write_bytes(content)
        monkeypatch.setattr("warnings.formatwarning", lambda *_: "")
        monkeypatch.setattr(
            sys,
            "argv",
            [
                "mlquad",
                "fit",
                "mixed-logit",
                str(path),
                *OPTIONS,
                "--output",
                str(tmp_path / "fit.json"),
                *extra,
            ],
        )
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (
            json.loads((tmp_path / "fit.json").read_text())["params"]
            if stop.value.code == 0
            else capsys.readouterr().err
        )

    return run


def text(frame=CLEAN, encoding="utf-8", before="", **options):
    return (before + frame.to_csv(index=False, **options)).encode(encoding)


def answers(no, yes):
    return CLEAN.assign(**{name: CLEAN[name].map({0: no, 1: yes}) for name in ("choice", "wifi")})


def with_cell(column, value):
    return CLEAN.assign(**{column: CLEAN[column].astype(object).mask(CLEAN.index == 5, value)})


def two_sheets(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["A survey"]}).to_excel(book, sheet_name="notes")
        CLEAN.to_excel(book, sheet_name="data", startrow=3, startcol=2, index=False)


GROUPED = CLEAN.assign(time=CLEAN["time"].map("{:,}".format))
VERSIONS = {
    "plain.csv": text(),
    "mark.csv": text(encoding="utf-8-sig", lineterminator="\r\n"),
    "utf16.txt": text(encoding="utf-16", sep="\t"),
    "unmarked-utf16.csv": text(encoding="utf-16-be"),
    "windows.csv": text(encoding="cp1252"),
    "old-mac.csv": text(lineterminator="\r"),
    "tabs.tsv": text(sep="\t"),
    "blanks.dat": text(sep=" "),
    "zipped.csv.gz": gzip.compress(text()),
    "european.csv": text(sep=";", decimal=",", before="sep=;\n"),
    "european-groups.csv": text(
        GROUPED.assign(time=GROUPED["time"].str.replace(",", ".")), sep=";", decimal=","
    ),
    "semicolons.csv": text(sep=";"),
    "quoted-commas.csv": text(decimal=","),
    "dollars.csv": text(CLEAN.assign(price=CLEAN["price"].map("${:.2f}".format))),
    "groups.csv": text(GROUPED),
    "title.csv": text(before='Survey of "choice", 2024; wave 1\n\n,,,\n'),
    "empty-rows.csv": text().replace(b"\n3,", b"\n\n,,,,,,\n3,") + b"\n \n",
    "spaces.csv": text().replace(b",", b" , "),
    "headers.csv": text(CLEAN.rename(columns=lambda name: f" {name.upper()}\u00a0")),
    "yes-no.csv": text(answers("No", "yes")),
    "true-false.csv": text(answers("FALSE", "TRUE")),
    "joined.csv": text(CLEAN[:240]) + text(CLEAN[240:], encoding="utf-8-sig"),
    "two-encodings.csv": text(CLEAN[:240]) + text(CLEAN[240:], encoding="cp1252"),
    "wide-digits.csv": text().replace(b".5", "\uff0e\uff15".encode()),
    "shuffled.csv": text(
        CLEAN.sample(frac=1, random_state=0).iloc[:, ::-1].assign(id=lambda d: d["id"] + 10**18)
    ),
    "code.csv": text(CLEAN.assign(**{"__import__('sys').exit(9)": "=1/0"})),
    "book.xlsx": two_sheets,
    "truths.xlsx": lambda path: answers(False, True).to_excel(path),
    "stata.dta": lambda path: (
        CLEAN.rename(columns={"case": "CASE"}).astype({"price": "float32"}).to_stata(path, version=118)
    ),
    "labelled.dta": lambda path: (
        answers("no", "yes")
        .rename(columns={"case": "CASE"})
        .astype({"alt": "category", "choice": "category"})
        .to_stata(path)
    ),
}


@pytest.mark.parametrize("name", VERSIONS)
def test_one_fit(name, command):
    params, expected = command(VERSIONS[name], name=name), library_fit(CLEAN).params
    assert list(params) == list(expected.index)
    assert_allclose(list(params.values()), expected, rtol=1e-9)


THOUSANDS = CLEAN.assign(price=CLEAN["price"].abs() + 1.001)
REFUSED = {
    "column 'price' has a missing value in line 7": text(with_cell("price", None)),
    "column 'price' has a missing value in line 9": text(with_cell("price", "NA"), before="Title\n\n"),
    "column 'alt' has a missing value in line 7": text(with_cell("alt", "NA")),
    "column 'price' holds '2.5o' in line 7, which is not a number": text(with_cell("price", "2.5o")),
    "column 'wifi' holds 'l' in line 7": text(with_cell("wifi", "l")),
    "column 'price' mixes units: it holds '$2.5' ($) in line 7": text(with_cell("price", "$2.5")),
    "and the decimal mark is unclear": text(THOUSANDS, sep=";", decimal=",", float_format="%.3f"),
    "Give --decimal": text(with_cell("price", "2,5")),
    "column 'alt' holds 'Car' in line 7, but 'car' elsewhere": text(with_cell("alt", "Car")),
    "holds 'car.' in line 7, but 'car' elsewhere": text(with_cell("alt", "car.")),
    "Write -2.5 if it is negative": text(with_cell("price", "(2.5)")),
    "column 'choice' holds 2.0 in line 7": text(with_cell("choice", 2)),
    "line 482 has 1 cell, but the header has 7": text() + b"Source: a survey\n",
    "line 2 has 8 cells": text().replace(b"bus,", b"bus,1,", 1),
    "no column 'price'; did you mean 'prices'?": text(CLEAN.rename(columns={"price": "prices"})),
    "2 columns named 'time'": text(CLEAN.rename(columns={"time": "Time"}).assign(TIME=1)),
    "a header but no rows": text(CLEAN[:0]),
    "the file is empty": b"",
    "not a table": bytes(range(256)),
    "as an Excel workbook": b"PK\x03\x04 broken",
    "as a Stata file": b"<stata_dta> broken",
}


@pytest.mark.parametrize("message", REFUSED)
def test_one_message(message, command):
    printed = command(REFUSED[message])
    assert message in printed and printed.startswith("error: ") and printed.count("\n") == 1


def test_options_settle_what_is_ambiguous(command):
    content = text(THOUSANDS, sep=";", decimal=",", float_format="%.3f")
    assert_allclose(
        list(command(content, "--decimal", ",").values()), library_fit(THOUSANDS).params, rtol=1e-9
    )
    assert "Intercept:метро" in command(
        text(CLEAN.replace("vélo", "метро"), "cp1251"), "--encoding", "cp1251"
    )


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=8),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "'.", "_,", "_."]),
)
def test_numbers_are_read_rightly_or_refused(wholes, digits, marks):
    values = np.array(wholes) / 10**digits
    written = [
        f"{value:,.{digits}f}".translate(str.maketrans(",.", marks)).replace("_", "") for value in values
    ]

    def read(decimal):
        stored = {"x": cells.Stored(np.array(written, dtype=cells.TEXT))}
        request = TableRequest({"x": cells.VALUE}, decimal=decimal)
        return cells.typed(stored, pd.RangeIndex(len(values), name="line"), request, has_semicolons=True)["x"]

    assert_allclose(read(marks[1]), values)
    try:
        assert_allclose(read(None), values)
    except ValueError as error:
        assert "decimal mark is unclear" in str(error)


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(("label", "number"), [("Total", 7), ("Mean:", 2.33)])
def test_a_row_of_totals_is_refused(tmp_path, read_file, name, label, number):
    def read(last):
        frame = pd.DataFrame({"g": ["a", "a", "b", label], "x": [1, 2, 4, last]})
        (frame.to_csv if name.endswith("csv") else frame.to_excel)(tmp_path / name)
        return read_file(tmp_path / name, g="id", x="value")[0]

    with pytest.raises(ValueError, match=f" 5 is marked '{label}'"):
        read(number)
    assert len(read(5)) == 4


def test_polars_frame():
    frame = pl.DataFrame(CLEAN.to_dict("list")).with_columns(
        pl.col("alt").cast(pl.Enum(["bus", "car", "vélo"]))
    )
    pd.testing.assert_series_equal(library_fit(frame).params, library_fit(CLEAN).params)


def test_labels_and_names_are_never_evaluated():
    hostile = "__import__('sys').exit(9)"
    assert f"Intercept:{hostile}" in library_fit(CLEAN.replace("car", hostile).replace("bus", "Bus")).params
    renamed = CLEAN.rename(columns={"price": "1 / 0", "id": hostile, "time": "scale"})
    fit = mq.MixedLogit(
        "choice ~ `1 / 0` + scale",
        renamed,
        case="case",
        alternative="alt",
        panel=hostile,
        random={"1 / 0": "normal"},
    ).fit()
    assert list(fit.params.index) == ["1 / 0", "scale", "sd.1 / 0"]
