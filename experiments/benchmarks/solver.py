"""The solver's overhead, the compiled path, and memory at a billion evaluations."""

import numpy as np

import mlquad as mq
from experiments.benchmarks.timing import in_new_process, timed

CASES, OTHERS, ATTRIBUTES = 12, 3, 6


def logit_numpy(u, z):
    """A person's likelihood; z holds the attributes of the alternatives not chosen, less the chosen one's."""
    differences = z.reshape(len(z), CASES * OTHERS, ATTRIBUTES)
    odds = np.exp(differences @ u.transpose(0, 2, 1)).reshape(len(z), CASES, OTHERS, -1)
    return 1 / (1 + odds.sum(axis=2)).prod(axis=1)


@mq.compiled
def logit_compiled(u, z):
    product = 1.0
    for case in range(CASES):
        odds = 1.0
        for row in range(case * OTHERS, (case + 1) * OTHERS):
            utility = 0.0
            for k in range(ATTRIBUTES):
                utility += z[row * ATTRIBUTES + k] * u[k]
            odds += np.exp(utility)
        product *= odds
    return 1 / product


def overhead(name, phi, outer, inner, J, index_set):
    """The solver against a plain loop that makes the same calls of phi, on nodes made beforehand."""
    calls, examples = [], {}

    def recording(u, z):
        if z.size:  # An empty block only probes the shapes.
            calls.append(examples.setdefault((u.shape, z.shape), (u, z)))
        return phi(u, z)

    def solve(phi):
        return mq.nested_integrate(lambda z, t: np.log(t), phi, outer, inner, J, 1, index_set=index_set)

    solve(recording)
    solver, result = timed(lambda: solve(phi))
    bare, _ = timed(lambda: [phi(u, z).shape for u, z in calls])
    print(
        f"{name}, {index_set}: bare {bare / result.evaluations * 1e9:.1f} ns a point, solver x{solver / bare:.2f}"
    )


def main():
    problem = mq.problems.log_expectation()
    plane = mq.Sobol(problem.outer, seed=0)
    tastes = mq.Sobol(mq.Normal(ATTRIBUTES), seed=0)
    people = mq.Sample(np.random.default_rng(0).normal(size=(361, CASES * OTHERS * ATTRIBUTES)), seed=0)
    for J, index_set in [(13, "full"), (22, "sparse")]:
        overhead("one exp", problem.phi, plane, plane, J, index_set)
    for J, index_set in [(13, "full"), (19, "sparse")]:
        overhead("mixed logit", logit_numpy, people, tastes, J, index_set)

    (slow, a), (fast, b) = (
        timed(
            lambda phi=phi: mq.nested_integrate(
                lambda z, t: np.log(t), phi, people, tastes, 13, 1, index_set="full"
            )
        )
        for phi in (logit_numpy, logit_compiled)
    )
    print(
        f"mixed logit: NumPy {slow:.3f} s, compiled {fast:.3f} s, {slow / fast:.1f} times; gap {a.value - b.value:.0e}"
    )

    seconds, peak, printed = in_new_process(
        "import mlquad as mq; p = mq.problems.log_expectation(); rule = mq.Sobol(p.outer, seed=0)\n"
        "print(mq.nested_integrate(p.F, p.phi, rule, rule, J=27))"
    )
    print(f"{printed[0]}: {seconds:.1f} s, peak {peak:.0f} MB")
