"""What one pass over a design adds up to."""

from typing import Any

import numpy as np

from mlquad.estimation.integrands.interface import Contributions, PosteriorShape
from mlquad.estimation.nodes.design import Tier
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array

_BY_UNIT = ("scores", "deviations", "bias", "value_variance", "is_uncorrected")


class Totals:
    """Sums use the design's coefficients. The arrays of `Contributions` are kept by unit, from its finest level."""

    def __init__(self, count: int, row_starts: Array | None) -> None:
        self._row_starts = row_starts
        self.unit_values = np.zeros(count)  # with coefficients, so that they sum to the value
        self.score: Any = 0.0
        self.curvature: Any = 0.0
        self._arrays: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    @property
    def shape(self) -> PosteriorShape:
        return PosteriorShape(*(self[name] for name in PosteriorShape._fields))

    def add(self, tier: Tier, found: Contributions) -> None:
        if found.values is not None:
            self.unit_values[tier.units] += tier.coefficients * found.values
        if found.scores is not None:
            self.score = self.score + tier.coefficients @ found.scores
        if found.curvature is not None:
            self.curvature = self.curvature + found.curvature
        by_unit = {name: getattr(found, name) for name in _BY_UNIT}
        if found.shape is not None:
            by_unit |= found.shape._asdict()
        for name, array in (by_unit | found.learnt).items():
            if array is not None:
                self._store(name, len(self.unit_values), tier.units, array)
        if found.observations is not None and self._row_starts is not None:
            rows = rows_of(self._row_starts, tier.units)
            self._store("observations", self._row_starts[-1], rows, found.observations)

    def _store(self, name: str, length: int, places: Array, array: Array) -> None:
        if name not in self._arrays:
            self._arrays[name] = np.zeros((length, *array.shape[1:]))
        self._arrays[name][places] = array
