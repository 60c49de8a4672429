"""The commonest of scipy.stats' distributions, in operations that can be traced.

Each formula is for the standard form. Continuous distributions then take `loc` and `scale`, as in scipy.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def _if_positive(x: Any, value: Any, otherwise: float = -np.inf) -> Any:
    return np.where(x >= 0, value, otherwise)


def _log_choose(n: Any, k: Any) -> Any:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def _student(x: Any, df: Any) -> Any:
    return -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(x * x / df)


def _lognormal(x: Any, s: Any) -> Any:
    return np.where(x > 0, -0.5 * (np.log(x) / s) ** 2 - np.log(s * x) - _LOG_ROOT_TWO_PI, -np.inf)


def _beta(x: Any, a: Any, b: Any) -> Any:
    return _if_positive(
        x * (1 - x), special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)
    )


def _binomial(k: Any, n: Any, p: Any) -> Any:
    return _if_positive(k * (n - k), _log_choose(n, k) + special.xlogy(k, p) + special.xlog1py(n - k, -p))


# By scipy's name: the log of the density or mass, and where they are simple, the logs of both tails.
_FORMULAS: dict[str, dict[str, Callable[..., Any]]] = {
    "norm": {
        "pdf": lambda x: -0.5 * x * x - _LOG_ROOT_TWO_PI,
        "cdf": lambda x: special.log_ndtr(x),
        "sf": lambda x: special.log_ndtr(-x),
    },
    "logistic": {
        "pdf": lambda x: special.log_expit(x) + special.log_expit(-x),
        "cdf": lambda x: special.log_expit(x),
        "sf": lambda x: special.log_expit(-x),
    },
    "expon": {"pdf": lambda x: _if_positive(x, -x), "sf": lambda x: _if_positive(x, -x, 0)},
    "weibull_min": {
        "pdf": lambda x, c: _if_positive(x, np.log(c) + special.xlogy(c - 1, x) - x**c),
        "sf": lambda x, c: np.where(x > 0, -(x**c), 0),
    },
    "lognorm": {
        "pdf": _lognormal,
        "cdf": lambda x, s: np.where(x > 0, special.log_ndtr(np.log(x) / s), -np.inf),
        "sf": lambda x, s: np.where(x > 0, special.log_ndtr(-np.log(x) / s), 0),
    },
    "cauchy": {"pdf": lambda x: -np.log(np.pi) - np.log1p(x * x)},
    "laplace": {"pdf": lambda x: -abs(x) - np.log(2)},
    "gumbel_r": {"pdf": lambda x: -x - np.exp(-x), "cdf": lambda x: -np.exp(-x)},
    "gumbel_l": {"pdf": lambda x: x - np.exp(x), "sf": lambda x: -np.exp(x)},
    "betabinom": {
        "pmf": lambda k, n, a, b: _if_positive(
            k * (n - k), _log_choose(n, k) + special.betaln(k + a, n - k + b) - special.betaln(a, b)
        )
    },
    "gamma": {"pdf": lambda x, a: _if_positive(x, special.xlogy(a - 1, x) - x - special.gammaln(a))},
    "t": {"pdf": _student},
    "beta": {"pdf": _beta},
    "bernoulli": {"pmf": lambda k, p: _binomial(k, 1, p)},
    "binom": {"pmf": _binomial},
    "poisson": {"pmf": lambda k, mu: _if_positive(k, special.xlogy(k, mu) - mu - special.gammaln(k + 1))},
    "nbinom": {
        "pmf": lambda k, n, p: _if_positive(
            k, _log_choose(k + n - 1, k) + n * np.log(p) + special.xlog1py(k, -p)
        )
    },
}


def _is_valid(name: str, value: Any) -> Any:
    """scipy gives NaN for other parameters, and the optimiser relies on that to step back."""
    if name == "p":
        return (value >= 0) & (value <= 1)
    return value >= 0 if name in ("mu", "n") else value > 0


class Distribution:
    """Stands in for one of scipy's. `symbols` turns any argument into an array of symbols."""

    def __init__(self, original: Any, symbols: Callable[[Any], Any]) -> None:
        self._original = original
        self._symbols = symbols

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return _FrozenDistribution(self, arguments, keywords)

    def __getattr__(self, method: str) -> Any:
        kind = method.removeprefix("log")
        formula = _FORMULAS[self._original.name].get(kind)
        if formula is None:
            return getattr(self._original, method)
        first, *shapes = inspect.signature(formula).parameters

        def function(*arguments: Any, **keywords: Any) -> Any:
            given = {"loc": 0, "scale": 1} | dict(
                zip([first, *shapes, "loc", "scale"], arguments, strict=False)
            )
            values = {name: self._symbols(each) for name, each in (given | keywords).items()}
            x = (values[first] - values["loc"]) / values["scale"]
            log = formula(x, *(values[name] for name in shapes))
            if kind == "pdf":
                log = log - np.log(values["scale"])
            if kind == "pmf":
                log = np.where(x == np.floor(x), log, -np.inf)
            for name in [*shapes, "scale"]:
                log = np.where(_is_valid(name, values[name]), log, np.nan)
            return log if method != kind else np.exp(log)

        return function


class _FrozenDistribution:
    def __init__(
        self, distribution: Distribution, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> None:
        self._distribution = distribution
        self._arguments = arguments
        self._keywords = keywords

    def __getattr__(self, method: str) -> Any:
        return lambda *x: getattr(self._distribution, method)(*x, *self._arguments, **self._keywords)


def is_known_distribution(value: Any) -> bool:
    is_scipys = type(value).__module__.startswith("scipy.stats") and type(value).__name__.endswith("_gen")
    return is_scipys and getattr(value, "name", None) in _FORMULAS
