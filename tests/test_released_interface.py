"""Programs written against a release keep working: its calls, attributes and command flags are all still there.

data/interface-0.1.0.json was written from commit 93ba189 by the functions below. Never regenerate it.
"""

import functools
import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import mlquad as mq
from mlquad.cli.commands import app

RELEASED = json.loads((Path(__file__).parent / "data" / "interface-0.1.0.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@functools.cache
def examples():
    """An object of each public class, and a fit of each model."""
    choices = mq.simulate_choices({"x": 1.0}, 60, alternatives=2, seed=0)
    roles = {"case": "case", "alternative": "alt"}
    prices = np.random.default_rng(0).normal(size=40)
    products = pd.DataFrame({"market_ids": np.arange(40), "shares": 0.2 + np.tanh(prices) / 10})
    products = products.assign(prices=prices, demand_instruments0=prices**3)
    models = [
        mq.MixedLogit("choice ~ x", choices, **roles),
        mq.MultinomialProbit("choice ~ x", choices, **roles),
        mq.GLMM("choice ~ x", choices, "binomial"),
        mq.BLP("prices", "0", products),
    ]
    normal = mq.Normal(2)
    sobol = mq.Sobol(normal, 0)
    kinds = (mq.MonteCarlo, mq.Halton, mq.Lattice, mq.LatinHypercube, mq.Frolov, mq.Smolyak, mq.Product)
    objects = [
        *models,
        *(kind(normal) for kind in (*kinds, mq.Monomial)),
        *(normal, mq.Uniform(1), mq.Exponential(1), sobol, sobol.at(1), mq.Sample([1.0, 2.0])),
        *(mq.Antithetic(sobol), mq.OptimalWeights(sobol), mq.ImportanceSampling(sobol, normal)),
        *(mq.ControlVariates(sobol, np.sin, [0, 0]), mq.integrate(np.sin, sobol, 2)),
        *(mq.problems.gamma(), mq.problems.expected_maximum(2)),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = {f"fit of {type(model).__name__}": model.fit() for model in models}
    return {type(each).__name__: each for each in objects} | fits


def attributes():
    return {name: [key for key in dir(each) if key[0] != "_"] for name, each in examples().items()}


def parameters(function):
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def calls():
    found = {
        name: getattr(mq, name) for name in mq.__all__ if name not in ("AccuracyWarning", "Fit", "Result")
    }
    found |= {f"problems.{name}": getattr(mq.problems, name) for name in mq.problems.__all__}
    for name, keys in attributes().items():
        methods = [key for key in keys if inspect.isfunction(getattr(type(examples()[name]), key, None))]
        found |= {f"{name}.{key}": getattr(examples()[name], key) for key in methods}
    return {name: parameters(function) for name, function in found.items() if callable(function)}


def commands(group=None, path="mlquad"):
    group = typer.main.get_command(app) if group is None else group
    found = {path: {each.opts[0]: [each.required, each.multiple, str(each.default)] for each in group.params}}
    for name, command in getattr(group, "commands", {}).items():
        found |= commands(command, f"{path} {name}")
    return found


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_still_binds(name):
    released = RELEASED["calls"][name]
    present = calls()[name]
    if released[-1:] == [["options", "VAR_KEYWORD", None]] != present[-1:]:
        # The probit's fit took the mixed logit's keywords as **options.
        released = [*released[:-1], *RELEASED["calls"]["MixedLogit.fit"][3:]]
    positional = [each for each in released if each[1] in POSITIONAL]
    assert present[: len(positional)] == positional
    assert [each for each in released if each not in present] == []
    assert [each for each in present if each not in released and each[2] is None] == []


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_released_attributes_remain(name):
    assert set(RELEASED["attributes"][name]) <= set(attributes()[name])


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_released_flags_remain(name):
    released = RELEASED["commands"][name]
    present = commands()[name]
    assert {flag: present.get(flag) for flag in released} == released
    assert [flag for flag, (required, *_) in present.items() if required and flag not in released] == []
