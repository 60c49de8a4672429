"""Whether the logit kernel is vectorised, and its share of one core's exp and FMA throughput."""

import tempfile

from experiments.benchmarks.timing import in_new_process

# An empty cache makes numba compile, without which it has no assembly to show.
SCRIPT = "from experiments.benchmarks.kernel_profile import main; main()"


def main():
    with tempfile.TemporaryDirectory() as cache:
        print(*in_new_process(SCRIPT, NUMBA_CACHE_DIR=cache, MLQUAD_NUM_THREADS="1")[2], sep="\n")
