"""Products and agents, read from PyBLP's columns and sorted by market."""

import copy
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mlquad.estimation.parameters.recombined import ILL_CONDITIONED
from mlquad.models.data import frames
from mlquad.models.data.columns import Columns
from mlquad.models.data.rank import Gram
from mlquad.models.formula.regressors import Regressors
from mlquad.models.formula.terms import plain_terms
from mlquad.support import checks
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

    def __init__(
        self, linear: str, random: str, products: Any, effects: list[Hashable], endogenous: list[Any] | None
    ) -> None:
        self.frame = frames.as_frame(products, "products")
        markets, self.labels = frames.coded(self.frame, "market_ids")
        self.by_market = np.argsort(markets, kind="stable")
        self.columns = Columns(self.frame)
        self.notes = self.columns.notes
        self.linear = Regressors(plain_terms(linear, "linear"), self.columns)
        self.random = Regressors(plain_terms(random, "random"), self.columns)
        # Fixed effects take the intercept's place.
        self.kept = [k for k, name in enumerate(self.linear.names) if not (effects and name == "Intercept")]
        self.linear_names = [self.linear.names[k] for k in self.kept]
        self.excluded = [
            name for name in self.frame.columns if re.fullmatch(r"demand_instruments\d+", str(name))
        ]
        self.endogenous = self._endogenous_columns(endogenous)
        self.transform: Array | None = None
        self.products = self._read_products(markets, effects)
        if "nesting_ids" in self.frame.columns:
            self.notes.append(
                "The column nesting_ids is not used: this is no nested logit, as it would be in PyBLP."
            )

    def _endogenous_columns(self, named: list[Any] | None) -> list[str]:
        """A name stands for every column that uses that variable, or for a term, or for one column."""
        found = set()
        for name in ["prices"] if named is None else named:
            own = [each for each in self.linear_names if each == name]
            columns = self.linear.involving(name) or own or self.linear.columns_of_term(str(name))
            if not columns and named is not None and name not in self.random.variables:
                raise ValueError(
                    f"endogenous names {name!r}, but the linear part has {', '.join(self.linear_names)}"
                )
            found.update(columns)
        endogenous = [name for name in self.linear_names if name in found]
        if endogenous:
            self.notes.append(
                f"Instrumented: {', '.join(endogenous)}. Excluded instruments: {len(self.excluded)}."
            )
        elif self.excluded and named is None and "prices" not in self.random.variables:
            self.notes.append(
                "No column is instrumented, although there are excluded instruments: the formulas do not use 'prices'. "
                "Name the price in endogenous=, or give endogenous=[] to confirm."
            )
            checks.warn(self.notes[-1])
        return endogenous

    def recombined(self, free: Array) -> Self | None:
        """With these linear columns made orthogonal, if they are far from it."""
        transform = self._linear_gram.recombination([free], ILL_CONDITIONED)
        if transform is None:
            return None
        twin = copy.copy(self)
        twin.transform = transform
        twin.products = replace(self.products, linear=self.products.linear @ transform)
        return twin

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
        x1 = self.linear.take()[:, self.kept]
        x2 = self.random.take()
        Gram(x2, self.random.names, "it is zero in every row").require_full_rank()
        exogenous = [k for k, name in enumerate(self.linear_names) if name not in self.endogenous]
        excluded = self.excluded
        z = np.column_stack(
            [x1[:, exogenous], *(frames.numbers(frames.column(frame, name)) for name in excluded)]
        )
        absorbed = [frames.coded(frame, name)[0][self.by_market] for name in effects]

        def within(matrix: Array, names: list[str]) -> tuple[Array, Gram]:
            residuals = absorb(matrix[self.by_market], absorbed)
            is_absorbed = np.linalg.norm(residuals, axis=0) < 1e-9 * np.linalg.norm(matrix, axis=0)
            residuals[:, is_absorbed] = 0
            gram = Gram(residuals, names, "it is zero, or the fixed effects absorb it")
            gram.require_full_rank()
            return residuals, gram

        names = [self.linear_names[k] for k in exogenous] + excluded
        instruments, gram = within(z, names)
        # Any basis of the instruments gives the same estimate.
        transform = gram.recombination([np.arange(len(names))], ILL_CONDITIONED)
        linear, self._linear_gram = within(x1, self.linear_names)
        return Products(
            starts=frames.starts_of(markets[self.by_market]),
            shares=shares[self.by_market],
            linear=linear,
            random=x2[self.by_market],
            instruments=instruments if transform is None else instruments @ transform,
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
        markets = frames.positions_among(self.labels, frames.column(frame, "market_ids"))
        if len(missing := np.setdiff1d(np.arange(len(self.labels)), markets)):
            raise ValueError(f"agents has no row for market {self.labels[missing[0]]}")
        # Agents of markets without products sort first, and are not needed.
        rows = np.argsort(markets, kind="stable")[(markets < 0).sum() :]
        weights = frames.numbers(frames.column(frame, "weights"))[rows]
        self._check_totals(np.bincount(markets[rows], weights))
        terms = plain_terms(demographics or "0", "demographics")
        columns = Columns(frame)
        regressors = Regressors(terms, columns, intercept=False)
        self.notes += columns.notes
        values = regressors.take()[rows]
        Gram(values, regressors.names, "it is zero for every agent").require_full_rank()
        names = regressors.names
        # A constant usually just repeats a linear coefficient, so it is kept only if pi has a column for it.
        if pi_columns == len(names) + 1 and terms.intercept is not False:
            values = np.c_[np.ones(len(values)), values]
            names = ["Intercept", *names]
        elif terms.intercept:
            self.notes.append("The constant of demographics is left out, because pi has no column for it.")
        nodes = None
        if "nodes0" in frame.columns and dim:
            nodes = np.column_stack([frames.numbers(frames.column(frame, f"nodes{k}")) for k in range(dim)])[
                rows
            ]
        return Agents(frames.starts_of(markets[rows]), weights, values, nodes), names

    def _check_totals(self, totals: Array) -> None:
        """Importance weights need not sum to 1. But the products cannot have more buyers than there are."""
        inside = np.add.reduceat(self.products.shares, self.products.starts[:-1])
        if (totals <= inside).any():
            market = (totals - inside).argmin()
            raise ValueError(
                f"the agents' weights sum to {totals[market]:.6g} in market {self.labels[market]}, which cannot give "
                f"shares that sum to {inside[market]:.6g}. Unless they are importance weights, they must sum to 1"
            )
        if abs(totals - 1).max() > 1e-6:
            sums = dict.fromkeys(f"{each:.6g}" for each in (totals.min(), totals.max()))
            self.notes.append(
                f"The agents' weights sum to {' to '.join(sums)} in a market, and are used as given. That is right for "
                "importance weights; others should sum to 1."
            )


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
