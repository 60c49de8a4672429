import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mlquad as mq
from mlquad.cli.commands import app


def in_new_process(*arguments, cwd):
    command = [sys.executable, "-m", "mlquad", *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


def test_demo(tmp_path):
    run = in_new_process("demo", cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    rates = [float(rate) for rate in re.findall(r" (-0\.\d\d)$", run.stdout, flags=re.MULTILINE)]
    assert rates[1] < rates[0] and rates[3] < rates[2]
    assert float(re.search(r"choices: (\S+)", run.stdout)[1]) == pytest.approx(-186.86, abs=0.01)
    assert (tmp_path / "mlquad-demo.png").read_bytes().startswith(b"\x89PNG")


def test_error_is_one_message(tmp_path):
    run = in_new_process("demo", "--output", "missing/plot.png", cwd=tmp_path)
    assert run.returncode == 1
    assert run.stderr == "error: cannot write missing/plot.png: the folder missing does not exist\n"


def test_rule(tmp_path, mlquad):
    run = mlquad("rule", "smolyak", "--dim", 5, "--degree", 11)
    table, q = (
        pd.read_csv(io.StringIO(run.stdout), dtype=str).map(float),
        mq.Smolyak(mq.Normal(5)).exact_to(11),
    )
    np.testing.assert_array_equal(table, np.c_[q.weights, q.nodes])
    assert mlquad("rule", "sobol", "--dim", 2, "--level", 3, "--output", "q.csv").returncode == 0
    assert pd.read_csv(tmp_path / "q.csv").shape == (8, 3)
    assert "too many to build" in mlquad("rule", "product", "--dim", 30, "--degree", 9).stderr


@pytest.mark.parametrize(
    ("model", "name", "formula", "flags", "llf"),
    [
        (
            "probit",
            "travelmode",
            "choice ~ gc + ttme",
            "--case individual --alternative mode --constants --individual hinc",
            -190.09,
        ),
        ("glmm", "cbpp", "incidence ~ C(period) + (1 | herd)", "--family binomial --trials size", -91.98),
        (
            "glmm",
            "contraception",
            "use ~ age + I(age^2) + urban + C(livch) + (1|district)",
            "--family binomial",
            -1186.23,
        ),
        (
            "glmm",
            "toenail",
            "I(outcome == 'none or mild') ~ treatment * time + (1|patientID)",
            "--family binomial",
            -625.40,
        ),
    ],
)
def test_probit_and_glmm(model, name, formula, flags, llf, read, tmp_path, mlquad):
    read(name).to_csv(tmp_path / "data.csv", index=False)
    run = mlquad("fit", model, "data.csv", "--formula", formula, *flags.split(), "--output", "fit.json")
    assert (run.returncode, run.stderr) == (0, "")
    saved = mq.load_fit(tmp_path / "fit.json")
    assert saved.llf == pytest.approx(llf, abs=0.03)
    assert run.stdout == saved.summary() + "\n"


def test_output_never_replaces_the_data(tmp_path, mlquad):
    (tmp_path / "data.csv").write_text("y,g\n1,1\n")
    run = mlquad("fit", "glmm", "data.csv", "--formula", "y ~ (1|g)", "--output", "./data.csv")
    assert run.returncode == 1 and "would overwrite the data" in run.stderr


def test_sheet_chooses_among_sheets_with_the_same_columns(tmp_path, mlquad):
    counts = {"before": [1, 2, 3, 2], "after": [5, 9, 6, 8]}
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        for name, y in counts.items():
            pd.DataFrame({"y": y, "x": [0, 0, 1, 1]}).to_excel(book, sheet_name=name, index=False)
    command = [
        "fit",
        "glmm",
        "data.xlsx",
        "--formula",
        "y ~ x",
        "--family",
        "poisson",
        "--output",
        "fit.json",
    ]
    run = mlquad(*command)
    assert run.returncode == 1 and "choose one with --sheet" in run.stderr
    run = mlquad(*command, "--sheet", "during")
    assert run.returncode == 1 and "there are 'before', 'after'" in run.stderr
    assert mlquad(*command, "--sheet", "after").returncode == 0
    np.testing.assert_allclose(mq.load_fit(tmp_path / "fit.json").params, [np.log(7), 0], atol=1e-6)


def test_a_fit_that_does_not_converge_is_shown_and_saved_with_status_3(tmp_path):
    # Each choice is made again at the opposite prices. Price then has no effect, and willingness to pay is infinite.
    data = mq.simulate_choices({"x": 1.0, "p": 0.0}, 100, 1, seed=0)
    mirrored = data.assign(p=-data["p"], case=data["case"] + 100)
    pd.concat([data, mirrored]).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--case", "case", "--alternative", "alt", "--price", "p", "--output", "fit.json"]
    run = in_new_process(
        "fit", "mixed-logit", "data.csv", "--formula", "choice ~ p + x", *flags, cwd=tmp_path
    )
    assert run.returncode == 3, run.stderr
    saved = mq.load_fit(tmp_path / "fit.json")
    assert not saved.converged
    assert run.stdout == saved.summary() + "\n"
    assert "Not identified" in run.stdout


@pytest.mark.parametrize("command", ["", "demo", "rule", "fit", "fit mixed-logit", "fit probit", "fit glmm"])
def test_help(command):
    run = CliRunner().invoke(app, [*command.split(), "--help"], catch_exceptions=False)
    assert run.exit_code == 0 and "Usage:" in run.output


def test_two_levels_equal_the_python_fits(tmp_path):
    data = mq.simulate_choices({"x": 1.0, "sd.x": 1.0, "sd_within.x": 1.0}, 60, 6, seed=0)
    noise = np.random.default_rng(0).normal(size=len(data))
    data["grade"] = np.array(["low", "mid", "high"])[
        np.digitize(data["x"] + np.sin(data["case"]) + noise, [-1, 1])
    ]
    data.to_csv(tmp_path / "data.csv", index=False)
    roles = {"case": "case", "alternative": "alt", "panel": "id"}
    logit = mq.MixedLogit("choice ~ x", data, **roles, random={"x": "normal"}, within=["x"])
    ordinal = "ordered(grade, levels=['low', 'mid', 'high']) ~ x + (1 | id/case)"
    logit_flags = [
        *(f"--{role}={column}" for role, column in roles.items()),
        "--random=x=normal",
        "--within=x",
    ]
    for model, flags in [
        (logit, ["mixed-logit", "--formula=choice ~ x", *logit_flags]),
        (mq.GLMM(ordinal, data, "ordinal"), ["glmm", f"--formula={ordinal}", "--family=ordinal"]),
    ]:
        files = [str(tmp_path / "data.csv"), f"--output={tmp_path / 'fit.json'}"]
        assert CliRunner().invoke(app, ["fit", *flags, *files], catch_exceptions=False).exit_code == 0
        pd.testing.assert_series_equal(
            mq.load_fit(tmp_path / "fit.json").params, model.fit().params, atol=1e-4
        )


def test_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"mlquad {mq.__version__}\n"
