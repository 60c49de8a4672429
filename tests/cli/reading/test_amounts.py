"""Money and percentages are numbers, and nothing that resembles a number is a factor unannounced."""

import re

import pandas as pd
import pytest


@pytest.fixture
def column(tmp_path, read_file):
    def read(cells, role="value", **options):
        pd.DataFrame({"k": 0, "x": cells}).to_csv(tmp_path / "a.csv", index=False)
        frame, notes = read_file(tmp_path / "a.csv", x=role, **options)
        return frame["x"], notes

    return read


@pytest.mark.parametrize(
    ("cells", "numbers", "note"),
    [
        (["$157.93", "$1,234.50", "0"], [157.93, 1234.5, 0], "without the '$': '$157.93' is 157.93"),
        (["-$5", "$-6", "\u2212$7", "+$8"], [-5, -6, -7, 8], "'-$5' is -5"),
        (["$1", "($5.00)", "$ (6.00)"], [1, -5, -6], "'$1' is 1 and '($5.00)' is -5"),
        (["1.234,50 €", "-2\u00a0€", "€ 3", "(4 €)"], [1234.5, -2, 3, -4], "without the '€'"),
        (["1 234kr", "5,5 kr"], [1234, 5.5], "without the 'kr'"),
        (["CHF 1'234.50"], [1234.5], "without the 'CHF'"),
        (["R$ 5,50"], [5.5], "without the 'R$'"),
        (["₹12,34,567.50"], [1234567.5], "without the '₹'"),
        (["12%", "1.1 %", "-5%", "(2%)", "0"], [0.12, 0.011, -0.05, -0.02, 0], "by 100: '12%' is 0.12"),
        (["12,5 %", "%3"], [0.125, 0.03], "divided by 100"),
        (["1.234%"], [0.01234], "divided by 100"),
    ],
)
def test_amounts(column, cells, numbers, note):
    values, notes = column(cells)
    assert values.tolist() == numbers and note in notes


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€6"], "mixes units: it holds '€6' (€) in line 3, but '$5' ($) in line 2"),
        (["$5", "6%"], "'6%' (%) in line 3"),
        (["5%", "0.06"], "'0.06' (no unit) in line 3"),
        (["US$5", "C$5"], "mixes units"),
        (["$5", "free"], "'free' in line 3, which is not a number"),
        (["$5", "-$-5"], "'-$-5' in line 3"),
        (["$5", "($5"], "'($5' in line 3"),
        (["$5", "$5%"], "'$5%' in line 3"),
        (["$1,234"], "Give --decimal"),
        (["€1.234"], "Give --decimal"),
        (["3 km", "4 km"], "not a number"),
        (["1/2", "3/4"], "not a number"),
        (["2020-01-31", "2020-02-01T10:00:00Z"], "a date or time"),
        (["31jan2020", "Feb 1, 2020"], "a date or time"),
        (["1:30", "2:15 PM"], "a date or time"),
        (["bus", "#REF!"], "'#REF!' in line 3, which is a spreadsheet's error"),
    ],
)
def test_refused(column, cells, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        column(cells)


def test_decimal_settles_an_amount(column):
    assert [column(["$1,234"], decimal=mark)[0].item() for mark in ".,"] == [1234, 1.234]


def test_a_missing_amount_stays_missing(column):
    assert column(["$5", "NA", ""])[0].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    "cells", [["1", "2", "3+"], ["<$10", "$10-$20"], ["10mg", "20mg"], ["5 minutes"], ["$5k"], ["Rp5", "Rp6"]]
)
def test_a_factor_that_looks_numeric_is_announced(column, cells):
    values, notes = column(cells)
    assert values.dtype == "category" and "read as a factor" in notes
    assert column(cells, "factor")[1] == ""


@pytest.mark.parametrize("role", ["id", "alternative", "factor"])
def test_identifiers_are_unchanged(column, role):
    cells = ["$5", "$5.00", "5%", "€5"]
    assert column(cells, role)[0].tolist() == cells
