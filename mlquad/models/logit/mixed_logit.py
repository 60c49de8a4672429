"""The mixed logit: a logit whose coefficients vary at random between people."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.random_columns import correlated_columns, random_columns, within_columns
from mlquad.models.choice.tastes import DISTRIBUTIONS, Tastes
from mlquad.models.likelihood_model import LikelihoodModel
from mlquad.models.logit.estimand import LogitEstimand
from mlquad.models.logit.results import MixedLogitFit


class MixedLogit(LikelihoodModel[MixedLogitFit]):
    """Person i's likelihood is E prod_t exp(x_it,chosen' b) / sum_j exp(x_itj' b), over random coefficients b.

    `data` has a row for each alternative of each case. `case`, `alternative` and `panel` name its id
    columns; without `panel`, each case draws its own b. `available` and `weights` name optional columns.
    The formula has no intercept: `constants=True` adds one for each alternative but `reference`, and
    `individual` lists person-level variables to get a coefficient for each.

    `random` maps a column or a whole term to "normal", "lognormal", "negative-lognormal", "uniform",
    "triangular", "censored-normal" or "fixed". `correlated` is True, or lists the correlated ones.
    `within` lists coefficients that also get a normal deviation for each choice, before a lognormal's exponential.
    `price` names a column to estimate in willingness-to-pay space: utility is scale (w' x - price).

    >>> data = mq.simulate_choices({"cost": -1.0, "speed": 0.5, "sd.speed": 1.0}, people=300, seed=0)
    >>> model = mq.MixedLogit("choice ~ cost + speed", data, case="case", alternative="alt", panel="id",
    ...                       random={"speed": "normal"})
    >>> list(model.fit().params.index)
    ['cost', 'speed', 'sd.speed']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        case: Hashable,
        alternative: Hashable,
        panel: Hashable | None = None,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        available: Hashable | None = None,
        weights: Hashable | None = None,
        constants: bool = False,
        individual: Sequence[str] = (),
        reference: Any = None,
        price: str | None = None,
        within: Sequence[str] = (),
    ) -> None:
        choices = ChoiceData(
            formula, data, case, alternative, panel, available, weights, constants, individual, reference
        )
        names = choices.names
        price_column = None if price is None else _price_column(price, names)
        columns_of = choices.columns_of if price is None else choices.columns_of | {"scale": [price]}
        kinds = random_columns(random, names, columns_of, DISTRIBUTIONS)
        if price_column is not None and kinds.get(price_column) == "negative-lognormal":
            raise ValueError("the scale multiplies minus the price, so it is positive: use 'lognormal'")
        varying = within_columns(within, kinds, names, columns_of)
        if varying and panel is None:
            raise ValueError("within needs panel=, to say whose choices belong together")
        together = correlated_columns(correlated, kinds, names, columns_of, varying)
        tastes = Tastes(names, kinds, together, price_column, varying)
        specification = {"model": "MixedLogit", **choices.specification, "price": price}
        specification |= {"random": dict(random or {}), "correlated": correlated}
        specification["within"] = [tastes.mean_names[column] for column in varying] or None
        self._estimand = LogitEstimand(choices, tastes, specification)
        self._units = choices.units
        self._freeze()


def _price_column(price: str, names: list[str]) -> int:
    if price not in names:
        raise ValueError(f"price must be one of the formula's columns {', '.join(names)}; got {price!r}")
    if "scale" in names and price != "scale":
        raise ValueError("willingness-to-pay space has a parameter named 'scale'; rename that column")
    return names.index(price)
