"""Counts evaluations against a budget, and shows progress where somebody is watching."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from mlquad.support import checks

DEFAULT_MAX_EVALUATIONS = 10**10
_QUIET_SECONDS = 2.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class BudgetError(ValueError):
    """The next piece of work does not fit `max_evaluations`. None of it has been done."""


class Meter:
    """The resources of one call: its budget, its progress bar, and the executor that it may use.

    `progress=None` shows a bar on a terminal or in a notebook once work has taken two seconds.
    """

    def __init__(self, max_evaluations: float | None, progress: bool | None, executor: Any = None) -> None:
        self.executor = executor
        self.has_default_limit = max_evaluations is None
        self.limit = DEFAULT_MAX_EVALUATIONS
        if max_evaluations is not None:
            self.limit = int(checks.positive("max_evaluations", max_evaluations))
        self.spent = 0
        self.expected: int | None = None
        self._visible = _is_watched() if progress is None else bool(progress)
        self._show_at = time.monotonic() + (0 if progress else _QUIET_SECONDS)
        self._bar: Any = None

    @property
    def remaining(self) -> int:
        return self.limit - self.spent

    def require(self, count: float, request: str, remedy: str) -> None:
        """Refuse work that does not fit the budget, before any of it is done."""
        if count > self.remaining:
            left = f" less the {checks.count_text(self.spent)} already spent" if self.spent else ""
            raise BudgetError(
                f"{request} needs {checks.count_text(count)} evaluations, more than the limit of "
                f"{checks.count_text(self.limit)}{left}. {remedy}, or raise max_evaluations."
            )

    @contextmanager
    def share_of_budget(self, share: float) -> Iterator[None]:
        """For work that must leave the rest to what follows."""
        limit = self.limit
        self.limit = self.spent + int(share * self.remaining)
        try:
            yield
        finally:
            self.limit = limit

    def add(self, count: int) -> None:
        self.spent += int(count)
        if self._bar is not None:
            self._bar.total = self.expected
            self._bar.update(count)
        elif self._visible and time.monotonic() >= self._show_at:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=self.expected, initial=self.spent, unit=" evals", unit_scale=True, leave=False
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
