"""Published models written as a user would write them. The tests and the benchmarks share them.

Each function takes its data set, and gives the arguments of `maximum_likelihood` as a `Model`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

import mlquad as mq

LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class Model(NamedTuple):
    log_phi: object
    data: object
    inner: object
    start: dict
    options: dict

    def fit(self, **options):
        return mq.maximum_likelihood(*self[:4], **self.options | options)


def log_normal(y, mean, log_sd):
    return -0.5 * ((y - mean) / np.exp(log_sd)) ** 2 - log_sd - LOG_ROOT_TWO_PI


ATTRIBUTES = ["pf", "cl", "loc", "wk", "tod", "seas"]


def electricity(long):
    """The mixed logit, with a row for each choice."""
    wide = long.pivot(index=["id", "chid"], columns="alt", values=[*ATTRIBUTES, "choice"])
    wide.columns = [f"{name}{alternative}" for name, alternative in wide.columns]
    deviations = [f"sd.{name}" for name in ATTRIBUTES]

    @mq.compiled
    def log_phi(u, z, theta):
        tastes = theta[ATTRIBUTES] + theta[deviations] * u
        utilities = np.array([z[[f"{name}{j}" for name in ATTRIBUTES]] @ tastes for j in range(1, 5)])
        return z[["choice1", "choice2", "choice3", "choice4"]] @ utilities - special.logsumexp(utilities)

    start = dict.fromkeys(ATTRIBUTES, 0.0) | dict.fromkeys(deviations, 0.5)
    return Model(log_phi, wide.reset_index(), mq.Normal(6), start, {"panel": "id"})


def theoph(data):
    @mq.compiled
    def log_phi(u, z, theta):
        clearance = np.exp(theta["log_cl"] + theta["sd_cl"] * u[0])
        ka = np.exp(theta["log_ka"] + theta["mix"] * u[0] + theta["sd_ka"] * u[1])
        ke = np.exp(theta["log_ke"])
        mean = (
            z["Dose"]
            * ke
            * ka
            * (np.exp(-ke * z["Time"]) - np.exp(-ka * z["Time"]))
            / (clearance * (ka - ke))
        )
        return log_normal(z["conc"], mean, theta["log_sigma"])

    start = {
        "log_cl": -3,
        "log_ka": 0.5,
        "log_ke": -2.5,
        "sd_cl": 0.2,
        "mix": 0,
        "sd_ka": 0.5,
        "log_sigma": 0,
    }
    return Model(log_phi, data, mq.Normal(2), start, {"panel": "Subject"})


def lsat7(data):
    @mq.compiled
    def log_phi(u, z, theta):
        return special.log_expit((2 * z[:5] - 1) * (theta[5:] + theta[:5] * u[0])).sum()

    start = {f"a{k}": 1.0 for k in range(1, 6)} | {f"d{k}": 0.0 for k in range(1, 6)}
    return Model(log_phi, data, mq.Normal(1), start, {"weights": "freq"})


CAUSES = ["manager", "car_parents", "high_education", "low_education", "school_by_car"]
ITEMS = ["Envir02", "Envir06", "Mobil03", "Mobil05", "Mobil08", "Mobil09", "Mobil10", "LifSty07"]


def optima(data):
    """A hybrid choice model, in which a latent attitude drives nine survey items and the choice of a mode."""

    @mq.compiled
    def log_phi(u, z, theta):
        attitude = theta["attitude"] + z[CAUSES] @ theta[CAUSES] + np.exp(theta["log_sd"]) * u[0]
        transit = theta["asc_pt"] + theta["time_pt"] * z["hours_pt"] + theta["cost"] * z["cost_pt"]
        car = theta["asc_car"] + theta["time_car"] * z["hours_car"] + theta["cost"] * z["cost_car"]
        car = np.where(z["car_available"], car + theta["attitude_car"] * attitude, -np.inf)
        slow = np.where(z["work"], theta["km_work"], theta["km_other"]) * z["km"]
        utilities = np.array([transit, car, slow])
        total = np.where(z["choice"] == np.arange(3), utilities, 0).sum() - special.logsumexp(utilities)
        means = {item: theta[f"mean_{item}"] + theta[f"load_{item}"] * attitude for item in ITEMS}
        for item, mean in (means | {"Envir01": -attitude}).items():
            total += np.where(z[item] > 0, log_normal(z[item], mean, theta[f"log_sd_{item}"]), 0)
        return total

    names = [
        *CAUSES,
        "log_sd",
        "asc_pt",
        "time_pt",
        "cost",
        "asc_car",
        "time_car",
        "attitude_car",
        "km_work",
        "km_other",
    ]
    start = {"attitude": -2.5} | dict.fromkeys(names, 0.0)
    for item in ITEMS:
        start |= {f"mean_{item}": 3.0, f"load_{item}": 0.0, f"log_sd_{item}": 0.0}
    return Model(log_phi, data, mq.Normal(1), start | {"log_sd_Envir01": 0.0}, {})


def _swissmetro_sample(data):
    return data[data["PURPOSE"].isin([1, 3]) & (data["CHOICE"] > 0)]


def _swissmetro_utilities(z, theta, time):
    costs = z[["TRAIN_CO", "SM_CO", "CAR_CO"]] * np.array([z["GA"] == 0, z["GA"] == 0, 1])
    constants = np.array([theta["asc_train"], 0, theta["asc_car"]])
    utilities = constants + (time * z[["TRAIN_TT", "SM_TT", "CAR_TT"]] + theta["cost"] * costs) / 100
    return np.where(z[["TRAIN_AV", "SM_AV", "CAR_AV"]], utilities, -np.inf)


def swissmetro_nested_logit(data):
    @mq.compiled
    def log_phi(u, z, theta):
        train, metro, car = _swissmetro_utilities(z, theta, theta["time"])
        scale = theta["nest_scale"]
        inclusive = np.logaddexp(scale * train, scale * car)
        within = np.where(z["CHOICE"] == 1, scale * train, scale * car) - inclusive
        chosen = np.where(z["CHOICE"] == 2, metro, within + inclusive / scale)
        return chosen - np.logaddexp(metro, inclusive / scale)

    start = {"asc_train": 0, "time": 0, "cost": 0, "asc_car": 0, "nest_scale": 1}
    return Model(log_phi, _swissmetro_sample(data), None, start, {"bounds": {"nest_scale": (1, 10)}})


def swissmetro_two_classes(data):
    @mq.compiled
    def log_phi(u, z, theta):
        by_class = [_swissmetro_utilities(z, theta, time) for time in (0, theta["time"])]
        return [utilities[int(z["CHOICE"]) - 1] - special.logsumexp(utilities) for utilities in by_class]

    def log_odds(z, theta):
        return np.log([theta["share_without_time"], 1 - theta["share_without_time"]])

    start = {"share_without_time": 0.5, "asc_train": 0, "time": 0, "cost": 0, "asc_car": 0}
    options = {"classes": log_odds, "bounds": {"share_without_time": (0.001, 0.999)}}
    return Model(log_phi, _swissmetro_sample(data), None, start, options)
