import argparse
import importlib

NAMES = (
    "solver",
    "integrals",
    "rules",
    "mixed_logit",
    "scaling",
    "kernel",
    "other_models",
    "glmm_peer",
    "own_likelihood",
    "nested_levels",
    "beside_release",
)

parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks")
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark named {', '.join(unknown)}")
for name in names:
    module = importlib.import_module(f"experiments.benchmarks.{name}")
    print(f"\n== {name}: {module.__doc__}", flush=True)
    module.main()
