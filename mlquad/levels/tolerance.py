"""The accuracy asked for, and what to say when it is missed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mlquad.support import checks
from mlquad.support.checks import Array
from mlquad.support.meter import Meter
from mlquad.support.scaling import ratio

DEFAULT = 1e-3
INTERRUPTED = "the run was interrupted"
BELOW_ROUNDING = "the tolerance is below the rounding error"
ONLY_ZEROS = (
    "only zeros were seen, which cannot meet a relative tolerance. If the integrand is zero, give atol; if it is a "
    "rare event, move the nodes there with ImportanceSampling"
)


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
        return np.maximum(self.atol, self.rtol * np.abs(value))

    def is_met(self, value: Array, error: Array) -> bool:
        return bool(np.all(error <= self.at(value)))

    def for_zeros(self, value: Array, error: Array) -> Array:
        """Replaces the error of 0 +/- 0, which no finite set of nodes can show, by `atol`, or by NaN without one."""
        return np.where((value == 0) & (error == 0), self.atol or np.nan, error)

    def digits(self, value: Array, magnitude: Array) -> float:
        """How many digits of terms of this magnitude matter, in the most demanding component."""
        return float(np.log10(np.clip(ratio(magnitude, self.at(value)).max(), 10, 1e16)))


def out_of_budget(meter: Meter) -> str:
    return f"max_evaluations={checks.count_text(meter.limit)} allows no further step"
