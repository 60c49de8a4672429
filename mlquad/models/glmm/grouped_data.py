"""A GLMM's outcome, regressors and groups, read from a frame as its formula says."""

import copy
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from mlquad.estimation.parameters.random_covariance import require_few_effects
from mlquad.estimation.parameters.recombined import ILL_CONDITIONED
from mlquad.models.data import frames
from mlquad.models.data.columns import Columns
from mlquad.models.data.rank import Gram
from mlquad.models.data.unit_rows import UnitRows
from mlquad.models.formula.evaluation import Variable, factor_in
from mlquad.models.formula.expression import Expression
from mlquad.models.formula.regressors import Regressors, one_column
from mlquad.models.formula.tokens import shown
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import GLMMData
from mlquad.models.glmm.mixed_formula import parse_mixed
from mlquad.support.checks import Array

_ZERO = (
    "it is zero in every row. If it is an empty cell of an interaction, merge levels or drop the interaction"
)
# A singular value of unit columns. Beyond it, as for a slope on the calendar year, correlations are all but 1.
_ILL_CONDITIONED_EFFECTS = 0.03


class GroupedData:
    """`arrays` are sorted by group. `correlated` lists the runs of `random_names` that are correlated.

    The fixed and the random columns of the design are the formula's, times their transforms if there are any.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Family,
        trials: str | None,
        offset: str | None,
        weights: Hashable | None,
    ) -> None:
        self.frame = frame = frames.as_frame(data)
        self.formula = parsed = parse_mixed(formula, frame.columns)
        self._columns = columns = Columns(frame)
        self.notes = columns.notes
        if offset is not None:
            parsed.fixed.offsets.append(Expression.of_argument(offset, frame.columns))
        self._grouping = [each if each.is_column else Variable(each, columns) for each in parsed.grouping]
        groups, self.labels = self._groups()
        self.units = UnitRows(frame, groups, "group")
        y, counts = self._outcome(family, trials)

        self.fixed = Regressors(parsed.fixed, columns)
        self._random = [Regressors(term.effects, columns) for term in parsed.random]
        if not all(part.names for part in (self.fixed, *self._random)):
            raise ValueError(f"both the fixed and the random part of {shown(formula)} need a term")
        self.random_names = [name for part in self._random for name in part.names]
        self.correlated = self._blocks()
        require_few_effects(len(self.random_names), self.correlated)
        self.fixed_transform: Array | None = None
        self.random_transform: Array | None = None
        x = self.fixed.take()
        self.fixed_gram = Gram(x, self.fixed.names, _ZERO)
        by_group = np.argsort(groups, kind="stable")
        self.arrays = GLMMData(
            design=np.ascontiguousarray(np.hstack([x, self._random_columns()])[by_group]),
            y=y[by_group],
            trials=counts[by_group],
            offset=self.fixed.offset[by_group],
            starts=frames.starts_of(groups[by_group]),
            density=family.density_for(y[by_group], counts[by_group]),
        )
        self.weights = self._weights(weights)

    def group_keys(self, frame: pd.DataFrame) -> pd.Index:
        """Each row's group."""
        parts = []
        for each in self._grouping:
            if isinstance(each, Variable):
                values = each.on(self._columns.like(frame))
                parts.append(values if (factor := factor_in(values)) is None else factor)
            else:
                parts.append(frames.column(frame, each.label))
        if len(parts) == 1:
            return pd.Index(parts[0], name=self._grouping[0].label)
        return pd.MultiIndex.from_arrays(parts, names=[each.label for each in self._grouping])

    def _groups(self) -> tuple[Array, pd.Index]:
        if not self._grouping:
            codes, labels = np.arange(len(self.frame)), self.frame.index
        elif len(self._grouping) == 1 and isinstance(self._grouping[0], Expression):
            codes, labels = frames.coded(self.frame, self._grouping[0].label)
        else:
            keys = self.group_keys(self.frame)
            codes, labels = keys.factorize(sort=True)
            labels = labels.set_names(keys.names)
        if len(labels) < 2:
            raise ValueError(f"a mixed model needs several groups, but column {self.formula.group!r} has one")
        return codes, labels

    def _blocks(self) -> list[range]:
        if repeated := [name for name in self.random_names if self.random_names.count(name) > 1]:
            raise ValueError(
                f"{repeated[0]} is in two random terms, whose variances cannot be told apart. Keep it in one, as in "
                f"(1 | {self.formula.group}) + (0 + x | {self.formula.group})"
            )
        blocks = []
        first = 0
        for term, part in zip(self.formula.random, self._random, strict=True):
            if term.is_correlated:
                blocks.append(range(first, first + len(part.names)))
            elif any(len(names) > 1 or "[" in names[0] for names in part.columns_of.values() if names):
                self._columns.note(
                    "'||' makes every effect independent, a factor's too. lme4 would correlate those."
                )
            first += len(part.names)
        return blocks

    def _random_columns(self) -> Array:
        parts = [part.take() for part in self._random]
        for part, z in zip(self._random, parts, strict=True):
            Gram(z, part.names, _ZERO).require_full_rank()
        z = np.hstack([np.empty((len(self.frame), 0)), *parts])
        groups = [np.array(block) for block in self.correlated]
        self.random_transform = Gram(z, self.random_names, _ZERO).recombination(
            groups, _ILL_CONDITIONED_EFFECTS
        )
        return z if self.random_transform is None else z @ self.random_transform

    def _weights(self, name: Hashable | None) -> Array:
        difference = (
            "weights count how often a whole group occurs. They are not lme4's precisions or binomial trials"
        )
        try:
            weights = self.units.weights(name)
        except ValueError as error:
            if "same value" not in str(error):
                raise
            raise ValueError(f"{error}: {difference}. For proportions, give the counts and trials=") from None
        if name is not None and self._grouping:
            self._columns.note(f"The {difference}.")
        return weights

    def _outcome(self, family: Family, trials: str | None) -> tuple[Array, Array]:
        values = one_column(self.formula.outcome, self._columns)
        failures = self.formula.failures
        if trials is None and failures is None:
            return family.outcome(values, None), np.ones(len(values))
        if not family.takes_trials or (trials is not None and failures is not None):
            raise ValueError("trials=, or else cbind(successes, failures), belongs to family='binomial'")
        second = failures or Expression.of_argument(trials, self.frame.columns)  # type: ignore[arg-type]
        counts = frames.counts(one_column(second, self._columns))
        if trials is None:
            counts = counts + frames.numbers(values)
        return family.outcome(values, counts), counts

    def recombined(self, free: Array) -> Self | None:
        """With these fixed columns made orthogonal, if they are far from it."""
        transform = self.fixed_gram.recombination([free], ILL_CONDITIONED)
        if transform is None:
            return None
        twin = copy.copy(self)
        twin.fixed_transform = transform
        design = self.arrays.design.copy()
        design[:, : len(transform)] = design[:, : len(transform)] @ transform
        twin.arrays = self.arrays._replace(design=design)
        return twin

    def design_on(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """The fixed and the random columns."""
        x = self.fixed.on(frame)
        z = np.hstack([np.empty((len(frame), 0)), *(part.on(frame) for part in self._random)])
        return (
            x if self.fixed_transform is None else x @ self.fixed_transform,
            z if self.random_transform is None else z @ self.random_transform,
        )
