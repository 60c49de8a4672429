"""The same answers from threads, processes and a Dask cluster on the loopback interface."""

import multiprocessing
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import mlquad as mq
from mlquad.support import remote, workers

pytestmark = pytest.mark.usefixtures("two_threads")

LINE = mq.Normal(1)
CHOICES = mq.simulate_choices({"x": 1.0, "w": -1.0, "sd.x": 1.0, "sd.w": 0.5}, 600, seed=0)
IDS = {"case": "case", "alternative": "alt", "panel": "id"}


def local_cluster():
    return LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    )


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        with local_cluster() as cluster, Client(cluster, set_as_default=False) as client:
            yield client
    else:
        spawn = multiprocessing.get_context("spawn")
        with ThreadPoolExecutor(2) if request.param == "threads" else ProcessPoolExecutor(2, spawn) as pool:
            yield pool


def test_integrals(executor):
    problem, sobol = mq.problems.partial_information(), mq.Sobol(LINE, 0)
    fused = mq.compiled(lambda u, z: np.exp(u[0] * z[0] / 3))
    calls = [
        lambda **on: mq.nested_integrate(problem.F, problem.phi, sobol, sobol, 14, **on),
        lambda **on: mq.nested_integrate(
            problem.F, problem.phi, mq.MonteCarlo(LINE, 0), sobol, atol=1e-2, **on
        ),
        lambda **on: mq.nested_integrate(
            lambda z, t: np.c_[t, t**2], fused, sobol, mq.Product(LINE), atol=1e-2, **on
        ),
        lambda **on: mq.nested_integrate(
            lambda z, t: t, fused, mq.Product(LINE), mq.Product(LINE, "genz-keister"), **on
        ),
        lambda **on: mq.integrate(np.cos, mq.Smolyak(mq.Normal(3)), atol=1e-8, **on),
        lambda **on: mq.integrate(np.cos, mq.OptimalWeights(sobol), 7, **on),
    ]
    for call in calls:
        here, there = call(), call(executor=executor)
        assert_allclose([there.value, there.error], [here.value, here.error], rtol=1e-9, atol=1e-14)


def test_fits(executor):
    y, mixed = (
        np.random.default_rng(0).normal(1, 2, 300),
        CHOICES.assign(y=(CHOICES["x"] > 0) ^ (CHOICES["choice"] == 1)),
    )
    calls = [
        mq.MixedLogit("choice ~ x + w", CHOICES, **IDS, random={"x": "normal", "w": "normal"}).fit,
        mq.MixedLogit("choice ~ x + w", CHOICES, **IDS, random={"x": "lognormal", "w": "normal"}).fit,
        mq.GLMM("y ~ x + (1 | id)", mixed, "binomial").fit,
        lambda **on: mq.MultinomialProbit("choice ~ x + w", CHOICES[:3000], **IDS).fit(method="gmam", **on),
        lambda **on: mq.maximum_likelihood(
            lambda u, z, p: -((z[..., 0] - p[0] - p[1] * u[..., 0]) ** 2) / 2,
            y,
            mq.Sobol(LINE, 0),
            [0, 1],
            **on,
        ),
    ]
    for call in calls:
        here, there = call(), call(executor=executor)
        assert_allclose([there.params, there.bse], [here.params, here.bse], rtol=1e-7)
        assert there.evaluations == here.evaluations


def test_start_values_and_the_refit_use_the_executor(monkeypatch):
    used, enter = [], workers.Workers.__init__
    monkeypatch.setattr(
        workers.Workers, "__init__", lambda self, shared, on=None: used.append(on) or enter(self, shared, on)
    )
    model = mq.MixedLogit("choice ~ x + w", CHOICES, **IDS, random={"x": "normal"})
    with ThreadPoolExecutor(2) as pool:
        early, late = (model.fit(mq.Sobol(LINE, 0).at(4), executor=pool) for _ in range(2))
        copy = pickle.loads(pickle.dumps(remote.Loan(pool)))
        assert early.integration_error.notna().all() and used == [pool] * 5
    assert late.integration_error.equals(early.integration_error) and used[5:] == [None]
    assert copy.if_running() is None


def test_a_workers_error_reaches_the_caller(executor):
    with pytest.raises(ValueError, match="f is not finite"):
        mq.integrate(np.log, mq.Sobol(LINE, 0), 5, executor=executor)


def test_data_go_to_a_worker_once():
    class Counting(ProcessPoolExecutor):
        sizes = ()

        def submit(self, function, call):
            self.sizes += (len(call),)
            return super().submit(function, call)

    rows = np.c_[np.random.default_rng(0).normal(1, 2, 100), np.random.default_rng(1).random((100, 2000))]
    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        mq.maximum_likelihood(
            lambda u, z, p: -((z[..., 0] - p[0] - u[..., 0]) ** 2) / 2,
            rows,
            mq.Sobol(LINE, 0),
            [0],
            executor=pool,
        )
    assert len(pool.sizes) > 5 and sum(size > rows.nbytes for size in pool.sizes) == 1


def test_dask_survives_a_worker_that_stops(tmp_path):
    marker, problem = str(tmp_path / "stopped"), mq.problems.log_expectation()

    def dying(u, z):
        if len(z) >= 64 and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return problem.phi(u, z)

    rule, model = (
        mq.Sobol(problem.outer, 0),
        mq.MixedLogit("choice ~ x + w", CHOICES, **IDS, random={"x": "normal", "w": "normal"}),
    )
    with local_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        result = mq.nested_integrate(problem.F, dying, rule, rule, 18, executor=client)
        assert os.path.exists(marker)
        assert result.value == pytest.approx(
            mq.nested_integrate(problem.F, problem.phi, rule, rule, 18).value, rel=1e-12
        )

        client.wait_for_workers(2)
        submit, submitted, worker = client.submit, [], min(client.run(os.getpid).values())

        def stopping_one(*arguments, **options):
            submitted.append(submit(*arguments, **options))
            if len(submitted) == 12:
                os.kill(worker, signal.SIGTERM)
            return submitted[-1]

        client.submit = stopping_one
        assert_allclose(model.fit(tol=0.02, executor=client).params, model.fit(tol=0.02).params, rtol=1e-9)
        assert len(submitted) > 12 and worker not in client.run(os.getpid, on_error="ignore").values()
        assert not any(client.run(lambda: len(remote._HELD), on_error="ignore").values())


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="executor must be"):
        mq.integrate(np.cos, mq.Sobol(LINE, 0), 3, executor=4)
