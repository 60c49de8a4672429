"""A fit that is stopped, by its budget or by Ctrl-C."""

import warnings

import numpy as np
import pytest

import mlquad as mq
from mlquad.support.meter import Meter

DATA = mq.simulate_choices({"x": 0.5, "p": -1.0, "sd.x": 1.0}, 100, 6, seed=0)
ROLES = {"case": "case", "alternative": "alt", "panel": "id"}
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + 0.5 * np.random.default_rng(1).normal(size=200)))
SOBOL = mq.Sobol(mq.Normal(1), 0)


def log_phi(u, z, theta):
    eta = theta[0] + theta[1] * u[..., 0]
    return z[..., 0] * eta - np.exp(eta)


def logit(kind):
    return mq.MixedLogit("choice ~ x + p", DATA, **ROLES, random={"x": kind})


FITS = {
    "normal": lambda **options: logit("normal").fit(tol=0.01, **options),
    "lognormal": lambda **options: logit("lognormal").fit(tol=0.01, **options),
    "starts": lambda **options: logit("normal").fit(starts=8, **options),
    "fixed nodes": lambda **options: logit("normal").fit(SOBOL.at(4), **options),
    "probit": lambda **options: mq.MultinomialProbit("choice ~ x + p", DATA, **ROLES).fit(**options),
    "gmam": lambda **options: mq.MultinomialProbit("choice ~ x + p", DATA, **ROLES).fit(
        method="gmam", **options
    ),
    "glmm": lambda **options: mq.GLMM("choice ~ p + (x | id)", DATA, "binomial").fit(**options),
    "own": lambda **options: mq.maximum_likelihood(log_phi, COUNTS, SOBOL, [0, 1], **options),
}


@pytest.mark.parametrize("limit", [40_000, 400_000])
@pytest.mark.parametrize("name", FITS)
def test_the_budget_bounds_all_work(name, limit, monkeypatch):
    meters = []
    enter = Meter.__enter__
    monkeypatch.setattr(Meter, "__enter__", lambda self: meters.append(self) or enter(self))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mq.AccuracyWarning)
        try:
            fit = FITS[name](max_evaluations=limit)
        except ValueError as error:
            assert "max_evaluations" in str(error)
        else:
            str(fit.summary())
            assert fit.converged or "max_evaluations" in fit.notes[0]
    assert sum(meter.limit - meter.remaining for meter in meters) <= limit


@pytest.mark.parametrize("share", [0.3, 0.6, 0.95, 0.9999])
def test_ctrl_c_gives_the_best_fit_so_far(share):
    def counted(u, z, theta):
        nonlocal left
        left -= len(z) * u.shape[1]
        if left <= 0 < left + len(z) * u.shape[1]:
            raise KeyboardInterrupt
        return log_phi(u, z, theta)

    whole = mq.maximum_likelihood(log_phi, COUNTS, SOBOL, [0, 1])
    left = share * whole.evaluations
    with pytest.warns(mq.AccuracyWarning, match="nterrupted"):
        fit = mq.maximum_likelihood(counted, COUNTS, SOBOL, [0, 1])
    assert not fit.converged
    assert not (abs(fit.params - whole.params) > 2 * (fit.integration_error + whole.integration_error)).any()
    if share > 0.9:
        assert (fit.integration_error < whole.bse).all()
