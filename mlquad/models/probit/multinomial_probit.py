"""The multinomial probit, plain and mixed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.options import Estimate, Model, Options
from mlquad.estimation.refine.by_unit import estimate
from mlquad.estimation.results.assembly import build_fit
from mlquad.estimation.results.fit import Fit
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.random_columns import correlated_columns, random_columns
from mlquad.models.choice.tastes import Tastes
from mlquad.models.data import frames
from mlquad.models.likelihood_model import Context, LikelihoodModel, boundary_note
from mlquad.models.logit.mixed_logit import plain_logit
from mlquad.models.probit.likelihood import MixedProbitLikelihood, ProbitLikelihood, ProbitMoments
from mlquad.models.probit.normal_cdf import normal_cdf
from mlquad.models.probit.orthants import ErrorCovariance, Orthants
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.arrays import numpy_settings
from mlquad.support.checks import Array

# A logistic difference of errors is about this many times a standard normal one.
_LOGIT_SCALE = 1.7


class ProbitFit(Fit):
    """A `Fit` that also predicts, and gives the errors' covariance."""

    def error_covariance(self) -> pd.DataFrame:
        """The covariance of each alternative's error less the reference alternative's."""
        model, theta, _ = self._context
        factor, labels = model._errors.factor(theta[model._split :]), model._errors.labels
        return pd.DataFrame(factor @ factor.T, index=labels, columns=labels)

    def predict(self, data: Any = None, *, atol: float = 1e-4) -> pd.Series:
        """Each row's choice probability in the population, within `atol`, for new data or the fitted ones."""
        model, theta, _ = self._context
        whole, layout, x = model._data.on(data, names_matter=True)
        orthants, mixing = Orthants(layout, x, np.arange(len(x)), model._errors), model._tastes.mixing
        # For one choice, normal coefficients only add to the errors' covariance.
        loadings = orthants.gaps[..., mixing.random] @ mixing.factor(theta[: model._split])
        covariances = orthants.covariances(theta[model._split :]) + loadings @ loadings.mT
        bounds = np.where(
            np.arange(orthants.dim) < orthants.sizes[:, None], orthants.gaps @ theta[: x.shape[1]], np.inf
        )
        return model._data.spread_out(whole, layout, normal_cdf(bounds, covariances, atol=atol).value)


