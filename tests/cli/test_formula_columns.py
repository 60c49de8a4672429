"""The command line reads from a file just the columns that a formula means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlquad as mq

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({name: RNG.uniform(1, 9, 120).round(3) for name in ("y", "IQ.verb", "x", "T", "my z")})
DATA = DATA.assign(a=np.arange(120) // 24, b=np.arange(120) % 4, f=RNG.choice(["01", "02", "x"], 120))


@pytest.mark.parametrize(
    ("formula", "suffix"),
    [
        ("y ~ scale(IQ.verb) + sin(pi * x / T) + offset(log(`my z`^2)) + (1 | a:b) + (0 + x | a:b)", ".csv"),
        (
            "log(y) ~ x.clip(2, 8) + I(f %in% c('01', 'x')) + poly(IQ.verb, 2, raw = TRUE) + (1 | factor(a))",
            ".xlsx",
        ),
    ],
)
def test_the_fit_is_that_of_the_frame(formula, suffix, tmp_path, mlquad):
    path = tmp_path / f"data{suffix}"
    (DATA.to_csv if suffix == ".csv" else DATA.to_excel)(path, index=False)
    flags = ["--formula", formula, "--output", tmp_path / "fit.json"]
    run = mlquad("fit", "glmm", path, *flags)
    assert run.returncode == 0, run.stderr
    fit, expected = mq.load_fit(tmp_path / "fit.json"), mq.GLMM(formula, DATA).fit()
    assert list(fit.params.index) == list(expected.params.index)
    assert_allclose(fit.params, expected.params, atol=1e-6)
