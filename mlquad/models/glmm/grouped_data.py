"""A GLMM's outcome, regressors and groups, read from a frame as its formula says."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mlquad.models.data import formulas, frames
from mlquad.models.data.formulas import Regressors
from mlquad.models.data.rank import Gram
from mlquad.models.data.unit_rows import UnitRows
from mlquad.models.glmm.family import Family
from mlquad.models.glmm.kernel import GLMMData
from mlquad.models.glmm.mixed_formula import parse_mixed
from mlquad.support.checks import Array


class GroupedData:
    """`arrays` are sorted by group. `random` is None for a model without random effects."""

    def __init__(
        self,
        formula: str,
        data: Any,
        family: Family,
        trials: str | None,
        offset: str | None,
        weights: Hashable | None,
    ) -> None:
        self.formula = parsed = parse_mixed(formula)
        self.frame = frame = frames.as_frame(data)
        self._offsets = parsed.offsets if offset is None else [*parsed.offsets, offset]
        if parsed.group is None:
            groups = np.arange(len(frame))
            self.labels = frame.index
        else:
            groups, self.labels = frames.coded(frame, parsed.group)
        if len(self.labels) < 2:
            raise ValueError(f"a mixed model needs several groups, but column {parsed.group!r} has one")
        self.units = UnitRows(frame, groups, "group")
        y, counts = self._outcome(family, trials)

        self.fixed = Regressors(parsed.fixed, frame)
        self.random = None if parsed.random is None else Regressors(parsed.random, frame)
        self.random_names = [] if self.random is None else self.random.names
        if not self.fixed.names or (self.random is not None and not self.random_names):
            raise ValueError(f"both the fixed and the random part of {formula!r} need a term")
        design = self.fixed.take(frame)
        self.fixed_gram = Gram(design, self.fixed.names, "it is zero in every row")
        if self.random is not None:
            z = self.random.take(frame)
            Gram(z, self.random_names, "it is zero in every row").require_full_rank()
            design = np.hstack([design, z])

        by_group = np.argsort(groups, kind="stable")
        self.arrays = GLMMData(
            design=np.ascontiguousarray(design[by_group]),
            y=y[by_group],
            trials=counts[by_group],
            offset=self.offset_on(frame)[by_group],
            starts=frames.starts_of(groups[by_group]),
            density=family.densities[family.link](np.array(family.settings(len(y)), dtype=float)),
        )
        self.weights = self.units.weights(weights)

    def _outcome(self, family: Family, trials: str | None) -> tuple[Array, Array]:
        values = formulas.expression(self.formula.outcome, self.frame)
        failures = self.formula.failures
        if trials is None and failures is None:
            return family.outcome(values, None), np.ones(len(values))
        if not family.takes_trials or (trials is not None and failures is not None):
            raise ValueError("trials=, or else cbind(successes, failures), belongs to family='binomial'")
        counts = frames.counts(formulas.expression(trials or failures or "", self.frame))
        if trials is None:
            counts = counts + frames.numbers(values)
        return family.outcome(values, counts), counts

    def offset_on(self, frame: pd.DataFrame) -> Array:
        total = np.zeros(len(frame))
        for text in self._offsets:
            total += frames.numbers(formulas.expression(text, frame))
        return total
