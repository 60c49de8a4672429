"""The `fit` that the models estimated by maximum likelihood share."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Generic

from mlquad.estimation.estimand import AnyFit, Estimand
from mlquad.estimation.fitting import fit_estimand
from mlquad.estimation.options import Options
from mlquad.models.data.unit_rows import UnitRows
from mlquad.rules.quadrature import Quadrature
from mlquad.rules.rule import Rule
from mlquad.support.checks import Frozen


class LikelihoodModel(Frozen, Generic[AnyFit]):
    """What users hold. A subclass reads their arguments into an `Estimand`, which is what the engine sees."""

    _estimand: Estimand[AnyFit]
    _units: UnitRows

    def fit(
        self,
        inner: Rule | Quadrature | Sequence[Rule | Quadrature] | None = None,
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
        fixed: Mapping[str, float] | None = None,
        tied: Sequence[Sequence[str]] | None = None,
        max_evaluations: float | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> AnyFit:
        """Maximise the likelihood, adding nodes until each integration error is at most `tol` standard errors.

        `inner` replaces the default rule; with a Quadrature, or with `J`, the nodes are fixed. With two nested
        levels it is the outer one's rule or a pair of rules, and `J` fixes an index set over both. `cov` is
        "hessian", "opg", "sandwich" or "cluster", and `cluster` names the clusters' column. `start` gives
        some or all parameters by name, and `starts` is the number of starts to try. `fixed` holds parameters
        at given values, as in {"sd.x": 0}, and `tied` lists groups that are equal, as in [["a", "b"]].
        See docs/estimation.md.
        """
        return fit_estimand(self._estimand, Options.among(locals(), clusters=self._units.clusters(cluster)))
