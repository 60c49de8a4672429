"""Multilevel sampling to a tolerance, for pairs in which at least one rule is drawn afresh.

With g_j the integrand on inner level j, E g_L = E g_first + sum_j E (g_j - g_(j-1)), and each term is sampled on its
own. This module starts runs until one ends: a run can find that it needs a finer outer rule, every row of a data set,
or a finer first level.
"""

from dataclasses import replace

from mlquad.levels.tolerance import INTERRUPTED, Tolerance, out_of_budget
from mlquad.rules.protocols import Exhaustive, Replicable
from mlquad.solver.blocks.tally import AllowanceError
from mlquad.solver.result import Result
from mlquad.solver.sampling.differences import RulePair
from mlquad.solver.sampling.first_level import choose_first_level
from mlquad.solver.sampling.pilot import studied
from mlquad.solver.sampling.population import Population
from mlquad.solver.sampling.review import NewStart
from mlquad.solver.sampling.run import Run
from mlquad.solver.sampling.samplers import SamplingSetup
from mlquad.support.meter import Meter
from mlquad.support.workers import Workers

# A deterministic outer rule's error is read from the gaps between three levels.
_FIRST_OUTER_LEVEL = 3


def solve_by_sampling(problem: RulePair, tolerance: Tolerance, meter: Meter) -> Result:
    outer = problem.outer
    seeds = [rule.stream for rule in (outer, problem.inner) if rule.stream is not None]
    stream = seeds[0].child(*seeds[-1].seed_sequence().generate_state(4))
    if outer.offers(Exhaustive) and outer.max_level is not None:
        outer_level = outer.max_level
    else:
        outer_level = outer.capped(_FIRST_OUTER_LEVEL)
    problem = studied(problem, stream.child("shape"), meter)
    first = None
    needs_all_rows = False
    runs: list[Run] = []
    trusted = 0  # Runs before this one were shown to be wrong.
    cause = ""
    try:
        while True:
            population = None if outer.offers(Replicable) else Population.of(outer, outer_level)
            setup = SamplingSetup(problem, population, needs_all_rows)
            if first is None:
                first = choose_first_level(setup, stream.child("pilot"), tolerance, meter)
            with Workers(setup, meter.executor) as workers:
                runs.append(Run(workers, stream.child(outer_level, *range(trusted)), tolerance, meter))
                outcome = runs[-1].solve(first, may_stop_short=len(runs) > 1)
            if not isinstance(outcome, NewStart):
                break
            outer_level += outcome.finer_outer_rule
            if not outcome.finer_outer_rule:
                trusted = len(runs)
                cause = f"{outcome.reason}, and "
                needs_all_rows |= outcome.all_rows
            if outcome.fewest_inner_nodes:
                finer = max(problem.inner.level_with(outcome.fewest_inner_nodes), first + 1)
                if not problem.inner.has_level(finer + 2):
                    outcome = f"{problem.inner!r} has no finer level"
                    break
                first = finer
                problem = _starting_finer(problem, first)
    except (KeyboardInterrupt, AllowanceError) as stop:
        outcome = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else out_of_budget(meter)
        if not any(run.is_started for run in runs):
            raise
    if outcome is None:
        return runs[-1].result(None)
    # A run that was cut short may be less accurate than one with a coarser outer rule.
    started = [run for run in runs[trusted:] if run.is_started] or [run for run in runs if run.is_started][
        -1:
    ]
    return min(started, key=Run.shortfall).result(cause + outcome)


def _starting_finer(problem: RulePair, first: int) -> RulePair:
    """The pilot's noise missed the rare values, so below `first` no z may be judged by it."""
    screening = problem.screening
    if screening is None or not problem.has_one_level:
        return replace(problem, screening=None)
    rise = first - screening.base
    noise = screening.noise * 2.0 ** (-screening.decay * rise)
    return replace(
        problem, screening=replace(screening, base=first, noise=noise, full_depth=screening.full_depth + rise)
    )
