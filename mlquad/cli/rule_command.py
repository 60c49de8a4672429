"""`mlquad rule`: a rule's nodes and weights as CSV."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mlquad as mq
from mlquad.cli import flags
from mlquad.support import checks
from mlquad.support.files import require_writable, write_atomically

_POINT_SETS = {
    "monte-carlo": "MonteCarlo",
    "sobol": "Sobol",
    "halton": "Halton",
    "lattice": "Lattice",
    "latin-hypercube": "LatinHypercube",
    "frolov": "Frolov",
}


_GRIDS = {"smolyak": "Smolyak", "product": "Product"}


_RULES = _POINT_SETS | _GRIDS | {"monomial": "Monomial"}


def rule(
    name: Annotated[str, Argument(help=f"One of {', '.join(_RULES)}.")],
    dim: Annotated[int, Option(help="The number of dimensions.")],
    level: Annotated[int | None, Option(help="The level. Equal-weight rules have 2^level nodes.")] = None,
    degree: Annotated[
        int | None, Option(help="The total degree to be exact to, for a polynomial rule.")
    ] = None,
    measure: Annotated[str, Option(help="The standard normal, uniform or exponential.")] = "normal",
    family: Annotated[str | None, Option(help="The one-dimensional family of smolyak or product.")] = None,
    seed: flags.Seed = 0,
    output: Annotated[Path | None, Option(help="Write here rather than to standard output.")] = None,
) -> None:
    """Write a rule as CSV, with the columns weights, nodes0, nodes1, ..."""
    kind = getattr(mq, _RULES[checks.one_of("the rule", name, _RULES)])
    if (level is None) == (degree is None):
        raise ValueError("give either --level or --degree")
    if family is not None and name not in _GRIDS:
        raise ValueError("--family belongs to smolyak and product")
    if output is not None:
        require_writable(output)
    space = getattr(mq, checks.one_of("--measure", measure, ("normal", "uniform", "exponential")).title())(
        dim
    )
    if name in _POINT_SETS:
        built = kind(space, seed)
    elif name in _GRIDS:
        built = kind(space, family)
    else:
        built = kind(space)
    quadrature = built.at(level) if degree is None else built.exact_to(degree)
    text = quadrature.to_frame().to_csv(index=False, lineterminator="\n")
    if output is None:
        print(text, end="", flush=True)
    else:
        write_atomically(output, text)
