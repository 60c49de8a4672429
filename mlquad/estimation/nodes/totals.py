"""What one pass over a design adds up to."""

from typing import Any

import numpy as np

from mlquad.estimation.integrands.child_proposal import ChildShape
from mlquad.estimation.integrands.interface import Contributions, PosteriorShape, UnitIntegrand
from mlquad.estimation.nodes.design import Tier
from mlquad.support.arrays import as_slice, rows_of
from mlquad.support.checks import Array

_BY_UNIT = ("scores", "deviations", "gradient_deviations", "bias", "value_variance", "inner_noise")
_SHAPE = ("mean", "covariance", "effective_size", "drift")


class Totals:
    """Sums use the design's coefficients. The arrays of `Contributions` are kept by unit, from its finest level."""

    def __init__(self, integrand: UnitIntegrand) -> None:
        self._row_starts = integrand.row_starts
        self._inner_level = integrand.inner_level
        self.unit_values = np.zeros(len(integrand.work))  # with coefficients, so that they sum to the value
        self.score: Any = 0.0
        self.curvature: Any = 0.0
        self.bends: Any = 0.0
        self._arrays: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    @property
    def shape(self) -> PosteriorShape:
        mean, covariance, effective_size, drift = (self[name] for name in _SHAPE)
        return PosteriorShape(mean, covariance, effective_size, drift, self.child_shape)

    @property
    def child_shape(self) -> ChildShape | None:
        return (
            ChildShape(*(self[f"child {name}"] for name in ChildShape._fields))
            if "child mean" in self
            else None
        )

    def add(self, tier: Tier, found: Contributions) -> None:
        units = as_slice(tier.units)
        if found.values is not None:
            self.unit_values[units] += tier.coefficients * found.values
        if found.scores is not None:
            self.score = self.score + tier.coefficients @ found.scores
        if found.curvature is not None:
            self.curvature = self.curvature + found.curvature
        if found.bends is not None:
            self.bends = self.bends + found.bends
        by_unit = {name: getattr(found, name) for name in _BY_UNIT}
        if found.shape is not None:
            by_unit |= {name: getattr(found.shape, name) for name in _SHAPE}
        if found.shape is not None and found.shape.children is not None:
            assert self._inner_level is not None
            starts = self._inner_level.child_starts
            for name, array in found.shape.children._asdict().items():
                self._store(f"child {name}", starts[-1], rows_of(starts, tier.units), array)
        if tier.sign and found.scores is not None and "scores" in self:
            by_unit["scores"] = self["scores"][tier.units] + tier.sign * found.scores
        for name, array in (by_unit | found.learnt).items():
            if array is not None:
                self._store(name, len(self.unit_values), units, array)
        if found.observations is not None and self._row_starts is not None:
            rows = rows_of(self._row_starts, tier.units)
            self._store("observations", self._row_starts[-1], rows, found.observations)

    def _store(self, name: str, length: int, places: Array | slice, array: Array) -> None:
        if name not in self._arrays:
            self._arrays[name] = np.zeros((length, *array.shape[1:]))
        self._arrays[name][places] = array
