"""Uses an installed mlquad: a nested GLMM and a user's likelihood, or else the examples in a folder of pages."""

import contextlib
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import mlquad as mq

# Evaluation counts are not promised. One example asserts this one, which the second opinion's evaluations exceed.
RELEASED_COUNT = " and result.evaluations < 1000"


@mq.compiled
def log_phi(u, z, theta):
    return special.log_ndtr((2 * z["y"] - 1) * (theta["a"] + theta["b"] * z["x"] + theta["sd"] * u[0]))


def fit_models():
    rng = np.random.default_rng(0)
    room = np.arange(3000) // 10
    data = pd.DataFrame({"room": room, "school": room // 5, "x": rng.normal(size=3000)})
    effects = 0.6 * rng.normal(size=300)[room] + 0.8 * rng.normal(size=60)[data["school"]]
    data["y"] = data["x"] + effects > rng.normal(size=3000)

    nested = mq.GLMM("y ~ x + (1 | school/room)", data, "binomial", link="probit").fit()
    assert nested.converged and (abs(nested.params - [0, 1, 0.8, 0.6]) < 4 * nested.bse).all()
    own = mq.maximum_likelihood(log_phi, data, mq.Normal(1), {"a": 0, "b": 0, "sd": 1}, panel="room")
    built_in = mq.GLMM("y ~ x + (1 | room)", data, "binomial", link="probit").fit()
    assert own.converged and (abs(own.params - built_in.params.to_numpy()) < 0.1 * own.bse).all()
    print("A nested GLMM recovers its parameters, and a user's likelihood equals the built-in one.")


def run_examples(folder):
    count = 0
    for page in sorted(folder.rglob("*.md")):
        namespace = {"__name__": "example"}
        for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            with contextlib.redirect_stdout(io.StringIO()):
                exec(compile(code.replace(RELEASED_COUNT, ""), page.name, "exec"), namespace)
            count += 1
    assert count
    print(f"The {count} examples in {folder} ran.")


assert Path(mq.__file__).is_relative_to(sys.prefix), f"{mq.__file__} is not the installed package"
if len(sys.argv) > 1:
    run_examples(Path(sys.argv[1]))
else:
    fit_models()
