"""Where each person, case and alternative lies in long-format choice data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlquad.support.checks import Array


@dataclass(frozen=True)
class Layout:
    """The available rows of a frame, sorted by person, case and alternative."""

    frame: pd.DataFrame  # those rows, in the frame's order
    positions: Array  # where they are in the whole frame
    units: Array  # each one's person
    sorter: Array  # sorts them
    alternatives: Array  # codes, sorted
    case_starts: Array  # into the sorted rows
    unit_starts: Array  # into the cases
    labels: pd.Index

    @property
    def cases(self) -> Array:
        """Each sorted row's case."""
        return np.repeat(np.arange(len(self.case_starts) - 1), np.diff(self.case_starts))

    def is_same_within_cases(self, values: Array) -> bool:
        """`values` are in the frame's order."""
        ordered = values[self.sorter]
        return bool((ordered == ordered[self.case_starts[self.cases]]).all())
