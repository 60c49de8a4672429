"""Random-coefficients demand from market shares (Berry, Levinsohn and Pakes 1995)."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlquad.estimation.integrands.mixing import Mixing
from mlquad.estimation.options import Model, Options
from mlquad.estimation.refine.by_unit import estimate
from mlquad.estimation.results.assembly import build_fit
from mlquad.models.blp.moments import Agents, DemandMoments, Products, absorb
from mlquad.models.blp.results import BLPContext, BLPFit
from mlquad.models.data import formulas, frames
from mlquad.models.likelihood_model import boundary_note, checked_options
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.checks import Array, Frozen


class BLP(Frozen):
    """Demand by GMM. Utility is x1' beta + xi + x2' (sigma nu + pi d) + a logit error, and E[Z xi] = 0.

    `products` has PyBLP's columns: market_ids, shares, prices and demand_instruments0, 1, ... `linear` and
    `random` are formulas for x1 and x2. Columns of x1 that do not involve prices are their own instruments.
    `absorb` names columns of fixed effects.

    `sigma` holds the starting standard deviation for each column of x2, and `pi` (columns of x2,
    demographics) the starting interactions. Zeros stay zero. `agents` has market_ids, weights, the columns of
    the formula `demographics`, and optionally nodes0, nodes1, ..., one for each non-zero sigma.

    docs/blp.md has an example.
    """

    def __init__(
        self,
        linear: str,
        random: str,
        products: Any,
        *,
        agents: Any = None,
        demographics: str | None = None,
        sigma: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        correlated: bool = False,
        absorb: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        self._frame = frame = frames.as_frame(products, "products")
        markets, self._labels = frames.coded(frame, "market_ids")
        self._order = np.argsort(markets, kind="stable")
        self._linear, self._random = formulas.Regressors(linear, frame), formulas.Regressors(random, frame)
        effects = [] if absorb is None else list(absorb) if isinstance(absorb, list | tuple) else [absorb]
        # Fixed effects take the intercept's place.
        self._kept = [k for k, name in enumerate(self._linear.names) if not (effects and name == "Intercept")]
        names = [self._linear.names[k] for k in self._kept]
        self._products = self._read_products(markets, names, effects)

        x2, random_names = self._products.random, self._random.names
        spreads = _start_values("sigma", sigma, 0.5 / np.sqrt((x2**2).mean(axis=0)))
        tastes = np.flatnonzero(spreads)
        self._mixing = Mixing(
            [*names, *random_names],
            range(len(names)),
            (len(names) + tastes).tolist(),
            [range(len(tastes))] * correlated,
        )
        self._agents, demographic_names = self._read_agents(agents, demographics, len(tastes))
        sizes = np.outer(np.sqrt((x2**2).mean(axis=0)), np.sqrt((self._agents.demographics**2).mean(axis=0)))
        interactions = _start_values("pi", pi, 0.1 / sizes)
        rows, columns = np.nonzero(interactions)
        self._interactions = rows, columns
        self._names = self._mixing.names + [
            f"pi.{random_names[k]}:{demographic_names[d]}" for k, d in zip(rows, columns, strict=True)
        ]
        self._start = np.r_[
            self._mixing.pack(np.zeros(len(names)), np.diag(spreads[tastes])), interactions[rows, columns]
        ]
        if self._products.instruments.shape[1] < len(self._names):
            raise ValueError(
                f"{self._products.instruments.shape[1]} instruments cannot identify {len(self._names)} parameters; "
                "add columns demand_instruments0, demand_instruments1, ..."
            )
        self._specification = {
            "model": "BLP",
            "linear": linear,
            "random": random,
            "demographics": demographics,
            "absorb": effects or None,
            "correlated": correlated,
            "units": f"{len(self._labels):,} markets",
        }
        self._freeze()

    def _read_products(self, markets: Array, names: list[str], effects: list[Hashable]) -> Products:
        frame, order = self._frame, self._order
        shares = frames.numbers(frames.column(frame, "shares"))
        if (is_bad := (shares <= 0) | (shares >= 1)).any():
            row = int(is_bad.argmax())
            raise ValueError(
                f"shares must lie in (0, 1), but market {self._labels[markets[row]]} has {shares[row]:g} "
                f"in {frames.row_name(frame, row)}"
            )
        if ((totals := np.bincount(markets, shares)) >= 1).any():
            raise ValueError(
                f"the shares of market {self._labels[totals.argmax()]} sum to {totals.max():.6g}, "
                "which leaves no outside good"
            )

        x1, x2 = self._linear.take(frame)[:, self._kept], self._random.take(frame)
        formulas.require_full_rank(x2, self._random.names, "it is zero in every row")
        endogenous = self._linear.involving("prices")
        exogenous = [k for k, name in enumerate(names) if name not in endogenous]
        excluded = [name for name in frame.columns if re.fullmatch(r"demand_instruments\d+", str(name))]
        z = np.column_stack(
            [x1[:, exogenous], *(frames.numbers(frames.column(frame, name)) for name in excluded)]
        )
        absorbed, within = [frames.coded(frame, name)[0][order] for name in effects], []
        for matrix, own_names in ((x1, names), (z, [names[k] for k in exogenous] + excluded)):
            residuals = absorb(matrix[order], absorbed)
            residuals[:, np.linalg.norm(residuals, axis=0) < 1e-9 * np.linalg.norm(matrix, axis=0)] = 0
            formulas.require_full_rank(residuals, own_names, "it is zero, or the fixed effects absorb it")
            within.append(residuals)
        return Products(
            frames.starts_of(markets[order]), shares[order], within[0], x2[order], within[1], absorbed
        )

    def _read_agents(self, agents: Any, demographics: str | None, dim: int) -> tuple[Agents, list[str]]:
        count = len(self._labels)
        if agents is None:
            if demographics is not None:
                raise ValueError(
                    "demographics needs agents, a frame with market_ids, weights and those columns"
                )
            return _one_agent_each(count), []
        frame = frames.as_frame(agents, "agents")
        markets = self._labels.get_indexer(frames.column(frame, "market_ids"))
        if len(missing := np.setdiff1d(np.arange(count), markets)):
            raise ValueError(f"agents has no row for market {self._labels[missing[0]]}")
        order = np.argsort(markets, kind="stable")[(markets < 0).sum() :]
        weights = frames.numbers(frames.column(frame, "weights"))[order]
        totals = np.bincount(markets[order], weights)
        if abs(totals - 1).max() > 1e-6:
            market = abs(totals - 1).argmax()
            raise ValueError(
                f"the agents' weights must sum to 1, "
                f"but in market {self._labels[market]} their sum is {totals[market]:.10g}"
            )
        terms = formulas.Regressors(demographics or "0", frame, intercept=False)
        values = terms.take(frame)[order]
        formulas.require_full_rank(values, terms.names, "it is zero for every agent")
        nodes = None
        if "nodes0" in frame.columns and dim:
            nodes = np.column_stack([frames.numbers(frames.column(frame, f"nodes{k}")) for k in range(dim)])[
                order
            ]
        return Agents(frames.starts_of(markets[order]), weights, values, nodes), terms.names

    def _report(self, theta: Array) -> Array:
        split = len(self._mixing.names)
        return np.r_[self._mixing.report(theta[:split]), theta[split:]]

    def fit(
        self,
        inner: Rule | Quadrature | None = None,
        J: float | None = None,
        sigma: float | None = None,
        *,
        index_set: str = "sparse",
        tol: float = 0.1,
        weighting: str = "two-step",
        cluster: Hashable | None = None,
        seed: int | None = 0,
        starts: int = 1,
        max_evaluations: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> BLPFit:
        """Minimise N g' W g, with g = Z' xi / N. The first step is two-stage least squares; errors are robust.

        Without `inner`, it uses the agents' nodes if there are any, and otherwise adds Sobol nodes until `tol`
        is met. A rule's nodes are crossed with the agents' demographics. `weighting` is "one-step",
        "two-step" or "iterated". The other keywords are those of `MixedLogit.fit`.
        """
        agents, products = self._agents, self._products
        if inner is not None or J is not None:
            agents = (
                agents._replace(nodes=None)
                if agents.demographics.size
                else _one_agent_each(len(self._labels))
            )
        moments = DemandMoments(products, agents, self._mixing, self._interactions, self._labels)
        first_matrix = np.linalg.inv(products.instruments.T @ products.instruments / len(self._frame))
        model = Model(
            moments,
            self._names,
            self._start,
            np.ones(len(self._labels)),
            self._report,
            linear=range(len(self._kept)),
            weighting=weighting,
            weight_matrix=first_matrix,
        )
        clusters = None if cluster is None else frames.coded(self._frame, cluster)[0][self._order]
        options = Options(
            inner,
            J,
            sigma,
            index_set,
            tol,
            seed,
            "sandwich",
            clusters,
            False,
            starts,
            max_evaluations,
            executor,
            progress,
        )
        options = checked_options(options, model)
        found, split = estimate(model, options), len(self._mixing.names)
        notes = boundary_note(
            self._mixing.near_boundary(found.theta[:split], found.theta_covariance[:split, :split])
        )
        if agents.nodes is not None:
            found = replace(found, error=np.array(np.nan), method="the agents' own nodes")
            notes.append(
                "The error of the agents' nodes is unknown. Fit with inner=mq.Sobol(mq.Normal(dim)) to remove it."
            )
            flipped = np.flatnonzero(np.diag(self._mixing.factor(found.theta[:split])) < 0)
            if len(flipped):
                notes.append(
                    f"These fit best with the sign of their nodes reversed: "
                    f"{', '.join(self._names[len(self._kept) + k] for k in flipped)}."
                )
        context = BLPContext(self, moments, found.theta, options.inner)
        return build_fit(BLPFit, model, options, found, len(self._frame), self._specification, notes, context)


def _one_agent_each(markets: int) -> Agents:
    """No demographics, and nodes left to a rule."""
    return Agents(np.arange(markets + 1), np.ones(markets), np.empty((markets, 0)), None)


def _start_values(name: str, given: ArrayLike | None, default: Array) -> Array:
    if given is None:
        return default
    values = checks.finite_array(name, given)
    if name == "sigma" and values.ndim == 2 and np.array_equal(values, np.diag(np.diag(values))):
        values = np.diag(values)
    if values.shape != default.shape:
        hint = "; for correlated tastes give the diagonal and correlated=True" * (name == "sigma")
        raise ValueError(f"{name} must have shape {default.shape}, got {values.shape}{hint}")
    return values
