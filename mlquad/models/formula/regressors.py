"""From terms and a frame to named columns of numbers, and to the same columns for new data."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import types
from formulaic.transforms import C

from mlquad.models.data import frames
from mlquad.models.data.columns import Columns
from mlquad.models.formula import limits
from mlquad.models.formula.evaluation import Variable, as_matrix, factor_in
from mlquad.models.formula.expression import Expression
from mlquad.models.formula.factors import Coded
from mlquad.models.formula.terms import Term, Terms, read_terms, term_label
from mlquad.models.formula.tokens import shown, tokenise
from mlquad.support.checks import Array


class Regressors:
    """With `intercept=False` the intercept is left out, but factors still lose their first level.

    `cancels` tells from a factor's values (rows, k) that the model cannot see it by itself, as a choice model cannot
    see a person's income. Its interactions are then coded as if it were there.
    """

    def __init__(
        self,
        terms: Terms,
        columns: Columns,
        *,
        intercept: bool = True,
        cancels: Callable[[Array], bool] | None = None,
    ) -> None:
        self._text = terms.text
        self._columns = columns
        self._factors = {each: Variable(each, columns) for each in terms.factors}
        self._offsets = [Variable(each, columns) for each in terms.offsets]
        self.variables = sorted({name for each in self._factors.values() for name in each.variables})
        self.offset_variables = {name for each in self._offsets for name in each.variables}
        for note in terms.notes:
            columns.note(note)
        self._require_size(terms.terms)
        hidden = [] if cancels is None else self._cancelled(terms.terms, cancels)
        keys = [set(term) for term in hidden]
        shown_terms = [term for term in terms.terms if set(term) not in keys]
        if not intercept:
            hidden.insert(0, ())
        elif terms.intercept is not False:
            shown_terms.insert(0, ())
        self._note_logical_coding(hidden, shown_terms)
        self._build(hidden, shown_terms)
        self.offset = self._offset([each.fitted for each in self._offsets], columns.frame)

    def _require_size(self, terms: Sequence[Term]) -> None:
        """Before anything is coded. The count is a lower bound, as it is not yet known which levels are dropped."""
        widths = {}
        for expression, variable in self._factors.items():
            factor = factor_in(variable.fitted)
            count = as_matrix(variable.fitted).shape[1] if factor is None else len(factor.cat.categories)
            if factor is not None and count == 1:
                level = frames.label_text(factor.cat.categories[0])
                raise ValueError(f"the factor {variable.label} has the one level {level!r}; drop it")
            widths[expression] = count - (factor is not None)
        rows = len(self._columns.frame)
        sizes = [math.prod(widths.get(each, 1) for each in term) for term in terms]
        for term, size in zip(terms, sizes, strict=True):
            factors = sum(
                each in widths and factor_in(self._factors[each].fitted) is not None for each in term
            )
            limits.require_columns(max(size, 2**factors - 1), shown(term_label(term)), rows)
        limits.require_columns(sum(sizes), shown(self._text), rows)

    def _cancelled(self, terms: Sequence[Term], cancels: Callable[[Array], bool]) -> list[Term]:
        """The parts of interactions that cancel. A term that is only such a part is left out, as in brand * income."""
        unseen = {each for each, variable in self._factors.items() if cancels(as_matrix(variable.fitted))}
        parts: dict[frozenset[Expression], Term] = {}
        for term in terms:
            part = tuple(each for each in term if each in unseen)
            if 0 < len(part) < len([each for each in term if not each.is_number]):
                parts.setdefault(frozenset(part), part)
        if dropped := [term_label(term) for term in terms if frozenset(term) in parts]:
            self._columns.note(f"Left out, as the same for all alternatives of a case: {', '.join(dropped)}.")
        return list(parts.values())

    def _note_logical_coding(self, hidden: list[Term], kept: list[Term]) -> None:
        """R codes true and false as a factor. That is the same model only if the term without it is there too."""
        present = {frozenset(term) for term in hidden + kept}
        for term in kept:
            for each in term:
                if (
                    each in self._factors
                    and self._factors[each].is_logical
                    and frozenset(term) - {each} not in present
                ):
                    self._columns.note(
                        f"In {term_label(term)}, {each.label} is 0 or 1. R would fit its false rows too, as "
                        f"C({each.label}) does."
                    )

    def _build(self, hidden: list[Term], kept: list[Term]) -> None:
        # formulaic sees only these keys, so that no name of the user's can be read as code or clash with its own.
        self._keys = {each: f"\0{k}\0" for k, each in enumerate(self._factors)}
        labels = [each.label for each in self._factors]

        def theirs(term: Term) -> types.Term:
            return types.Term(
                types.Factor(self._keys[each], eval_method="lookup")
                if each in self._keys
                else types.Factor(each.label, eval_method="literal")
                for each in term or [Expression.of(tokenise("1"))]
            )

        formula = Formula([theirs(term) for term in hidden + kept], _ordering="none")
        built = self._materialised(
            formula, [each.fitted for each in self._factors.values()], self._columns.frame
        )
        self._spec = built.model_spec
        self._kept = kept
        self.columns_of: dict[str, list[str]] = {}
        for term, structure in zip(kept, self._spec.structure[len(hidden) :], strict=True):
            names = [
                re.sub("\0(\\d+)\0", lambda key: labels[int(key[1])], name) for name in structure.columns
            ]
            self.columns_of[term_label(term) or "1"] = names
        self.names = [name for names in self.columns_of.values() for name in names]
        self._matrix: Array | None = self._checked(built, self._columns.frame)

    def _materialised(self, source: Any, values: list[Any], frame: pd.DataFrame) -> Any:
        context = {
            key: C(each.values, **each.coding) if isinstance(each, Coded) else each
            for key, each in zip(self._keys.values(), values, strict=True)
        }
        try:
            with np.errstate(all="ignore"):
                rows = pd.DataFrame(index=range(len(frame)))
                return source.get_model_matrix(rows, context=context, na_action="ignore", output="numpy")
        except (FormulaicError, TypeError, ValueError) as error:
            raise ValueError(f"cannot code {shown(self._text)}: {str(error).splitlines()[0]}") from None

    def _checked(self, built: Any, frame: pd.DataFrame) -> Array:
        matrix = np.asarray(built, dtype=float)
        matrix = matrix[:, matrix.shape[1] - len(self.names) :]
        _require_finite(matrix, self.names, frame)
        return matrix

    def _offset(self, parts: list[Any], frame: pd.DataFrame) -> Array:
        total = np.zeros(len(frame))
        for variable, values in zip(self._offsets, parts, strict=True):
            matrix = as_matrix(values)
            if factor_in(values) is not None or matrix.shape[1] != 1:
                raise ValueError(f"the offset {variable.label!r} must give one number in each row")
            _require_finite(matrix, [variable.label], frame)
            total += matrix[:, 0]
        return total

    def _names_of(self, terms: Iterable[Term]) -> list[str]:
        return [name for term in terms for name in self.columns_of[term_label(term)]]

    def involving(self, variable: str) -> list[str]:
        """The columns that depend on a variable."""
        users = {each for each, factor in self._factors.items() if variable in factor.variables}
        return self._names_of(term for term in self._kept if users.intersection(term))

    def columns_of_term(self, text: str) -> list[str]:
        """However the term is spelt."""
        with suppress(ValueError):
            wanted = [set(term) for term in read_terms(text).terms]
            return self._names_of(term for term in self._kept if set(term) in wanted)
        return []

    def take(self) -> Array:
        """The matrix (rows, names) of the fitted data. It can be taken once."""
        matrix = self._matrix
        self._matrix = None
        assert matrix is not None
        return matrix

    def on(self, frame: pd.DataFrame) -> Array:
        columns = self._columns.like(frame)
        values = [each.on(columns) for each in self._factors.values()]
        return self._checked(self._materialised(self._spec, values, frame), frame)

    def offset_on(self, frame: pd.DataFrame) -> Array:
        columns = self._columns.like(frame)
        return self._offset([each.on(columns) for each in self._offsets], frame)


def _require_finite(matrix: Array, names: Sequence[str], frame: pd.DataFrame) -> None:
    if not np.isfinite(matrix).all():
        row, position = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(f"{names[position]!r} is {matrix[row, position]} in {frames.row_name(frame, row)}")


def one_column(expression: Expression, columns: Columns) -> pd.Series:
    """An outcome, a number of trials or a group, as numbers or labels. The caller checks which it may be."""
    frame = columns.frame
    if expression.is_column:
        return columns.as_given(expression.label)
    values = Variable(expression, columns).fitted
    series = factor_in(values)
    if series is None:
        matrix = as_matrix(values)
        if matrix.shape[1] != 1:
            raise ValueError(f"{expression.label!r} must give one value in each row")
        _require_finite(matrix, [expression.label], frame)
        series = pd.Series(matrix[:, 0])
    return series.set_axis(frame.index).rename(expression.label)
