"""The user's data as a matrix of rows, grouped into units, with each unit's weight and cluster."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import ObservedRows
from mlquad.support.checks import Array, as_row_weights, as_rows
from mlquad.support.named import Names

_NO_NAMES = "To use names, pass a data frame."


@dataclass
class UserData:
    """A frame's column may hold anything, if the user's functions do not read it. Its bad cells are NaN here."""

    rows: Array  # (rows, columns), with each unit's together
    names: Names
    starts: Array  # (units + 1,)
    weights: Array  # for each unit
    clusters: Array | None
    labels: pd.Index  # of the units
    is_panel: bool
    # For each column with bad cells: the first such row here, and what is wrong with it.
    _faults: dict[int, tuple[int, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any, panel: Any = None, weights: Any = None, cluster: Any = None) -> Self:
        frame = _as_frame(data)
        own_weights: Array | float = 1.0
        if frame is not None:
            rows = np.column_stack([_as_numbers(frame.iloc[:, k]) for k in range(frame.shape[1])])
        elif isinstance(data, Hierarchy):
            observed = data.through(ObservedRows)
            rows = observed.rows
            own_weights = observed.row_weights
        else:
            rows = as_rows(data)
        index = pd.RangeIndex(len(rows)) if frame is None else frame.index
        names = Names([], "z", "column", _NO_NAMES) if frame is None else Names(frame.columns, "z", "column")

        def column(role: str, given: Any) -> pd.Series:
            if isinstance(given, str):
                if frame is None:
                    raise ValueError(
                        f"{role}={given!r} names a column, but the data have no names. {_NO_NAMES}"
                    )
                given = frame.iloc[:, Names(frame.columns, f"{role}: the data", "column").position(given)]
            elif np.shape(given) != (len(rows),):
                kind = "weight" if role == "weights" else "label"
                raise ValueError(
                    f"{role} must hold one {kind} for each of the {len(rows)} rows, or name a column; got shape "
                    f"{np.shape(given)}"
                )
            values = pd.Series(given).set_axis(index)
            if values.isna().any():
                raise ValueError(f"{role} is missing in row {index[values.isna().argmax()]}")
            return values

        masses = own_weights * as_row_weights(
            column("weights", weights) if isinstance(weights, str) else weights, len(rows)
        )
        clusters = None if cluster is None else pd.factorize(column("cluster", cluster))[0]
        codes = np.arange(len(rows))
        labels = index
        if panel is not None:
            members = column("panel", _one_level(panel))
            # Sorted labels give each unit the same random nodes, however the rows are ordered.
            codes, labels = pd.factorize(members, sort=True)
            labels = labels.rename(members.name)
        order = np.argsort(codes, kind="stable")
        starts = np.cumsum([0, *np.bincount(codes)])

        def by_unit(role: str, values: Array) -> Array:
            firsts = values[order[starts[:-1]]]
            if (differs := values != firsts[codes]).any():
                raise ValueError(
                    f"{role} must be the same in all rows of a unit, but changes within "
                    f"{labels[codes[differs.argmax()]]} at row {index[differs.argmax()]}"
                )
            return firsts

        faults = {}
        for k in np.flatnonzero(~np.isfinite(rows).all(axis=0)).tolist():
            assert frame is not None
            place = int(np.isfinite(rows[order, k]).argmin())
            faults[k] = place, _fault(frame.iloc[:, k], order[place])
        return cls(
            rows if panel is None else rows[order],
            names,
            starts,
            by_unit("weights", masses),
            None if clusters is None else by_unit("cluster", clusters),
            labels,
            panel is not None,
            faults,
        )

    @property
    def counts(self) -> Array:
        return np.diff(self.starts)

    def require_columns(self, read: Iterable[int]) -> None:
        for column in sorted(self._faults.keys() & set(read)):
            raise ValueError(self._faults[column][1])

    def require_unread_faults(self, function: Callable[[Array], Array], rows: Array) -> None:
        """For a function of rows (n, columns) of which nothing is known: a bad cell must make no difference to it."""
        for column, (row, message) in self._faults.items():
            trials = np.repeat(rows[row : row + 1], 3, axis=0)
            trials[:, column] = [np.nan, 0.37, 1.0]
            with np.errstate(all="ignore"):
                values = [function(trial[None]) for trial in trials]
            if not all(np.array_equal(values[0], other, equal_nan=True) for other in values[1:]):
                raise ValueError(message)

    def filled_rows(self) -> Array:
        """With a typical number in each bad cell, so that trials can run before it is known which columns matter."""
        rows = self.rows.copy() if self._faults else self.rows
        for column in self._faults:
            is_good = np.isfinite(rows[:, column])
            rows[~is_good, column] = rows[is_good.argmax(), column] if is_good.any() else 1.0
        return rows


def _as_frame(data: Any) -> pd.DataFrame | None:
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        data = pd.DataFrame(data)
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        return None
    if data.empty:
        raise ValueError(f"data must have at least one row and one column, got shape {data.shape}")
    return data


def _as_numbers(column: pd.Series) -> Array:
    if column.dtype.kind in "mMc":
        return np.full(len(column), np.nan)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return pd.to_numeric(column, errors="coerce").astype("Float64").to_numpy(float, na_value=np.nan)


def _fault(column: pd.Series, position: int) -> str:
    cell = column.iloc[position]
    where = f"column {column.name!r} of the data"
    row = column.index[position]
    if pd.isna(cell) is True:
        return f"{where} has a missing value in row {row}. Drop such rows, or fill them and mark them in another column"
    if isinstance(cell, float | np.floating):
        return f"{where} holds {cell} in row {row}; it must be finite"
    return (
        f"{where} holds {cell!r} in row {row}, which is no number. Code it first, as with pandas.get_dummies"
    )


def _one_level(panel: Any) -> Any:
    if not (
        isinstance(panel, list | tuple)
        and 0 < len(panel) <= 3
        and all(isinstance(each, str) for each in panel)
    ):
        return panel
    if len(panel) > 1:
        raise ValueError(f"panel takes one level of units, got {list(panel)}")
    return panel[0]
