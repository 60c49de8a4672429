"""Likelihoods and moments that a user writes, beside MixedLogit, JAX and the first release. Compiling is included."""

import numpy as np
import pandas as pd

import mlquad as mq
from experiments import own_likelihoods
from experiments.benchmarks.timing import DATA, ROOT, first_release, in_new_process, timed
from experiments.own_likelihoods import ATTRIBUTES
from mlquad.compiler.tracing.machine_code import machine_code
from mlquad.estimation.integrands.interface import Batch, Nodes

SEEDS = range(9)
MOMENTS = """
import sys, time
sys.path.insert(0, {path!r})
import numpy as np, mlquad as mq
dim = {dim}
rng = np.random.default_rng(0)
x = np.c_[np.ones(5000), rng.normal(size=(5000, 9 - dim))]
index = 0.3 * x.sum(axis=1) + (x[:, :dim] * rng.normal(size=(5000, dim))).sum(axis=1)
y = rng.binomial(5, 1 / (1 + np.exp(-index))) / 5
def F(z, t, theta):
    pairs = z[:, :1] * (5 * z[:, :1] - 1) / 4
    return np.c_[(z[:, :1] - t[:, :1]) * z[:, 1:], (pairs - t[:, 1:]) * z[:, 1 : 1 + dim] ** 2]
def in_blocks(u, z, theta):
    eta = z[..., 1:] @ theta[:-dim] + (u @ (theta[-dim:] * z[..., 1 : 1 + dim]).mT)[..., 0]
    p = 1 / (1 + np.exp(-eta))
    return np.stack([p, p * p], axis=-1)
def pointwise(sign):
    def phi(u, z, theta):
        eta = 0.0
        for k in range(10 - dim):
            eta += z[1 + k] * theta[k]
        for k in range(dim):
            eta += sign * z[1 + k] * theta[10 - dim + k] * u[k]
        p = 1 / (1 + np.exp(-eta))
        return p, p * p
    return mq.compiled(phi)
def seconds(phi):
    start = time.perf_counter()
    rule = mq.Sobol(mq.Normal(dim), seed=0)
    mq.gmam(F, phi, np.c_[y, x], rule, [0.1] * (10 - dim) + [0.5] * dim, tol={tol}, progress=False)
    return time.perf_counter() - start
seconds(pointwise(-1))  # loads the kernels, and shares no machine code with what is timed
print(seconds(in_blocks), seconds(pointwise(1)))
"""
PANEL = """
import time, numpy as np, mlquad as mq
from scipy import special
@mq.compiled
def log_phi(u, z, theta):
    return special.log_expit((2 * z["y"] - 1) * (theta[0] + theta[1] * u[0] + (theta[2] + theta[3] * u[1]) * z["x"]))
def seconds(people, inner):
    rng = np.random.default_rng(0)
    person, x = np.arange(people).repeat(10), rng.normal(size=10 * people)
    a, b = rng.normal(size=(2, people))[:, person]
    data = {{"id": person, "x": x, "y": a + (1 + b) * x + rng.logistic(size=len(x)) > 0}}
    start = time.perf_counter()
    mq.maximum_likelihood(log_phi, data, inner, [0, 0.5, 0.5, 0.5], panel="id", progress=False)
    return time.perf_counter() - start
seconds(100, {inner})
print(seconds({people}, {inner}))
"""


def over_seeds(fit):
    """The median time. No fit finds its machine code ready."""

    def afresh(seed):
        machine_code.cache_clear()
        return fit(seed=seed, progress=False)

    afresh(0)
    return np.median([timed(lambda seed=seed: afresh(seed), 1)[0] for seed in SEEDS])


