import argparse
import importlib
import inspect
import time
from pathlib import Path

import matplotlib

from experiments.common import Run

NAMES = sorted(
    path.stem for path in Path(__file__).parent.glob("*.py") if "\ndef main(run)" in path.read_text()
)

parser = argparse.ArgumentParser(
    prog="python -m experiments", description="Reproduce the tables and figures."
)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
parser.add_argument("--quick", action="store_true", help="small versions that only show that everything runs")
parser.add_argument("--output", type=Path, help="the folder to write to; results or results/quick by default")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no experiment named {', '.join(sorted(unknown))}; there are {', '.join(NAMES)}")

matplotlib.use("Agg")
folder = arguments.output or Path("results/quick" if arguments.quick else "results")
folder.mkdir(parents=True, exist_ok=True)
try:
    for name in arguments.names or NAMES:
        module, start = importlib.import_module(f"experiments.{name}"), time.perf_counter()
        module.main(Run(name, folder, arguments.quick, f"{arguments.quick}{inspect.getsource(module)}"))
        print(f"{name}: wrote {folder / name}* in {time.perf_counter() - start:.0f} s", flush=True)
except KeyboardInterrupt:
    raise SystemExit("Interrupted. The same command carries on from the finished parts.") from None
