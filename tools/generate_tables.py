"""Computes mlquad/data/rules.json in high precision. Run: python tools/generate_tables.py (needs mpmath)."""

import itertools
import json
from pathlib import Path

import mpmath as mp

TABLE = Path(__file__).parents[1] / "mlquad" / "data" / "rules.json"
DIGITS = 250


def uniform_moment(power):
    """E x^(2 power) on [-1, 1]."""
    return mp.mpf(1) / (2 * power + 1)


def normal_moment(power):
    return mp.fac2(2 * power - 1)


def extension(squares, count, moment):
    """The squares of `count` more node pairs that give the rule on 0, +-sqrt(squares) its highest degree.

    In y = x^2 they are the roots of the monic q for which y prod(y - squares) q(y) is orthogonal to
    every polynomial in y of degree below `count`.
    """
    node_polynomial = [mp.mpf(0), mp.mpf(1)]
    for square in squares:
        node_polynomial = [
            a - square * b for a, b in zip([0, *node_polynomial], [*node_polynomial, 0], strict=True)
        ]
    means = [
        mp.fsum(c * moment(k + shift) for k, c in enumerate(node_polynomial)) for shift in range(2 * count)
    ]
    hankel = mp.matrix([means[row : row + count] for row in range(count)])
    coefficients = mp.lu_solve(hankel, -mp.matrix(means[count:]))
    roots = mp.polyroots([1, *list(coefficients)[::-1]], maxsteps=2000, extraprec=4 * DIGITS)
    return sorted(mp.re(root) for root in roots)


def symmetric_rule(squares, moment):
    """Nodes 0, -x1, x1, ..., their interpolatory weights, and the degree of exactness."""
    points = [mp.mpf(0), *squares]
    powers = range(len(points))
    masses = mp.lu_solve(
        mp.matrix([[y**k for y in points] for k in powers]), mp.matrix([moment(k) for k in powers])
    )
    inexact = next(
        k
        for k in itertools.count()
        if abs(mp.fdot(masses, [y**k for y in points]) / moment(k) - 1) > mp.mpf(10) ** -100
    )
    nodes = [mp.mpf(0)] + [sign * mp.sqrt(y) for y in squares for sign in (-1, 1)]
    return nodes, [masses[0]] + [mass / 2 for mass in list(masses)[1:] for _ in range(2)], 2 * inexact - 1


def nested_family(squares, pair_counts, moment, place):
    rules = [symmetric_rule(squares[:count], moment) for count in pair_counts]
    return {
        "nodes": [float(place(x)) for x in rules[-1][0]],
        "weights": [[float(w) for w in weights] for _, weights, _ in rules],
        "degrees": [degree for *_, degree in rules],
    }


def patterson(extensions=7):
    """Patterson (1968): 1, 3, 7, ..., 255 nodes on [0, 1]."""
    squares = []
    for step in range(extensions):
        squares += extension(squares, 2**step, uniform_moment)
    return nested_family(
        squares, [2**step - 1 for step in range(extensions + 1)], uniform_moment, lambda x: (x + 1) / 2
    )


def genz_keister():
    """Genz and Keister (1996): 1, 3, 9, 19 and 35 nodes, and the partial rules of 7, 17, 31 and 33 between them."""
    squares = []
    # The pairs of each extension that a partial rule can do without, by rank, as in Heiss and Winschel's grids.
    for count, late in [(1, []), (3, [1]), (5, [2]), (8, [4, 3])]:
        new = extension(squares, count, normal_moment)
        squares += [y for rank, y in enumerate(new) if rank not in late] + [new[rank] for rank in late]
    return nested_family(squares, [0, 1, 3, 4, 8, 9, 15, 16, 17], normal_moment, lambda x: x)


def stroud_11(dim, variant):
    """Stroud's (1971) rule 11-1: fully symmetric orbits on the zeros of He_6, weighted to be exact to degree 11."""
    small, middle, u = (
        mp.sqrt(y) for y in sorted(map(mp.re, mp.polyroots([1, -15, 45, -15], extraprec=DIGITS)))
    )
    v, w = (small, middle) if variant == "left" else (middle, small)
    orbits = [[], [u], [v], [w], [u, u], [v, v], [w, w], [u, v], [u, w], [u] * 3, [v] * 3, [w] * 3, [u, u, v]]
    orbits = [orbit for orbit in [*orbits, [u] * 4, [v] * 4, [u] * 5] if len(orbit) <= dim]
    monomials = [p for p in itertools.combinations_with_replacement(range(6), dim) if sum(p) <= 5]

    def orbit_sum(orbit, powers):
        points = set(itertools.permutations(orbit + [0] * (dim - len(orbit))))
        return 2 ** len(orbit) * mp.fsum(
            mp.fprod(x ** (2 * k) for x, k in zip(p, powers, strict=True)) for p in points
        )

    system = mp.matrix([[orbit_sum(orbit, powers) for orbit in orbits] for powers in monomials])
    moments = mp.matrix([mp.fprod(map(normal_moment, powers)) for powers in monomials])
    weights = mp.lu_solve(system, moments)
    if mp.norm(system * weights - moments) > mp.mpf(10) ** -100:
        raise ArithmeticError("the moment equations have no exact solution")
    return [
        {"generator": list(map(float, o)), "weight": float(x)} for o, x in zip(orbits, weights, strict=True)
    ]


if __name__ == "__main__":
    with mp.workdps(DIGITS):
        tables = {"patterson": patterson(), "genz-keister": genz_keister()}
        tables |= {f"stroud-11-{v}-{dim}": stroud_11(dim, v) for v in ("left", "right") for dim in (3, 4, 5)}
    TABLE.write_text(
        "{\n" + ",\n".join(f'"{name}": {json.dumps(table)}' for name, table in tables.items()) + "\n}\n"
    )
