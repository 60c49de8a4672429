"""Generalised linear mixed models with one grouping factor."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import Posterior
from mlquad.estimation.integrands.linear_index import IndexLikelihood
from mlquad.estimation.integrands.mixing import Mixing
from mlquad.estimation.nodes.posterior_means import Conditioning, unit_means
from mlquad.estimation.options import Estimate, Model, Options
from mlquad.estimation.refine.by_unit import estimate
from mlquad.estimation.results.assembly import build_fit
from mlquad.estimation.results.fit import Fit
from mlquad.models.data import formulas, frames
from mlquad.models.glmm.family import LARGEST_LOG_SHAPE, Family
from mlquad.models.glmm.kernel import GLMMData
from mlquad.models.glmm.mixed_formula import parse_mixed
from mlquad.models.likelihood_model import Context, LikelihoodModel, boundary_note, refuse_separation
from mlquad.support.arrays import rows_of
from mlquad.support.checks import Array


class _GroupLikelihood(IndexLikelihood):
    """The kernel's likelihood, with the terms that are the same at every node added."""

    unit_name = "group"

    def __init__(self, mixing: Mixing, data: GLMMData, labels: pd.Index, family: Family) -> None:
        super().__init__(mixing, data, 1, labels, np.diff(data.starts) * (1 + mixing.size // 3) + 8)
        self._family, self._shape = family, len(mixing.means) - 1

    def _constants(self, theta: Array, units: Array) -> Array:
        rows, counts = rows_of(self.data.starts, units), np.diff(self.data.starts)[units]
        kappa = theta[self._shape] if self._family.shape_name else 0.0
        return np.add.reduceat(
            self._family.constants(self.data.y[rows], self.data.trials[rows], kappa),
            np.cumsum(counts) - counts,
            axis=1,
        )

    def log_phi(self, theta: Array, units: Array, points: Array) -> Array:
        return super().log_phi(theta, units, points) + self._constants(theta, units)[0][:, None]

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes) -> Posterior:
        found, (value, slope, bend) = (
            super().posterior(batch, theta, nodes),
            self._constants(theta, batch.units),
        )
        assert found.hessian is not None
        found.scores[..., self._shape] += found.shares * slope[:, None]
        found.hessian[:, self._shape, self._shape] += bend
        return found._replace(log_likelihood=found.log_likelihood + value)


class GLMMFit(Fit):
    """A `Fit` that also gives random effects and predictions."""

    def random_effects(self) -> pd.DataFrame:
        """Each group's mean effects given its data, within 0.2% of their standard deviation."""
        model, theta, proposal = self._context
        likelihood, factor = model._model.integrand, model._mixing.factor(theta)
        groups = np.arange(len(likelihood.labels))
        means = unit_means(
            lambda units, points, weights: (factor @ points @ weights[..., None])[..., 0],
            np.arange(len(groups) + 1),
            likelihood.measure,
            2e-3 * np.linalg.norm(factor, axis=1),
            Conditioning(likelihood, theta, proposal, groups),
        )
        return pd.DataFrame(means, index=likelihood.labels, columns=model._random_names)

    def predict(self, data: Any = None, *, conditional: bool = False) -> pd.Series:
        """Each row's mean outcome: a probability for the binomial, and the quantile for the Laplace family.

        It averages over the random effects in the population. With `conditional=True` it averages over those
        of the row's group, given that group's fitted data, to within 0.1% of the typical prediction.
        """
        model, theta, proposal = self._context
        frame = model._frame if data is None else frames.as_frame(data)
        likelihood, mean = model._model.integrand, model._family.mean
        eta = model._fixed.on(frame) @ theta[: len(model._fixed.names)] + model._offset(frame)
        if model._random is None:
            return pd.Series(mean(eta), index=frame.index, name="mean")
        loadings = model._random.on(frame) @ model._mixing.factor(theta)
        if not conditional:
            return pd.Series(
                _population_mean(mean, eta, np.linalg.norm(loadings, axis=1)), index=frame.index, name="mean"
            )

        labels = frames.column(frame, model._formula.group)
        groups = likelihood.labels.get_indexer(labels)
        frames.refuse(labels, groups < 0, "a group of the fitted data for conditional predictions")
        order = np.argsort(groups, kind="stable")
        starts = frames.starts_of(groups[order])

        def summand(units: Array, points: Array, weights: Array) -> Array:
            rows, own = order[rows_of(starts, units)], np.arange(len(units)).repeat(np.diff(starts)[units])
            means = mean(eta[rows, None] + np.einsum("rd,rdm->rm", loadings[rows], points[own]))
            return np.where(weights[own] > 0, means * weights[own], 0).sum(axis=1)

        given, result = (
            Conditioning(likelihood, theta, proposal, groups[order][starts[:-1]]),
            np.empty(len(frame)),
        )
        result[order] = unit_means(
            summand,
            starts,
            likelihood.measure,
            lambda means: 1e-3 * np.maximum(abs(means), abs(means).mean()),
            given,
        )
        return pd.Series(result, index=frame.index, name="mean")


def _population_mean(mean: Any, eta: Array, sd: Array) -> Array:
    """E mean(eta + sd x) for standard normal x. The trapezoid rule converges geometrically on such integrands."""
    grid = np.arange(-9 - sd.max(), 9 + sd.max(), 0.25 / max(sd.max(), 1))
    weights = np.exp(-(grid**2) / 2)
    with np.errstate(over="ignore"):
        return (
            sum(weight * mean(eta + sd * x) for x, weight in zip(grid, weights, strict=True)) / weights.sum()
        )


class GLMM(LikelihoodModel[GLMMFit]):
    """Given its group's effects b ~ N(0, S), each outcome follows `family` with link(mean) = x' beta + z' b + offset.

    The formula is lme4's, with one random term: "y ~ x + (1 + x | group)", or "||" for no correlation. All of
    b is integrated out, to a tolerance. The log-likelihood includes every constant.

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
        self._formula = parsed = parse_mixed(formula)
        self._family, self._frame = Family.of(family, link, quantile), frames.as_frame(data)
        frame, self._offsets = self._frame, [*parsed.offsets, *([] if offset is None else [offset])]
        self._units, labels = (
            (np.arange(len(frame)), frame.index)
            if parsed.group is None
            else frames.coded(frame, parsed.group)
        )
        if len(labels) < 2:
            raise ValueError(f"a mixed model needs several groups, but column {parsed.group!r} has one")
        y, counts = self._outcome(trials)
        self._fixed = formulas.Regressors(parsed.fixed, frame)
        self._random = None if parsed.random is None else formulas.Regressors(parsed.random, frame)
        self._random_names = self._random.names if self._random else []
        blocks = [(terms.take(frame), terms.names) for terms in (self._fixed, self._random) if terms]
        for matrix, names in blocks:
            if not names:
                raise ValueError(f"both the fixed and the random part of {formula!r} need a term")
            formulas.require_full_rank(matrix, names, "it is zero in every row")

        order = np.argsort(self._units, kind="stable")
        design, starts = (
            np.hstack([matrix for matrix, _ in blocks])[order],
            frames.starts_of(self._units[order]),
        )
        # The stand-in for the Laplace kink must be wide enough to hold some residuals even without random effects.
        kink_width = float(np.clip(3 / np.sqrt(len(y)), 0.03, 0.3))
        self._arrays = GLMMData(
            design,
            y[order],
            counts[order],
            self._offset(frame)[order],
            starts,
            self._family.code,
            self._family.quantile,
            kink_width,
        )
        masses = frames.unit_weights(frame, weights, self._units, "group")
        self._mixing, self._model = self._build(self._arrays, self._random_names, labels, masses)
        self._specification = {
            "model": "GLMM",
            "formula": formula,
            "family": family,
            "link": self._family.link,
            "trials": trials,
            "offset": offset,
            "weights": weights,
            "quantile": self._family.quantile if family == "laplace" else None,
            "units": f"{len(labels):,} groups" if parsed.group else None,
        }
        self._freeze()

    def _outcome(self, trials: str | None) -> tuple[Array, Array]:
        parsed, counts = self._formula, None
        values = formulas.expression(parsed.outcome, self._frame)
        if (trials, parsed.failures) != (None, None):
            if self._family.name != "binomial" or None not in (trials, parsed.failures):
                raise ValueError("trials=, or else cbind(successes, failures), belongs to family='binomial'")
            given = formulas.expression(trials or parsed.failures or "", self._frame)
            counts = frames.numbers(given)
            frames.refuse(given, (counts < 0) | (counts % 1 != 0), "counts")
            counts = counts + frames.numbers(values) if trials is None else counts
        return self._family.outcome(values, counts), np.ones(len(values)) if counts is None else counts

    def _offset(self, frame: pd.DataFrame) -> Array:
        return sum(
            (frames.numbers(formulas.expression(each, frame)) for each in self._offsets), np.zeros(len(frame))
        )

    def _build(
        self, arrays: GLMMData, random: list[str], labels: pd.Index, weights: Array
    ) -> tuple[Mixing, Model]:
        fixed, shape = self._fixed.names, self._family.shape_name
        names = [
            *fixed,
            *random,
            *([] if shape is None else [f"family.{shape}" if shape in fixed else shape]),
        ]
        positions = range(len(fixed), len(fixed) + len(random))
        blocks = [range(len(random))] if self._formula.is_correlated else []
        mixing = Mixing(names, [k for k in range(len(names)) if k not in positions], positions, blocks)
        is_log = np.arange(len(mixing.names)) == (-1 if shape is None else len(fixed))
        high = np.where(is_log & (self._family.name == "negative-binomial"), LARGEST_LOG_SHAPE, np.inf)
        model = Model(
            _GroupLikelihood(mixing, arrays, labels, self._family),
            mixing.names,
            np.zeros(len(is_log)),
            weights,
            _Report(mixing, is_log),
            (np.full(len(high), -np.inf), high),
            frames.content_order(np.c_[arrays.design, arrays.y], arrays.starts),
            mixing.pivots,
        )
        return mixing, model

    def _from_report(self, params: Array) -> Array:
        values, position = params.copy(), len(self._fixed.names)
        if self._family.shape_name:
            if values[position] <= 0:
                raise ValueError(f"the start of {self._model.names[position]} must be positive")
            values[position] = np.log(values[position])
        return self._mixing.from_report(values)

    def _default_start(self, options: Options) -> tuple[Array, int]:
        arrays, family, count = self._arrays, self._family, len(self._fixed.names)
        x, z = np.ascontiguousarray(arrays.design[:, :count]), arrays.design[:, count:]
        working, sizes = (
            family.working_outcome(arrays.y, arrays.trials) - arrays.offset,
            np.linalg.norm(x, axis=0),
        )
        means = np.linalg.lstsq(x / sizes, working)[0] / sizes
        residuals = working - x @ means
        spread, spent = residuals.std() / np.sqrt(2), 0
        if (
            family.shape_name
            and family.name != "negative-binomial"
            and spread <= 1e-12 * np.abs(working).max()
        ):
            raise ValueError(
                f"the fixed effects fit {self._formula.outcome!r} exactly, so the likelihood has no maximum"
            )
        if family.name == "laplace":
            means += (
                np.linalg.lstsq(x / sizes, np.full(len(x), np.quantile(residuals, family.quantile) / 2))[0]
                / sizes
            )
        means = np.r_[means, [family.log_shape_start(arrays.y, spread)] if family.shape_name else []]
        if family.name in ("binomial", "poisson", "negative-binomial"):
            plain = self._build(
                arrays._replace(design=x), [], self._model.integrand.labels, self._model.weights
            )[1]
            found = estimate(replace(plain, start=means), Options(progress=False))
            refuse_separation(found, plain.names, x, plain.weights)
            means[:count], spent = found.theta[:count], found.evaluations
            spread = 1.0 if family.name == "binomial" else 0.5
        widths = spread / np.sqrt((z**2).mean(axis=0) * max(z.shape[1], 1))
        return self._mixing.pack(means, np.diag(widths)), spent

    def _finish(self, model: Model, options: Options, found: Estimate) -> GLMMFit:
        family = self._family
        quantile = f", at the quantile {family.quantile:g}" if family.name == "laplace" else ""
        notes = [f"Family {family.name} with the {family.link} link{quantile}."]
        notes += boundary_note(self._mixing.near_boundary(found.theta, found.theta_covariance))
        context = Context(self, found.theta, found.proposal)
        return build_fit(
            GLMMFit, model, options, found, len(self._frame), self._specification, notes, context
        )


class _Report:
    def __init__(self, mixing: Mixing, is_log: Array) -> None:
        self._mixing, self._is_log = mixing, is_log

    def __call__(self, theta: Array) -> Array:
        params = self._mixing.report(theta)
        params[self._is_log] = np.exp(params[self._is_log])
        return params
