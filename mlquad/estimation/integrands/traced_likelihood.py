"""The user's own likelihood with exact derivatives, wherever its functions can be traced."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlquad.compiler.compiled import Compiled
from mlquad.compiler.evaluator import describe_trace
from mlquad.compiler.kernels import JIT_IS_DISABLED
from mlquad.compiler.reference import Reference, first_disagreement
from mlquad.compiler.tracing.functions import log_sum_exp
from mlquad.compiler.tracing.graph import ROW, Graph, Node, UntraceableError, in_order
from mlquad.compiler.tracing.trace import MOST_TRACED, Argument, Trace, trace
from mlquad.estimation.integrands.interface import Batch, Nodes
from mlquad.estimation.integrands.likelihood import PosteriorKind, PosteriorMeans
from mlquad.estimation.integrands.shape_tests import has_kink, has_one_peak, has_switches
from mlquad.estimation.integrands.traced_model import TracedModel
from mlquad.estimation.integrands.traced_passes import TracedPasses
from mlquad.estimation.integrands.user_likelihood import UserLikelihood
from mlquad.support.checks import Array
from mlquad.support.meter import Meter

_CHECKED_UNITS = 4
_MOST_CHECKED_ROWS = 50
# Across a kink the Hessian is a difference of exact scores, over this share of a single unit's standard error.
_STEP_OVER_KINKS = 0.05


class _Compilation:
    """Made on first use, so that a worker can trace the functions anew. Twins of a likelihood share it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.passes: TracedPasses | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Compilation, ()


