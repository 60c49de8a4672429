"""Generalised linear mixed models with one grouping factor."""

from collections.abc import Hashable
from typing import Any

from mlquad.models.glmm.estimand import GLMMEstimand
from mlquad.models.glmm.families import family_named
from mlquad.models.glmm.grouped_data import GroupedData
from mlquad.models.glmm.results import GLMMFit
from mlquad.models.likelihood_model import LikelihoodModel


class GLMM(LikelihoodModel[GLMMFit]):
    """Given its group's effects b ~ N(0, S), each outcome follows `family` with link(mean) = x' beta + z' b + offset.

    The formula is lme4's, with one grouping factor: "y ~ x + (1 + x | group)". "||" means no correlation, and
    several random terms are independent blocks. All of b is integrated out, to a tolerance.
    The log-likelihood includes every constant.

    `family` is "binomial" (with `link` "logit", "probit" or "cloglog"), "poisson", "negative-binomial",
    "gamma", "inverse-gaussian", "gaussian", or "laplace", which fits the given `quantile`. `trials` and
    `offset` name a column or give an expression. `weights` names a column that is constant within groups.

    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"g": np.arange(400) // 8, "x": rng.normal(size=400)})
    >>> data["y"] = rng.poisson(np.exp(data["x"] / 2 + rng.normal(size=50)[data["g"]]))
    >>> list(mq.GLMM("y ~ x + (1 | g)", data, family="poisson").fit().params.index)
    ['Intercept', 'x', 'sd.Intercept']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        family: str = "gaussian",
        *,
        link: str | None = None,
        trials: str | None = None,
        offset: str | None = None,
        weights: Hashable | None = None,
        quantile: float | None = None,
    ) -> None:
        distribution = family_named(family, link, quantile)
        grouped = GroupedData(formula, data, distribution, trials, offset, weights)
        specification = {
            "model": "GLMM",
            "formula": formula,
            "family": family,
            "link": distribution.link,
            "trials": trials,
            "offset": offset,
            "weights": weights,
            "quantile": distribution.quantile,
            "units": f"{len(grouped.labels):,} groups" if grouped.formula.group else None,
        }
        self._estimand = GLMMEstimand(grouped, distribution, specification)
        self._units = grouped.units
        self._freeze()
