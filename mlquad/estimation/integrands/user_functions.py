"""The user's own functions of (u, z, theta), called on blocks of rows and nodes."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mlquad.compiler.compiled import Compiled
from mlquad.compiler.evaluator import Evaluator
from mlquad.compiler.tracing.graph import in_order
from mlquad.estimation.integrands.interface import UnitIntegrand
from mlquad.estimation.parameters.constraints import Constraints
from mlquad.estimation.parameters.parameter_map import ParameterMap
from mlquad.estimation.user_data import UserData
from mlquad.levels.user_calls import block_size, broadcast_values
from mlquad.measures import Measure
from mlquad.rules.hierarchy import Hierarchy
from mlquad.support import checks
from mlquad.support.arrays import chunks
from mlquad.support.checks import Array
from mlquad.support.named import Names, named

# The step of a central difference, relative to a parameter's scale: about the cube root of the rounding error.
STEP = 1e-5


def parameter_names(parameters: ParameterMap) -> Names:
    return Names(parameters.names, "theta", "parameter")


class UserFunction:
    """A plain function takes blocks, and a compiled one single points. Either way, this takes blocks."""

    def __init__(
        self, name: str, function: Callable[..., Any], names: tuple[Names, Names], rows: Array
    ) -> None:
        checks.function(name, function)
        self.name = name
        self.original = function
        self._names = names
        self.evaluator = Evaluator(function, names, rows) if isinstance(function, Compiled) else None

    def __call__(self, u: Array, z: Array, theta: Array) -> Array:
        """(n, m, ...), for u (n or 1, m, dim) and z (n, columns)."""
        u = checks.read_only(u.view())
        theta = named(checks.read_only(theta.view()), self._names[1])
        function = self.evaluator or self.original

        def call(u: Array, z: Array) -> Any:
            return function(u, named(z, self._names[0]), theta)

        size = max(block_size(function, z.shape[1], max(u.shape[2], 1)) // u.shape[1], 1)
        parts = []
        for rows in chunks(range(len(z)), size):
            run = slice(rows.start, rows.stop)
            parts.append(broadcast_values(self.name, call, u if len(u) == 1 else u[run], z[run], 2))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def require_good_columns(self, data: UserData, rows: Array, u: Array, theta: Array) -> None:
        """Refuses a missing value in a column that it reads. `rows` have those filled, and u is (m, dim)."""
        self(u[None], rows[np.linspace(0, len(rows) - 1, 6).astype(int)], theta)
        if self.evaluator is not None and self.evaluator.traced is not None:
            used = [node.value for node in in_order(self.evaluator.traced.outputs) if node.op == "variable"]
            data.require_columns(position for name, position in used if name == "z")
        else:
            data.require_unread_faults(lambda z: self(u[None], z, theta), rows)


def require_trailing(name: str, values: Array, expected: tuple[int, ...], meaning: str) -> Array:
    if values.shape[2:] != expected:
        raise ValueError(
            f"{name} returned shape {values.shape}, but expected {(*values.shape[:2], *expected)}: {meaning}"
        )
    return values


class UserIntegrand(UnitIntegrand):
    """`inner` is a rule, or a measure whose rule the engine picks, or None if there is no integral."""

    function: UserFunction
    path = ""  # how its derivatives are found, for the summary
    may_jump = True

    def __init__(
        self,
        data: UserData,
        inner: Hierarchy | Measure | None,
        gradient: Callable[..., Any] | None,
        parameters: ParameterMap,
    ) -> None:
        self.data = data
        self.rows = data.filled_rows()
        self.names = data.names, parameter_names(parameters)
        self._gradient = (
            None if gradient is None else UserFunction("gradient", gradient, self.names, self.rows)
        )
        self._constraints = Constraints(parameters)
        self.unit_name = "unit" if data.is_panel else "row"
        self.labels = data.labels if data.is_panel else range(len(self.rows))
        self.work = data.counts * max(self.rows.shape[1], 8)
        self.dim = 0 if inner is None else inner.dim
        self.measure = inner.measure if isinstance(inner, Hierarchy) else inner
        self._own_nodes = inner.at(1).nodes if isinstance(inner, Hierarchy) else np.empty((1, 0))

    def under(self, constraints: Constraints) -> Self:
        """The same integrand as a function of these constraints' free coordinates."""
        twin = copy.copy(self)
        twin._constraints = constraints
        return twin

    def trial_nodes(self, rng: np.random.Generator, count: int) -> Array:
        """(count, dim), from the measure or else from the rule's own."""
        if self.measure is None:
            return self._own_nodes[rng.integers(len(self._own_nodes), size=count)]
        return self.measure.from_cube(rng.random((count, self.dim)))

    def at_nodes(self, u: Array, units: Array, theta: Array) -> Array:
        """The user's function for each unit, at the whole of theta and nodes (n, m, dim) of their measure."""
        return self.function(u, self.rows[units], theta)

    def _by_differences(self) -> str:
        """What the summary says where derivatives are not traced."""
        source = (
            "Its derivatives are finite differences."
            if self._gradient is None
            else "Its gradient is the one given."
        )
        if self.function.evaluator is None:
            return f"{self.function.name} runs as NumPy, since it is not marked @mq.compiled. {source}"
        return f"{self.function.evaluator.path}. {source}"
