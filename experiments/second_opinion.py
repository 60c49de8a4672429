"""Whether a result that converges without a warning is within its error: Genz's families, and known traps."""

import warnings

import numpy as np

import mlquad as mq
from experiments import integrands
from experiments.common import RULES, panels

SINGLE_RULES = {name: rule for name, rule in RULES.items() if name != "Gauss-log SG"} | {
    "Pruned product": lambda measure, seed: mq.Product(measure, prune=1e-4),
    "Subdivision": lambda measure, seed: mq.Subdivision(measure),
}
NEED_NORMAL = ("Genz-Keister SG", "Monomial", "Pruned product")
SIDES = {
    "Sobol": mq.Sobol,
    "MC": mq.MonteCarlo,
    "Gauss": RULES["Product"],
    "Patterson": RULES["Patterson SG"],
}
PAIRS = ["Sobol, Sobol", "MC, MC", "Gauss, Sobol", "Sobol, Gauss", "Gauss, Gauss", "Patterson, Patterson"]
SINGLE = integrands.GENZ | integrands.TRAPS
NESTED = {f"nested {name}": integrands.nested_genz(family) for name, family in integrands.GENZ.items()}
NESTED |= integrands.NESTED_TRAPS


def _single(family, rule, seed):
    rng = np.random.default_rng(seed)
    dim = (2, 3, 5)[seed % 3] if rule == "Frolov" or seed % 4 else 1
    case = SINGLE[family](rng, dim)
    if rule in NEED_NORMAL and not isinstance(case.measure, mq.Normal):
        case = integrands.on_normal_scores(case)
    if rule == "CC SG" and isinstance(case.measure, mq.Normal):
        return None
    rtol = 10 ** rng.uniform(-2.3 if rule in ("MC", "MLHS") else -4, -1)
    result = mq.integrate(case.f, SINGLE_RULES[rule](case.measure, seed), rtol=rtol, max_evaluations=2e5)
    return result, case.value


def _nested(family, pair, seed):
    rng = np.random.default_rng(seed)
    problem = NESTED[family](rng)
    outer, inner = pair.split(", ")
    rules = SIDES[outer](problem.outer, seed), SIDES[inner](problem.inner, seed)
    atol = 10 ** rng.uniform(-1.5 if "MC" in pair or family in integrands.NESTED_TRAPS else -3, -0.7)
    return mq.nested_integrate(problem.F, problem.phi, *rules, atol=atol, max_evaluations=3e6), problem.value


def trial(family, rule, seeds):
    """The runs that converged without a warning, and those of them that were outside their error."""
    silent, missed = 0, 0
    for seed in seeds:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcome = (_nested if family in NESTED else _single)(family, rule, seed)
        if outcome is not None and outcome[0].converged and not caught:
            silent += 1
            missed += not abs(outcome[0].value - outcome[1]) <= outcome[0].error
    return {"family": family, "rule": rule, "runs": len(seeds), "silent": silent, "missed": int(missed)}


def cases():
    yield from ((family, rule) for family in SINGLE for rule in SINGLE_RULES)
    yield from ((family, pair) for family in NESTED for pair in PAIRS)


def study(run):
    chosen = list(cases())[:: 23 if run.quick else 1]
    table = run.table(lambda case: [trial(*case, range(2 if run.quick else 100))], chosen, part="-silent")
    table["coverage"] = 1 - table["missed"] / table["silent"]
    figure, axes = panels(2, 1, size=(9.5, 4.4))
    for ax, is_nested in zip(axes, (False, True), strict=True):
        rows = table[table["family"].isin(NESTED) == is_nested]
        grids = [rows.pivot_table(name, "family", "rule", sort=False) for name in ("missed", "silent")]
        missed, silent = (grid.to_numpy() for grid in grids)
        ax.imshow(missed / np.maximum(silent, 1), cmap="Oranges", vmin=0, vmax=0.14, aspect="auto")
        for row, column in np.argwhere(silent > 0):
            text = f"{missed[row, column]:.0f}/{silent[row, column]:.0f}"
            ax.text(column, row, text, ha="center", va="center", fontsize="small")
        ax.set_xticks(
            range(missed.shape[1]),
            grids[0].columns,
            rotation=0 if is_nested else 35,
            ha="center" if is_nested else "right",
        )
        ax.set_yticks(range(len(missed)), grids[0].index)
    axes[0].set_title("Runs outside their error / runs that converged without a warning")
    run.save(table, figure, part="-silent")
