"""The measurements of the kernel benchmark. They reach into the library's private parts."""

import re

import numpy as np

import mlquad as mq
from experiments.benchmarks.timing import timed
from mlquad.compiler.kernels import aligned, kernel
from mlquad.compiler.lane_math import WIDTH
from mlquad.compiler.lanes import as_lanes
from mlquad.estimation.integrands.index_kernel import integrate_units
from mlquad.estimation.integrands.interface import Nodes

PEOPLE, CASES, OTHERS, ATTRIBUTES, NODES = 64, 12, 3, 6, 2048


@kernel
def chained_fmas(array, repeats):
    """Six independent chains, which is enough to hide the instruction's latency."""
    x = as_lanes(array)
    a, b, c, d, e, f, factor = x[0], x[1], x[2], x[3], x[4], x[5], x[6]
    for _ in range(repeats):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
        d, e, f = d * factor + factor, e * factor + factor, f * factor + factor
    x[0] = a + b + c + d + e + f


@kernel
def exps(source, target, repeats):
    x, y = as_lanes(source), as_lanes(target)
    for _ in range(repeats):
        for k in range(len(x)):
            y[k] = np.exp(x[k])


def main():
    x, y = aligned(64 * WIDTH), aligned(64 * WIDTH)
    x[:] = np.linspace(0.1, 0.9, len(x))
    per_exp = timed(lambda: exps(x, y, 10**5))[0] / (10**5 * len(x))
    per_fma = timed(lambda: chained_fmas(x, 10**7))[0] / (10**7 * 6 * WIDTH)
    print(f"one core: {1e-9 / per_exp:.2f} billion exp a second, {1e-9 / per_fma:.1f} billion FMA")

    names = list("abcdef")
    params = dict.fromkeys([*names, *(f"sd.{name}" for name in names)], 0.5)
    data = mq.simulate_choices(params, PEOPLE, cases=CASES, alternatives=OTHERS + 1, seed=0)
    roles = {"case": "case", "alternative": "alt", "panel": "id"}
    model = mq.MixedLogit(
        "choice ~ " + " + ".join(names), data, random=dict.fromkeys(names, "normal"), **roles
    )
    likelihood = model._estimand.integrand
    points = aligned((PEOPLE, ATTRIBUTES, NODES))
    points[:] = np.random.default_rng(0).normal(size=points.shape)
    arguments = np.full(2 * ATTRIBUTES, 0.5), np.arange(PEOPLE), Nodes(points, np.zeros((1, NODES)))

    # The arithmetic that the formulas need at one node, counted in exps and in multiply-adds.
    rows, triangle = CASES * OTHERS, lambda n: n * (n + 1) // 2
    value = rows * ATTRIBUTES
    derivatives = (
        value + (rows + CASES) * triangle(ATTRIBUTES) + triangle(3 * ATTRIBUTES) + triangle(2 * ATTRIBUTES)
    )
    for name, order, fmas in [
        ("value", 0, value),
        ("with gradient and Hessian", 2, value + derivatives),
    ]:
        seconds = timed(lambda wanted=order: likelihood.sum_over_nodes(*arguments, wanted), 9)[0] / (
            PEOPLE * NODES
        )
        print(
            f"{name}: {seconds * 1e9:.0f} ns a node; "
            f"{rows * per_exp / seconds:.0%} of exp and {fmas * per_fma / seconds:.0%} of FMA throughput"
        )
    assembly = integrate_units.inspect_asm(integrate_units.signatures[0])
    kinds = re.findall(r"\bv?(?:fn?m(?:add|sub)\d+|add|sub|mul|div)([ps])d\b", assembly)
    print(f"x86 arithmetic instructions in the kernel: {kinds.count('p')} vector, {kinds.count('s')} scalar")
