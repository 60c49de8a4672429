"""What expressions compute, on the fitted data and on new ones."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.models.data.columns import Columns
from mlquad.models.formula.regressors import Regressors
from mlquad.models.formula.terms import read_terms

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "g": np.arange(120) // 6,
        "x": RNG.uniform(1, 9, 120).round(2),
        "n": RNG.integers(1, 100, 120),
        "big": RNG.integers(10**9, 9 * 10**9, 120),
        "k": RNG.integers(1, 4, 120),
        "b": RNG.random(120) < 0.5,
        "f": RNG.choice(list("abc"), 120),
        "y": RNG.normal(size=120) + RNG.normal(size=20).repeat(6),
    }
)
X, N, BIG, B = (DATA[name].to_numpy(float) for name in ("x", "n", "big", "b"))


def regressors(terms, data=DATA):
    return Regressors(read_terms(terms), Columns(data), intercept=False)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log(n^2)", 2 * np.log(N)),
        ("I(((n - 40) * 2)^2)", (2 * N - 80) ** 2),
        ("{-n^2 + 2^-1}", 0.5 - N**2),
        ("I(big^3)", BIG**3),
        ("np.power(big, 3)", BIG**3),
        ("big.pow(3)", BIG**3),
        ("I(n^-1)", 1 / N),
        ("I((x > 2) + (x > 3))", 1.0 * (X > 2) + (X > 3)),
        ("I(-(x > 2))", -1.0 * (X > 2)),
        ("exp(x > 5)", np.exp(1.0 * (X > 5))),
        ("I(x > 3 & n < 50 | !b)", (X > 3) & (N < 50) | (B == 0)),
        ("I(2 < x < 5)", (X > 2) & (X < 5)),
        ("I(b == TRUE)", B),
        ("I(n %/% 7 + n %% 7)", N // 7 + N % 7),
        ("I(f %in% c('a', 'c'))", DATA["f"] != "b"),
        ("ifelse(f == 'a^2', 0, x)", X),
        ("I(x if b else n)", np.where(B, X, N)),
        ("I(x * n %/% 2 + 2 * -n %% 3^2)", X * (N // 2) + 2 * (-N % 9)),
        ("I(x * k %in% 1:2)", X * (DATA["k"] < 3)),
        ("ifelse(k == '2', x, 0)", X * (DATA["k"] == 2)),
        ("I(factor(k) == '2')", DATA["k"] == 2),
        ("as.numeric(interaction(k, f))", DATA["k"] + 3 * DATA["f"].map({"a": 0, "b": 1, "c": 2})),
        ("as.numeric(cut(x, quantile(x), include.lowest = TRUE))", 1 + pd.qcut(X, 4, labels=False)),
        ("exp10(x)", 10**X),
        ("log(x, base = 3)", np.log(X) / np.log(3)),
        ("as.numeric(factor(f))", DATA["f"].map({"a": 1, "b": 2, "c": 3})),
        ("I((x - mean(x, na.rm = TRUE)) / sd(x))", (X - X.mean()) / X.std(ddof=1)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_values(term, expected):
    assert_allclose(regressors(term).take()[:, 0], np.asarray(expected, dtype=float), rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(n & 4)", "true or false"),
        ("I(f + 1)", "f holds labels"),
        ("log(x - 5)", "is nan in row"),
        ("I(10^10^10 * x)", "is inf in row"),
        ("log(x.y.z)", "no attribute"),
        ("log(z)", "no column 'z'"),
        ("ifelse(f == 2, 0, x)", "f has labels such as 'a', and none is 2"),
        ("I(f %in% c(1, 2))", "none is 1"),
        ("I(k == 'a' | b)", "could not convert"),
        ("relevel(f, 'd')", "no level 'd'"),
        ("cut(x, c(2, 5))", "none of the intervals"),
        ("poly(k, 3)", "3 distinct values"),
        ("C(x > 0)", "one level"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        regressors(term)


TERMS = [
    "scale(x)",
    "center(n)",
    "poly(x, 3)",
    "bs(x, df=4)",
    "ns(x, 3)",
    "cr(x, df=4)",
    "cc(x, df=3)",
    "I(x - x.mean())",
    "I(x / max(x))",
    "I(x > np.quantile(x, 0.3))",
    "I(x - x[f == 'a'].mean())",
    "I(n / len(n))",
    "log(x / x.iloc[0])",
    "C(k)",
    "f:x",
    "C(f, contr.helmert)",
    "cut(x, 3)",
    "relevel(factor(k), ref = 2)",
    "ifelse(x > 5, 'high', 'low')",
    "as.numeric(factor(f))",
    "interaction(f, b)",
    "offset(x / sd(x))",
    "scale(log(x / mean(x)))",
    "factor(k, levels = c(3, 1, 2), labels = c('p', 'q', 'r'))",
]


@pytest.mark.parametrize("term", TERMS)
@settings(max_examples=4)
@given(rows=st.lists(st.integers(0, 119), min_size=1, max_size=6))
def test_any_rows_are_predicted_as_in_the_fit(term, rows):
    fit = mq.GLMM(f"y ~ {term} + (1 | g)", DATA).fit()
    assert_allclose(fit.predict(DATA.iloc[rows]), fit.predict().iloc[rows], rtol=1e-9)


@pytest.mark.parametrize(
    ("terms", "is_noted"),
    [
        ("0 + b", True),
        ("I(n > 50):x", True),
        ("b + (0 + b | g)", True),
        ("b * x", False),
        ("x + I(n > 50):x", False),
    ],
)
def test_conditions_that_r_would_code_otherwise_are_noted(terms, is_noted):
    assert ("R would fit its false rows" in " ".join(mq.GLMM(f"y ~ {terms}", DATA).fit().notes)) == is_noted


def test_a_numeric_reference_is_a_position():
    assert [name[-4:] for name in regressors("relevel(factor(k + 1), ref = 2)").names] == ["T.2]", "T.4]"]


def test_parameters_of_one_name_are_not_saved_as_one(tmp_path):
    with pytest.raises(ValueError, match="two parameters are named 'Intercept'"):
        mq.GLMM("y ~ Intercept", DATA.assign(Intercept=X)).fit().save(tmp_path / "fit.json")


def test_a_pickled_fit_keeps_its_statistics():
    fit = mq.GLMM("y ~ ns(x, 3) + I(n - n.mean()) + C(k, contr.sum) + (1 | g)", DATA).fit()
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA[:3]), fit.predict()[:3])


@pytest.mark.parametrize(
    "term", ["x.rank()", "x.cumsum()", "x.groupby(g).transform('mean')", "np.sort(x)", "x.shift(1).fillna(0)"]
)
def test_terms_that_depend_on_other_rows_are_not_carried_over(term):
    fit = mq.GLMM(f"y ~ {term} + n + (1 | g)", DATA).fit()
    assert_allclose(fit.predict(DATA.assign(n=N + 1)), fit.predict() + fit.params["n"])
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.predict(DATA[:50])


@pytest.mark.parametrize(
    "typed", [[1, 2, 3], [1.0, 2.0, 3.0], ["1", "2", "3"], pd.Categorical([1, 2, 3], [3, 2, 1])]
)
@pytest.mark.parametrize(
    ("term", "stored"), [("k", "category"), ("C(k)", int), ("C(k)", float), ("C(k)", str)]
)
def test_a_factor_is_predicted_as_a_factor(term, stored, typed):
    fit = mq.GLMM(f"y ~ {term}", DATA.astype({"k": stored})).fit()
    assert_allclose(fit.predict(pd.DataFrame({"k": typed})), DATA.groupby("k")["y"].mean(), atol=1e-6)
    with pytest.raises(ValueError, match=r"holds 4(\.0)? in row 1, but must hold one of the levels"):
        fit.predict(pd.DataFrame({"k": [1, 4]}))


def test_a_number_is_predicted_as_a_number():
    fit = mq.GLMM("y ~ k", DATA).fit()
    assert_allclose(fit.predict(pd.DataFrame({"k": pd.Categorical([2.5])})), fit.params[:2] @ [1, 2.5])
    with pytest.raises(ValueError, match="must hold a finite number"):
        fit.predict(pd.DataFrame({"k": ["high"]}))


FORMULA = "y ~ I(n^5) + x:b + f + log(x) + (1 | g)"


@pytest.fixture(scope="module")
def plain():
    return mq.GLMM(FORMULA, DATA).fit()


@settings(max_examples=30)
@given(
    n=st.sampled_from(["int8", "uint8", "Int16", "float32", "Float64", object, "int16[pyarrow]"]),
    b=st.sampled_from([bool, "boolean", "bool[pyarrow]", object, "int8"]),
    f=st.sampled_from([object, "string", "category", "string[pyarrow]"]),
    g=st.sampled_from([str, float, "category", "uint64[pyarrow]"]),
    as_decimal=st.booleans(),
)
def test_storage_types_change_nothing(plain, n, b, f, g, as_decimal):
    data = DATA.astype({"n": n, "b": b, "f": f, "g": g})
    if as_decimal:
        data["x"] = [Decimal(str(each)) for each in X]
    fit = mq.GLMM(FORMULA, data).fit()
    pd.testing.assert_series_equal(fit.params, plain.params, rtol=1e-6, atol=0)
    assert_allclose(plain.predict(data, conditional=True), plain.predict(conditional=True))


@pytest.mark.parametrize(
    "route",
    [lambda frame: frame, pl.DataFrame.lazy, lambda frame: frame.to_pandas(use_pyarrow_extension_array=True)],
)
def test_polars_and_arrow_with_odd_unused_columns(plain, route):
    frame = pl.from_pandas(DATA).with_columns(
        pl.col("x").cast(pl.Decimal(9, 2)),
        pl.col("f").cast(pl.Enum(list("abc"))),
        junk=pl.struct("x", "g"),
        lists=pl.concat_list("x", "g"),
    )
    assert_allclose(mq.GLMM(FORMULA, route(frame)).fit().params, plain.params, rtol=1e-6)


def test_unused_columns_never_matter(plain):
    wide = pl.from_pandas(DATA).with_columns(huge=pl.col("g").cast(pl.Int128), nothing=None)
    twice = pd.concat([DATA, DATA[["big"]]], axis=1)
    for data in (wide, twice):
        assert mq.GLMM(FORMULA, data).fit().llf == pytest.approx(plain.llf)
    with pytest.raises(ValueError, match="2 columns named 'big'"):
        mq.GLMM("y ~ big", twice)


@settings(max_examples=40)
@given(
    name=st.sampled_from(
        [
            "IQ.verb",
            "x.mean",
            "n.size",
            "x.1",
            "yield",
            "class",
            "lambda",
            "log",
            "scale",
            "C",
            "I",
            "np",
            "pi",
            "T",
            "größe",
            "c",
            "offset",
        ]
    )
    | st.sampled_from(["my col", "a+b", "x^2", "2nd", "1", "a|b", "it's", "a:b", "(n)", "in", "a~b"]).map(
        "`{}`".format
    ),
    unit=st.sampled_from([1e-9, 1, 1e9]),
)
def test_names_and_units_change_nothing(name, unit):
    formula = "y ~ {0} + I({0}^2) + np.log({0}):n + n + ({0} || g)"
    renamed = DATA.assign(**{name.strip("`"): X * unit})
    fit, plain = mq.GLMM(formula.format(name), renamed).fit(), mq.GLMM(formula.format("x"), DATA).fit()
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    assert fit.params.iloc[1] * unit == pytest.approx(plain.params.iloc[1], rel=1e-4)


@pytest.mark.parametrize(("written", "unit"), [("${:,.2f}", 1000), ("{:.0f}%", 100), ("{:.2f} €", 1)])
def test_amounts_are_numbers(written, unit):
    data = DATA.assign(amount=[written.format(each * unit) for each in X])
    fit = mq.GLMM("y ~ amount", data).fit()
    assert_allclose(fit.predict(data[:2]), mq.GLMM("y ~ x", DATA).fit().predict()[:2], rtol=1e-6)
    assert "read as numbers" in fit.notes[1]
    with pytest.raises(ValueError, match="was fitted with"):
        fit.predict(pd.DataFrame({"amount": ["£12"]}))
    with pytest.raises(ValueError, match="holds '7' in row 0"):
        mq.GLMM("y ~ amount", data.assign(amount=["7", *data["amount"][1:]]))


@pytest.mark.parametrize("day", [pd.Timestamp, datetime.date])
def test_dates_are_not_taken_for_numbers_or_labels(day):
    data = DATA.assign(day=[day(2020, 1, k) for k in DATA["k"]])
    with pytest.raises(ValueError, match="dates or times"):
        mq.GLMM("y ~ day", data)
    assert mq.GLMM("y ~ I(day.dt.day)", data).fit().llf == pytest.approx(mq.GLMM("y ~ k", data).fit().llf)
