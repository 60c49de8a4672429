"""GMM with the shares as constraints (Su and Judd 2012; Dube, Fox and Su 2012).

The unknowns are theta and every product's mean utility, subject to log share(delta, theta) = log observed share. So no
share is inverted on the way. A market's constraints involve only its own delta, which makes both derivatives sparse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator

from mlquad.estimation.criterion import Search
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.models.blp.choices import Choices
from mlquad.models.blp.market_batch import MarketBatch
from mlquad.models.blp.moments import DemandMoments
from mlquad.models.blp.share_derivatives import ShareDerivatives
from mlquad.support.checks import Array

_MOST_ITERATIONS = 500


class _Markets(NamedTuple):
    """A batch at one point. Derivatives in theta are in its nonlinear part."""

    batch: MarketBatch
    derivatives: ShareDerivatives
    shares: Array
    in_delta: Array  # of the log shares
    in_theta: Array


class ShareConstraints:
    """The problem in x: the free parameters, scaled to move the shares alike, and then the mean utilities."""

    def __init__(self, moments: DemandMoments, constraints: Constraints, search: Search) -> None:
        self._moments = moments
        self._constraints = constraints
        self._search = search
        self._products = products = moments.products
        self._count = len(search.start)
        linear = products.linear.shape[1]
        delta = np.empty(len(products.shares))
        for units, nodes in search.batches:
            batch = moments.market(constraints.expand(search.start), units, nodes)
            found, _, evaluations = moments.solved(batch, units)
            delta[batch.rows[batch.is_real]] = found[batch.is_real]
            search.meter.add(evaluations)
        self._scale = np.ones(self._count)
        self._to_tastes = constraints.basis[linear:]
        self._last: tuple[Array, Array, sparse.csr_array] | None = None
        in_theta = self._first_order(np.r_[search.start, delta])[1][:, : self._count].toarray()
        sizes = np.linalg.norm(np.r_[in_theta, products.linear @ constraints.basis[:linear]], axis=0)
        self._scale = 1 / np.where(sizes > 0, sizes, 1)
        self._to_tastes = self._to_tastes * self._scale
        self._last = None
        self.start = np.r_[search.start / self._scale, delta]
        # The moments are linear in x.
        self._slopes = np.c_[
            -products.instruments.T @ products.linear @ constraints.basis[:linear] * self._scale,
            products.instruments.T,
        ]
        self._offset = (
            -products.instruments.T @ products.linear @ constraints.expand(0 * search.start)[:linear]
        )

    def free(self, x: Array) -> Array:
        return x[: self._count] * self._scale

    def objective(self, x: Array) -> tuple[float, Array]:
        moments = self._slopes @ x + self._offset
        pull = self._search.matrix @ moments
        return float(moments @ pull / 2), pull @ self._slopes

    def objective_hessian(self, x: Array) -> LinearOperator:
        return LinearOperator(
            (len(x), len(x)), lambda v: self._slopes.T @ (self._search.matrix @ (self._slopes @ v))
        )

    def _markets(self, x: Array) -> Iterator[_Markets]:
        theta = self._constraints.expand(self.free(x))
        for units, nodes in self._search.batches:
            batch = self._moments.market(theta, units, nodes)
            cost = len(units) * batch.consumers.size
            self._search.meter.require(cost, "one evaluation of the shares", "Use fewer nodes")
            self._search.meter.add(cost)
            found = self._moments.derivatives(batch, Choices(batch.consumers, x[self._count :][batch.rows]))
            shares = np.where(batch.is_real, np.maximum(found.shares, 1e-300), 1)
            yield _Markets(
                batch, found, shares, found.in_delta / shares[..., None], found.in_theta / shares[..., None]
            )

    def _first_order(self, x: Array) -> tuple[Array, sparse.csr_array]:
        if self._last is None or not np.array_equal(self._last[0], x):
            gaps = -np.log(self._products.shares)
            in_theta = np.empty((len(gaps), len(self._to_tastes)))
            blocks = []
            for markets in self._markets(x):
                is_real = markets.batch.is_real
                rows = markets.batch.rows[is_real]
                gaps[rows] += np.log(markets.shares[is_real])
                in_theta[rows] = markets.in_theta[is_real]
                blocks.append((markets.batch, markets.in_delta))
            slopes = sparse.hstack([in_theta @ self._to_tastes, _by_market(blocks, len(gaps))], format="csr")
            self._last = x.copy(), gaps, slopes
        return self._last[1:]

    def gaps(self, x: Array) -> Array:
        return self._first_order(x)[0]

    def jacobian(self, x: Array) -> sparse.csr_array:
        return self._first_order(x)[1]

    def hessian(self, x: Array, multipliers: Array) -> sparse.csr_array:
        """Of the constraints' weighted sum."""
        mixed = np.empty((len(multipliers), len(self._to_tastes)))
        corner = np.zeros((len(self._to_tastes),) * 2)
        blocks = []
        for markets in self._markets(x):
            is_real = markets.batch.is_real
            in_delta, in_both, in_theta = self._bends(markets, multipliers[markets.batch.rows] * is_real)
            blocks.append((markets.batch, in_delta))
            mixed[markets.batch.rows[is_real]] = in_both[is_real]
            corner += in_theta
        mixed = mixed @ self._to_tastes
        parts = [
            [self._to_tastes.T @ corner @ self._to_tastes, mixed.T],
            [mixed, _by_market(blocks, len(mixed))],
        ]
        return sparse.block_array(parts, format="csr")

    def _bends(self, markets: _Markets, multipliers: Array) -> tuple[Array, Array, Array]:
        in_delta, in_both, in_theta = markets.derivatives.bends(multipliers / markets.shares)
        # The logarithm's own curvature.
        pulled = multipliers[..., None] * markets.in_theta
        return (
            in_delta - markets.in_delta.mT @ (multipliers[..., None] * markets.in_delta),
            in_both - markets.in_delta.mT @ pulled,
            in_theta - (markets.in_theta.mT @ pulled).sum(axis=0),
        )


def _by_market(blocks: list[tuple[MarketBatch, Array]], size: int) -> sparse.csr_array:
    parts = []
    for batch, block in blocks:
        market, row, column = np.nonzero(batch.is_real[..., None] & batch.is_real[:, None])
        parts.append((block[market, row, column], batch.rows[market, row], batch.rows[market, column]))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))


class Mpec:
    """A `Criterion.search`, which keeps count for the fit's note."""

    def __init__(self, moments: DemandMoments, constraints: Constraints) -> None:
        self._moments = moments
        self._constraints = constraints
        self._iterations = 0
        self._has_failed = False

    def __call__(self, search: Search) -> Array:
        problem = ShareConstraints(self._moments, self._constraints, search)
        result = optimize.minimize(
            problem.objective,
            problem.start,
            jac=True,
            hess=problem.objective_hessian,
            method="trust-constr",
            constraints=optimize.NonlinearConstraint(problem.gaps, 0, 0, problem.jacobian, problem.hessian),
            options={
                "gtol": 1e-8,
                "maxiter": _MOST_ITERATIONS,
                "initial_tr_radius": np.sqrt(len(problem.start)) / 10,
            },
        )
        self._iterations += result.nit
        is_feasible = result.constr_violation < 1e-6
        self._has_failed |= not (result.success and is_feasible)
        return np.clip(problem.free(result.x), *self._constraints.bounds) if is_feasible else search.start

    def note(self) -> str:
        ending = (
            ", but did not finish. Steps with inverted shares went on from there" if self._has_failed else ""
        )
        return f"MPEC took {self._iterations} iterations{ending}."
