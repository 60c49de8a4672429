"""Each model's analytic gradient and Hessian against differences of its own objective."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlquad as mq
from experiments import nested_models
from mlquad.estimation.criterion import Criterion
from mlquad.estimation.integrands.user_likelihood import UserLikelihood
from mlquad.estimation.nodes.design import Design
from mlquad.estimation.nodes.mixture_proposal import MixtureProposal
from mlquad.estimation.nodes.proposal import Proposal
from mlquad.estimation.options import Options
from mlquad.estimation.parameters.blocks import Plain
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.refine.dispatch import workbench
from mlquad.estimation.refine.rough_fit import climb
from mlquad.estimation.refine.workbench import DEFAULT
from mlquad.estimation.user_data import UserData
from mlquad.levels.centring.mixture import Mixture
from mlquad.support.meter import Meter

CHOICES = mq.simulate_choices({"x": 0.5, "w": 0.5, "p": -1.0, "sd.x": 1.0}, 30, 4, seed=0)


def logit(random, **options):
    return lambda: mq.MixedLogit(
        "choice ~ x + p + w", CHOICES, case="case", alternative="alt", panel="id", random=random, **options
    )


ROWS = CHOICES.assign(count=np.random.default_rng(0).poisson(np.exp(CHOICES["x"] / 2) * 2), size=30)


def glmm(outcome, family, **options):
    return lambda: mq.GLMM(f"{outcome} ~ x + (1 + w | id)", ROWS, family, **options)


FIVE = mq.simulate_choices({"x": 0.5, "w": 0.5, "sd.x": 1.0}, 20, 4, alternatives=5, seed=0)
FIVE = FIVE[(FIVE["choice"] == 1) | (FIVE.index % 7 > 0)]


def probit(**options):
    ragged = CHOICES[(CHOICES["choice"] == 1) | (CHOICES.index % 7 > 0)]
    return lambda: mq.MultinomialProbit(
        "choice ~ x + p", ragged, case="case", alternative="alt", panel="id", **options
    )


MODELS = {
    **{link: glmm("count", "binomial", link=link, trials="size") for link in ("logit", "probit", "cloglog")},
    **{family: glmm("count", family) for family in ("poisson", "negative-binomial", "gaussian")},
    **{family: glmm("count + 1", family) for family in ("gamma", "inverse-gaussian")},
    **{f"ordinal {link}": glmm("np.minimum(count, 3)", "ordinal", link=link) for link in ("logit", "probit")},
    "two levels": lambda: mq.GLMM("count ~ x + (1 | id) + (1 + w | case)", ROWS, "negative-binomial"),
    "two levels, ordinal": lambda: mq.GLMM("np.minimum(count, 3) ~ x + (1 | id/case)", ROWS, "ordinal"),
    "within": lambda: nested_models.within_people("ab", people=40),
    "multinomial probit": probit(),
    "five alternatives": lambda: mq.MultinomialProbit("choice ~ x", FIVE, case="case", alternative="alt"),
    "five alternatives, mixed": lambda: mq.MultinomialProbit(
        "choice ~ w + x", FIVE, case="case", alternative="alt", panel="id", random={"x": "normal"}
    ),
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


def user_likelihood():
    def log_phi(u, z, theta):
        eta = theta[0] + theta[1] * u[..., 0] + theta[2] * np.sin(u[..., 1])
        return z[..., 0] * eta - np.exp(eta)

    parameters = ParameterMap(theta=Plain(["mean", "sd", "wave"]))
    integrand = UserLikelihood(
        log_phi, UserData.of(ROWS[["count"]][:30]), mq.Normal(2), None, parameters, True
    )
    return Criterion(integrand=integrand, constraints=Constraints(parameters), weights=np.ones(30)), np.array(
        [0.5, 0.8, 0.5]
    )


def logit_criterion(name):
    estimand = MODELS[name]()._estimand
    constraints = Constraints(estimand.parameters)
    options = Options().checked(estimand.integrand, estimand.weights)
    return estimand.criterion(constraints), estimand.default_start(constraints, options, Meter(None, False))


@pytest.mark.parametrize("name", ["correlated", "bounded", "wtp", "user"])
def test_derivatives_along_any_couplings_have_the_same_limit(name):
    """Couplings only add terms of mean zero. So on many nodes, random ones give the derivatives of fixed nodes."""
    criterion, theta = user_likelihood() if name == "user" else logit_criterion(name)
    likelihood, count = criterion.integrand, len(criterion.weights)
    options = Options().checked(likelihood, criterion.weights)
    with workbench(criterion, theta, options, Meter(None, False)) as bench:
        prior = Proposal.prior(theta, count, likelihood.dim)
        mixture = Mixture.around(prior.centre, prior.factor)
        couplings = np.random.default_rng(0).normal(0.3, 0.3, (count, *likelihood.coupling_shape(len(theta))))
        found = []
        for each in (0 * couplings, couplings):
            proposal = MixtureProposal(theta, mixture, each, each)
            bench.objective.design = Design(DEFAULT, [bench.everyone_at(16)], bench.stream, proposal)
            found.append(bench.objective.local(theta))
        bench.objective.design = Design(DEFAULT, [bench.everyone_at(16)], bench.stream, prior)
        fixed = bench.objective.local(theta)
    scale = np.sqrt(abs(np.diag(fixed.hessian)) + 1)
    for local in found:
        assert_allclose(local.gradient / scale, fixed.gradient / scale, atol=0.02)
        assert_allclose(
            local.hessian / np.outer(scale, scale), fixed.hessian / np.outer(scale, scale), atol=0.03
        )