class TracedLikelihood(UserLikelihood):
    """For a compiled log_phi. If that cannot be traced, or jumps in u, it acts as its base class does."""

    def prepare(self, theta: Array) -> None:
        self._compilation = _Compilation()
        self.is_traced = False
        self._is_kinked = False
        self._is_bent = False
        functions = [each.original for each in (self.function, self.log_odds) if each is not None]
        self._functions: list[Any] = functions
        u = self.trial_nodes(np.random.default_rng(0), _CHECKED_UNITS)
        units = np.linspace(0, len(self.work) - 1, _CHECKED_UNITS).astype(int)
        expected = self._in_python(theta, units, u)
        try:
            again = self._in_python(theta, units[:1], u[:1])
            if JIT_IS_DISABLED or not np.array_equal(expected[:1], again, equal_nan=True):
                raise UntraceableError("the evaluator tells why")
            traces, outputs = self._traced()
            used = [node.value for node in in_order(outputs) if node.op == "variable"]
            self.data.require_columns(position for name, position in used if name == "z")
            model = self._compile(outputs)
            self._check(model, expected, theta, units, u)
        except UntraceableError as error:
            self._compilation.passes = None
            super().prepare(theta)
            evaluators = [each.evaluator for each in (self.function, self.log_odds) if each is not None]
            paths = [each.path for each in evaluators if each is not None and each.why_not_traced]
            cause = ". ".join(paths) or f"The derivatives of log_phi were not traced, because {error}"
            source = "finite differences" if self._gradient is None else "from gradient"
            self.path = f"{cause}. Derivatives are {source}."
            return
        self.is_traced = self.has_node_scores = True
        self.may_hide_kinks = False
        self.precision = 1e-12
        self.may_jump = has_switches(outputs)
        self.work = (
            self.data.counts * (2 + model.row_operations // 40) + len(model.layout.pairs) ** 2 // 20 + 8
        )
        self._description = describe_trace("log_phi", traces[0])
        self._describe()

    def _describe(self) -> None:
        if self.jumps_in_u:
            derivatives = ". It jumps as u changes, so its derivatives are finite differences"
        elif self._is_kinked:
            derivatives = ", with exact scores. It has a kink, so the Hessian is a difference of those"
        else:
            derivatives = ", with exact derivatives"
        unused = "" if self._gradient is None or self.jumps_in_u else " gradient was not needed."
        self.path = f"{self._description}{derivatives}.{unused}"

    def _arguments(self, is_standardised: bool) -> list[Argument]:
        affine = None
        if is_standardised and self.can_centre and self.measure is not None:
            images = self.measure.from_standard(np.eye(1 + self.dim, self.dim, -1))
            affine = images[0], (images[1:] - images[0]).T
        return [
            Argument("u", self.dim, None, affine),
            Argument("z", self.rows.shape[1], self.names[0]),
            Argument("theta", len(self.names[1].names), self.names[1]),
        ]

    def _checked_rows(self, unit: int) -> Array:
        first = self.data.starts[unit]
        return self.rows[first : min(self.data.starts[unit + 1], first + _MOST_CHECKED_ROWS)]

    def _in_python(self, theta: Array, units: Array, u: Array) -> Array:
        """log(share phi) as (units, classes), each unit at one node and on its first few rows."""
        arguments = self._arguments(is_standardised=False)
        log_phi, *classes = (Reference(each.py_func, each.name, arguments) for each in self._functions)
        points = [
            (node, row, theta)
            for unit, node in zip(units, u, strict=True)
            for row in self._checked_rows(unit)
        ]
        firsts = np.cumsum([0, *(len(self._checked_rows(unit)) for unit in units[:-1])])
        logs = np.add.reduceat(log_phi.at_each(points), firsts)
        if not classes:
            if logs.shape[1:] == (1,):
                return logs
            if logs.ndim > 1:
                raise ValueError(
                    f"log_phi returned {logs.shape[1]} numbers for a row and node, but expected one. For one for each "
                    "latent class, pass classes="
                )
            return logs[:, None]
        odds = classes[0].at_each([points[first] for first in firsts])
        if odds.ndim < 2 or odds.shape[1] < 2 or logs.shape != odds.shape:
            raise ValueError(
                "classes and log_phi must each return one value for each of two or more classes, got shapes "
                f"{odds.shape[1:]} and {logs.shape[1:]}"
            )
        with np.errstate(invalid="ignore"):
            return logs + odds - np.logaddexp.reduce(odds, axis=1, keepdims=True)

    def _traced(self) -> tuple[list[Trace], list[Node]]:
        """Also each class's term for a row, which in a unit's first row includes the log of the class's share."""
        graph = Graph(MOST_TRACED)
        traces = [trace(graph, each.py_func, self._arguments(True), self.rows) for each in self._functions]
        outputs = list(traces[0].outputs.flat)
        if len(traces) > 1:
            odds = list(traces[1].outputs.flat)
            total = log_sum_exp(odds)
            is_first = graph.variable("first", 0, ROW)
            outputs = [
                each + is_first.choose(own - total, 0) for each, own in zip(outputs, odds, strict=True)
            ]
        return traces, outputs

    def _compile(self, outputs: Sequence[Node]) -> TracedModel:
        model = TracedModel(outputs, self.dim, len(self.names[1].names))
        self._compilation.passes = TracedPasses(model, self.rows, self.data.starts, self.dim)
        return model

    def _check(self, model: TracedModel, expected: Array, theta: Array, units: Array, u: Array) -> None:
        rows = [self._checked_rows(unit) for unit in units]
        passes = TracedPasses(model, np.concatenate(rows), np.cumsum([0, *map(len, rows)]), self.dim)
        nodes = self.measure.to_scores(u) if self.can_centre and self.measure is not None else u
        found = passes.logs_by_class(theta, np.arange(len(units)), nodes[..., None])[..., 0]
        if (k := first_disagreement(expected, found)) is not None:
            raise UntraceableError(f"its trace gives {found[k]} where Python gives {expected[k]}")

    @property
    def _passes(self) -> TracedPasses:
        with self._compilation.lock:
            if self._compilation.passes is None:
                self._compile(self._traced()[1])
        assert self._compilation.passes is not None
        return self._compilation.passes

    def learn_shape(self, theta: Array, meter: Meter) -> bool:
        """Looks for kinks and for second peaks, at the whole of theta. Returns whether that changed anything."""
        if not self.is_traced:
            return False
        before = self._is_kinked, self.posterior_kind, self.jumps_in_u
        self.precision = 1e-12
        if self.may_jump:
            self._is_kinked |= has_kink(
                self._passes.outputs, self.rows, self.data.starts, theta, self._standard_trial_nodes
            )
        if self.can_centre and not self._is_bent:
            self._is_bent = self.jumps_in_u or not has_one_peak(self, theta, meter)
            is_smooth = not self._is_kinked
            kind = PosteriorKind.SMOOTH_LOG_CONCAVE if is_smooth else PosteriorKind.LOG_CONCAVE
            self.posterior_kind = PosteriorKind.ANY if self._is_bent else kind
        self.has_node_scores = not self.jumps_in_u or self._gradient is not None
        self.wide_step = _STEP_OVER_KINKS if self._is_kinked and not self.jumps_in_u else None
        if self._is_kinked or self.jumps_in_u:
            self.precision = UserLikelihood.precision
        self._describe()
        return before != (self._is_kinked, self.posterior_kind, self.jumps_in_u)

    def _standard_trial_nodes(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(size=(count, self.dim)) if self.can_centre else self.trial_nodes(rng, count)

    def sweeps(self, parameters: int, is_centred: bool) -> int:
        if not self.is_traced or self.jumps_in_u:
            return super().sweeps(parameters, is_centred)
        return 1 + 2 * parameters * self._is_kinked

    def logs_by_class(self, theta: Array, units: Array, points: Array) -> Array:
        if not self.is_traced:
            return super().logs_by_class(theta, units, points)
        return self._passes.logs_by_class(self._constraints.expand(theta), units, points)

    def at_nodes(self, u: Array, units: Array, theta: Array) -> Array:
        if not self.is_traced:
            return super().at_nodes(u, units, theta)
        nodes = self.measure.to_scores(u) if self.can_centre and self.measure is not None else u
        return np.logaddexp.reduce(self._passes.logs_by_class(theta, units, nodes.mT), axis=1)

    def posterior(self, batch: Batch, theta: Array, nodes: Nodes, wants_shape: bool) -> PosteriorMeans:
        if not self.is_traced or self.jumps_in_u:
            return super().posterior(batch, theta, nodes, wants_shape)
        constraints = self._constraints
        found = self._passes.posterior(
            constraints.expand(theta),
            batch.units,
            nodes,
            constraints.pull_back,
            batch.is_centred,
            batch.couplings,
        )
        return found._replace(hessian=None) if self._is_kinked else found


def likelihood_class(log_phi: object) -> type[UserLikelihood]:
    return TracedLikelihood if isinstance(log_phi, Compiled) else UserLikelihood
