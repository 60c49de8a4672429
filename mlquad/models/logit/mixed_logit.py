"""The mixed logit model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlquad.estimation.integrands.linear_index import IndexLikelihood
from mlquad.estimation.options import Estimate, Model, Options
from mlquad.estimation.refine.by_unit import estimate
from mlquad.estimation.results.assembly import build_fit
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.random_columns import correlated_columns, random_columns
from mlquad.models.choice.tastes import DISTRIBUTIONS, LOGNORMALS, Tastes
from mlquad.models.data import frames
from mlquad.models.likelihood_model import Context, LikelihoodModel, boundary_note, refuse_separation
from mlquad.models.logit.kernel import LogitData, scratch_size
from mlquad.models.logit.results import MixedLogitFit
from mlquad.support.checks import Array


class _LogitLikelihood(IndexLikelihood):
    def kernel_data(self, theta: Array) -> LogitData:
        widths = np.ones(self.mixing.size)
        widths[self.mixing.random] = 0.1 * np.linalg.norm(self.mixing.factor(theta), axis=1) + 1e-100
        return self.data._replace(kink_widths=widths)


def logit_model(
    data: ChoiceData, tastes: Tastes, gaps: Array, case_starts: Array, order: Array | None = None
) -> Model:
    unit_starts, mixing = data.layout.unit_starts, tastes.mixing
    arrays = LogitData(gaps, case_starts, unit_starts, tastes.links, np.ones(mixing.size), tastes.price)
    scratch = scratch_size(mixing.size, int(np.diff(case_starts).max()))
    likelihood = _LogitLikelihood(
        mixing, arrays, scratch, data.layout.labels, np.diff(case_starts[unit_starts]) + 8
    )
    likelihood.unit_name = data.unit_name
    return Model(
        likelihood,
        mixing.names,
        np.zeros(len(mixing.names)),
        data.weights,
        mixing.report,
        order=order,
        pivots=mixing.pivots,
    )


def plain_logit(data: ChoiceData, gaps: Array, case_starts: Array) -> Estimate:
    """The multinomial logit, from which the choice models start."""
    found = estimate(logit_model(data, Tastes(data.names, {}), gaps, case_starts), Options(progress=False))
    refuse_separation(found, data.names, gaps, data.weights)
    return found


class MixedLogit(LikelihoodModel[MixedLogitFit]):
    """Person i's likelihood is E prod_t exp(x_it,chosen' b) / sum_j exp(x_itj' b), over random coefficients b.

    `data` has a row for each alternative of each case. `case`, `alternative` and `panel` name its id
    columns; without `panel`, each case draws its own b. `available` and `weights` name optional columns.
    The formula has no intercept: `constants=True` adds one for each alternative but `reference`, and
    `individual` lists person-level variables to get a coefficient for each.

    `random` maps a column or a whole term to "normal", "lognormal", "negative-lognormal", "uniform",
    "triangular", "censored-normal" or "fixed". `correlated` is True, or lists the correlated ones.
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
    ) -> None:
        self._data = choices = ChoiceData(
            formula, data, case, alternative, panel, available, weights, constants, individual, reference
        )
        self._frame, self._units, names = choices.layout.frame, choices.layout.units, choices.names
        columns_of, column = choices.columns_of, -1
        if price is not None:
            if price not in names:
                raise ValueError(
                    f"price must be one of the formula's columns {', '.join(names)}; got {price!r}"
                )
            if "scale" in names and price != "scale":
                raise ValueError("willingness-to-pay space has a parameter named 'scale'; rename that column")
            columns_of, column = columns_of | {"scale": [price]}, names.index(price)
        kinds = random_columns(random, names, columns_of, DISTRIBUTIONS)
        if kinds.get(column) == "negative-lognormal":
            raise ValueError("the scale multiplies minus the price, so it is positive: use 'lognormal'")
        self._tastes = Tastes(names, kinds, correlated_columns(correlated, kinds, names, columns_of), column)
        self._gaps, self._case_starts = choices.differences()
        order = frames.content_order(self._gaps, self._case_starts[choices.layout.unit_starts])
        self._model = logit_model(choices, self._tastes, self._gaps, self._case_starts, order)
        self._specification = {"model": "MixedLogit", **choices.specification, "price": price}
        self._specification |= {"random": dict(random or {}), "correlated": correlated}
        self._freeze()

    def _default_start(self, options: Options) -> tuple[Array, int]:
        plain, tastes = plain_logit(self._data, self._gaps, self._case_starts), self._tastes
        spreads = np.sqrt(np.einsum("ij,ij->j", self._gaps, self._gaps) / len(self._gaps))
        preferences = tastes.in_preference_space()
        start = preferences.start(plain.theta, spreads)
        if tastes.price < 0:
            return start, plain.evaluations
        model = logit_model(self._data, preferences, self._gaps, self._case_starts, self._model.order)
        rough = estimate(replace(model, start=start), Options(tol=1.0, seed=options.seed, progress=False))
        return tastes.from_preference_space(rough.theta), plain.evaluations + rough.evaluations

    def _from_report(self, params: Array) -> Array:
        return self._tastes.mixing.from_report(params)

    def _finish(self, model: Model, options: Options, found: Estimate) -> MixedLogitFit:
        mixing = self._tastes.mixing
        notes = self._tastes.describe(found.params) + boundary_note(
            mixing.near_boundary(found.theta, found.theta_covariance)
        )
        for column, kind in self._tastes.kinds.items():
            if kind in LOGNORMALS and not found.bse[column] < 10:
                notes.append(
                    f"The {kind} coefficient {mixing.names[column]} shrinks to zero; the data may want the other sign."
                )
        context = Context(self, found.theta, found.proposal)
        return build_fit(
            MixedLogitFit,
            model,
            options,
            found,
            len(self._case_starts) - 1,
            self._specification,
            notes,
            context,
        )
