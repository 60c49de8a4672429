"""The user's data as a matrix of rows, grouped into units, with each unit's weight and cluster."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from mlquad.rules.hierarchy import Hierarchy
from mlquad.rules.protocols import ObservedRows
from mlquad.support import checks
from mlquad.support.checks import Array, as_row_weights, as_rows
from mlquad.support.named import Names

_NO_NAMES = "To use names, pass a data frame."


@dataclass
class UserData:
    """A frame's column may hold anything, if the user's functions do not read it. Its bad cells are NaN here."""

    rows: Array  # (rows, columns), with each unit's together
    names: Names
    starts: Array  # (units + 1,)
    weights: Array  # for each unit, or for each of their parents
    clusters: Array | None
    labels: pd.Index  # of the units
    is_panel: bool
    child_starts: Array | None  # with two levels: where each parent's units begin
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
        names = (
            Names([], "z", "column", _NO_NAMES)
            if frame is None
            else Names(frame.columns, "z", "column", "", _text_columns(frame))
        )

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
            _require_same_order(role, given, frame)
            values = pd.Series(given).set_axis(index)
            if values.isna().any():
                raise ValueError(f"{role} is missing in row {index[values.isna().argmax()]}")
            return values

        _require_same_order("weights", weights, frame)
        masses = own_weights * as_row_weights(
            column("weights", weights) if isinstance(weights, str) else weights, len(rows)
        )
        clusters = None if cluster is None else pd.factorize(column("cluster", cluster))[0]
        codes = np.arange(len(rows))
        labels = index
        child_starts = None
        if panel is not None:
            members = [column("panel", level) for level in _levels(panel, len(rows))]
            # Sorted labels give each unit the same random nodes, however the rows are ordered.
            codes, labels = pd.factorize(members[0], sort=True)
            labels = labels.rename(members[0].name)
        parents, parent_labels = codes, labels
        if panel is not None and len(members) == 2:
            inner, inner_labels = pd.factorize(members[1], sort=True)
            pairs, codes = np.unique(parents * len(inner_labels) + inner, return_inverse=True)
            outer, inner = np.divmod(pairs, len(inner_labels))
            labels = pd.MultiIndex.from_arrays(
                [labels[outer], inner_labels[inner]], names=[each.name for each in members]
            )
            child_starts = np.cumsum([0, *np.bincount(outer)])
        order = np.argsort(codes, kind="stable")
        starts = np.cumsum([0, *np.bincount(codes)])

        def by_unit(role: str, values: Array) -> Array:
            firsts = values[np.unique(parents, return_index=True)[1]]
            if (differs := values != firsts[parents]).any():
                raise ValueError(
                    f"{role} must be the same in all rows of a unit, but changes within "
                    f"{parent_labels[parents[differs.argmax()]]} at row {index[differs.argmax()]}"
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
            child_starts,
            faults,
        )

    @property
    def counts(self) -> Array:
        return np.diff(self.starts)

    @property
    def unit_weights(self) -> Array:
        return self.weights if self.child_starts is None else self.weights.repeat(np.diff(self.child_starts))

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


def _text_columns(frame: pd.DataFrame) -> dict[str, str]:
    """Functions get numbers only, so a comparison with a label would be false in every row."""
    refusals = {}
    for name, column in frame.items():
        if column.dtype.kind == "O" and any(is_text := [isinstance(cell, str) for cell in column.to_numpy()]):
            row = is_text.index(True)
            refusals[str(name)] = (
                f"column {name!r} of the data holds {column.iloc[row]!r} in row {column.index[row]}, which is no "
                "number. Code it first, as with pandas.get_dummies or pandas.to_numeric"
            )
    return refusals


def _require_same_order(role: str, given: Any, frame: pd.DataFrame | None) -> None:
    """A Series is taken by position. If its index is the frame's in another order, that is probably not meant."""
    if frame is None or not isinstance(given, pd.Series) or given.index.equals(frame.index):
        return
    if len(given) == len(frame) and given.index.isin(frame.index).all():
        message = (
            f"{role} has the data's index in another order, but is matched to the rows by position. Name a column, or "
            "pass .loc[data.index] to match by index or .to_numpy() to match by position"
        )
        if role == "panel":
            raise ValueError(message)
        checks.warn(message)


def _levels(panel: Any, rows: int) -> list[Any]:
    """A list holds either levels, or a label for each row."""
    if not isinstance(panel, list | tuple) or (len(panel) == rows > 3 and np.ndim(panel[0]) == 0):
        return [panel]
    if not all(isinstance(each, str) or np.ndim(each) == 1 for each in panel):
        return [panel]
    if len(panel) not in (1, 2):
        raise ValueError(f"panel takes one level of units or two nested ones, got {len(panel)}")
    return list(panel)
