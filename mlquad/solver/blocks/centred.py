"""An integrand whose inner nodes move, for each z, to where phi has its mass.

In normal scores y, the inner integral is that of phi(y) N(y). Each z gets one or more components, a mode with its
spread, and every node of the rule is placed once in each. A partition of unity shares the integrand among them.
Components ride along as extra columns of z, so the rest of the solver need not know of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mlquad.compiler.lane_math import WIDTH
from mlquad.levels.centring.modes import Modes, find_modes
from mlquad.levels.centring.placement import log_logistic_density, place_logistic, place_normal
from mlquad.levels.centring.scouting import distinct_modes
from mlquad.rules.hierarchy import Hierarchy
from mlquad.solver.blocks.integrand import NestedIntegrand
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array

# Nodes go far into the tails. Below this log weight, a phi that cannot be computed there no longer matters.
_NEGLIGIBLE_LOG_WEIGHT = -50


@dataclass(frozen=True)
class SearchPlan:
    """Where each z's searches begin."""

    origins: Array  # (searches, dim), each with the population's spread
    regression: Array | None = (
        None  # (1 + outer dim, k, dim): another, predicted from z for each component of phi
    )
    factor: Array | None = None  # (k, dim, dim): the spread that goes with it
    is_defensive: bool = False  # whether the population itself is a component
    misses_peaks: bool = False  # whether the pilot's last searches still found new ones
    search_cost: int = 0  # forecasts for each z
    components: float = 1


class CentredIntegrand(NestedIntegrand):
    is_centred = True

    def __init__(self, plain: NestedIntegrand, outer_dim: int, inner: Hierarchy, plan: SearchPlan) -> None:
        super().__init__(plain.F, plain.phi, log=True)
        assert inner.measure is not None
        self._measure = inner.measure
        self._is_random = inner.random
        self._outer_dim = outer_dim
        self.plan = plan
        if plan.misses_peaks:
            self.doubt = (
                "phi has more peaks than the searches of centre=True can find, so the inner integrals are too small. "
                "If a symmetry causes them, integrate over one of its copies"
            )

    def cost(self, nodes: int) -> int:
        return self.plan.search_cost + round(self.plan.components * nodes)

    def outer_part(self, z: Array) -> Array:
        return z[..., : self._outer_dim]

    def block_size(self, outer_dim: int, inner_dim: int) -> int:
        # Each z has its own nodes here.
        return max(super().block_size(self._outer_dim, inner_dim) // 2, 1)

    def _logs_at(self, scores: Array, z: Array) -> Array:
        """phi as (n, m) or (n, k, m), at scores (n, dim, m)."""
        count, dim, size = scores.shape
        row_blocks = chunks(range(count), max(self.block_size(0, dim) // size, 1))
        return np.concatenate(
            [
                super(CentredIntegrand, self).values(
                    self._measure.from_scores(scores[rows.start : rows.stop].mT), z[rows.start : rows.stop]
                )
                for rows in row_blocks
            ]
        )

    def searches(self, z: Array) -> list[list[Modes]]:
        """For each component of phi, what each of the plan's searches finds."""
        dim = self._measure.dim
        if "phi" not in self.trailing:
            self._logs_at(np.zeros((1, dim, 1)), z[:1])
        found = []
        for k in range(int(np.prod(self.trailing["phi"]))):

            def log_phi(which: Array, scores: Array, k: int = k) -> Array:
                logs = self._logs_at(scores, z[which])
                return logs if logs.ndim == 2 else logs[:, k]

            starts = [(np.tile(origin, (len(z), 1)), np.eye(dim)) for origin in self.plan.origins]
            if self.plan.regression is not None and self.plan.factor is not None:
                guess = self.plan.regression[0, k] + z @ self.plan.regression[1:, k]
                starts.insert(0, (guess, self.plan.factor[k]))
            found.append(
                [find_modes(log_phi, centre, np.tile(factor, (len(z), 1, 1))) for centre, factor in starts]
            )
        return found

    def prepared(self, z: Array) -> Array:
        """z, then each component's centre and factor. A component that a row does not need is NaN."""
        dim = self._measure.dim
        spans = chunks(range(len(z)), max(2**20 // dim**3, 1))
        return np.concatenate([self._with_components(z[span.start : span.stop]) for span in spans])

    def _with_components(self, z: Array) -> Array:
        dim = self._measure.dim
        columns = [z]
        for modes, is_needed in distinct_modes(self.searches(z)):
            both = np.c_[modes.centre, modes.factor.reshape(len(z), -1)]
            columns.append(np.where(is_needed[:, None], both, np.nan))
        if self.plan.is_defensive:
            columns.append(np.tile(np.r_[np.zeros(dim), np.eye(dim).ravel()], (len(z), 1)))
        return np.concatenate(columns, axis=1)

    def _placed(self, centre: Array, factor: Array, u: Array) -> tuple[Array, Array]:
        """Scores (n, dim, m), and the logs of the factors by which their weights change."""
        if not self._is_random:
            return place_normal(centre, factor, self._measure.to_scores(u).mT)
        size = u.shape[1]
        cube = np.full((len(centre), u.shape[2], size + -size % WIDTH), 0.5)
        cube[..., :size] = np.clip(self._measure.to_cube(u), 2.0**-53, 1 - 2.0**-53).mT
        scores, log_weights = place_logistic(centre, factor, cube)
        return scores[..., :size], log_weights[:, :size] + np.log(cube.shape[2])

    def values(self, u: Array, z: Array) -> Array:
        dim = self._measure.dim
        table = z[:, self._outer_dim :].reshape(len(z), -1, dim + dim * dim)
        centres = table[..., :dim]
        factors = table[..., dim:].reshape(len(z), -1, dim, dim)
        is_used = ~np.isnan(centres[..., 0])
        total = None
        for slot in np.flatnonzero(is_used.any(axis=0)):
            rows = np.flatnonzero(is_used[:, slot])
            scores, log_weights = self._placed(
                centres[rows, slot], factors[rows, slot], u[rows] if len(u) > 1 else u
            )
            if is_used[rows].sum() > len(rows):
                densities = np.full((is_used.shape[1], *log_weights.shape), -np.inf)
                for other, density in enumerate(densities):
                    has = is_used[rows, other]
                    density[has] = log_logistic_density(
                        centres[rows[has], other], factors[rows[has], other], scores[has]
                    )
                log_weights = log_weights + densities[slot] - special.logsumexp(densities, axis=0)
            logs = self._weighted_logs(scores, log_weights, self.outer_part(z)[rows])
            if total is None:
                total = np.full((len(z), *logs.shape[1:]), -np.inf)
                total[rows] = logs
            else:
                total[rows] = np.logaddexp(total[rows], logs)
        assert total is not None
        return total

    def _weighted_logs(self, scores: Array, log_weights: Array, z: Array) -> Array:
        logs = self._logs_at(scores, z)
        log_weights = log_weights if logs.ndim == 2 else log_weights[:, None]
        is_bad = ~(logs < np.inf)
        if not is_bad.any():
            return logs + log_weights
        if len(matters := np.argwhere(is_bad & (log_weights > _NEGLIGIBLE_LOG_WEIGHT))):
            row, node = matters[0, [0, -1]]
            u = self._measure.from_scores(scores[row, :, node])
            raise ValueError(
                f"phi is not finite ({logs[tuple(matters[0])]}) at z={z[row]}, u={u}, a centred node."
            )
        return np.where(is_bad, -np.inf, logs + log_weights)
