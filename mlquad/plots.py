"""Figures of estimates, of error against cost, and of what each level of a result contributes and costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from numpy.typing import ArrayLike

from mlquad.solver.result import Result
from mlquad.support import checks

# Okabe and Ito's palette, which survives colour blindness; the markers survive grey print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"


def plot_estimates(estimates: Any, *, ax: Any = None) -> Any:
    """Draw estimates with 95% intervals, and their integration errors as thick bars. Returns the matplotlib axes.

    `estimates` is a fit, or a table with `estimate` and `bse` such as `wtp` and `elasticities` give, or a
    mapping from labels to several of those. An estimate without a finite standard error is drawn hollow.

    >>> data = mq.simulate_choices({"x": 1.0, "w": -0.5}, people=100, seed=0)
    >>> ax = mq.plot_estimates(mq.MixedLogit("choice ~ x + w", data, case="case", alternative="alt").fit())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['x', 'w']
    """
    given = estimates if isinstance(estimates, Mapping) else {None: estimates}
    tables = {label: _as_table(each) for label, each in given.items()}
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    if not names:
        raise ValueError("estimates is empty")
    height = 1 + len(names) * (0.2 + 0.1 * len(tables))
    ax = ax or pyplot.subplots(figsize=(6, min(height, 40)), layout="constrained")[1]
    ax.axvline(0, color="0.6", linewidth=0.8)
    for position, (label, table) in enumerate(tables.items()):
        colour = _COLOURS[position % len(_COLOURS)]
        y = np.array([names.index(name) for name in table.index]) + 0.6 * (
            (position + 0.5) / len(tables) - 0.5
        )
        x = table["estimate"].to_numpy()
        for reach, width in ((1.96 * table["bse"], 1.2), (table.get("integration_error", 0 * x), 5)):
            shown = np.where(np.isfinite(reach), reach, 0)
            ax.hlines(y, x - shown, x + shown, color=colour, linewidth=width)
        fills = np.where(np.isfinite(table["bse"]), colour, "white")
        marker = _MARKERS[position % len(_MARKERS)]
        ax.scatter(x, y, 16, fills, marker=marker, edgecolors=colour, label=label, zorder=3)
    ax.set_yticks(
        range(len(names)), [" / ".join(map(str, name)) if isinstance(name, tuple) else name for name in names]
    )
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="estimate, with its 95% interval")
    ax.grid(alpha=0.25, linewidth=0.5)
    if None not in tables:
        # Inside the axes, it could hide the end of an interval.
        ax.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax


def _as_table(estimates: Any) -> pd.DataFrame:
    if isinstance(estimates, pd.DataFrame) and {"estimate", "bse"} <= set(estimates):
        return estimates
    if not hasattr(estimates, "integration_error"):
        raise TypeError(
            f"estimates must be a fit, or a table with estimate and bse; got {type(estimates).__name__}"
        )
    return pd.DataFrame(
        {"estimate": estimates.params, "bse": estimates.bse, "integration_error": estimates.integration_error}
    )


def plot_convergence(
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
    slopes: Sequence[float] = (),
    *,
    ax: Any = None,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
) -> Any:
    """Draw error against cost on logarithmic axes, and return the matplotlib axes.

    `curves` maps a label to (evaluations, errors). Each of `slopes` adds a reference line N**slope.
    `styles` maps a label to keywords for `Axes.plot`. An error of exactly zero leaves a gap.

    >>> ax = mq.plot_convergence({"Monte Carlo": ([10, 100, 1000], [0.3, 0.1, 0.03])}, slopes=[-0.5])
    >>> ax.get_xscale()
    'log'
    """
    if not curves:
        raise ValueError("curves is empty; pass {label: (evaluations, errors)}")
    ax = ax or pyplot.subplots(layout="constrained")[1]
    points = []
    for position, (label, (evaluations, errors)) in enumerate(curves.items()):
        x = checks.finite_array(f"the evaluations of {label!r}", evaluations)
        y = np.abs(checks.finite_array(f"the errors of {label!r}", errors))
        if x.ndim != 1 or x.shape != y.shape or not x.size or (x <= 0).any():
            raise ValueError(f"curve {label!r} needs positive evaluations and one error for each")
        style = {
            "color": _COLOURS[position % len(_COLOURS)],
            "marker": _MARKERS[position % len(_MARKERS)],
            "markersize": 4,
            "linewidth": 1.2,
        }
        ax.loglog(x, np.where(y > 0, y, np.nan), label=label, **(style | dict((styles or {}).get(label, {}))))
        points += [(cost, error) for cost, error in zip(x, y, strict=True) if error > 0]
    if points:
        _reference_lines(ax, np.array(points), slopes)
    ax.set(xlabel="evaluations $N$", ylabel="error")
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.legend(fontsize="small", loc="lower left")
    return ax


def _reference_lines(ax: Any, points: checks.Array, slopes: Sequence[float]) -> None:
    first = points[:, 0].min()
    last = points[:, 0].max()
    # The first few errors can be small by accident, and lines that began there would have no length.
    top = points[points[:, 0] <= 100 * first, 1].max()
    bottom = points[:, 1].min()
    for slope in slopes:
        # A steep line ends where it leaves the data, so that it does not stretch the axes.
        end = last if top * (last / first) ** slope >= bottom else first * (bottom / top) ** (1 / slope)
        height = top * (end / first) ** slope
        ax.loglog([first, end], [top, height], color="0.45", linewidth=0.8, linestyle=":")
        ax.annotate(
            f"$N^{{{slope:.3g}}}$",
            (end, height),
            (2, 2),
            textcoords="offset points",
            color="0.3",
            fontsize="small",
        )
    if len(slopes):  # Room for the labels.
        ax.update_datalim([(last * (last / first) ** 0.18, bottom)])
        ax.autoscale_view()


def plot_levels(result: Result) -> Any:
    """Draw a result's levels (size of the mean, variance, cost) and its index set. Returns the figure.

    For a vector-valued result, each level shows its largest component.

    >>> p = mq.problems.partial_information()
    >>> r = mq.nested_integrate(p.F, p.phi, mq.Sobol(p.outer, 0), mq.Sobol(p.inner, 0), atol=1e-3)
    >>> len(mq.plot_levels(r).axes)
    4
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must come from integrate or nested_integrate, got {type(result).__name__}")
    table = result.levels
    figure, axes = pyplot.subplots(2, 2, figsize=(8, 6), layout="constrained")
    panels = {
        "mean": "|mean| of the difference",
        "variance": "variance of the difference",
        "cost": "evaluations",
    }
    for ax, (column, label) in zip(axes.flat, panels.items(), strict=False):
        sizes = np.array([np.abs(entry).max() for entry in table[column]], dtype=float)
        ax.plot(table["inner_level"], np.where(sizes > 0, sizes, np.nan), "o-", color=_COLOURS[0])
        ax.set(ylabel=label, yscale="log" if (sizes > 0).any() else "linear")
    first = table["inner_level"].iloc[0]
    cells = [
        (j, i)
        for before, last, depth in zip(
            [0, *table["inner_level"]], table["inner_level"], table["outer_level"], strict=False
        )
        for j in range(before + 1, last + 1)
        for i in range(1, depth + 1)
    ]
    # Levels below the first row's are summed into it, and are drawn paler.
    shades = [_COLOURS[5] if j < first else _COLOURS[0] for j, _ in cells]
    axes[1, 1].scatter(*np.transpose(cells), c=shades, marker="s")
    axes[1, 1].set(ylabel="outer level of the index set")
    axes[1, 1].yaxis.get_major_locator().set_params(integer=True)
    for ax in axes.flat:
        ax.set(xlabel="inner level")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.grid(alpha=0.25, linewidth=0.5)
    return figure
