"""What the experiments share: resumable tables, and one look for each rule in every figure."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from tqdm import tqdm

import mlquad as mq

# Okabe and Ito's palette, then two of Paul Tol's colours; all are told apart under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#332288", "#882255"]
STYLES = {
    name: {"color": COLOURS[colour], "marker": marker}
    for name, colour, marker in [
        ("MC", 0, "o"),
        ("Sobol", 1, "s"),
        ("Halton", 4, "v"),
        ("MLHS", 5, "<"),
        ("Frolov", 3, "D"),
        ("Gauss SG", 2, "^"),
        ("CC SG", 5, "P"),
        ("Gauss-log SG", 8, ">"),
        ("Patterson SG", 8, "p"),
        ("Genz-Keister SG", 7, "h"),
        ("Product", 6, "x"),
        ("Optimal weights", 7, "*"),
        ("Monomial", 4, "d"),
        ("Lattice", 8, "X"),
    ]
}


RULES = {
    "MC": mq.MonteCarlo,
    "Sobol": mq.Sobol,
    "Halton": mq.Halton,
    "MLHS": mq.LatinHypercube,
    "Lattice": mq.Lattice,
    "Frolov": mq.Frolov,
    "Gauss SG": lambda measure, seed: mq.Smolyak(measure, "gauss"),
    "CC SG": lambda measure, seed: mq.Smolyak(measure, "clenshaw-curtis"),
    "Gauss-log SG": lambda measure, seed: mq.Smolyak(measure, "gauss-log"),
    "Patterson SG": lambda measure, seed: mq.Smolyak(measure, "patterson"),
    "Genz-Keister SG": lambda measure, seed: mq.Smolyak(measure, "genz-keister"),
    "Product": lambda measure, seed: mq.Product(measure),
    "Optimal weights": lambda measure, seed: mq.OptimalWeights(mq.MonteCarlo(measure, seed)),
    "Monomial": lambda measure, seed: mq.Monomial(measure),
}
DASHED = {"linestyle": "--", "fillstyle": "none"}


@dataclass(frozen=True)
class Run:
    """One experiment's run. `quick` asks for a small version that only shows that it works."""

    name: str
    folder: Path
    quick: bool
    source: str

    def table(self, measure, cases, part=""):
        """The rows that `measure(case)` returns, for all cases.

        Each case's rows are kept on disk at once, and reused for as long as the script is unchanged.
        """
        version = hashlib.sha256(self.source.encode()).hexdigest()[:10]
        kept = self.folder / "parts" / f"{self.name}{part}-{version}"
        kept.mkdir(parents=True, exist_ok=True)
        rows = []
        for number, case in enumerate(tqdm(list(cases), desc=self.name + part, mininterval=1)):
            path = kept / f"{number}.json"
            if not path.exists():
                draft = path.with_suffix(".tmp")
                draft.write_text(json.dumps(list(measure(case)), default=lambda number: number.item()))
                draft.replace(path)
            rows += json.loads(path.read_text())
        return pd.DataFrame(rows)

    def save(self, table=None, figure=None, part=""):
        if table is not None:
            table.to_csv(self.folder / f"{self.name}{part}.csv", index=False, float_format="%.6g")
        if figure is not None:
            figure.savefig(self.folder / f"{self.name}{part}.png", dpi=110)
            if not self.quick:
                figure.savefig(self.folder / f"{self.name}{part}.pdf")
            pyplot.close(figure)


def panels(rows, columns, size=(3.7, 3.1)):
    figure, axes = pyplot.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False
    )
    return figure, axes.ravel()


def fitted_exponent(cost, error):
    return np.polyfit(np.log(np.asarray(cost, dtype=float)), np.log(error), 1)[0]


def exponent_with_error(cost, errors):
    """The slope of log RMSE on log cost, for errors (seeds, sizes), and its standard error.

    That combines the scatter about the line with a bootstrap over the seeds.
    """
    if len(cost) < 4:
        return np.nan, np.nan
    (slope, _), covariance = np.polyfit(np.log(cost), np.log(rmse(errors)), 1, cov=True)
    resamples = np.random.default_rng(0).integers(len(errors), size=(200, len(errors)))
    return slope, np.sqrt(
        covariance[0, 0] + np.var([fitted_exponent(cost, rmse(errors[rows])) for rows in resamples])
    )


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def equicorrelated(dim, rho):
    return rho + (1 - rho) * np.eye(dim)


def share_legend(figure):
    """One legend under all panels, in place of their own."""
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
        if ax.get_legend():
            ax.get_legend().remove()
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 7), frameon=False
    )
