"""The splines that formulaic lacks, or that need help to stand beside an intercept."""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import stateful_transform
from scipy.interpolate import BSpline


@stateful_transform
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """R's ns: cubic B-splines, rotated so that none bends at the boundary knots, and straight beyond those."""
    x = np.asarray(x, dtype=float)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, max((df or 1) + 1 - intercept, 2))[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        knots = np.sort(np.ravel(knots))
        if not ((low < knots) & (knots < high)).all() or low == high:
            raise ValueError("its knots must lie strictly within the data's range; lower df, or give knots=")
        _state["knots"] = np.r_[[low] * 4, knots, [high] * 4]
    knots = _state["knots"]
    basis = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    inside = x.clip(knots[0], knots[-1])
    values = basis(inside) + (x - inside)[:, None] * basis(inside, 1)
    unbent = np.linalg.qr(basis(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    return FactorValues(values @ unbent, column_names=tuple(str(k + 1) for k in range(unbent.shape[1])))


def with_a_droppable_column(spline: Callable[..., Any]) -> Callable[..., Any]:
    """Without constraints, these columns sum to 1. Like a factor, they then lose the first beside an intercept."""

    @stateful_transform
    def marked(x: Any, *arguments: Any, _state: Any = None, **keywords: Any) -> Any:
        columns = dict(spline(x, *arguments, _state=_state, **keywords))
        spans = _state.setdefault("spans", bool(np.allclose(sum(columns.values()), 1)))
        return FactorValues(
            columns,
            kind="numerical",
            spans_intercept=spans,
            drop_field=next(iter(columns)),
            format="{name}[{field}]",
        )

    return marked
