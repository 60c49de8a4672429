"""What an estimator returns: a frozen record, read through statsmodels' names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mlquad.estimation.optimise.covariance import standard_errors
from mlquad.estimation.results import hypotheses, storage
from mlquad.estimation.results.summary import Summary, summarise
from mlquad.support import checks
from mlquad.support.checks import Array, Frozen
from mlquad.support.differences import central_slopes

_NEEDING_DATA = {"predict", "elasticities", "marginal_effects", "logsums", "conditional_coefficients"}
_NEEDING_DATA |= {"random_effects", "mean_utilities", "posterior_mean"}


@dataclass(kw_only=True)
class FitRecord:
    """Everything that a saved fit keeps."""

    names: Sequence[str]
    params: Array
    covariance: Array
    integration_error: Array
    statistics: dict[str, float]
    converged: bool
    evaluations: int
    nobs: float  # whole, unless the weights are not
    free_parameters: int  # Fixed ones count for nothing, and a tied group for one.
    seed: int
    specification: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    audit: Callable[[], tuple[Array, float]] | None = None  # finds both integration errors, on first use

    def error(self) -> Array:
        if self.audit is not None:
            self.integration_error, llf_error = self.audit()
            self.statistics = self.statistics | {"llf_error": llf_error}
            self.audit = None
        return self.integration_error

    def __getstate__(self) -> dict[str, Any]:
        self.error()
        return vars(self)


class Fit(Frozen):
    """Estimates with their statistical and their integration errors, under statsmodels' names.

    `params`, `bse`, `tvalues`, `pvalues` and `integration_error` are pandas Series. The last is a 95% bound
    on each estimate's distance from the one that exact integrals would give. `converged` is False if the
    optimiser failed or was stopped, the maximum is not unique or not finite, or the tolerance was missed;
    `notes` says which.

    Likelihood fits have `llf`, `llf_error`, `llf_obs`, `aic` and `bic`. Choice models have `llnull`, the
    log-likelihood of equal shares, and McFadden's `prsquared`, 1 - llf / llnull. GMM fits have `objective`,
    `j_statistic`, `j_df` and `j_pvalue`. Whatever does not apply is NaN.

    >>> data = mq.simulate_choices({"x": 1.0, "sd.x": 0.5}, people=500, seed=0)
    >>> ids = {"case": "case", "alternative": "alt", "panel": "id"}
    >>> fit = mq.MixedLogit("choice ~ x", data, **ids, random={"x": "normal"}).fit()
    >>> bool((fit.integration_error <= 0.1 * fit.bse).all())
    True
    """

    def __init__(self, record: FitRecord, llf_obs: pd.Series | None = None, state: Any = None) -> None:
        self._record = record
        self._llf_obs = llf_obs
        self._state = state  # a `FittedState`, unless the fit was loaded
        self.converged = record.converged
        self.evaluations = record.evaluations
        self.nobs = record.nobs
        self.seed = record.seed
        self.notes = tuple(record.notes)
        statistics = record.statistics
        self.llf = statistics.get("llf", np.nan)
        self.aic = 2 * record.free_parameters - 2 * self.llf
        self.bic = float(record.free_parameters * np.log(self.nobs) - 2 * self.llf)
        self.llnull = record.specification.get("llnull", np.nan)
        self.prsquared = 1 - self.llf / self.llnull
        self.objective = statistics.get("objective", np.nan)
        self.j_statistic = statistics.get("j_statistic", np.nan)
        self.j_df = statistics.get("j_df", np.nan)
        self.j_pvalue = statistics.get("j_pvalue", np.nan)
        self._freeze()

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(np.array(values), index=list(self._record.names), name=name)

    @property
    def params(self) -> pd.Series:
        return self._series(self._record.params, "params")

    @property
    def bse(self) -> pd.Series:
        return self._series(standard_errors(self._record.covariance), "bse")

    @property
    def integration_error(self) -> pd.Series:
        """After a fit on fixed nodes, the first use runs an accurate fit to compare with."""
        return self._series(self._record.error(), "integration_error")

    @property
    def llf_error(self) -> float:
        """A 95% bound on the integration error of `llf`. It is found together with `integration_error`."""
        self._record.error()
        return self._record.statistics.get("llf_error", np.nan)

    @property
    def tvalues(self) -> pd.Series:
        """NaN for a fixed parameter, which cannot be tested."""
        is_fixed = self.params.index.isin(list(self._record.specification.get("fixed", ())))
        return (self.params / self.bse).mask(is_fixed).rename("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        return self._series(2 * special.ndtr(-self.tvalues.abs()), "pvalues")

    @property
    def llf_obs(self) -> pd.Series:
        """Each unit's log-likelihood times its weight. They sum to `llf`."""
        if self._llf_obs is None:
            raise AttributeError("llf_obs belongs to a likelihood fit, and is not kept in a saved one")
        return self._llf_obs.copy()

    @property
    def specification(self) -> dict[str, Any]:
        """The model and the options that it was fitted with."""
        return storage.plain(self._record.specification)

    def cov_params(self) -> pd.DataFrame:
        names = list(self._record.names)
        return pd.DataFrame(self._record.covariance.copy(), index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence intervals at level 1 - alpha: the lower ends in column 0, the upper in column 1."""
        if checks.positive("alpha", alpha) >= 1:
            raise ValueError(f"alpha must be between 0 and 1, got {alpha}")
        half_width = -special.ndtri(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})

    def summary(self) -> Summary:
        """The fit as a table, for `print`."""
        return summarise(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as JSON, for `load_fit`. The file appears whole or not at all."""
        names = list(self._record.names)
        if len(set(names)) < len(names):
            raise ValueError(
                f"two parameters are named {max(names, key=names.count)!r}; rename that column and refit"
            )
        self._record.error()
        storage.write(path, vars(self._record))

    def wald_test(self, hypothesis: hypotheses.Hypothesis) -> hypotheses.ChiSquaredTest:
        """r' (R V R')^-1 r for restrictions r with slopes R, where V is `cov_params()`.

        `hypothesis` is a name or a list of names that are zero; or a mapping from names to values or to other
        names; or a function of `params` whose values are zero. The result has `statistic`, `df`, `pvalue`,
        the statistic's integration `error`, the `pvalue_range` that this leaves, and `notes`.

        >>> data = mq.simulate_choices({"walk": -1.0, "wait": -1.0}, people=200, seed=0)
        >>> fit = mq.MixedLogit("choice ~ walk + wait", data, case="case", alternative="alt").fit()
        >>> fit.wald_test({"walk": "wait"}).pvalue > 0.01, fit.wald_test(["walk", "wait"]).df
        (True, 2)
        """
        function = hypotheses.restrictions(hypothesis, list(self._record.names))
        return hypotheses.wald_test(self, function(self._record.params), self._slopes(function))

    def lr_test(self, restricted: "Fit") -> hypotheses.ChiSquaredTest:
        """2 (llf - restricted.llf), for a fit of a special case of this model to the same data.

        The result is like `wald_test`'s. Its `error` is twice the sum of both `llf_error`s, and it warns if
        that decides whether the p-value is below 0.05.
        """
        if not isinstance(restricted, Fit):
            raise TypeError(f"restricted must be a fit, got {type(restricted).__name__}")
        df = self._record.free_parameters - restricted._record.free_parameters
        return hypotheses.likelihood_ratio_test(self, restricted, df)

    def _derived(self, names: Sequence[str], function: Callable[[Array], Array]) -> pd.DataFrame:
        """Smooth functions of the parameters, with errors by the delta method."""
        return self._with_errors(pd.Index(names), function(self._record.params), self._slopes(function))

    def _slopes(self, function: Callable[[Array], Array]) -> Array:
        params = self._record.params
        covariance = self._record.covariance
        is_known = np.isfinite(np.diag(covariance))
        sizes = np.where(is_known, standard_errors(covariance), np.abs(params) + 1)
        moving = np.flatnonzero(sizes > 0)
        estimates = function(params)

        def of_moving(values: Array) -> Array:
            moved = params.copy()
            moved[moving] = values
            return function(moved)

        # Steps are small beside the estimate too, so that they cross no pole or boundary at zero.
        steps = 1e-5 * np.minimum(sizes, np.maximum(np.abs(params), 1e-3 * sizes))[moving]
        slopes = np.zeros((len(estimates), len(params)))
        slopes[:, moving] = central_slopes(of_moving, params[moving], steps, estimates.shape).T
        return slopes

    def _with_errors(self, index: pd.Index, estimates: Array, slopes: Array) -> pd.DataFrame:
        covariance = self._record.covariance
        is_known = np.isfinite(np.diag(covariance))
        errors = standard_errors(slopes @ np.where(np.isfinite(covariance), covariance, 0) @ slopes.T)
        errors[(slopes[:, ~is_known] != 0).any(axis=1)] = np.inf
        table = {
            "estimate": estimates,
            "bse": errors,
            "integration_error": np.abs(slopes) @ self._record.error(),
        }
        return pd.DataFrame(table, index=index)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _NEEDING_DATA and type(self) is Fit:
                raise AttributeError(
                    f"this fit has no {name}: it belongs to a model's own fit, and needs data that a saved one lacks"
                )
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        return (
            f"<Fit of {self._record.specification['model']}, {len(self._record.names)} parameters, {status}>"
        )


def load_fit(path: str | PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save` or by `mlquad fit --output`.

    It has the estimates, errors and summary. Prediction needs the data, which the file does not hold.

    >>> data = mq.simulate_choices({"x": 1.0}, people=50, seed=0)
    >>> mq.MixedLogit("choice ~ x", data, case="case", alternative="alt").fit().save("fit.json")
    >>> mq.load_fit("fit.json").specification["formula"]
    'choice ~ x'
    """
    return Fit(FitRecord(**storage.read(path)))
