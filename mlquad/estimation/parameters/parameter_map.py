"""theta as named blocks, so that no model slices it by hand."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlquad.estimation.parameters.blocks import Block, Handle
from mlquad.support import checks
from mlquad.support.checks import Array


class ParameterMap:
    """The blocks follow each other in the order of the keywords, in theta and in the reported parameters alike."""

    def __init__(self, **blocks: Block) -> None:
        self._blocks = blocks
        self.positions: dict[str, slice] = {}
        self.names: list[str] = []
        self.pivots: list[int] = []
        for key, block in blocks.items():
            start = len(self.names)
            self.names += block.names
            self.pivots += [start + pivot for pivot in block.pivots]
            self.positions[key] = slice(start, len(self.names))
        self.in_factor = np.concatenate(
            [np.full(len(block.names), block.is_factor) for block in blocks.values()]
        )
        self.low = np.concatenate([block.low for block in blocks.values()])
        self.high = np.concatenate([block.high for block in blocks.values()])

    def __len__(self) -> int:
        return len(self.names)

    def replaced(self, **blocks: Block) -> "ParameterMap":
        return ParameterMap(**(self._blocks | blocks))

    def part(self, vector: Array, key: str) -> Array:
        """One block's entries of theta, or of anything that is laid out like it."""
        return vector[self.positions[key]]

    def pack(self, **parts: ArrayLike) -> Array:
        """theta, from the entries of every block."""
        return np.concatenate([parts[key] for key in self._blocks])

    def report(self, theta: Array) -> Array:
        return np.concatenate([block.report(self.part(theta, key)) for key, block in self._blocks.items()])

    def from_report(self, reported: Array) -> Array:
        parts = [block.from_report(self.part(reported, key)) for key, block in self._blocks.items()]
        return np.concatenate(parts)

    def overridden(self, theta: Array, reported: Array) -> Array:
        """theta with these reported values, where they are not NaN. Other blocks stay exactly as they are."""
        merged = np.where(np.isnan(reported), self.report(theta), reported)
        theta = theta.copy()
        for key, block in self._blocks.items():
            if not np.isnan(self.part(reported, key)).all():
                theta[self.positions[key]] = block.from_report(self.part(merged, key))
        return theta

    def index(self, name: object, argument: str) -> int:
        """Where the parameter is that the user has named in this argument."""
        if not isinstance(name, str) or name not in self.names:
            raise ValueError(f"{argument} names {name!r}, but the parameters are {', '.join(self.names)}")
        if self.names.count(name) > 1:
            raise ValueError(
                f"{argument} names {name!r}, but two parameters have that name; rename the column"
            )
        return self.names.index(name)

    def handle(self, index: int) -> Handle:
        key = next(key for key, run in self.positions.items() if index < run.stop)
        start = self.positions[key].start
        return self._blocks[key].handle(index - start).shifted(start)

    def named_values(self, values: Any, argument: str) -> Array:
        """The user's vector, or values by name, in the order of `names`. It is NaN where they are silent."""
        if values is None:
            return np.full(len(self), np.nan)
        if not isinstance(values, Mapping | pd.Series):
            return checks.vector(argument, values, len(self))
        vector = np.full(len(self), np.nan)
        for name, value in values.items():
            vector[self.index(name, argument)] = checks.finite_number(f"{argument}[{name!r}]", value)
        return vector
