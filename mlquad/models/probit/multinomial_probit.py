"""The multinomial probit, plain and mixed: choices by the largest utility, with jointly normal errors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from mlquad.estimation.fitting import fit_estimand
from mlquad.estimation.options import Options
from mlquad.models.choice.long_data import ChoiceData
from mlquad.models.choice.random_columns import correlated_columns, random_columns
from mlquad.models.choice.tastes import Tastes
from mlquad.models.data import frames
from mlquad.models.data.unit_rows import UnitRows
from mlquad.models.likelihood_model import LikelihoodModel
from mlquad.models.probit.error_covariance import ErrorCovariance
from mlquad.models.probit.estimand import ProbitByMoments, ProbitEstimand
from mlquad.models.probit.results import ProbitFit
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support import checks

# Each case holds the slopes of its factor in every covariance parameter, so memory grows like the fourth power.
MAX_ALTERNATIVES = 50


class MultinomialProbit(LikelihoodModel[ProbitFit]):
    """The alternative with the highest x' b + e is chosen, for jointly normal errors e.

    Only differences of errors matter, and only up to scale. Those against `reference` have covariance
    L L', where the first diagonal entry of L is 1 and `chol.a:b` is its entry in column a and row b.

    The arguments are `MixedLogit`'s. `random` makes coefficients "normal", and the model a mixed probit.

    >>> data = mq.simulate_choices({"x": 1.0}, people=200, seed=0)
    >>> list(mq.MultinomialProbit("choice ~ x", data, case="case", alternative="alt").fit().params.index)
    ['x', 'chol.1:2', 'chol.2:2']
    """

    _estimand: ProbitEstimand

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
        data = frames.as_frame(data)
        _require_few_alternatives(data, alternative, available)
        choices = ChoiceData(
            formula, data, case, alternative, panel, available, weights, constants, individual, reference
        )
        names = choices.names
        kinds = random_columns(random, names, choices.columns_of, ("fixed", "normal"))
        errors = ErrorCovariance(
            [frames.label_text(label) for label in choices.alternatives], choices.reference
        )
        tastes = Tastes(
            names, kinds, correlated_columns(correlated, kinds, names, choices.columns_of), errors=errors
        )
        specification = {"model": "MultinomialProbit", **choices.specification}
        specification["reference"] = choices.alternatives[choices.reference]
        specification |= {"random": dict(random or {}), "correlated": correlated}
        self._estimand = probit = ProbitEstimand(choices, tastes, errors, specification)
        self._units = UnitRows(choices.layout.frame, probit.unit_of_row, probit.integrand.unit_name)
        self._freeze()

    def fit(
        self,
        inner: Rule | Quadrature | Sequence[Rule | Quadrature] | None = None,
        J: float | None = None,
        sigma: float | None = None,
        *,
        method: str = "ml",
        index_set: str = "sparse",
        tol: float = 0.1,
        seed: int | None = 0,
        cov: str = "hessian",
        cluster: Hashable | None = None,
        centre: bool = True,
        start: Mapping[str, float] | Sequence[float] | None = None,
        starts: int = 1,
        fixed: Mapping[str, float] | None = None,
        tied: Sequence[Sequence[str]] | None = None,
        max_evaluations: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> ProbitFit:
        """As `MixedLogit.fit`. `method="gmam"` solves McFadden's moment conditions instead (Gilch 2020, 6.4).

        `inner` is a rule for Uniform(alternatives - 2), or in a mixed probit for the standard normal coefficients.
        """
        options = Options.among(locals(), clusters=self._units.clusters(cluster))
        if checks.one_of("method", method, ("ml", "gmam")) == "ml":
            return fit_estimand(self._estimand, options)
        if self._estimand.tastes.kinds:
            raise ValueError("method='gmam' is for the probit without random coefficients; use method='ml'")
        return fit_estimand(ProbitByMoments(self._estimand), options)


def _require_few_alternatives(frame: Any, alternative: Hashable, available: Hashable | None) -> None:
    """Comes before the design is built, whose constants alone take a column for each alternative."""
    if available is not None:
        frame = frame[frames.binary(frames.column(frame, available))]
    checks.at_most(
        f"the number of alternatives in column {alternative!r}",
        frames.column(frame, alternative).nunique(),
        MAX_ALTERNATIVES,
        "A probit has a covariance parameter for each pair of them; merge some, or use MixedLogit.",
    )
