"""Formulas, by way of formulaic. A formula is code; column names and cells are only ever data."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from mlquad.models.data import frames
from mlquad.support.checks import Array

_CONTEXT = {"np": np, "sqrt": np.sqrt, "factor": TRANSFORMS["C"]}


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts = [""]
    depth = 0
    quote = None
    for character in text:
        if quote is None and depth == 0 and character == separator:
            parts.append("")
            continue
        parts[-1] += character
        if character in "`'\"" and quote in (None, character):
            quote = None if quote else character
        elif quote is None:
            depth += (character in "([{") - (character in ")]}")
    return [part.strip() for part in parts]


def sides(formula: str) -> tuple[str, str]:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x + z', got {type(formula).__name__}")
    parts = split_outside_brackets(formula, "~")
    if len(parts) != 2 or not all(parts):
        raise ValueError(f"formula must have the form 'outcome ~ terms', got {formula!r}")
    return parts[0], parts[1]


def _parsed(terms: str) -> Any:
    if len(split_outside_brackets(terms, "|")) > 1:
        raise ValueError(
            f"cannot use '|' in {terms!r}; in a choice model, list person-level variables in individual="
        )
    # R users write I(x^2), which Python would take for exclusive or.
    python = re.sub(r"\bI\((?:[^()]|\([^()]*\))*\)", lambda match: match[0].replace("^", "**"), terms)
    try:
        return Formula(python)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"cannot read the formula {terms!r}: {str(error).splitlines()[0]}") from None


def _evaluated(source: Any, frame: pd.DataFrame, variables: Sequence[str], terms: str) -> Any:
    used = pd.DataFrame(
        {name: _for_formula(frames.column(frame, name)) for name in variables}, index=range(len(frame))
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return source.get_model_matrix(used, context=_CONTEXT, na_action="ignore", output="numpy")
    except (FormulaicError, DataMismatchWarning) as error:
        raise ValueError(
            f"cannot evaluate {terms!r}: {str(error).splitlines()[0].split(' They are being')[0]}"
        ) from None


def _for_formula(values: pd.Series) -> pd.Series:
    values = values.reset_index(drop=True)
    if values.dtype == "category":
        return values.cat.remove_unused_categories()
    values = values.infer_objects()
    if pd.api.types.is_numeric_dtype(values):
        # Small integer types would overflow in products.
        return values.astype(np.int64 if values.dtype.kind in "iu" else float)
    if values.dtype.kind in "mM":
        raise ValueError(f"column {values.name!r} holds dates or times; turn them into numbers first")
    _refuse_stray_text(values)
    return values.astype(str).astype("category")


def _refuse_stray_text(values: pd.Series) -> None:
    """One typing slip makes a numeric column text, and so silently a factor with a level for each number."""
    distinct = pd.Series(values.unique())
    is_number = pd.to_numeric(distinct, errors="coerce").notna()
    if is_number.sum() >= 5 * max((~is_number).sum(), 1):
        stray = distinct[~is_number].tolist()
        what = f"numbers and also the text {stray[0]!r}" if stray else "numbers stored as text"
        raise ValueError(f"column {values.name!r} holds {what}; correct it, or make the column categorical")


def variables_in(terms: str) -> list[str]:
    """The columns that a right-hand side needs."""
    return _variables(_parsed(terms))


def _variables(formula: Any) -> list[str]:
    names = {str(variable) for variable in formula.required_variables} - _CONTEXT.keys()
    # Columns may share a name with one of formulaic's own functions, such as scale or C.
    names |= {
        factor.expr for term in formula for factor in term.factors if factor.eval_method.value == "lookup"
    }
    return sorted(names)


class Regressors:
    """The columns that a formula's right-hand side makes, repeatable on new data.

    With `intercept=False` the intercept is left out, but factors still lose their first level.
    """

    def __init__(self, terms: str, frame: pd.DataFrame, *, intercept: bool = True) -> None:
        if not isinstance(terms, str):
            raise TypeError(f"a formula must be a string such as 'x + z', got {terms!r}")
        formula = _parsed(terms if intercept else f"{terms} + 1")
        self._terms = terms
        self.variables = _variables(formula)
        built = _evaluated(formula, frame, self.variables, terms)
        self._spec = built.model_spec
        self._first = 0 if intercept else 1
        self.names = [str(name) for name in self._spec.column_names[self._first :]]
        self.columns_of = {
            str(term): [self._spec.column_names[k] for k in positions]
            for term, positions in self._spec.term_indices.items()
        }
        self._built: Any = built

    def involving(self, variable: str) -> list[str]:
        """The columns that depend on a variable."""
        return [self._spec.column_names[k] for k in self._spec.variable_indices.get(variable, [])]

    def take(self, frame: pd.DataFrame) -> Array:
        """The matrix (rows, names) for the frame that it was made from. It can be taken once."""
        built = self._built
        self._built = None
        return self._checked(built, frame)

    def on(self, frame: pd.DataFrame) -> Array:
        return self._checked(_evaluated(self._spec, frame, self.variables, self._terms), frame)

    def _checked(self, built: Any, frame: pd.DataFrame) -> Array:
        matrix = np.asarray(built, dtype=float).reshape(len(frame), self._first + len(self.names))[
            :, self._first :
        ]
        if not np.isfinite(matrix).all():
            row, position = np.argwhere(~np.isfinite(matrix))[0]
            raise ValueError(
                f"{self.names[position]!r} is {matrix[row, position]} in {frames.row_name(frame, row)}"
            )
        return matrix


def expression(text: str, frame: pd.DataFrame) -> pd.Series:
    """A column by its name, or a numeric expression in the columns."""
    if not isinstance(text, str):
        raise TypeError(f"expected the name of a column or an expression, got a {type(text).__name__}")
    name = text.strip("`")
    if name in frame.columns or re.fullmatch(r"[\w.]+|`[^`]*`", text):
        return frames.column(frame, name)
    terms = Regressors(f"I(1.0 * ({text}))", frame, intercept=False)
    if len(terms.names) != 1:
        raise ValueError(f"{text!r} must give one number in each row")
    return pd.Series(terms.take(frame)[:, 0], index=frame.index, name=text)
