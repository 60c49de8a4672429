"""Random-coefficients demand from market shares (Berry, Levinsohn and Pakes 1995)."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlquad.estimation.fitting import fit_estimand
from mlquad.estimation.options import Options
from mlquad.models.blp.estimand import DemandEstimand
from mlquad.models.blp.loadings import Loadings
from mlquad.models.blp.market_data import Agents, MarketData
from mlquad.models.blp.results import BLPFit
from mlquad.models.data import frames
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.checks import Array, Frozen


class BLP(Frozen):
    """Demand by GMM. Utility is x1' beta + xi + x2' (sigma nu + pi d) + a logit error, and E[Z xi] = 0.

    `products` has PyBLP's columns: market_ids, shares, prices and demand_instruments0, 1, ... `linear` and
    `random` are formulas for x1 and x2; `random=None` gives a plain logit.
    `endogenous` names the variables or terms that are instrumented, by default prices. The other columns of x1 are
    their own instruments.
    `absorb` names columns of fixed effects.

    `sigma` holds the starting standard deviation for each column of x2, and `pi` (columns of x2,
    demographics) the starting interactions. Zeros stay zero. `agents` has market_ids, weights, the columns of
    the formula `demographics`, and optionally nodes0, nodes1, ..., one for each non-zero sigma.

    docs/blp.md has an example.
    """

    def __init__(
        self,
        linear: str,
        random: str | None,
        products: Any,
        *,
        agents: Any = None,
        demographics: str | None = None,
        sigma: ArrayLike | None = None,
        pi: ArrayLike | None = None,
        correlated: bool = False,
        absorb: Hashable | Sequence[Hashable] | None = None,
        endogenous: str | Sequence[str] | None = None,
    ) -> None:
        if random is None:
            random = "0"
        if not isinstance(random, str):
            raise TypeError(
                f"random must be a formula such as '0 + prices', or None; got {random!r}. "
                "BLP's tastes are normal: it offers no lognormal or other distributions."
            )
        effects = _as_list(absorb)
        self._data = data = MarketData(
            linear, random, products, effects, None if endogenous is None else _as_list(endogenous)
        )
        # By default, each taste and each interaction starts with a modest effect on utility.
        sizes = np.sqrt((data.products.random**2).mean(axis=0))
        spreads = _start_values("sigma", sigma, 0.5 / sizes)
        pi_columns = None if pi is None else np.atleast_1d(checks.finite_array("pi", pi)).shape[-1]
        self._agents, names = data.read_agents(
            agents, demographics, int(np.count_nonzero(spreads)), pi_columns
        )
        demographic_sizes = np.sqrt((self._agents.demographics**2).mean(axis=0))
        interactions = _start_values("pi", pi, 0.1 / np.outer(sizes, demographic_sizes))
        self._loadings = Loadings(data, spreads, interactions, names, correlated)
        self._specification = {
            "model": "BLP",
            "linear": linear,
            "random": random,
            "demographics": demographics,
            "absorb": effects or None,
            "endogenous": data.endogenous,
            "correlated": correlated,
            "units": f"{len(data.labels):,} markets",
        }
        self._freeze()

    def fit(
        self,
        inner: Rule | Quadrature | None = None,
        J: float | None = None,
        sigma: float | None = None,
        *,
        method: str = "fixed-point",
        index_set: str = "sparse",
        tol: float = 0.1,
        weighting: str = "two-step",
        cluster: Hashable | None = None,
        seed: int | None = 0,
        starts: int = 1,
        fixed: Mapping[str, float] | None = None,
        tied: Sequence[Sequence[str]] | None = None,
        max_evaluations: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> BLPFit:
        """Minimise N g' W g, with g = Z' xi / N. The first step is two-stage least squares; errors are robust.

        Without `inner`, it uses the agents' nodes if there are any, and otherwise adds Sobol nodes until `tol`
        is met. A rule's nodes are crossed with the agents' demographics. `weighting` is "one-step",
        "two-step" or "iterated". `method` is "fixed-point", which inverts the shares at every step, or "mpec",
        which makes them constraints. The other keywords are those of `MixedLogit.fit`.
        """
        arguments = dict(locals())
        specification = self._specification
        if checks.one_of("method", method, ("fixed-point", "mpec")) == "mpec":
            if J is not None and index_set == "sparse":
                raise ValueError("method='mpec' needs one set of nodes for each market; use index_set='full'")
            specification = specification | {"method": method}
        data = self._data
        agents = self._agents
        if inner is not None or J is not None:
            # The rule takes the place of the agents' nodes.
            agents = (
                agents._replace(nodes=None) if agents.demographics.size else Agents.one_each(len(data.labels))
            )
        estimand = DemandEstimand(data, agents, self._loadings, weighting, specification)
        clusters = None if cluster is None else frames.coded(data.frame, cluster)[0][data.by_market]
        return fit_estimand(estimand, Options.among(arguments, clusters=clusters, centre=False))


def _as_list(names: Hashable | Sequence[Hashable] | None) -> list[Hashable]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _start_values(name: str, given: ArrayLike | None, default: Array) -> Array:
    if given is None:
        return default
    values = checks.finite_array(name, given)
    if name == "sigma" and values.ndim == 2 and np.array_equal(values, np.diag(np.diag(values))):
        values = np.diag(values)
    if values.shape != default.shape:
        hint = "; for correlated tastes give the diagonal and correlated=True" if name == "sigma" else ""
        raise ValueError(f"{name} must have shape {default.shape}, got {values.shape}{hint}")
    return values
