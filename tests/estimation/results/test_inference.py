"""Clusters, frequency weights and standard errors beside a boundary."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mlquad as mq

ROLES = {"case": "case", "alternative": "alt", "panel": "id"}
DATA = mq.simulate_choices({"x": 0.5, "p": -1.0, "sd.x": 2.0}, 150, 10, 2, seed=0)


def test_the_probit_clusters_by_person():
    first, second = (DATA[DATA["alt"] == alt] for alt in DATA["alt"].unique())
    gaps = second[["x", "p"]].to_numpy() - first[["x", "p"]].to_numpy()
    clustering = {"groups": first["id"].to_numpy(), "use_correction": False}
    peer = sm.Probit(second["choice"].to_numpy(), gaps).fit(cov_type="cluster", cov_kwds=clustering, disp=0)
    model = mq.MultinomialProbit("choice ~ x + p", DATA, **ROLES)
    for options in ({"cov": "cluster"}, {"cov": "sandwich"}, {"cluster": "id"}):
        assert_allclose(model.fit(**options).bse, peer.bse, rtol=1e-4)


@pytest.mark.parametrize("random", [None, {"x": "normal"}])
def test_few_clusters(random):
    def fit(count, **options):
        data = DATA.assign(region=DATA["id"] % count, counted=DATA["id"] % 2)
        return mq.MixedLogit("choice ~ x + p", data, **ROLES, random=random, **options).fit(cluster="region")

    with pytest.raises(ValueError, match="single value"):
        fit(1)
    with pytest.raises(ValueError, match="single value"):
        fit(2, weights="counted")
    with pytest.warns(mq.AccuracyWarning, match="only 2 clusters.*singular"):
        assert fit(2).evaluations < 1e6
    assert "only 20 clusters" in " ".join(fit(20).notes)
    assert "clusters" not in " ".join(fit(30).notes)


@pytest.mark.parametrize(
    "build",
    [
        lambda data, **options: mq.MixedLogit("choice ~ x + p", data, **ROLES, **options),
        lambda data, **options: mq.MultinomialProbit("choice ~ x + p", data, **ROLES, **options),
        lambda data, **options: mq.GLMM("p ~ x + (x || id)", data, **options),
    ],
)
def test_frequency_weights_count_as_observations(build):
    weighted = build(DATA.assign(times=DATA["id"] % 3), weights="times").fit()
    again = DATA[DATA["id"] % 3 == 2]
    repeated = build(pd.concat([DATA[DATA["id"] % 3 > 0], again.assign(id=again["id"] + 1000)])).fit()
    assert weighted.nobs == repeated.nobs
    assert weighted.bic == pytest.approx(repeated.bic, abs=1e-5)
    assert weighted.llf_error == 0


def test_fractional_weights_are_saved(tmp_path):
    fit = mq.MixedLogit("choice ~ x + p", DATA.assign(w=1 / 7), **ROLES, weights="w").fit()
    fit.save(tmp_path / "fit.json")
    loaded = mq.load_fit(tmp_path / "fit.json")
    assert loaded.nobs == pytest.approx(1500 / 7)
    assert loaded.bic == fit.bic


@pytest.mark.parametrize(
    "options", [{"J": 6}, {"inner": mq.Product(mq.Normal(1))}, {"inner": mq.Sobol(mq.Normal(1), 0).at(6)}]
)
def test_llf_error_is_known_wherever_integration_error_is(options):
    model = mq.MixedLogit("choice ~ x + p", DATA, **ROLES, random={"x": "normal"})
    fit = model.fit(**options)
    assert np.isfinite(fit.integration_error).all()
    assert abs(fit.llf - model.fit(tol=1e-3).llf) <= 1.5 * fit.llf_error + 1e-3


@pytest.mark.parametrize("cov", ["opg", "sandwich"])
@pytest.mark.parametrize("inner", [None, mq.Sobol(mq.Normal(1), 1), mq.Product(mq.Normal(1))])
def test_errors_beside_a_deviation_of_zero_are_those_without_it(inner, cov):
    # Every person meets the same choices and answers alike, so nothing can differ between people.
    one = mq.simulate_choices({"x": 0.5, "p": -1.0}, 1, 12, seed=0)
    own = mq.simulate_choices({"x": 0.5, "p": -1.0}, 100, 2, seed=1)
    data = pd.concat([own, *(one.assign(id=k, case=one["case"] + 1000) for k in range(100))])
    fit = mq.MixedLogit("choice ~ x + p", data, **ROLES, random={"x": "normal"}).fit(inner, cov=cov)
    plain = mq.MixedLogit("choice ~ x + p", data, **ROLES).fit(cov=cov)
    assert_allclose(fit.bse[["x", "p"]], plain.bse, rtol=0.01)
    assert "sd.x" in " ".join(fit.notes)
