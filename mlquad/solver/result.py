"""What an integration returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlquad.levels.tolerance import Tolerance
from mlquad.support import checks
from mlquad.support.checks import Array, read_only
from mlquad.support.meter import Meter

if TYPE_CHECKING:
    import pandas as pd


class LevelRow(NamedTuple):
    inner_level: int
    outer_level: int
    inner_nodes: int
    outer_nodes: int
    cost: int
    mean: Any
    variance: Any


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An integral with its error.

    - `value`: a float, or an array (p,) for a vector-valued integrand.
    - `error`: a 95% bound on |value - truth|, bias included; `nan` where none can be had.
    - `converged`: False if a tolerance was missed or the run was interrupted.
    - `evaluations`: the number of points at which phi, or f, was evaluated.

    >>> r = mq.integrate(lambda x: x[:, 0] ** 2, mq.Product(mq.Normal(1)), 2)
    >>> round(float(r), 12), r.evaluations
    (1.0, 2)
    """

    value: Any
    error: Any
    converged: bool
    evaluations: int
    _rows: tuple[LevelRow, ...] = field(default=())
    _note: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "error", plain(np.broadcast_to(self.error, np.shape(self.value))))
        object.__setattr__(self, "value", plain(self.value))

    @property
    def levels(self) -> pd.DataFrame:
        """One row for each term Q_outer (g_inner - g_previous) of the sum.

        `mean` is the term's contribution to `value`, `cost` its share of `evaluations`, and `variance`
        the variance of the difference over the outer nodes.
        """
        import pandas as pd

        rows = [row._replace(mean=plain(row.mean), variance=plain(row.variance)) for row in self._rows]
        return pd.DataFrame(rows, columns=LevelRow._fields)

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(f"the result has {np.size(self.value)} components; use result.value")
        return float(np.ravel(self.value)[0])

    def __repr__(self) -> str:
        def text(numbers: Any, digits: int) -> str:
            return np.array2string(np.asarray(numbers), formatter={"all": lambda x: f"{x:.{digits}g}"})

        error = " (no error estimate)" if np.isnan(self.error).all() else f" +/- {text(self.error, 2)}"
        status = "" if self.converged else ", NOT converged"
        return f"{text(self.value, 12)}{error}, {self.evaluations:,} evaluations{status}{self._note}"


def plain(numbers: Any) -> float | Array:
    return float(numbers) if np.ndim(numbers) == 0 else read_only(np.array(numbers, dtype=float))


def result_to_tolerance(
    tolerance: Tolerance,
    value: Array,
    error: Array,
    rows: list[LevelRow],
    meter: Meter,
    obstacle: str | None,
    *,
    is_log: bool = False,
) -> Result:
    """`obstacle` says why the run stopped short, if it did. That gives a warning. A log may be minus infinity."""
    if not (np.isfinite(value) | (is_log & (value == -np.inf))).all():
        raise ValueError("the sum overflows although each value is finite; rescale the integrand")
    # Pilot runs and abandoned attempts are booked on the first level, so that costs add up.
    rows[0] = rows[0]._replace(cost=meter.spent - sum(row.cost for row in rows[1:]))
    if obstacle is not None:
        needs_atol = tolerance.atol == 0 and np.any((np.abs(value) <= error) & np.isfinite(error))
        hint = " A value near zero needs atol." if needs_atol else ""
        size = f"error {np.max(error):.2g}" if np.isfinite(error).all() else "no estimate of its error"
        checks.warn(
            f"not converged: {obstacle}. The result is the best so far, with {size} "
            f"for atol={tolerance.atol:g} and rtol={tolerance.rtol:g}.{hint}"
        )
    return Result(
        value, np.where(np.isfinite(error), error, np.nan), obstacle is None, meter.spent, tuple(rows)
    )


def with_skipped_levels(result: Result, skipped: int) -> Result:
    """Numbers the inner levels as the user's rule does, after a run that left out its coarsest ones."""
    rows = tuple(row._replace(inner_level=row.inner_level + skipped) for row in result._rows)
    return replace(result, _rows=rows)


def with_path_of(function: object, result: Result) -> Result:
    """Makes the result say so if a compiled function could not be traced."""
    if getattr(function, "why_not_traced", None) is None:
        return result
    return replace(result, _note=f" ({vars(function)['path']})")
