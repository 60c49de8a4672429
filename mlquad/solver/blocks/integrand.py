"""Calls the user's functions on cache-sized blocks, and checks what comes back."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mlquad.levels.log_sums import ScaledSum
from mlquad.levels.user_calls import block_size, broadcast_values, values_by_row
from mlquad.solver.blocks.ladder import Ladder
from mlquad.solver.blocks.sums import Piece, reduce_piece
from mlquad.support import checks
from mlquad.support.checks import Array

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
    """g_j(z) = F(z, Q_j phi(., z)) for blocks of outer nodes z."""

    def __init__(self, F: Callable[..., Any], phi: Callable[..., Any], log: bool) -> None:
        checks.function("F", F)
        checks.function("phi", phi)
        self.F = F
        self.phi = phi
        self.log = log
        self._trailing: dict[str, tuple[int, ...]] = {}

    def values(self, u: Array, z: Array) -> Array:
        """phi as (n, m) or (n, k, m), for u (1 or n, m, inner dim) and z (n, outer dim)."""
        full = broadcast_values("phi", self.phi, u, z, 1)
        self._check_consistent("phi", full.shape, full.shape[2:])
        return full if full.ndim == 2 else full.transpose(0, 2, 1)

    @property
    def value_shape(self) -> tuple[int, ...]:
        """() or (p,), once F has been called."""
        return self._trailing.get("F", self._trailing.get("f", ()))

    def outer_values(self, z: Array, t: Array) -> Array:
        """F as (n,) or (n, p), for t (n,) or (n, k). Not yet checked for finiteness."""
        return self._call_outer(
            "F", lambda rows: self.F(z[rows], t[rows]), len(z), f"z {z.shape} and t {t.shape}"
        )

    def _call_outer(self, name: str, call: Callable[[slice], Any], n: int, arguments: str) -> Array:
        result = values_by_row(name, call, n, arguments)
        self._check_consistent(name, result.shape, result.shape[1:])
        return result

    def _check_consistent(self, name: str, shape: tuple[int, ...], trailing: tuple[int, ...]) -> None:
        before = self._trailing.setdefault(name, trailing)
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
            raise ValueError(
                f"phi is not finite ({values[where]}) at z={z[where[0]]}, u={u}, on inner level {level}.{hint}"
            )
        return sums

    def level_values(
        self, z: Array, ladder: Ladder, levels: Sequence[int], needed: Sequence[int]
    ) -> list[Array]:
        """g_j(z) for each of the levels. Only the needed ones must be finite."""
        pieces = ladder.pieces(levels, self.block_size(z.shape[1], ladder.rule.dim))
        t = self.inner_sums(z, pieces, levels[-1]).result()
        return [self.apply(z, t[..., column], level, level in needed) for column, level in enumerate(levels)]

    def apply(self, z: Array, t: Array, level: int, must_be_finite: bool = True) -> Array:
        g = self.outer_values(z, t.copy())
        # A negative sum has no log, even where F would swallow the NaN.
        if np.isfinite(g).all() and not (self.log and np.isnan(t).any()):
            return g
        bad = ~np.isfinite(g).reshape(len(z), -1).all(axis=1) | np.isnan(t).reshape(len(z), -1).any(axis=1)
        if not must_be_finite:
            return np.full_like(g, np.nan)
        row = int(bad.argmax())
        raise self._not_finite(z[row], t[row], g[row], level)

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
                " The inner sum is zero: if phi underflows, return logs and pass log=True; if the nodes miss "
                "its support, skip coarse levels with inner.starting_at(level)."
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
        return [self.plain_values(z)]

    def plain_values(self, x: Array) -> Array:
        values = self._call_outer("f", lambda rows: self.F(x[rows]), len(x), f"x {x.shape}")
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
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
