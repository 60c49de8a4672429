"""`progress` shows a bar on standard error, and changes nothing else."""

import numpy as np
import pytest
import tqdm.auto

import mlquad as mq
from mlquad.support import meter

SOBOL = mq.Sobol(mq.Normal(1), seed=0)
CHOICES = mq.simulate_choices({"x": 1.0, "sd.x": 1.0}, 40, 4, seed=0)


def single(progress):
    return mq.integrate(lambda x: np.cos(x[:, 0]), SOBOL, atol=1e-4, progress=progress).value


def nested(progress):
    return mq.nested_integrate(
        lambda z, t: t**2, lambda u, z: np.cos(u[..., 0] + z[..., 0]), SOBOL, SOBOL, 8, progress=progress
    ).value


def fitted(progress):
    model = mq.MixedLogit(
        "choice ~ x", CHOICES, case="case", alternative="alt", panel="id", random={"x": "normal"}
    )
    return model.fit(progress=progress).llf


@pytest.mark.parametrize("run", [single, nested, fitted])
def test_progress_only_adds_a_bar(run, capsys):
    quiet = run(False)
    assert capsys.readouterr() == ("", "")
    assert run(True) == quiet
    shown = capsys.readouterr()
    assert shown.out == ""
    assert " evals" in shown.err


@pytest.mark.parametrize(
    ("progress", "is_terminal", "wait", "is_shown"),
    [(None, True, 0, True), (None, True, 1e6, False), (None, False, 0, False), (False, True, 0, False)],
)
def test_by_default_only_slow_work_on_a_terminal_has_a_bar(
    progress, is_terminal, wait, is_shown, capsys, monkeypatch
):
    monkeypatch.setattr(meter, "_QUIET_SECONDS", wait)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    single(progress)
    assert (" evals" in capsys.readouterr().err) == is_shown


def test_the_bar_counts_the_integrands_values(monkeypatch):
    bars, sizes = [], []

    class Bar(tqdm.auto.tqdm):
        def close(self):
            bars.append(self.n)
            super().close()

    def f(x):
        sizes.append(len(x))
        return np.cos(x[:, 0])

    monkeypatch.setattr(tqdm.auto, "tqdm", Bar)
    mq.integrate(f, SOBOL, atol=1e-4, progress=True)
    assert bars[0] == sum(sizes)
