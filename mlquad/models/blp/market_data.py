"""Products and agents, read from PyBLP's columns and sorted by market."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlquad.models.data import formulas, frames
from mlquad.models.data.formulas import Regressors
from mlquad.models.data.rank import Gram
from mlquad.support.arrays import sums_by
from mlquad.support.checks import Array


@dataclass(frozen=True, kw_only=True)
class Products:
    """Fixed effects have been taken out of `linear` and `instruments`."""

    starts: Array
    shares: Array
    linear: Array
    random: Array
    instruments: Array
    absorbed: list[Array]


class Agents(NamedTuple):
    """`nodes` is None if a rule supplies them."""

    starts: Array
    weights: Array
    demographics: Array
    nodes: Array | None

    @classmethod
    def one_each(cls, markets: int) -> "Agents":
        """No demographics, and nodes left to a rule."""
        return cls(np.arange(markets + 1), np.ones(markets), np.empty((markets, 0)), None)


class MarketData:
    """`by_market` sorts the frame's rows into those of `products`. `kept` lists the linear columns that are used."""

    def __init__(self, linear: str, random: str, products: Any, effects: list[Hashable]) -> None:
        self.frame = frames.as_frame(products, "products")
        markets, self.labels = frames.coded(self.frame, "market_ids")
        self.by_market = np.argsort(markets, kind="stable")
        self.linear = Regressors(linear, self.frame)
        self.random = Regressors(random, self.frame)
        # Fixed effects take the intercept's place.
        self.kept = [k for k, name in enumerate(self.linear.names) if not (effects and name == "Intercept")]
        self.linear_names = [self.linear.names[k] for k in self.kept]
        self.notes: list[str] = []
        self.products = self._read_products(markets, effects)

    def _read_shares(self, markets: Array) -> Array:
        shares = frames.numbers(frames.column(self.frame, "shares"))
        if (is_bad := (shares <= 0) | (shares >= 1)).any():
            row = int(is_bad.argmax())
            raise ValueError(
                f"shares must lie in (0, 1), but market {self.labels[markets[row]]} has {shares[row]:g} "
                f"in {frames.row_name(self.frame, row)}"
            )
        if ((totals := np.bincount(markets, shares)) >= 1).any():
            raise ValueError(
                f"the shares of market {self.labels[totals.argmax()]} sum to {totals.max():.6g}, "
                "which leaves no outside good"
            )
        return shares

    def _read_products(self, markets: Array, effects: list[Hashable]) -> Products:
        frame = self.frame
        shares = self._read_shares(markets)
        x1 = self.linear.take(frame)[:, self.kept]
        x2 = self.random.take(frame)
        Gram(x2, self.random.names, "it is zero in every row").require_full_rank()
        endogenous = self.linear.involving("prices")
        exogenous = [k for k, name in enumerate(self.linear_names) if name not in endogenous]
        excluded = [name for name in frame.columns if re.fullmatch(r"demand_instruments\d+", str(name))]
        z = np.column_stack(
            [x1[:, exogenous], *(frames.numbers(frames.column(frame, name)) for name in excluded)]
        )
        absorbed = [frames.coded(frame, name)[0][self.by_market] for name in effects]

        def within(matrix: Array, names: list[str]) -> Array:
            residuals = absorb(matrix[self.by_market], absorbed)
            is_absorbed = np.linalg.norm(residuals, axis=0) < 1e-9 * np.linalg.norm(matrix, axis=0)
            residuals[:, is_absorbed] = 0
            Gram(residuals, names, "it is zero, or the fixed effects absorb it").require_full_rank()
            return residuals

        return Products(
            starts=frames.starts_of(markets[self.by_market]),
            shares=shares[self.by_market],
            linear=within(x1, self.linear_names),
            random=x2[self.by_market],
            instruments=within(z, [self.linear_names[k] for k in exogenous] + excluded),
            absorbed=absorbed,
        )

    def read_agents(
        self, agents: Any, demographics: str | None, dim: int, pi_columns: int | None
    ) -> tuple[Agents, list[str]]:
        """The agents of these markets, and the names of their demographics."""
        if agents is None:
            if demographics is not None:
                raise ValueError(
                    "demographics needs agents, a frame with market_ids, weights and those columns"
                )
            return Agents.one_each(len(self.labels)), []
        frame = frames.as_frame(agents, "agents")
        markets = self.labels.get_indexer(frames.column(frame, "market_ids"))
        if len(missing := np.setdiff1d(np.arange(len(self.labels)), markets)):
            raise ValueError(f"agents has no row for market {self.labels[missing[0]]}")
        # Agents of markets without products sort first, and are not needed.
        rows = np.argsort(markets, kind="stable")[(markets < 0).sum() :]
        weights = frames.numbers(frames.column(frame, "weights"))[rows]
        totals = np.bincount(markets[rows], weights)
        if abs(totals - 1).max() > 1e-6:
            market = abs(totals - 1).argmax()
            raise ValueError(
                f"the agents' weights must sum to 1, "
                f"but in market {self.labels[market]} their sum is {totals[market]:.10g}"
            )
        regressors = Regressors(demographics or "0", frame, intercept=False)
        values = regressors.take(frame)[rows]
        Gram(values, regressors.names, "it is zero for every agent").require_full_rank()
        names = regressors.names
        # A constant usually just repeats a linear coefficient, so it is kept only if pi has a column for it.
        if pi_columns == len(names) + 1 and "0" not in formulas.split_outside_brackets(
            demographics or "0", "+"
        ):
            values = np.c_[np.ones(len(values)), values]
            names = ["Intercept", *names]
        elif "1" in formulas.split_outside_brackets(demographics or "0", "+"):
            self.notes.append("The constant of demographics is left out, because pi has no column for it.")
        nodes = None
        if "nodes0" in frame.columns and dim:
            nodes = np.column_stack([frames.numbers(frames.column(frame, f"nodes{k}")) for k in range(dim)])[
                rows
            ]
        return Agents(frames.starts_of(markets[rows]), weights, values, nodes), names


def absorb(values: Array, effects: Sequence[Array]) -> Array:
    """The residuals of columns (rows, k) on dummies for each of the effects, by alternating projections."""
    result = values.copy()
    for _ in range(100_000):
        before = result.copy()
        for codes in effects:
            result -= (sums_by(codes, result) / np.bincount(codes)[:, None])[codes]
        if (
            len(effects) < 2
            or (np.abs(result - before).max(axis=0) <= 1e-14 * np.abs(values).max(axis=0)).all()
        ):
            return result
    raise ValueError("the absorbed effects are too weakly connected to separate; absorb fewer")
