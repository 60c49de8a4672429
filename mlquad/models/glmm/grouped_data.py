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
from mlquad.models.formula.expression import Expression
from mlquad.models.formula.regressors import Regressors, one_column
from mlquad.models.formula.tokens import shown
from mlquad.models.glmm.cuts import bound_rows, cut_names, recombination
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.groupings import nested_groupings
from mlquad.models.glmm.kernel import GLMMData, OrdinalData
from mlquad.models.glmm.mixed_formula import parse_mixed
from mlquad.support.checks import Array

_ZERO = (
    "it is zero in every row. If it is an empty cell of an interaction, merge levels or drop the interaction"
)
# A singular value of unit columns. Beyond it, as for a slope on the calendar year, correlations are all but 1.
_ILL_CONDITIONED_EFFECTS = 0.03


class GroupedData:
    """`arrays` are sorted by group, and their units are the innermost groups. The outer level's effects come first.

    `correlated` lists the runs of `random_names` that are correlated. The fixed and the random columns of the design
    are the formula's, times their transforms if there are any.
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
        self.levels, self.child_starts = nested_groupings(parsed.groupings, columns)
        outer = self.levels[0]
        self.units = UnitRows(frame, outer.codes, "group" if self.child_starts is None else outer.name)
        y, counts = self._outcome(family, trials)

        if family.has_cuts:
            parsed.fixed.intercept = True  # Factors lose their first level to the cuts in any case.
        self.fixed = Regressors(parsed.fixed, columns)
        self._terms = [term for level in self.levels for term in parsed.random if term.grouping == level.term]
        self._random = [Regressors(term.effects, columns) for term in self._terms]
        if not all(part.names for part in (self.fixed, *self._random)):
            raise ValueError(f"both the fixed and the random part of {shown(formula)} need a term")
        self.random_names = [name for part in self._random for name in part.names]
        self.level_of = np.repeat(
            [term.grouping != outer.term for term in self._terms], [len(part.names) for part in self._random]
        ).astype(int)
        self.correlated = self._blocks()
        require_few_effects(len(self.random_names), self.correlated)
        self.fixed_transform: Array | None = None
        self.random_transform: Array | None = None
        self._to_design = np.eye(len(self.fixed.names))[:, 1:] if family.has_cuts else None
        x = self._fixed_design(self.fixed.take())
        self.fixed_columns = x.shape[1]
        self.fixed_names = self.fixed.names[family.has_cuts :]
        self._cuts = len(family.categories) - 1 if family.has_cuts else 0
        self.fixed_names += cut_names(self._cuts, self.fixed_names)
        self.fixed_gram = Gram(bound_rows(x, y, self._cuts)[0] if self._cuts else x, self.fixed_names, _ZERO)
        groups = self.levels[-1].codes
        by_group = np.argsort(groups, kind="stable")
        self.arrays = (OrdinalData if family.has_cuts else GLMMData)(
            design=np.ascontiguousarray(np.hstack([x, self._random_columns()])[by_group]),
            y=y[by_group],
            trials=counts[by_group],
            offset=self.fixed.offset[by_group],
            starts=frames.starts_of(groups[by_group]),
            density=family.density_for(y[by_group], counts[by_group]),
        )
        self.outer_starts = frames.starts_of(outer.codes[by_group])
        self.weights = self._weights(weights)

    @property
    def row_weights(self) -> Array:
        return self.weights.repeat(np.diff(self.outer_starts))

    def _fixed_design(self, x: Array) -> Array:
        return x if self._to_design is None else x @ self._to_design

    def _blocks(self) -> list[range]:
        effects = list(zip(self.random_names, self.level_of.tolist(), strict=True))
        for name, level in effects:
            if effects.count((name, level)) > 1:
                group = self.levels[level].name
                raise ValueError(
                    f"{name} is in two random terms, whose variances cannot be told apart. Keep it in one, as in "
                    f"(1 | {group}) + (0 + x | {group})"
                )
        blocks = []
        first = 0
        for term, part in zip(self._terms, self._random, strict=True):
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
        if name is not None and self.formula.groupings:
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
        x, z = np.hsplit(self.arrays.design, [self.fixed_columns])
        if self._cuts:
            transforms = recombination(x, self.fixed_names, free, self._cuts)
            x = np.c_[np.ones(len(x)), x]
        else:
            transform = self.fixed_gram.recombination([free], ILL_CONDITIONED)
            transforms = None if transform is None else (transform, transform)
        if transforms is None:
            return None
        twin = copy.copy(self)
        twin._to_design, twin.fixed_transform = transforms
        twin.arrays = self.arrays._replace(design=np.ascontiguousarray(np.hstack([x @ transforms[0], z])))
        return twin

    def design_on(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """The fixed and the random columns."""
        x = self.fixed.on(frame)
        z = np.hstack([np.empty((len(frame), 0)), *(part.on(frame) for part in self._random)])
        return (
            self._fixed_design(x),
            z if self.random_transform is None else z @ self.random_transform,
        )
