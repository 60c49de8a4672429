"""Columns that hold one value for each unit of the likelihood, such as its weight or its cluster."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlquad.models.data import frames
from mlquad.support.checks import Array


class UnitRows(NamedTuple):
    frame: pd.DataFrame
    units: Array  # each row's
    unit_name: str

    def _shared(self, values: Array, name: Hashable) -> Array:
        shared = np.empty(self.units.max() + 1, dtype=values.dtype)
        shared[self.units[::-1]] = values[::-1]  # The first row's value is written last.
        wanted = f"the same value in all rows of a {self.unit_name}"
        frames.refuse(self.frame[name], shared[self.units] != values, wanted)
        return shared

    def weights(self, name: Hashable | None) -> Array:
        if name is None:
            return np.ones(self.units.max() + 1)
        values = frames.numbers(frames.column(self.frame, name))
        frames.refuse(self.frame[name], values < 0, "weights that are not negative")
        if not values.any():
            raise ValueError(f"the weights in column {name!r} are all zero")
        return self._shared(values, name)

    def clusters(self, name: Hashable | None) -> Array | None:
        return None if name is None else self._shared(frames.coded(self.frame, name)[0], name)