def beside_mixed_logit(long):
    def built_in(**options):
        roles = {"case": "chid", "alternative": "alt", "panel": "id"}
        random = dict.fromkeys(ATTRIBUTES, "normal")
        return mq.MixedLogit("choice ~ " + " + ".join(ATTRIBUTES), long, **roles, random=random).fit(
            **options
        )

    yardstick = over_seeds(built_in)
    print(f"MixedLogit on electricity: {yardstick:.2f} s")
    for name, data in [("electricity", long), ("optima", pd.read_csv(DATA / "optima.csv"))]:
        seconds = over_seeds(getattr(own_likelihoods, name)(data).fit)
        print(f"{name}, written by a user: {seconds:.2f} s, {seconds / yardstick:.1f} times that")


def beside_jax(long, size=256):
    """One pass for the value, the gradient and the Hessian, on the same nodes."""
    import jax
    from jax import numpy as jnp

    jax.config.update("jax_enable_x64", True)
    model = own_likelihoods.electricity(long)
    likelihood, theta, *_ = model.fit(tol=1)._state
    people = np.arange(len(likelihood.work))
    points = np.random.default_rng(0).normal(size=(len(people), 6, size))
    batch = Batch(
        theta=theta,
        units=people,
        coefficients=np.ones(len(people)),
        wants_derivatives=True,
        nodes_at=lambda _: Nodes(points, np.full((1, size), -np.log(size))),
        is_centred=False,
        drift=None,
        couplings=None,
        scale=np.ones(12),
        bounds=(np.full(12, -np.inf), np.full(12, np.inf)),
    )
    # JAX needs a rectangle, so short panels are padded with choices that count for nothing.
    x = np.zeros((len(people), 12, 4, 6))
    chosen = np.zeros((len(people), 12, 4))
    for person, (_, rows) in enumerate(long.groupby("id")):
        x[person, : len(rows) // 4] = rows[ATTRIBUTES].to_numpy().reshape(-1, 4, 6)
        chosen[person, : len(rows) // 4] = rows["choice"].to_numpy().reshape(-1, 4)

    def log_likelihood(theta, x, chosen, points):
        utilities = jnp.einsum("ntjk,nkm->ntjm", x, theta[:6, None] + theta[6:, None] * points)
        logs = (chosen[..., None] * jax.nn.log_softmax(utilities, axis=2)).sum(axis=(1, 2))
        return jax.nn.logsumexp(logs, axis=1).sum()

    hessian = jax.jit(jax.hessian(log_likelihood))
    arguments = [jnp.asarray(each) for each in (theta, x, chosen, points)]
    hessian(*arguments).block_until_ready()
    theirs, expected = timed(lambda: hessian(*arguments).block_until_ready(), 3)
    ours, found = timed(lambda: likelihood.evaluate(batch))
    np.testing.assert_allclose(found.curvature, expected, rtol=1e-7)
    print(f"A pass with the Hessian: {ours:.3f} s on one core; JAX {theirs:.2f} s; {theirs / ours:.0f} times")


def beside_the_release():
    with first_release() as folder:
        for dim, tol in [(1, 0.1), (3, 0.1), (3, 0.01)]:
            scripts = [MOMENTS.format(path=str(path), dim=dim, tol=tol) for path in (folder, ROOT)]
            before, now = (list(map(float, in_new_process(each)[2][-1].split())) for each in scripts)
            print(
                f"gmam with 10 parameters, {dim} random, tol={tol}: {now[1]:.2f} s; the release {before[0]:.2f} s "
                f"with NumPy and {before[1]:.2f} s compiled; {min(before) / now[1]:.1f} times the faster"
            )


def scaling():
    for people in (10_000, 100_000):
        _, _, printed = in_new_process(PANEL.format(people=people, inner="mq.Normal(2)"))
        print(f"{10 * people:,} rows: {float(printed[-1]):.2f} s")
    for level in (8, 14):
        inner = f"mq.Sobol(mq.Normal(2), 0).at({level})"
        _, megabytes, _ = in_new_process(PANEL.format(people=1000, inner=inner))
        print(f"{2**level:,} nodes for each of 1,000 people: {megabytes:.0f} MB")


def main():
    if (DATA / "electricity.csv").exists():
        long = pd.read_csv(DATA / "electricity.csv")
        beside_mixed_logit(long)
        beside_jax(long)
    beside_the_release()
    scaling()
