"""How each row's attributes and offset change with its own value of a variable, by differences through the formula."""

from collections.abc import Hashable

import numpy as np

from mlquad.models.choice.long_data import ChoiceData
from mlquad.support.checks import Array

_REMEDY = "Compare predictions on changed data instead"
# Relative to a value, or to the variable's standard deviation.
_STEP = 1e-6
# Of two slopes whose steps differ fourfold.
_AGREEMENT = 1e-4
# Relative to a column's range.
_JUMP = 1e-3
# Each stretch between two values is searched for a jump in so many rows, since an interaction can hide it in some.
_OVERLAP = 32
_BISECTIONS = 30


class DesignSlopes:
    """Results are in the layout's order, with the offset as a last column. `values` are in the frame's."""

    def __init__(self, choices: ChoiceData, variable: Hashable, values: Array) -> None:
        if not values.std():
            raise ValueError(f"{variable!r} is the same in every row")
        self._choices = choices
        self._variable = variable
        self._sorter = choices.layout.sorter
        self._values = values[self._sorter]
        self._ranges = np.ptp(np.c_[choices.x, choices.offset], axis=0)

    def _at(self, values: Array) -> Array:
        unsorted = np.empty_like(values)
        unsorted[self._sorter] = values
        changed = self._choices.layout.frame.copy(deep=False)
        changed[self._variable] = unsorted
        try:
            return np.c_[self._choices.on(changed, names_matter=True)[2:]]
        except ValueError as error:
            raise ValueError(f"the model has no slope in {self._variable!r}: {error}. {_REMEDY}") from None

    def _quotients(self, steps: Array) -> Array:
        values = self._values
        # No value leaves the fitted range, beyond which a spline or a root may not exist.
        up, down = (np.clip(values + sign * steps, values.min(), values.max()) for sign in (1, -1))
        return (self._at(up) - self._at(down)) / np.maximum(up - down, 1e-300)[:, None]

    def checked(self, *, ignores_zeros: bool) -> Array:
        """At a kink it is the mean of the two slopes. Rows with a value of zero may be left without one."""
        values = self._values
        sizes, spread = np.abs(values), values.std()
        usual = _STEP * np.clip(sizes, 1e-4 * spread, max(spread, 1e-5 * sizes.max()))
        # A logarithm or a root needs a step that is small beside the value itself.
        fine = np.minimum(usual / 1000, np.where(sizes > 0, _STEP * sizes, np.inf))
        slopes = np.zeros((len(values), len(self._ranges)))
        is_open = np.ones(slopes.shape, dtype=bool) & ((sizes > 0) | (not ignores_zeros))[:, None]
        for steps in (usual, fine):
            near, far = self._quotients(steps), self._quotients(4 * steps)
            slopes[is_open] = near[is_open]
            is_open &= np.abs(near - far) > _AGREEMENT * (np.abs(near) + self._ranges / np.ptp(values))
            if not is_open.any():
                break
        if not slopes.any():
            raise ValueError(f"no term of the model changes smoothly with {self._variable!r}. {_REMEDY}")
        if (place := self._jump()) is not None:
            raise ValueError(f"a term of the model jumps as {self._variable!r} passes {place:.6g}. {_REMEDY}")
        if is_open.any():
            place = values[is_open.any(axis=1).argmax()]
            raise ValueError(
                f"the model has no finite slope where {self._variable!r} is {place:.6g}. {_REMEDY}"
            )
        return slopes

    def _jump(self) -> float | None:
        """A value at which a column jumps, found by halving stretches between the observed ones."""
        distinct, codes = np.unique(self._values, return_inverse=True)
        places = np.arange(len(distinct))
        low = distinct[np.maximum(places - _OVERLAP // 2, 0)]
        high = distinct[np.minimum(places + _OVERLAP // 2, len(distinct) - 1)]
        at_low, at_high = self._at(low[codes]), self._at(high[codes])
        ranges = np.maximum(self._ranges, 1e-300)
        for _ in range(_BISECTIONS):
            if not (np.abs(at_high - at_low) > _JUMP * ranges).any():
                return None
            is_one_sided = np.sign(low) * np.sign(high) > 0
            geometric = np.clip(np.sign(low) * np.sqrt(np.abs(low)) * np.sqrt(np.abs(high)), low, high)
            middle = np.where(is_one_sided, geometric, (low + high) / 2)
            at_middle = self._at(middle[codes])
            # The column that changes most unevenly picks the half. Equal values move together.
            leaning = (np.abs(at_middle - at_low) - np.abs(at_high - at_middle)) / ranges
            strongest = np.take_along_axis(leaning, np.abs(leaning).argmax(axis=1, keepdims=True), axis=1)
            keeps_low = np.bincount(codes, strongest[:, 0] ** 3) > 0
            low, high = np.where(keeps_low, low, middle), np.where(keeps_low, middle, high)
            by_row = keeps_low[codes, None]
            at_low, at_high = np.where(by_row, at_low, at_middle), np.where(by_row, at_middle, at_high)
        jumps = (np.abs(at_high - at_low) > _JUMP * ranges).any(axis=1)
        return float(low[codes[jumps.argmax()]]) if jumps.any() else None
