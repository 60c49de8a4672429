"""Approximated ML and GMAM: bias, RMSE and coverage against evaluations and against the sample size."""

import warnings

import numpy as np
from scipy import special

import mlquad as mq
from experiments.common import DASHED, STYLES, panels, rmse, share_legend

MEAN, SD = 1.0, 1.0
LOOKS = {"full": STYLES["MC"] | DASHED, "multilevel": STYLES["MC"], "default": STYLES["Sobol"]}


def likelihood_fitter(people, seed):
    """A mixed logit panel with one normal coefficient and five choices each."""
    data = mq.simulate_choices({"x": MEAN, "sd.x": SD}, people, seed=seed)
    model = mq.MixedLogit(
        "choice ~ x", data, case="case", alternative="alt", panel="id", random={"x": "normal"}
    )
    return lambda inner, **options: model.fit(inner, seed=seed, centre=not options, **options)


def share(u, z, theta):
    return special.expit((theta[0] + theta[1] * u[..., 0]) * z[..., 0])


def moments(z, t, theta):
    """Residuals over their variance, as in a likelihood's score, so that inner noise biases them."""
    return ((z[:, 1] - t) / (t * (1 - t)))[:, None] * np.c_[
        np.tanh(z[:, 0] / 2), np.tanh(2 * z[:, 0]), np.tanh(z[:, 0] / 4)
    ]


def moment_fitter(people, seed):
    """Each person's share of twenty binary choices, each with its own normal coefficient."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-3, 3, people)
    chosen = rng.random((20, people)) < special.expit(rng.normal(MEAN, SD, (20, people)) * x)
    data, bounds = np.c_[x, chosen.mean(axis=0)], [(0, 4), (0, 4)]
    return lambda inner, **options: mq.gmam(
        moments,
        share,
        data,
        inner or mq.Sobol(mq.Normal(1), seed),
        [MEAN, SD],
        bounds=bounds,
        seed=seed,
        **options,
    )


def study(case, replications):
    estimator, axis, method, people, level = case
    estimates, covered, evaluations = [], [], []
    for seed in range(replications):
        fitter = (likelihood_fitter if estimator == "ML" else moment_fitter)(people, seed)
        # Everybody gets 2^(level + 3) draws. The multilevel set adds finer levels for ever smaller subsets.
        inner = mq.MonteCarlo(mq.Normal(1), seed).starting_at(4)
        index_sets = {
            "full": {"J": level, "index_set": "full"},
            "multilevel": {"J": level + int(np.log2(people))},
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mq.AccuracyWarning)
            fit = fitter(None) if method == "default" else fitter(inner, sigma=1, **index_sets[method])
        if fit.converged:
            estimates.append(fit.params.iloc[1] - SD)
            covered.append(abs(estimates[-1]) <= 1.96 * fit.bse.iloc[1])
        evaluations.append(fit.evaluations)
    statistics = (
        {"bias": np.mean(estimates), "rmse": rmse(estimates), "coverage": np.mean(covered)}
        if estimates
        else {}
    )
    setting = {"estimator": estimator, "axis": axis, "method": method, "people": people, "level": level}
    return [
        setting
        | statistics
        | {"converged": len(estimates) / replications, "evaluations": np.median(evaluations)}
    ]


def main(run):
    people, sizes = (256, (128, 256)) if run.quick else (2048, (128, 512, 2048, 8192))
    levels = {
        "full": (1, 2) if run.quick else (1, 3, 5, 7),
        "multilevel": (1,) if run.quick else (1, 2, 3, 4),
        "default": (0,),
    }
    cases = [
        (e, "evaluations", m, people, level) for e in ("ML", "GMAM") for m in levels for level in levels[m]
    ]
    # Against the sample size, the two fixed designs get about equal effort for each person.
    cases += [
        (e, "people", m, n, level)
        for e in ("ML", "GMAM")
        for m, level in [("full", 4), ("multilevel", 1), ("default", 0)]
        for n in sizes
    ]
    table = run.table(lambda case: study(case, 2 if run.quick else 100), cases)
    run.save(table)
    for axis, rows in table.groupby("axis"):
        figure, axes = panels(2, 3)
        for row, estimator in zip(axes.reshape(2, 3), ("ML", "GMAM"), strict=True):
            for ax, statistic in zip(row, ("bias", "rmse", "coverage"), strict=True):
                for method, own in rows[rows["estimator"] == estimator].groupby("method"):
                    ax.plot(own[axis], own[statistic], label=method, **LOOKS[method])
                ax.set(
                    xscale="log",
                    yscale="log" if statistic == "rmse" else "linear",
                    xlabel=axis,
                    ylabel=f"{statistic} of sd",
                    title=estimator,
                )
                if statistic != "rmse":
                    ax.axhline(0.95 if statistic == "coverage" else 0, color="0.45", linestyle=":")
                elif axis == "people":
                    ends = np.array([min(sizes), max(sizes)])
                    ax.plot(
                        ends,
                        ax.lines[0].get_ydata()[0] * 0.8 * (ends / ends[0]) ** -0.5,
                        color="0.45",
                        linestyle=":",
                        label="$N^{-1/2}$",
                    )
        share_legend(figure)
        run.save(figure=figure, part=f"-{axis}")
