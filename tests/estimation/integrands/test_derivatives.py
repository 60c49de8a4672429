"""Each model's analytic gradient and Hessian against differences of its own objective."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.refine.dispatch import workbench
from mlquad.estimation.refine.rough_fit import climb
from mlquad.estimation.refine.workbench import DEFAULT
from mlquad.support.meter import Meter

CHOICES = mq.simulate_choices({"x": 0.5, "w": 0.5, "p": -1.0, "sd.x": 1.0}, 30, 4, seed=0)


def logit(random, **options):
    return lambda: mq.MixedLogit(
        "choice ~ x + p + w", CHOICES, case="case", alternative="alt", panel="id", random=random, **options
    )


ROWS = CHOICES.assign(count=np.random.default_rng(0).poisson(np.exp(CHOICES["x"] / 2) * 2), size=30)


def glmm(outcome, family, **options):
    return lambda: mq.GLMM(f"{outcome} ~ x + (1 + w | id)", ROWS, family, **options)


def probit(**options):
    ragged = CHOICES[(CHOICES["choice"] == 1) | (CHOICES.index % 7 > 0)]
    return lambda: mq.MultinomialProbit(
        "choice ~ x + p", ragged, case="case", alternative="alt", panel="id", **options
    )


MODELS = {
    **{link: glmm("count", "binomial", link=link, trials="size") for link in ("logit", "probit", "cloglog")},
    **{family: glmm("count", family) for family in ("poisson", "negative-binomial", "gaussian")},
    **{family: glmm("count + 1", family) for family in ("gamma", "inverse-gaussian")},
    "multinomial probit": probit(),
    "mixed probit": probit(random={"x": "normal", "p": "normal"}, correlated=True),
    "plain": logit(None),
    "correlated": logit({"x": "normal", "p": "negative-lognormal", "w": "lognormal"}, correlated=True),
    "bounded": logit({"x": "uniform", "w": "triangular", "p": "normal"}),
    "wtp": logit({"x": "normal", "scale": "lognormal", "w": "uniform"}, price="p", correlated=True),
}


@pytest.mark.parametrize(("centre", "is_tied"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("name", MODELS)
def test_derivatives(name, centre, is_tied):
    estimand = MODELS[name]()._estimand
    options = Options(centre=centre).checked(estimand.integrand, estimand.weights)
    names = estimand.parameters.names
    constraints = Constraints(estimand.parameters, tied=[names[:2]] if is_tied else None)
    meter = Meter(None, False)
    start = estimand.default_start(constraints, options, meter)
    start = start + 0.05 * np.random.default_rng(0).normal(size=len(start))
    with workbench(estimand.criterion(constraints), start, options, meter) as bench:
        objective, theta = bench.objective, bench.start
        climb(bench, DEFAULT, bench.everyone_at(7), theta)
        local, moves = objective.local(theta), 1e-6 * np.eye(len(theta))
        slopes = [(objective.value(theta + move) - objective.value(theta - move)) / 2e-6 for move in moves]
        bends = [
            (objective.local(theta + move).gradient - objective.local(theta - move).gradient) / 2e-6
            for move in moves
        ]
    assert_allclose(local.gradient, slopes, rtol=1e-6, atol=1e-6)
    assert_allclose(local.hessian, bends, rtol=1e-4, atol=1e-5 * abs(local.hessian).max())
