"""The algebra of terms, against formulaic's own parser, and the limits on its size."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.models.data.columns import Columns
from mlquad.models.formula.regressors import Regressors
from mlquad.models.formula.terms import read_terms

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.uniform(1, 2, 60),
        "n": RNG.integers(1, 5, 60),
        "my col": RNG.normal(size=60),
        "f": pd.Categorical(RNG.choice(list("cab"), 60), list("cab")),
        "h": RNG.choice(["u", "v"], 60),
    }
)
FACTORS = [
    "x",
    "n",
    "f",
    "h",
    "`my col`",
    "C(n)",
    "log(x)",
    "I(x**2+1)",
    "{x/n}",
    "C(f, contr.sum)",
    "np.abs(`my col`)",
    "C(n//2)",
    "poly(x,2)",
    "x.clip(0,1.5)",
    "I((x>1.5)&(n<3))",
]


def combined(parts):
    pairs = st.tuples(parts, st.sampled_from([" + ", ":", "*", "/", " - "]), parts)
    return pairs.map("".join) | pairs.map(lambda each: f"({''.join(each)})")


@given(st.recursive(st.sampled_from(FACTORS), combined, max_leaves=4), st.sampled_from(["", " - 1", " + 0"]))
def test_names_and_columns_are_formulaics(terms, ending):
    try:
        expected = model_matrix(terms + ending, DATA, context={"np": np})
    except TypeError:  # formulaic cannot nest within nothing, as in (x - x)/n.
        return
    found = Regressors(read_terms(terms + ending), Columns(DATA))
    assert found.names == list(expected.columns)
    assert_allclose(found.take(), expected.to_numpy(float))


@pytest.mark.parametrize(
    "terms", ["(x + n + f)^2", "(x + n + h)**3 - x:n", "x %in% f", "2:x + n", "(1 + x):n"]
)
def test_other_operators_are_formulaics(terms):
    expected, found = model_matrix(terms, DATA), Regressors(read_terms(terms), Columns(DATA))
    assert found.names == list(expected.columns)
    assert_allclose(found.take(), expected.to_numpy(float))


def test_a_bare_power_is_a_power():
    columns = Columns(DATA)
    found = Regressors(read_terms("x + x^2 + log(n)^3"), columns)
    assert found.names == ["Intercept", "x", "I(x ** 2)", "I(log(n) ** 3)"]
    assert "R would drop the power" in columns.notes[0]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(x - 40)^2", "inside I"),
        ("x + 2*n", "inside I"),
        ("x n", "backticks"),
        ("x +", "lacks a term"),
        ("log(x", "not closed"),
        ("x + 'n'", "no term"),
        ("n:offset(x)", "term of its own"),
        ("I(x +)", "cannot read the term"),
    ],
)
def test_unreadable_terms(terms, message):
    with pytest.raises(ValueError, match=message):
        read_terms(terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(row) + (1 | g)", "19,999 columns"),
        ("C(g):C(k)", "39,601 columns"),
        (f"({' + '.join(f'I(x + {k})' for k in range(25))})**12", "limit is 5,000"),
        ("*".join(f"I(x + {k})" for k in range(40)), "limit is 5,000"),
        (":".join(f"C(x > {k / 50})" for k in range(1, 41)), "limit is 5,000"),
        ("poly(x, 10^6)", "1,000,000 columns"),
        ("bs(x, df=100000)", "100,000 columns"),
        ("(C(k) | g)", "limits are 200 and 1,000"),
        ("(" * 5000 + "x" + ")" * 5000, "limit of 50"),
        (f"I({' + '.join(['x'] * 20_000)})", "too long"),
    ],
    ids=range(10),
)
def test_oversize_formulas_are_refused(terms, message):
    rng, row = np.random.default_rng(0), np.arange(20_000)
    data = pd.DataFrame(
        {"y": rng.normal(size=20_000), "x": rng.random(20_000), "g": row // 100, "k": row % 200}
    )
    with pytest.raises(ValueError, match=message):
        mq.GLMM(f"y ~ {terms}", data.assign(row=row))
