"""Computes an expression on a frame, and again on new data with what it has learnt from the first.

Arithmetic is in floats. Any part that uses columns but does not give one value a row is a statistic, such as
`x.mean()`, and is kept. What has a value for each row but depends on other rows, such as a rank, cannot be kept. It is
found by computing the expression on some of the fitted rows alone, and new data are then refused.
"""

import ast
import operator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from mlquad.models.data import frames
from mlquad.models.data.columns import Columns
from mlquad.models.formula.expression import Expression, column_in, likely_column
from mlquad.models.formula.factors import Coded, as_factor, as_text
from mlquad.models.formula.functions import CONSTANTS, FUNCTIONS, MODULES, TAKE_LABELS, plain, truth
from mlquad.support.checks import Array

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, among: pd.Series(values).isin(np.ravel(np.asarray(among, dtype=object))),
    ast.NotIn: lambda values, among: ~_OPERATORS[ast.In](values, among),
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
_TRIAL_ROWS = 200


class Variable:
    """An expression with its `fitted` values: a numeric or categorical Series, a `Coded` factor, or several columns."""

    def __init__(self, expression: Expression, columns: Columns) -> None:
        self.expression = expression
        self.label = expression.label
        self.variables = expression.variables(columns.frame.columns)
        self._columns = columns
        self._memory: dict[int, Any] = {}
        self._levels: pd.Index | None = None
        self.is_logical = expression.is_column and columns.is_logical(expression.label)
        self.fitted = self._computed(columns)

    def on(self, columns: Columns) -> Any:
        if columns is self._columns:
            return self.fitted
        if self.expression.is_column or self._is_row_by_row:
            return self._computed(columns)
        if all(columns.stored(name).equals(self._columns.stored(name)) for name in self.variables):
            return self.fitted
        raise ValueError(
            f"{self.label} depends on the other rows of the data, so it cannot be carried over to new ones. "
            "Compute it as a column, and use that in the formula."
        )

    def _computed(self, columns: Columns) -> Any:
        evaluation = _Evaluation(self.expression.tree, columns, self._columns.frame.columns, self._memory)
        for name, is_called in self.expression.names():
            evaluation.require_known(name, is_called)
        try:
            with np.errstate(all="ignore"):
                return self._shaped(evaluation.value(self.expression.tree), columns)
        except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            if self.expression.is_column:
                raise
            raise ValueError(f"cannot evaluate {self.label!r}: {error}") from None

    def _shaped(self, values: Any, columns: Columns) -> Any:
        rows = len(columns.frame)
        if isinstance(values, Coded):
            return Coded(self._with_fitted_levels(values.values, columns), values.coding)
        if plain(values) is not values or np.ndim(values) == 2:
            return values
        if np.ndim(values) == 0:
            values = np.full(rows, values)
        if len(values) != rows:
            raise ValueError(f"it gives {len(values):,} values for {rows:,} rows")
        series = pd.Series(values).reset_index(drop=True).infer_objects()
        if series.dtype.kind in "mM":
            raise ValueError(f"{self.label!r} holds dates or times; turn them into numbers first")
        self.is_logical |= series.dtype.kind == "b"
        if series.dtype.kind in "bfiu":
            return series.astype(float)
        return self._with_fitted_levels(as_factor(series), columns)

    def _with_fitted_levels(self, factor: pd.Series, columns: Columns) -> pd.Series:
        labelled = factor.set_axis(columns.frame.index).rename(self.label)
        frames.refuse(labelled, factor.isna().to_numpy(), "a level")
        if self._levels is None:
            self._levels = factor.cat.remove_unused_categories().cat.categories
        recoded = factor.cat.set_categories(self._levels)
        recoded.attrs = factor.attrs
        frames.refuse(labelled, recoded.isna().to_numpy(), "one of the levels that the model was fitted with")
        return recoded

    @cached_property
    def _is_row_by_row(self) -> bool:
        frame = self._columns.frame
        fitted = as_matrix(self.fitted)
        shuffled = np.random.default_rng(0).permutation(len(frame))
        for rows in (shuffled[: min(_TRIAL_ROWS, len(frame) // 2 + 1)], shuffled[-1:], shuffled):
            try:
                alone = as_matrix(self._computed(self._columns.like(frame[self.variables].iloc[rows])))
            except ValueError:
                return False
            if not np.allclose(alone, fitted[rows], rtol=1e-9, atol=1e-12 * np.abs(fitted).max()):
                return False
        return True


def factor_in(values: Any) -> pd.Series | None:
    if isinstance(values, Coded):
        return values.values
    return values if type(values) is pd.Series and values.dtype == "category" else None


def as_matrix(values: Any) -> Array:
    """(rows, k), with a factor's codes for its values."""
    if (factor := factor_in(values)) is not None:
        return factor.cat.codes.to_numpy(float)[:, None]
    values = plain(values)
    array = (
        np.column_stack(list(values.values()))
        if isinstance(values, dict)
        else np.asarray(values, dtype=float)
    )
    return array.reshape(len(array), -1)


class _Evaluation:
    """`known` are the fitted data's columns. `memory` holds statistics and transforms' states, by position."""

    def __init__(self, tree: ast.expr, columns: Columns, known: pd.Index, memory: dict[int, Any]) -> None:
        self._positions = {node: position for position, node in enumerate(ast.walk(tree), 1)}
        self._columns = columns
        self._known = known
        self._memory = memory

    def require_known(self, name: str, is_called: bool) -> None:
        if (column := column_in(name, is_called, self._known) or likely_column(name, is_called)) is not None:
            frames.column(self._columns.frame, column)
        elif is_called and name not in FUNCTIONS and name.partition(".")[0] not in MODULES:
            raise ValueError(
                f"a formula has no function {name}(). It has NumPy's as np.name, and {', '.join(sorted(FUNCTIONS))}"
            )

    def value(self, node: ast.expr) -> Any:
        key = self._positions[node]
        if key in self._memory:
            return self._memory[key]
        values = self._compute(node)
        is_data = isinstance(
            values, np.ndarray | np.generic | pd.Series | pd.Index | float | int | str | tuple
        )
        if (
            is_data
            and plain(values) is values
            and self._columns.is_fitted
            and getattr(values, "shape", ())[:1] != (len(self._columns.frame),)
        ):
            self._memory[key] = values
        return values

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._named(name, is_called=False)
            case ast.Attribute(owner, attribute):
                return getattr(self.value(owner), attribute)
            case ast.Call():
                return self._called(node)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _arithmetic(sign, self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~truth(self.value(operand))
            case ast.UnaryOp(sign, operand):
                return _arithmetic(sign, self.value(operand))
            case ast.BoolOp(sign, operands):
                return reduce(_OPERATORS[type(sign)], (truth(self.value(each)) for each in operands))
            case ast.Compare(left, signs, others) if all(type(sign) in _OPERATORS for sign in signs):
                sides = [self.value(each) for each in (left, *others)]
                return reduce(operator.and_, map(self._compared, signs, sides, sides[1:]))
            case ast.IfExp(test, yes, no):
                return FUNCTIONS["ifelse"](*map(self.value, (test, yes, no)))
            case ast.List(items):
                return [self.value(each) for each in items]
            case ast.Tuple(items):
                return tuple(self.value(each) for each in items)
            case ast.Dict(keys, items):
                return {
                    self.value(key): self.value(each) for key, each in zip(keys, items, strict=True) if key
                }
            case ast.Subscript(owner, index):
                return plain(self.value(owner))[self.value(index)]
            case ast.Slice(low, high, step):
                return slice(*(None if each is None else self.value(each) for each in (low, high, step)))
        raise ValueError(f"a formula cannot hold {ast.unparse(node)}")

    def _compared(self, sign: ast.AST, left: Any, right: Any) -> Any:
        sides = [plain(side) if (factor := factor_in(side)) is None else factor for side in (left, right)]
        factors = [factor_in(side) is not None for side in sides]
        if all(factors) and isinstance(sign, ast.Eq | ast.NotEq):
            sides = [as_text(side) for side in sides]
        elif any(factors) and not all(factors):
            other = factors.index(False)
            sides[other] = self._as_levels(sides[other], sides[1 - other])
        elif any(getattr(getattr(side, "dtype", None), "kind", "") == "f" for side in sides):
            sides = [_text_as_number(side) for side in sides]
        return _OPERATORS[type(sign)](*sides)

    def _as_levels(self, values: Any, factor: pd.Series) -> Any:
        """1 stands for the level "1". A number that is no level of a factor of words is a mistake, such as a code."""
        if isinstance(values, list | tuple):
            return [self._as_levels(each, factor) for each in values]
        if np.ndim(values):
            return values
        levels = {frames.label_text(level): level for level in factor.cat.categories}
        is_code = not isinstance(values, str) and all(isinstance(level, str) for level in levels.values())
        if is_code and self._columns.is_fitted and frames.label_text(values) not in levels:
            raise ValueError(f"{factor.name} has labels such as {next(iter(levels))!r}, and none is {values}")
        return levels.get(frames.label_text(values), values)

    def _named(self, name: str, *, is_called: bool, as_stored: bool = False) -> Any:
        column = column_in(name, is_called, self._known)
        if column is not None:
            attributes = [] if name.startswith("`") else name.removeprefix(column).split(".")[1:]
            as_stored |= attributes[:1] in (["astype"], ["str"], ["map"])
            owner = self._columns.stored(column) if as_stored else self._columns.value(column)
        elif name in (own := FUNCTIONS if is_called else CONSTANTS):
            return own[name]
        else:
            module, *attributes = name.split(".")
            owner = MODULES[module]
        return reduce(getattr, attributes, owner)

    def _called(self, node: ast.Call) -> Any:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        function = self.value(node.func) if name is None else self._named(name, is_called=True)
        keywords = {str(each.arg): self.value(each.value) for each in node.keywords}
        if getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = self._memory.setdefault(-self._positions[node], {})
        if name in TAKE_LABELS:
            return function(*(self._labels(each, name) for each in node.args), **keywords)
        # A function of true and false would compute in 8 or 16 bits.
        arguments = [self.value(each) for each in node.args]
        if isinstance(function, np.ufunc) and "logical" not in function.__name__:
            arguments = [_without_booleans(each) for each in arguments]
        return function(*arguments, **keywords)

    def _labels(self, node: ast.expr, function: str) -> Any:
        """Whole numbers stay so, for levels are named after them."""
        if isinstance(node, ast.Name):
            return self._named(
                node.id, is_called=False, as_stored=function not in ("as.numeric", "as.integer")
            )
        values = self.value(node)
        if not isinstance(values, pd.Series | np.ndarray) or values.dtype != float or (values % 1 != 0).any():
            return values
        used = Expression("", node).variables(self._known)
        has_fractions = any(
            isinstance(each, ast.Div) or isinstance(getattr(each, "value", None), float)
            for each in ast.walk(node)
        )
        is_whole = not has_fractions and all(self._columns.stored(name).dtype != float for name in used)
        return values.astype(np.int64) if is_whole and np.abs(values).max() < 2**53 else values


def _text_as_number(values: Any) -> Any:
    """Numbers compared with "10" are compared with 10. Any other text would silently equal none of them."""
    if isinstance(values, list | tuple):
        return [_text_as_number(each) for each in values]
    return float(values) if isinstance(values, str) else values


def _without_booleans(values: Any) -> Any:
    return values * 1.0 if np.asarray(plain(values)).dtype == bool else values


def _arithmetic(sign: ast.AST, *operands: Any) -> Any:
    numbers = []
    for each in map(plain, operands):
        if factor_in(each) is not None or isinstance(each, str):
            raise ValueError(f"{getattr(each, 'name', None) or 'it'} holds labels, which allow no arithmetic")
        is_date = getattr(getattr(each, "dtype", None), "kind", "f") in "mM"
        numbers.append(
            each if is_date else each * 1.0 if isinstance(each, pd.Series) else np.asarray(each, float)
        )
    result = _OPERATORS[type(sign)](*numbers)
    # As an argument, such as a degree, 1 + 1 is a whole number.
    if all(type(each) is int for each in operands) and not isinstance(sign, ast.Div) and abs(result) < 2**53:
        return int(result) if result % 1 == 0 else result
    return result
