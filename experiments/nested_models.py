"""Models with two nested levels. The tests, the experiment and the benchmark share them."""

import itertools

import mlquad as mq


def covariates(data, outcome):
    return " + ".join(data.columns[data.columns.get_loc(outcome) + 1 :])


def guatemala_immunisation(data):
    return mq.GLMM(f"immun ~ {covariates(data, 'immun')} + (1 | cluster/mom)", data, "binomial")


def guatemala_prenatal(data):
    return mq.GLMM(f"prenat ~ {covariates(data, 'prenat')} + (1 | cluster/mom)", data, "binomial")


def tvsfp(data):
    return mq.GLMM("thksord ~ thkspre + cc + tv + cctv + (1 | school/class)", data, "ordinal")


def wine(data):
    return mq.GLMM("rating ~ temp + contact + (1 | judge)", data, "ordinal")


def chem97(data):
    return mq.GLMM("score ~ gcsecnt + gender + (1 | lea/school)", data)


def swiss_route(data):
    attributes = {"time": "tt", "cost": "tc", "headway": "hw", "changes": "ch"}
    wide = data.assign(case=range(len(data)))
    long = wide.loc[wide.index.repeat(2)].reset_index(drop=True).assign(route=[1, 2] * len(wide))
    for name, column in attributes.items():
        long[name] = long[f"{column}1"].where(long["route"] == 1, long[f"{column}2"])
    return mq.MixedLogit(
        "chosen ~ time + cost + headway + changes",
        long.assign(chosen=long["choice"] == long["route"]),
        case="case",
        alternative="route",
        panel="ID",
        random={"time": "negative-lognormal"},
        within=["time"],
    )


def simulated_tastes(attributes):
    """Correlated at both levels."""
    truth = dict(zip(attributes, [-1.0, 0.8, 0.5, -0.5], strict=False))
    for level, spread, correlation in (("", 1.0, 0.4), ("_within", 0.8, 0.3)):
        truth |= {f"sd{level}.{name}": spread for name in attributes}
        truth |= {f"cor{level}.{a}:{b}": correlation for a, b in itertools.combinations(attributes, 2)}
    return truth


def within_people(attributes="abcd", people=1000, seed=0):
    """A logit on simulated people, who make 10 choices among 3."""
    data = mq.simulate_choices(simulated_tastes(attributes), people, cases=10, alternatives=3, seed=seed)
    return mq.MixedLogit(
        f"choice ~ {' + '.join(attributes)}",
        data,
        case="case",
        alternative="alt",
        panel="id",
        random=dict.fromkeys(attributes, "normal"),
        within=list(attributes),
        correlated=True,
    )
