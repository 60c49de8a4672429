"""Time to build sparse grids and Frolov lattices."""

import pyblp

import mlquad as mq
from experiments.benchmarks.timing import timed


def main():
    pyblp.options.verbose = False
    ours, q = timed(lambda: mq.Smolyak(mq.Normal(20), "genz-keister").exact_to(9))
    theirs, agents = timed(
        lambda: pyblp.build_integration(pyblp.Integration("nested_grid", 5), 20), repeats=1
    )
    print(f"Genz-Keister, 20 dimensions, degree 9: {len(q):,} nodes in {ours:.3f} s")
    print(f"PyBLP: {len(agents):,} nodes in {theirs:.1f} s, {theirs / ours:.0f} times as long")
    seconds, q = timed(lambda: mq.Smolyak(mq.Normal(100)).exact_to(5))
    print(f"100 dimensions, degree 5: {len(q):,} nodes in {seconds:.3f} s")
    for dim in (2, 5, 10):
        runs = [
            timed(lambda dim=dim, level=level: mq.Frolov(mq.Normal(dim), 0).at(level), 3)
            for level in (11, 14, 17)
        ]
        print(
            f"Frolov, {dim} dimensions:",
            ", ".join(f"{t / len(q) * 1e6:.2f} us a node at {len(q):,}" for t, q in runs),
        )
