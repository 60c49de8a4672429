"""Calls the user's functions on cache-sized blocks, and checks what comes back."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from mlquad.compiler.compiled import for_one_call
from mlquad.levels.log_sums import ScaledSum
from mlquad.levels.user_calls import block_size, broadcast_values, values_by_row
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.sums import Piece, reduce_piece
from mlquad.solver.blocks.tally import Tally
from mlquad.support import checks
from mlquad.support.arrays import chunks, numpy_settings
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

# Evaluations handed to a worker at once, and the most coordinates of outer nodes among them.
TASK = 2**21
TASK_COORDINATES = 2**17
# Below this many evaluations, threads cost more than they save.
SMALL_BATCH = 2**17


class OuterValueError(ValueError):
    """F is not finite at an inner sum. A finer inner level may cure that."""

    def __init__(self, message: str, level: int) -> None:
        super().__init__(message, level)
        self.level = level

    def __str__(self) -> str:
        return str(self.args[0])


class NestedIntegrand:
    """g_j(z) = F(z, Q_j phi(., z)) for blocks of outer nodes z, which must first be `prepared`."""

    is_centred = False
    doubt: str | None = None  # why no result can be trusted, if so

    def __init__(self, F: Callable[..., Any], phi: Callable[..., Any], log: bool) -> None:
        checks.function("F", F)
        checks.function("phi", phi)
        self.phi = for_one_call(phi)
        self.F = self.phi if F is phi else F
        self.log = log
        self.trailing: dict[str, tuple[int, ...]] = {}  # each function's component axis
        self.tally = Tally()

    def tallied(self, allowance: float = math.inf) -> Self:
        """A twin for one task, with a tally of its own."""
        twin = copy.copy(self)
        twin.tally = Tally(allowance)
        return twin

    @contextmanager
    def metered(self, meter: Meter) -> Iterator[Self]:
        """A twin for work on this thread, which is booked when it ends."""
        twin = self.tallied(meter.remaining)
        try:
            with numpy_settings():
                yield twin
        finally:
            meter.add(twin.tally.evaluations)
            self.tally.add(twin.tally)

    def prepared(self, z: Array) -> Array:
        return z

    def outer_part(self, z: Array) -> Array:
        """Undoes `prepared`."""
        return z

    def cost(self, nodes: int) -> int:
        """The evaluations to expect for one z with this many inner nodes."""
        return nodes

    def values(self, u: Array, z: Array) -> Array:
        """phi as (n, m) or (n, k, m), for u (1 or n, m, inner dim) and z (n, outer dim)."""
        self.tally.spend(len(z) * u.shape[1])
        full = broadcast_values("phi", self.phi, u, z, 1)
        self._check_consistent("phi", full.shape, full.shape[2:])
        return full if full.ndim == 2 else full.transpose(0, 2, 1)

    @property
    def value_shape(self) -> tuple[int, ...]:
        """() or (p,), once F has been called."""
        return self.trailing.get("F", self.trailing.get("f", ()))

    def outer_values(self, z: Array, t: Array) -> Array:
        """F as (n,) or (n, p), for t (n,) or (n, k). Not yet checked for finiteness."""
        z = self.outer_part(z)
        return self._call_outer(
            "F", lambda rows: self.F(z[rows], t[rows]), len(z), f"z {z.shape} and t {t.shape}"
        )

    def trial_values(self, z: Array, t: Array) -> Array:
        """F as (n, p), at a t that no inner sum need ever reach. Outside F's domain it is NaN."""
        try:
            values = self.outer_values(z, t.copy()).reshape(len(z), -1)
        except (ArithmeticError, LookupError, ValueError, AssertionError):
            if "F" not in self.trailing:
                raise
            return np.full((len(z), math.prod(self.value_shape)), np.nan)
        return np.where(np.isfinite(values), values, np.nan)

    def _call_outer(self, name: str, call: Callable[[slice], Any], n: int, arguments: str) -> Array:
        result = values_by_row(name, call, n, arguments)
        self._check_consistent(name, result.shape, result.shape[1:])
        return result

    def _check_consistent(self, name: str, shape: tuple[int, ...], trailing: tuple[int, ...]) -> None:
        before = self.trailing.setdefault(name, trailing)
        if before != trailing:
            raise ValueError(
                f"{name} returned shape {shape}, but expected the component axis {before} of its earlier calls"
            )

    def block_size(self, outer_dim: int, inner_dim: int) -> int:
        return block_size(self.phi, outer_dim, inner_dim)

    def inner_sums(self, z: Array, pieces: Iterable[Piece], level: int) -> ScaledSum:
        """ScaledSum (n, c) or (n, k, c) over all pieces."""
        total = None
        for piece in pieces:
            rows = max(self.block_size(z.shape[1], piece.nodes.shape[2]) // piece.nodes.shape[1], 1)
            parts = [
                self._block_sums(z[first : first + rows], piece, level) for first in range(0, len(z), rows)
            ]
            sums = join(parts)
            total = sums if total is None else total.plus(sums)
        assert total is not None
        return total

    def _block_sums(self, z: Array, piece: Piece, level: int) -> ScaledSum:
        return self.checked_sums(self.values(piece.nodes, z), z, piece, level)

    def checked_sums(self, values: Array, z: Array, piece: Piece, level: int) -> ScaledSum:
        sums = reduce_piece(values, piece, self.log)
        # A bad value spoils its sum, so the values themselves are searched only then.
        if not np.isfinite(sums.total).all():
            bad = ~(np.isfinite(values) | (self.log & (values == -np.inf)))
            if not bad.any():
                raise ValueError(
                    f"the sum of phi overflows at inner level {level}; return logs and pass log=True"
                )
            where = tuple(np.argwhere(bad)[0])
            u = piece.nodes[min(where[0], len(piece.nodes) - 1), where[-1]]
            may_be_overflow = np.isinf(values[where]) and not self.log
            hint = " For overflow, return logs and pass log=True." if may_be_overflow else ""
            point = self.outer_part(z)[where[0]]
            raise ValueError(
                f"phi is not finite ({values[where]}) at z={point}, u={u}, on inner level {level}.{hint}"
            )
        return sums

    def finished(self, sums: ScaledSum, size: int, column: int) -> Array:
        """The sums' values. The one in `column` is over `size` nodes, and the tally notes how evenly they share it."""
        if self.log:
            # The shift is the largest term, so the total counts how many such terms the sum is worth.
            self.tally.see_shares(size, 1 / np.maximum(np.abs(sums.total[..., column]), 1))
        return sums.result()

    def level_values(
        self, z: Array, ladder: Ladder, levels: Sequence[int], needed: Sequence[int]
    ) -> list[Array]:
        """g_j(z) for each of the levels. Only the needed ones must be finite."""
        pieces = ladder.pieces(levels, self.block_size(z.shape[1], ladder.rule.dim))
        t = self.finished(self.inner_sums(z, pieces, levels[-1]), ladder.size(levels[-1]), -1)
        return [self.apply(z, t[..., column], level, level in needed) for column, level in enumerate(levels)]

    def apply(self, z: Array, t: Array, level: int, must_be_finite: bool = True) -> Array:
        g = self.outer_values(z, t.copy())
        # A negative sum has no log, even where F would swallow the NaN.
        if np.isfinite(g).all() and not (self.log and np.isnan(t).any()):
            return g
        bad = ~np.isfinite(g).reshape(len(z), -1).all(axis=1) | np.isnan(t).reshape(len(z), -1).any(axis=1)
        if not must_be_finite:
            return np.where(bad, np.nan, g.T).T
        row = int(bad.argmax())
        raise self._not_finite(self.outer_part(z)[row], t[row], g[row], level)

    def _not_finite(self, z: Array, t: Array, g: Array, level: int) -> ValueError:
        where = f"at z={z}, on inner level {level}"
        signed = (
            "A rule with negative weights (Smolyak, Monomial, OptimalWeights) can do that to a positive phi: "
            "use Product or Sobol, or skip coarse levels with inner.starting_at(level)."
        )
        if np.isnan(t).any():
            return OuterValueError(f"the inner sum is negative {where}, so it has no log. {signed}", level)
        cause = ""
        if not self.log and (t < 0).any():
            cause = f" The inner value is negative, which a log or root cannot take. {signed}"
        elif (t == (-np.inf if self.log else 0)).any():
            cause = (
                " The inner sum is zero: if phi underflows, return logs and pass log=True and centre=True; if the "
                "nodes miss its support, skip coarse levels with inner.starting_at(level)."
            )
        return OuterValueError(f"F is not finite ({g}) {where}, where t={t}.{cause}", level)


class PlainIntegrand(NestedIntegrand):
    """A single integral of f, posed as a nested one with a one-node inner rule."""

    def __init__(self, f: Callable[..., Any]) -> None:
        checks.function("f", f)
        super().__init__(f, f, log=False)

    def level_values(
        self, z: Array, ladder: Ladder, levels: Sequence[int], needed: Sequence[int]
    ) -> list[Array]:
        self.tally.spend(len(z))
        return [self.plain_values(z, is_optional=not needed)]

    def trial_plain_values(self, x: Array) -> Array:
        """f as (n, p), perhaps not finite, at points that the rule itself need never reach."""
        self.tally.spend(len(x))
        spans = chunks(range(len(x)), task_rows(1, x.shape[1]))
        parts = [self.plain_values(x[span.start : span.stop], is_optional=True) for span in spans]
        return np.concatenate(parts).reshape(len(x), -1)

    def plain_values(self, x: Array, is_optional: Array | bool = False) -> Array:
        """Values must be finite, except in the optional rows. They are not tallied."""
        values = self._call_outer("f", lambda rows: self.F(x[rows]), len(x), f"x {x.shape}")
        if np.isfinite(values).all():
            return values
        is_bad = ~np.isfinite(values).reshape(len(x), -1).all(axis=1) & ~np.asarray(is_optional)
        if is_bad.any():
            row = is_bad.argmax()
            raise ValueError(
                f"f is not finite ({values[row]}) at x={x[row]}; rules of any level may use that node"
            )
        return values


def join(parts: list[ScaledSum]) -> ScaledSum:
    """ScaledSum for consecutive blocks of outer nodes, as one."""
    if len(parts) == 1:
        return parts[0]
    shifts = [part.shift for part in parts if part.shift is not None]
    return ScaledSum(
        np.concatenate([part.total for part in parts]), np.concatenate(shifts) if shifts else None
    )


def task_rows(cost_per_row: int, outer_dim: int) -> int:
    """Outer nodes in a task. At least a few, to share the cost of making the inner nodes."""
    return min(max(TASK // cost_per_row, 16), max(TASK_COORDINATES // outer_dim, 1))
