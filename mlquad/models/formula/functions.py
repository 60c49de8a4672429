"""What a formula may call: formulaic's transforms, R's everyday functions, and NumPy as `np`.

A stateful transform keeps what it learns from the fitted data in `_state`.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy import special

from mlquad.models.formula import factors, limits
from mlquad.models.formula.splines import natural_spline, with_a_droppable_column


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(truth(test), yes, no)


def truth(values: Any) -> Any:
    """0 and 1 only, because R and Python disagree on what & makes of other numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "bfiu" or not ((array == 0) | (array == 1)).all():
        raise ValueError(
            "a condition must be true or false, or 0 or 1, in every row; compare first, as in x != 0"
        )
    return array.astype(bool)


def _joined(*parts: Any) -> list[Any]:
    return [each for part in parts for each in np.asarray(part, dtype=object).ravel().tolist()]


def _over_all(reduction: Callable[..., Any], *parts: Any, na_rm: bool = False) -> Any:
    """No value is missing, so R's na.rm changes nothing."""
    return reduction(np.concatenate([np.ravel(part) for part in parts]))


def _of_one(statistic: Callable[..., Any], x: Any, *, na_rm: bool = False) -> Any:
    return statistic(np.asarray(x, dtype=float))


def _sized(transform: Callable[..., Any]) -> Callable[..., Any]:
    """For a transform whose second argument is about its number of columns."""

    @stateful_transform
    def checked(x: Any, *arguments: Any, _state: Any = None, **keywords: Any) -> Any:
        for count in (*arguments[:2], *map(keywords.get, ("df", "degree", "levels"))):
            if isinstance(count, int):
                limits.require_columns(count, "it", len(x))
        if keywords.get("knots") is not None:
            keywords["knots"] = np.ravel(keywords["knots"]).tolist()
        if getattr(transform, "__is_stateful_transform__", False):
            keywords["_state"] = _state
        return transform(x, *arguments, **keywords)

    return checked


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if not isinstance(degree, int):
        raise ValueError("poly takes one variable and a degree, as in poly(x, 2)")
    if not _state and not raw and degree >= len(np.unique(x)):
        raise ValueError(f"the degree must be below the {len(np.unique(x))} distinct values")
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: bool = False) -> Any:
    return np.quantile(x, probs)


def _pairwise(function: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(function, parts)


def _sequence(start: float, stop: float, by: float = 1) -> Sequence[float]:
    count = int((stop - start) / by + 1e-10) + 1
    limits.require_columns(count, "it")
    return (start + by * np.arange(count)).tolist()


def plain(values: Any) -> Any:
    """Without formulaic's wrapper."""
    return values.__wrapped__ if isinstance(values, FactorValues) else values


MODULES: dict[str, Any] = {"np": np, "contr": TRANSFORMS["contr"]}
# A column with such a name comes first.
CONSTANTS: dict[str, Any] = {
    "pi": np.pi,
    "Inf": np.inf,
    "None": None,
    **dict.fromkeys(["TRUE", "True", "T"], True),
    **dict.fromkeys(["FALSE", "False", "F"], False),
    **{kind.__name__: kind for kind in (int, float, str, bool)},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
}
_FROM_NUMPY = "abs sqrt exp expm1 log1p log2 log10 exp2 floor trunc sign round"
_ANGULAR = "sin cos tan asin acos atan sinh cosh tanh"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("I", "center", "scale", "standardize", "lag")},
    **{name: each for name, each in CONSTANTS.items() if callable(each)},
    **{name: getattr(np, name) for name in _FROM_NUMPY.split() + _ANGULAR.split()},
    "log": _log,
    "exp10": partial(np.power, 10.0),
    "ceiling": np.ceil,
    "plogis": special.expit,
    "qlogis": special.logit,
    "ifelse": _ifelse,
    "pmin": partial(_pairwise, np.minimum),
    "pmax": partial(_pairwise, np.maximum),
    "c": _joined,
    "seq": _sequence,
    **{name: partial(_over_all, getattr(np, name)) for name in ("min", "max", "sum")},
    **{name: partial(_of_one, getattr(np, name)) for name in ("mean", "median")},
    "sd": partial(_of_one, partial(np.std, ddof=1)),
    "var": partial(_of_one, partial(np.var, ddof=1)),
    "quantile": _quantile,
    **dict.fromkeys(["len", "length"], len),
    "poly": _sized(_poly),
    "ns": _sized(natural_spline),
    **{name: _sized(TRANSFORMS[name]) for name in ("bs", "hashed")},
    **{name: _sized(with_a_droppable_column(TRANSFORMS[name])) for name in ("cr", "cs", "cc")},
    **dict.fromkeys(["C", "factor", "as.factor", "ordered"], factors.coded),
    "relevel": factors.relevel,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "as.character": factors.as_text,
    "as.numeric": factors.as_number,
    "as.integer": factors.as_whole_number,
}
# Their first argument is taken as labels, so a column comes as it is stored.
TAKE_LABELS = (
    "C",
    "factor",
    "as.factor",
    "ordered",
    "hashed",
    "relevel",
    "interaction",
    "as.character",
    "as.numeric",
    "as.integer",
)
