"""Generalised linear mixed models with one grouping factor, or two nested ones."""

from collections.abc import Hashable
from typing import Any

from mlquad.models.glmm.estimand import GLMMEstimand
from mlquad.models.glmm.families import family_named
from mlquad.models.glmm.grouped_data import GroupedData
from mlquad.models.glmm.ordinal_estimand import OrdinalEstimand
from mlquad.models.glmm.results import GLMMFit
from mlquad.models.likelihood_model import LikelihoodModel


class GLMM(LikelihoodModel[GLMMFit]):
    """Given its group's effects b ~ N(0, S), each outcome follows `family` with link(mean) = x' beta + z' b + offset.

    The formula is lme4's, with one grouping factor, "y ~ x + (1 + x | group)", or two nested ones,
    "y ~ x + (1 | school/class)". "||" means no correlation, and several random terms are independent blocks.
    All of b is integrated out, to a tolerance. The log-likelihood includes every constant.

    `family` is "binomial" (with `link` "logit", "probit" or "cloglog"), "poisson", "negative-binomial",
    "gamma", "inverse-gaussian", "gaussian", "laplace", which fits the given `quantile`, or "ordinal" (logit or
    probit), with P(y <= k) = F(cut_k - eta) and no intercept. `trials` and `offset` name a column or give an
    expression. `weights` names a column that is constant within the outermost groups.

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
            "units": _counted(grouped),
        }
        kind = OrdinalEstimand if distribution.has_cuts else GLMMEstimand
        self._estimand = kind(grouped, distribution, specification)
        self._units = grouped.units
        self._freeze()


def _counted(data: GroupedData) -> str | None:
    if data.child_starts is None:
        return f"{len(data.levels[0].labels):,} groups" if data.formula.groupings else None
    return " in ".join(f"{len(level.labels):,} groups of {level.name}" for level in data.levels[::-1])
