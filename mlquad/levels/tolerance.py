"""The accuracy asked for, and what to say when it is missed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

DEFAULT = 1e-3
INTERRUPTED = "the run was interrupted"


@dataclass(frozen=True)
class Tolerance:
    """error <= max(atol, rtol |value|), for every component."""

    atol: float
    rtol: float

    @classmethod
    def of(cls, atol: float | None, rtol: float | None) -> Self:
        if atol is None and rtol is None:
            return cls(DEFAULT, DEFAULT)
        tolerance = cls(
            checks.positive("atol", 0 if atol is None else atol, or_zero=True),
            checks.positive("rtol", 0 if rtol is None else rtol, or_zero=True),
        )
        if tolerance.atol == tolerance.rtol == 0:
            raise ValueError("atol or rtol must be positive")
        return tolerance

    def at(self, value: Array) -> Array:
        return np.maximum(np.maximum(self.atol, self.rtol * np.abs(value)), 1e-150)

    def is_met(self, value: Array, error: Array) -> bool:
        return bool(np.all(error <= self.at(value)))


def out_of_budget(meter: Meter) -> str:
    return f"max_evaluations={checks.count_text(meter.limit)} allows no further step"
