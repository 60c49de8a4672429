"""Single integrals at the same tolerance, beside QMCPy and scipy."""

import warnings

import numpy as np
import qmcpy
from scipy import integrate

import mlquad as mq
from experiments.benchmarks.timing import timed

SEEDS = range(5)
STEPS, SPOT, STRIKE, RATE, VOLATILITY = 52, 100.0, 100.0, 0.05, 0.2


def compare(name, ours, theirs):
    """Each gives a value and a count of evaluations, for a seed."""
    figures = []
    for call in (ours, theirs):
        call(0)
        seconds, results = timed(lambda call=call: [call(seed) for seed in SEEDS], repeats=3)
        figures.append((seconds / len(SEEDS), *np.mean(results, axis=0)))
    texts = [f"{seconds:.4f} s, {count:,.0f} evaluations, {value:.9g}" for seconds, value, count in figures]
    print(f"{name}: mlquad {texts[0]}; peer {texts[1]}; {figures[1][0] / figures[0][0]:.1f} times")


def with_mlquad(f, rule, atol):
    result = mq.integrate(f, rule, atol=atol)
    return result.value, result.evaluations


def with_qmcpy(integrand, atol):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value, data = qmcpy.CubQMCNetG(integrand, abs_tol=atol).integrate()
    return float(value), data.n_total


def keister(dim, atol):
    def f(x):
        return np.pi ** (dim / 2) * np.cos(np.sqrt(np.einsum("nd,nd->n", x, x)))

    compare(
        f"Keister, {dim} dimensions, atol={atol:g}",
        lambda seed: with_mlquad(f, mq.Sobol(mq.Normal(dim, cov=0.5), seed), atol),
        lambda seed: with_qmcpy(qmcpy.Keister(qmcpy.DigitalNetB2(dim, seed=seed)), atol),
    )


def asian_option(atol):
    times = np.arange(1, STEPS + 1) / STEPS

    def payoff(paths):
        prices = SPOT * np.exp((RATE - VOLATILITY**2 / 2) * times + VOLATILITY * paths)
        return np.exp(-RATE) * np.maximum(prices.mean(axis=1) - STRIKE, 0)

    def ours(seed):
        brownian = mq.Normal(STEPS, cov=np.minimum.outer(times, times), factor="principal")
        return with_mlquad(payoff, mq.Sobol(brownian, seed), atol)

    def theirs(seed):
        brownian = qmcpy.BrownianMotion(qmcpy.DigitalNetB2(STEPS, seed=seed), decomp_type="PCA")
        return with_qmcpy(
            qmcpy.CustomFun(brownian, lambda x: payoff(x.reshape(-1, STEPS)).reshape(x.shape[:-1])), atol
        )

    compare(f"Asian option, {STEPS} steps, atol={atol:g}", ours, theirs)


def kink(name, f, atol=1e-8):
    def theirs(_):
        result = integrate.cubature(f, [0, 0], [1, 1], atol=atol, rtol=0)
        # Each subdivision evaluates the 21-point product rule, and again with its error, on four boxes.
        return result.estimate, (1 + 4 * result.subdivisions) * (2 * 21**2 + 10**2)

    compare(f"{name}, atol={atol:g}", lambda _: with_mlquad(f, mq.Subdivision(mq.Uniform(2)), atol), theirs)


def main():
    for dim, atol in [(3, 1e-4), (3, 1e-5), (5, 1e-3), (8, 1e-3)]:
        keister(dim, atol)
    for atol in (1e-2, 1e-3, 1e-4):
        asian_option(atol)
    kink("Kinks along both axes", lambda x: np.exp(-np.abs(x - [0.3, 0.6]) @ [8.0, 12.4]))
    kink("An oblique kink", lambda x: np.abs(x[:, 0] + 0.7 * x[:, 1] - 0.9))
    kink("A cone", lambda x: np.hypot(x[:, 0] - 0.3, x[:, 1] - 0.6))
