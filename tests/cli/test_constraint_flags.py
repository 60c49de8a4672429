import pytest

import mlquad as mq

DATA = mq.simulate_choices({"a": 0.5, "b": 0.5, "x": 1.0, "sd.x": 1.0}, 100, seed=0)
FORMULA = "choice ~ a + np.maximum(b, 0) + x"


def run(mlquad, folder, *flags):
    DATA.to_csv(folder / "data.csv", index=False)
    roles = ["--case", "case", "--alternative", "alt", "--panel", "id", "--random", "x=normal"]
    return mlquad("fit", "mixed-logit", "data.csv", "--formula", FORMULA, *roles, *flags)


def test_the_flags_give_the_fit_of_the_keywords(tmp_path, mlquad):
    done = run(mlquad, tmp_path, "--fix", "sd.x=0.8", "--tie", "a,np.maximum(b, 0)", "--output", "fit.json")
    assert (done.returncode, done.stderr) == (0, "")
    model = mq.MixedLogit(FORMULA, DATA, case="case", alternative="alt", panel="id", random={"x": "normal"})
    expected = model.fit(fixed={"sd.x": 0.8}, tied=[["a", "np.maximum(b, 0)"]])
    saved = mq.load_fit(tmp_path / "fit.json")
    assert [*saved.params, saved.aic] == pytest.approx([*expected.params, expected.aic])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fix", "x"], "--fix takes NAME=VALUE"),
        (["--fix", "x=1", "--fix", "x=2"], "once for each name"),
        (["--tie", "a"], "--tie takes two or more names"),
    ],
)
def test_bad_flags(tmp_path, flags, message, mlquad):
    done = run(mlquad, tmp_path, *flags)
    assert done.returncode == 1 and message in done.stderr