class MultinomialProbit(LikelihoodModel[ProbitFit]):
    """The alternative with the highest x' b + e is chosen, for jointly normal errors e.

    Only differences of errors matter, and only up to scale. Those against `reference` have covariance
    L L', where the first diagonal entry of L is 1 and `chol.a:b` is its entry in column a and row b.

    The arguments are `MixedLogit`'s. `random` makes coefficients "normal", and the model a mixed probit.

    >>> data = mq.simulate_choices({"x": 1.0}, people=200, seed=0)
    >>> list(mq.MultinomialProbit("choice ~ x", data, case="case", alternative="alt").fit().params.index)
    ['x', 'chol.1:2', 'chol.2:2']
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
    ) -> None:
        self._data = choices = ChoiceData(
            formula, data, case, alternative, panel, available, weights, constants, individual, reference
        )
        layout, names = choices.layout, choices.names
        kinds = random_columns(random, names, choices.columns_of, ("fixed", "normal"))
        self._tastes = Tastes(names, kinds, correlated_columns(correlated, kinds, names, choices.columns_of))
        self._errors = ErrorCovariance(
            [frames.label_text(label) for label in choices.alternatives], choices.reference
        )
        mixing, self._frame = self._tastes.mixing, layout.frame
        self._split, (self._gaps, self._gap_starts) = len(mixing.names), choices.differences()
        orthants = Orthants(layout, choices.x, np.flatnonzero(choices.chosen), self._errors)
        integrand: ProbitLikelihood | MixedProbitLikelihood
        if kinds:
            integrand = MixedProbitLikelihood(orthants, mixing, layout.unit_starts, layout.labels)
            integrand.unit_name, self._units, masses = choices.unit_name, layout.units, choices.weights
        else:
            # Without random coefficients, a person's cases are independent.
            firsts = layout.frame.iloc[layout.order[layout.case_starts[:-1]]]
            integrand = ProbitLikelihood(
                orthants,
                layout.labels
                if panel is None
                else pd.MultiIndex.from_frame(firsts[list({panel: 0, case: 0})]),
            )
            self._units, masses = (
                layout.cases[np.argsort(layout.order)],
                choices.weights.repeat(np.diff(layout.unit_starts)),
            )
        order = frames.content_order(
            self._gaps, self._gap_starts[layout.unit_starts] if kinds else self._gap_starts
        )
        names, pivots = (
            [*mixing.names, *self._errors.names],
            [*mixing.pivots, *(self._split + self._errors.pivots)],
        )
        self._model = Model(
            integrand, names, np.zeros(len(names)), masses, self._report, order=order, pivots=pivots
        )
        self._specification = {"model": "MultinomialProbit", **choices.specification}
        self._specification |= {
            "reference": choices.alternatives[choices.reference],
            "random": dict(random or {}),
            "correlated": correlated,
        }
        self._freeze()

    def fit(
        self,
        inner: Rule | Quadrature | None = None,
        J: float | None = None,
        sigma: float | None = None,
        *,
        method: str = "ml",
        **options: Any,
    ) -> ProbitFit:
        """As `MixedLogit.fit`. `method="gmam"` solves McFadden's moment conditions instead (Gilch 2020, 6.4).

        `inner` is a rule for Uniform(alternatives - 2), or in a mixed probit for the standard normal coefficients.
        """
        if checks.one_of("method", method, ("ml", "gmam")) == "ml":
            return super().fit(inner, J, sigma, **options)
        if self._tastes.kinds:
            raise ValueError("method='gmam' is for the probit without random coefficients; use method='ml'")
        return _ByMoments(self).fit(inner, J, sigma, **options)

    def _report(self, theta: Array) -> Array:
        return np.r_[
            self._tastes.mixing.report(theta[: self._split]), self._errors.report(theta[self._split :])
        ]

    def _from_report(self, params: Array) -> Array:
        return np.r_[self._tastes.mixing.from_report(params[: self._split]), params[self._split :]]

    def _default_start(self, options: Options) -> tuple[Array, int]:
        plain = plain_logit(self._data, self._gaps, self._gap_starts)
        tastes = self._tastes.start(plain.theta, np.sqrt((self._gaps**2).mean(axis=0))) / _LOGIT_SCALE
        return np.r_[tastes, self._errors.independent()], plain.evaluations

    def _finish(self, model: Model, options: Options, found: Estimate) -> ProbitFit:
        errors, split = self._errors, self._split
        reference = frames.label_text(self._data.alternatives[self._data.reference])
        notes = [
            f"Normalisation: errors are differenced against {reference}, and the difference for {errors.labels[0]} has "
            "variance 1. chol.a:b is the entry in column a and row b of their covariance's Cholesky factor."
        ]
        notes += boundary_note(
            self._tastes.mixing.near_boundary(found.theta[:split], found.theta_covariance[:split, :split])
        )
        values, bse = found.params[split:], found.bse[split:]
        is_weak = ~(bse < 0.5 * np.abs(values).max(initial=1)) | found.flat[split:]
        is_weak[errors.pivots] |= values[errors.pivots] < 1.5 * bse[errors.pivots]
        # Without attributes that vary by alternative, only the functional form identifies it (Keane 1992).
        is_weak |= not self._data.has_attributes
        if is_weak.any():
            notes.append(
                f"The errors' covariance is weakly identified ({', '.join(np.array(errors.names)[is_weak])}). It needs "
                "attributes that differ between alternatives, and many cases."
            )
            checks.warn(notes[-1])
        count, context = len(self._gap_starts) - 1, Context(self, found.theta, None)
        method = {"method": "ml" if model.integrand is self._model.integrand else "gmam"}
        return build_fit(
            ProbitFit, model, options, found, count, self._specification | method, notes, context
        )


class _ByMoments(LikelihoodModel[ProbitFit]):
    """The same probit, estimated from moments whose instruments come from a first likelihood fit."""

    def __init__(self, probit: MultinomialProbit) -> None:
        self._probit, self._model, self._frame, self._units = (
            probit,
            probit._model,
            probit._frame,
            probit._units,
        )

    def _default_start(self, options: Options) -> tuple[Array, int]:
        return self._probit._default_start(options)

    def _from_report(self, params: Array) -> Array:
        return self._probit._from_report(params)

    def _estimate(self, model: Model, options: Options) -> tuple[Model, Estimate]:
        first = estimate(
            model,
            Options(
                seed=options.seed, starts=options.starts, executor=options.executor, progress=options.progress
            ),
        )
        data = self._probit._data
        every_row = Orthants(data.layout, data.x, np.arange(len(data.x)), self._probit._errors)
        with numpy_settings():
            moments = ProbitMoments(
                every_row, data.layout.case_starts, data.chosen, model.integrand.labels, first.theta
            )
        model = replace(model, integrand=moments, start=first.theta, pivots=(), weighting="one-step")
        found = estimate(model, replace(options, starts=1))
        found.evaluations += first.evaluations + moments.setup_evaluations
        return model, found

    def _finish(self, model: Model, options: Options, found: Estimate) -> ProbitFit:
        return self._probit._finish(model, options, found)
