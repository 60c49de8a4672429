import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlquad as mq

RELEASED = Path(__file__).parents[2] / "data" / "fit-format-1.json"


def fits():
    data = mq.simulate_choices({"x": 1.0, "sd.x": 1.0}, 80, seed=0)
    model = mq.MixedLogit(
        "choice ~ x", data, case="case", alternative="alt", panel="id", random={"x": "normal"}
    )
    rule, y = mq.Product(mq.Normal(1)).at(4), data["x"].to_numpy()
    yield model.fit()
    yield model.fit(rule, centre=False)
    yield mq.gmam(lambda z, t, p: np.c_[z - p, z**3 - p], lambda u, z, p: 0, y, rule, [0])
    with pytest.warns(mq.AccuracyWarning, match="Not identified"):
        unidentified = mq.maximum_likelihood(lambda u, z, p: -((z[..., 0] - p[0]) ** 2), y, rule, [0, 0])
    yield unidentified


def test_round_trip(tmp_path):
    for fit in fits():
        fit.save(tmp_path / "fit.json")
        json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
        for twin in (mq.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
            pd.testing.assert_frame_equal(twin.cov_params(), fit.cov_params(), check_exact=True)
            pd.testing.assert_series_equal(twin.params, fit.params, check_exact=True)
            assert twin.summary() == fit.summary() and twin.specification == fit.specification
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


def test_format_1_opens_whole(tmp_path):
    """This file must never be regenerated: it stands for what users have saved."""
    stored, fit = json.loads(RELEASED.read_text()), mq.load_fit(RELEASED)
    assert fit.params.to_dict() == stored["params"] and fit.bse.to_dict() == stored["bse"]
    assert fit.integration_error.to_dict() == stored["integration_error"]
    assert (fit.llf, fit.seed, fit.specification) == (stored["llf"], stored["seed"], stored["specification"])
    assert "sd.x" in fit.summary()


def test_whole_numbers_may_have_a_point(tmp_path):
    (tmp_path / "fit.json").write_text(json.dumps(json.loads(RELEASED.read_text(), parse_int=float)))
    assert mq.load_fit(tmp_path / "fit.json").summary() == mq.load_fit(RELEASED).summary()


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        mq.load_fit(RELEASED).save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "not valid JSON"),
        (lambda text: "[]", "lacks"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "upgrade mlquad"),
        (lambda text: text.replace('"format_version": 1', '"format_version": "1"'), "must be a number"),
        (lambda text: re.sub(r'("x": )[-.\d]+', r"\1null", text, count=1), "params must all be finite"),
        (lambda text: text.replace('"covariance"', '"other"'), "'covariance' is missing"),
    ],
)
def test_damaged_files(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(change(RELEASED.read_text()))
    with pytest.raises(ValueError, match=message):
        mq.load_fit(tmp_path / "fit.json")
