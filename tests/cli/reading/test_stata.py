"""In a Stata file the codes are the data, and every use of labels is announced."""

import gzip
import json
import struct

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mlquad as mq
from mlquad.cli.commands import app

HEALTH = {1: "poor", 2: "fair", 3: "good"}


@pytest.fixture(params=[114, 118])
def column(request, tmp_path, read_file):
    def read(codes, labels=None, role="value", name="v"):
        pd.DataFrame({"k": "a", "v": codes}).to_stata(
            tmp_path / "a.dta", version=request.param, value_labels={"v": labels} if labels else None
        )
        frame, notes = read_file(tmp_path / "a.dta", **{name: role})
        return frame[name], notes

    return read


@pytest.mark.parametrize("role", ["value", "factor", "alternative", "id"])
@pytest.mark.parametrize("labels", [HEALTH, {1: "NA", 2: "b", 3: "B"}, {1: ".", 2: "1", 3: "$2"}])
def test_levels_keep_the_order_of_the_codes(column, labels, role):
    values, notes = column([3, 1, 2], labels, role)
    assert list(values.cat.categories) == list(labels.values()) and values.cat.codes.tolist() == [2, 0, 1]
    assert "v__codes" in notes
    assert column([3, 1, 2], labels, role, "v__codes")[0].tolist() == [3, 1, 2]


@pytest.mark.parametrize("role", ["value", "factor", "alternative", "id"])
@pytest.mark.parametrize(
    ("labels", "reason", "levels"),
    [
        ({1: "a", 3: "c"}, "2 has no label", ["a", "2", "c"]),
        ({1: "a", 2: " ", 3: "c"}, "2 has no label", ["a", "2", "c"]),
        ({1: "a", 2: "a", 3: "c"}, "share 'a'", ["1. a", "2. a", "3. c"]),
        ({1: "a", 2: "a ", 3: "c"}, "share 'a'", ["1. a", "2. a", "3. c"]),
    ],
)
def test_labels_that_cannot_stand_for_the_codes(column, labels, reason, levels, role):
    values, notes = column([1, 2, 3], labels, role)
    assert values.tolist() == [1, 2, 3] and reason in notes and "v__labels" in notes
    assert column([1, 2, 3], labels, role, "v__labels")[0].tolist() == levels


@pytest.mark.parametrize(
    ("labels", "default", "suffix", "other"),
    [
        ({0: "No", 1: "Yes"}, [0, 1], "labels", [0, 1]),
        ({0: "Yes", 1: "No"}, [0, 1], "labels", [1, 0]),
        ({0: "male", 1: "female"}, [0, 1], "labels", ["male", "female"]),
        ({1: "no", 2: "yes"}, [0, 1], "codes", [1, 2]),
        ({1: "yes", 2: "no"}, [1, 0], "codes", [1, 2]),
        ({1: "yes", 2: "Yes", 3: "no"}, ["yes", "Yes", "no"], "codes", [1, 2, 3]),
        ({1: "10", 2: "50"}, [1, 2], "labels", [10, 50]),
        ({1: "5%", 2: "10%"}, [1, 2], "labels", [0.05, 0.1]),
    ],
)
def test_the_note_leads_to_the_other_reading(column, labels, default, suffix, other):
    values, notes = column(list(labels), labels)
    assert values.tolist() == default and f"Write v__{suffix}" in notes
    assert column(list(labels), labels, name=f"v__{suffix}")[0].tolist() == other


def test_one_answer_throughout(column):
    assert column([1, 1], {1: "no", 2: "yes"})[0].tolist() == [0, 0]
    assert column([1, 1], {0: "off", 1: "on"})[0].tolist() == [1, 1]


def test_numeric_labels_name_levels_without_reordering_them(column):
    assert list(column([1, 2], {1: "50", 2: "10"}, "factor")[0].cat.categories) == [50, 10]
    assert column([1, 2], {1: "10", 2: "50"}, "factor")[0].tolist() == [10, 50]
    assert column([1, 2], {1: "1", 2: "1.0"}, "id")[0].nunique() == 2


def test_labels_must_exist_to_be_asked_for(column):
    with pytest.raises(ValueError, match="no value labels"):
        column([1, 2], name="v__labels")


def test_extended_missing_values_are_missing_even_if_labelled(tmp_path, read_file):
    path = tmp_path / "a.dta"
    labels = {1: "a", 2: "b", 2147483622: "refused"}
    pd.DataFrame({"v": np.int32([1, 2, 123456789])}).to_stata(path, value_labels={"v": labels})
    path.write_bytes(path.read_bytes().replace(struct.pack("i", 123456789), struct.pack("i", 2147483622)))
    values = read_file(path, v="value")[0]["v"]
    assert list(values.cat.categories) == ["a", "b"] and values.isna().tolist() == [False, False, True]


def test_floats(column):
    assert column(np.float32([0.1, 1.234, 1.23e10]))[0].tolist() == [0.1, 1.234, 1.23e10]
    values, notes = column(np.float32([123456792, 5]), role="id")
    assert values.tolist() == [123456792, 5] and "may have become one" in notes


@pytest.mark.parametrize(
    ("kind", "number", "unit"),
    [("td", 366, "days"), ("tm", 12, "months"), ("tc", 366 * 86_400_000, "milliseconds"), ("ty", 1961, "")],
)
def test_dates_are_their_stored_numbers(tmp_path, read_file, kind, number, unit):
    pd.DataFrame({"v": pd.to_datetime(["1961-01-01"])}).to_stata(
        tmp_path / "a.dta", convert_dates={"v": kind}
    )
    frame, notes = read_file(tmp_path / "a.dta", v="value")
    assert frame["v"].item() == number and (f"in {unit} since" in notes if unit else not notes)


def test_long_strings_and_gzip(tmp_path, read_file):
    path = tmp_path / "a.dta"
    texts = ["é" * 3000, "b"]
    pd.DataFrame({"s": texts, "x": ["$1.5", "$2"]}).to_stata(path, version=118, convert_strl=["s", "x"])
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert read_file(path, s="id", x="value")[0].to_dict("list") == {"s": texts, "x": [1.5, 2]}


def test_labels_name_parameters(tmp_path):
    data = mq.simulate_choices({"price": -1.0}, 60, 4, seed=1).rename(columns={"case": "trip"})
    data = data.assign(choice=data["choice"] + 1, seat=data.index % 7 % 3 + 1, wifi=data.index % 5 // 3)
    labels = {
        "alt": {0: "walk", 1: "train", 2: "bus"},
        "choice": {1: "no", 2: "yes"},
        "seat": HEALTH,
        "wifi": {0: "off", 1: "on"},
    }
    data.to_stata(tmp_path / "a.dta", value_labels=labels)

    def names(terms):
        flags = ["--case", "trip", "--alternative", "alt", "--constants", "--reference", "train"]
        files = [str(tmp_path / "a.dta"), "--output", str(tmp_path / "fit.json")]
        run = CliRunner().invoke(
            app, ["fit", "mixed-logit", *files, *flags, "--formula", f"choice ~ {terms}"]
        )
        assert run.exit_code == 0, run.exception
        return set(json.loads((tmp_path / "fit.json").read_text())["names"])

    constants = {"Intercept:walk", "Intercept:bus"}
    assert names("seat + wifi") == constants | {"seat[T.fair]", "seat[T.good]", "wifi"}
    assert names("seat__codes + C(wifi)") == constants | {"seat__codes", "C(wifi)[T.1]"}
    assert names("C(wifi__labels)") == constants | {"C(wifi__labels)[T.on]"}
