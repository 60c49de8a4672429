"""What the likelihood models share: their `fit`, and the treatment of random coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple

import numpy as np
import pandas as pd

from mlquad.estimation.options import Estimate, Model, Options
from mlquad.estimation.refine.by_unit import estimate
from mlquad.estimation.results.assembly import AnyFit
from mlquad.measures import Normal, Uniform
from mlquad.models.data import frames
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks
from mlquad.support.checks import Array, Frozen

# A standard error that grows this much between zero and the estimate belongs to a diverging one.
_DIVERGED = 1e3


class Context(NamedTuple):
    """What a fit needs to predict."""

    model: Any
    theta: Array
    proposal: Any


class LikelihoodModel(Frozen, ABC, Generic[AnyFit]):
    _model: Model  # with a placeholder for the start
    _frame: pd.DataFrame
    _units: Array  # each row's unit

    @abstractmethod
    def _default_start(self, options: Options) -> tuple[Array, int]:
        """A start for theta, and the evaluations that finding it took."""

    @abstractmethod
    def _from_report(self, params: Array) -> Array: ...

    @abstractmethod
    def _finish(self, model: Model, options: Options, found: Estimate) -> AnyFit: ...

    def fit(
        self,
        inner: Rule | Quadrature | None = None,
        J: float | None = None,
        sigma: float | None = None,
        *,
        index_set: str = "sparse",
        tol: float = 0.1,
        seed: int | None = 0,
        cov: str = "hessian",
        cluster: Hashable | None = None,
        centre: bool = True,
        start: Mapping[str, float] | Sequence[float] | None = None,
        starts: int = 1,
        max_evaluations: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> AnyFit:
        """Maximise the likelihood, adding nodes until each integration error is at most `tol` standard errors.

        `inner` replaces the default rule; with a Quadrature, or with `J`, the nodes are fixed. `cov` is
        "hessian", "opg", "sandwich" or "cluster", and `cluster` names the clusters' column. `start` gives
        some or all parameters by name, and `starts` is the number of starts to try. See docs/estimation.md.
        """
        options = Options(
            inner,
            J,
            sigma,
            index_set,
            tol,
            seed,
            cov,
            self._clusters(cluster),
            centre,
            starts,
            max_evaluations,
            executor,
            progress,
        )
        return self._fit(options, start)

    def _clusters(self, name: Hashable | None) -> Array | None:
        if name is None:
            return None
        codes = frames.coded(self._frame, name)[0]
        return frames.by_unit(codes, self._units, self._frame, name, self._model.integrand.unit_name)

    def _fit(self, options: Options, start: Any) -> AnyFit:
        options = checked_options(options, self._model)
        given = named_start(start, self._model.names)
        theta, spent = self._default_start(options) if np.isnan(given).any() else (self._model.start, 0)
        if start is not None:
            theta = self._from_report(np.where(np.isnan(given), self._model.report(theta), given))
        model, found = self._estimate(replace(self._model, start=theta), options)
        found.evaluations += spent
        return self._finish(model, options, found)

    def _estimate(self, model: Model, options: Options) -> tuple[Model, Estimate]:
        return model, estimate(model, options)


def checked_options(options: Options, model: Model) -> Options:
    options, wanted = options.checked(model.integrand), model.integrand.measure
    measure = options.inner.measure if isinstance(options.inner, Rule) else None
    if measure is None or wanted is None:
        return options
    is_standard = (
        isinstance(measure, Normal) and not measure.mean.any() and (measure.cov == np.eye(measure.dim)).all()
    ) or (isinstance(measure, Uniform) and not measure.low.any() and (measure.high == 1).all())
    if type(measure) is not type(wanted) or not is_standard:
        raise ValueError(
            f"inner must be a rule for the standard measure mq.{wanted!r}; the model applies its own parameters"
        )
    return options


def named_start(start: Any, names: Sequence[str]) -> Array:
    """The user's start in the order of `names`, NaN where it is silent."""
    if start is None:
        return np.full(len(names), np.nan)
    if not isinstance(start, Mapping | pd.Series):
        return checks.vector("start", start, len(names))
    given = dict(start)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"start names {unknown[0]!r}, but the parameters are {', '.join(names)}")
    checks.finite_array("start", list(given.values()))
    return np.array([given.get(name, np.nan) for name in names], dtype=float)


def refuse_separation(plain: Estimate, names: Sequence[str], x: Array, weights: Array) -> None:
    """Looks at a fit without random parts, on regressors x, for estimates that run off to infinity."""
    count, errors_at_zero = x.shape[1], np.sqrt(np.diag(np.linalg.inv(x.T @ x)) / weights.mean())
    diverged = plain.flat[:count] | (plain.bse[:count] > _DIVERGED * errors_at_zero)
    if diverged.any():
        raise ValueError(
            f"perfect separation: {', '.join(np.array(names[:count])[diverged])} can predict some outcomes without "
            "error, so the likelihood has no maximum. Drop the variable or the rows that it decides."
        )


def boundary_note(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"On or near the boundary (a standard deviation of 0, or a correlation of 1 or -1): {', '.join(names)}. "
        "The usual tests and intervals do not apply there."
    ]
