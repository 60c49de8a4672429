"""Nested integrals, and the estimators built on them, each number with its integration error.

The public interface is `__all__` and `mlquad.problems`. Each name loads on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from mlquad import problems as problems
    from mlquad.estimation.api import gmam as gmam
    from mlquad.estimation.api import maximum_likelihood as maximum_likelihood
    from mlquad.estimation.fit import Fit as Fit
    from mlquad.estimation.fit import load_fit as load_fit
    from mlquad.measures import Exponential as Exponential
    from mlquad.measures import Independent as Independent
    from mlquad.measures import Normal as Normal
    from mlquad.measures import Uniform as Uniform
    from mlquad.models.blp import BLP as BLP
    from mlquad.models.choice_tools import simulate_choices as simulate_choices
    from mlquad.models.choice_tools import wide_to_long as wide_to_long
    from mlquad.models.glmm import GLMM as GLMM
    from mlquad.models.mixed_logit import MixedLogit as MixedLogit
    from mlquad.models.normal_cdf import normal_cdf as normal_cdf
    from mlquad.models.probit import MultinomialProbit as MultinomialProbit
    from mlquad.plots import plot_convergence as plot_convergence
    from mlquad.plots import plot_levels as plot_levels
    from mlquad.rules.base import Quadrature as Quadrature
    from mlquad.rules.base import Rule as Rule
    from mlquad.rules.frolov import Frolov as Frolov
    from mlquad.rules.halton import Halton as Halton
    from mlquad.rules.latin_hypercube import LatinHypercube as LatinHypercube
    from mlquad.rules.lattice import Lattice as Lattice
    from mlquad.rules.monomial import Monomial as Monomial
    from mlquad.rules.monte_carlo import MonteCarlo as MonteCarlo
    from mlquad.rules.optimal_weights import OptimalWeights as OptimalWeights
    from mlquad.rules.product import Product as Product
    from mlquad.rules.sample import Sample as Sample
    from mlquad.rules.smolyak import Smolyak as Smolyak
    from mlquad.rules.sobol import Sobol as Sobol
    from mlquad.rules.variance_reduction import Antithetic as Antithetic
    from mlquad.rules.variance_reduction import ControlVariates as ControlVariates
    from mlquad.rules.variance_reduction import ImportanceSampling as ImportanceSampling
    from mlquad.solver.api import integrate as integrate
    from mlquad.solver.api import nested_integrate as nested_integrate
    from mlquad.solver.compiled import compiled as compiled
    from mlquad.solver.result import Result as Result
    from mlquad.support.checks import AccuracyWarning as AccuracyWarning

_HOMES = {
    "gmam": "estimation.api",
    "maximum_likelihood": "estimation.api",
    "Fit": "estimation.fit",
    "load_fit": "estimation.fit",
    "Exponential": "measures",
    "Independent": "measures",
    "Normal": "measures",
    "Uniform": "measures",
    "BLP": "models.blp",
    "simulate_choices": "models.choice_tools",
    "wide_to_long": "models.choice_tools",
    "GLMM": "models.glmm",
    "MixedLogit": "models.mixed_logit",
    "normal_cdf": "models.normal_cdf",
    "MultinomialProbit": "models.probit",
    "plot_convergence": "plots",
    "plot_levels": "plots",
    "Quadrature": "rules.base",
    "Rule": "rules.base",
    "Frolov": "rules.frolov",
    "Halton": "rules.halton",
    "LatinHypercube": "rules.latin_hypercube",
    "Lattice": "rules.lattice",
    "Monomial": "rules.monomial",
    "MonteCarlo": "rules.monte_carlo",
    "OptimalWeights": "rules.optimal_weights",
    "Product": "rules.product",
    "Sample": "rules.sample",
    "Smolyak": "rules.smolyak",
    "Sobol": "rules.sobol",
    "Antithetic": "rules.variance_reduction",
    "ControlVariates": "rules.variance_reduction",
    "ImportanceSampling": "rules.variance_reduction",
    "integrate": "solver.api",
    "nested_integrate": "solver.api",
    "compiled": "solver.compiled",
    "Result": "solver.result",
    "AccuracyWarning": "support.checks",
}
__all__ = sorted([*_HOMES, "problems"])


def __getattr__(name: str) -> object:
    if name == "problems":
        return _import_module("mlquad.problems")
    if name not in _HOMES:
        raise AttributeError(f"module 'mlquad' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"mlquad.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
