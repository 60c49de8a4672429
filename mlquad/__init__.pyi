# The public names, a line each. Type checkers read this file, and so does __init__.py.

from mlquad import problems as problems
from mlquad.compiler.compiled import compiled as compiled
from mlquad.estimation.estimators import gmam as gmam
from mlquad.estimation.estimators import maximum_likelihood as maximum_likelihood
from mlquad.estimation.results.fit import Fit as Fit
from mlquad.estimation.results.fit import load_fit as load_fit
from mlquad.measures import Exponential as Exponential
from mlquad.measures import Independent as Independent
from mlquad.measures import Normal as Normal
from mlquad.measures import Uniform as Uniform
from mlquad.models.blp.blp import BLP as BLP
from mlquad.models.choice.reshape import wide_to_long as wide_to_long
from mlquad.models.choice.simulate import simulate_choices as simulate_choices
from mlquad.models.glmm.glmm import GLMM as GLMM
from mlquad.models.logit.mixed_logit import MixedLogit as MixedLogit
from mlquad.models.probit.multinomial_probit import MultinomialProbit as MultinomialProbit
from mlquad.models.probit.normal_cdf import normal_cdf as normal_cdf
from mlquad.plots import plot_convergence as plot_convergence
from mlquad.plots import plot_estimates as plot_estimates
from mlquad.plots import plot_levels as plot_levels
from mlquad.rules.polynomial.monomial import Monomial as Monomial
from mlquad.rules.polynomial.product import Product as Product
from mlquad.rules.polynomial.smolyak import Smolyak as Smolyak
from mlquad.rules.quadrature import Quadrature as Quadrature
from mlquad.rules.random.frolov import Frolov as Frolov
from mlquad.rules.random.halton import Halton as Halton
from mlquad.rules.random.latin_hypercube import LatinHypercube as LatinHypercube
from mlquad.rules.random.lattice import Lattice as Lattice
from mlquad.rules.random.monte_carlo import MonteCarlo as MonteCarlo
from mlquad.rules.random.sample import Sample as Sample
from mlquad.rules.random.sobol import Sobol as Sobol
from mlquad.rules.rule import Rule as Rule
from mlquad.rules.subdivision import Subdivision as Subdivision
from mlquad.rules.wrappers.antithetic import Antithetic as Antithetic
from mlquad.rules.wrappers.control_variates import ControlVariates as ControlVariates
from mlquad.rules.wrappers.importance_sampling import ImportanceSampling as ImportanceSampling
from mlquad.rules.wrappers.optimal_weights import OptimalWeights as OptimalWeights
from mlquad.solver.integrals import integrate as integrate
from mlquad.solver.integrals import nested_integrate as nested_integrate
from mlquad.solver.result import Result as Result
from mlquad.support.checks import AccuracyWarning as AccuracyWarning

__version__: str
