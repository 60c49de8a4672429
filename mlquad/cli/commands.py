"""The `mlquad` command."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import mlquad as mq
from mlquad.support import checks
from mlquad.support.files import require_writable, write_atomically

NOT_CONVERGED = 3

_PLAIN: dict[str, Any] = {
    "add_completion": False,
    "no_args_is_help": True,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
}
app = typer.Typer(
    help="Nested integrals and the estimators built on them, each number with its integration error.",
    **_PLAIN,
)
fit = typer.Typer(help="Fit a model to a CSV, TSV, Stata or Excel file.", **_PLAIN)
app.add_typer(fit, name="fit")

File = Annotated[Path, Argument(help="The data.")]
Formula = Annotated[str, Option(help="The model. A formula is Python code: use only ones that you trust.")]
Case = Annotated[str, Option(help="The column that identifies a choice situation.")]
Alternative = Annotated[str, Option(help="The column that names the alternative.")]
Panel = Annotated[str | None, Option(help="The column that identifies a person.")]
Random = Annotated[
    list[str] | None, Option(metavar="NAME=DISTRIBUTION", help="A random coefficient. Repeatable.")
]
Correlated = Annotated[bool, Option("--correlated", help="Correlate the random coefficients.")]
Available = Annotated[str | None, Option(help="The column that marks available alternatives.")]
Constants = Annotated[
    bool, Option("--constants", help="Add a constant for each alternative but the reference.")
]
Individual = Annotated[list[str] | None, Option(help="A person-level column, by alternative. Repeatable.")]
Reference = Annotated[str | None, Option(help="The reference alternative; the first by default.")]
Weights = Annotated[str | None, Option(help="The column of frequency weights.")]
Tol = Annotated[float, Option(help="The integration error allowed, in standard errors.")]
Seed = Annotated[int, Option(help="Seeds the random nodes.")]
Cov = Annotated[str, Option(help="hessian, opg, sandwich or cluster.")]
Cluster = Annotated[str | None, Option(help="The column of clusters for standard errors.")]
Starts = Annotated[int, Option(help="How many starting points to try.")]
Output = Annotated[Path | None, Option(help="Save the result here, as JSON.")]
Encoding = Annotated[str | None, Option(help="The file's encoding, if it is not Unicode or Windows-1252.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, '.' or ',', if the file leaves it open.")]
Sheet = Annotated[str | None, Option(help="The Excel sheet, if several have the columns.")]

# fmt: off


@fit.command("mixed-logit")
def mixed_logit(
    file: File, formula: Formula, case: Case, alternative: Alternative, panel: Panel = None, random: Random = None,
    correlated: Correlated = False, available: Available = None, constants: Constants = False,
    individual: Individual = None, reference: Reference = None,
    price: Annotated[str | None, Option(help="The price column, to estimate in willingness-to-pay space.")] = None,
    weights: Weights = None, tol: Tol = 0.1, seed: Seed = 0, cov: Cov = "hessian", cluster: Cluster = None,
    starts: Starts = 1, output: Output = None, encoding: Encoding = None, decimal: Decimal = None, sheet: Sheet = None,
) -> None:
    """A mixed logit, or without --random a multinomial logit. The file has a row for each alternative."""
    _fit(mq.MixedLogit, locals())


@fit.command()
def probit(
    file: File, formula: Formula, case: Case, alternative: Alternative, panel: Panel = None, random: Random = None,
    correlated: Correlated = False, available: Available = None, constants: Constants = False,
    individual: Individual = None, reference: Reference = None,
    method: Annotated[str, Option(help="ml or gmam.")] = "ml",
    weights: Weights = None, tol: Tol = 0.1, seed: Seed = 0, cov: Cov = "hessian", cluster: Cluster = None,
    starts: Starts = 1, output: Output = None, encoding: Encoding = None, decimal: Decimal = None, sheet: Sheet = None,
) -> None:
    """A multinomial probit, or with --random a mixed one. The file has a row for each alternative."""
    _fit(mq.MultinomialProbit, locals())


@fit.command()
def glmm(
    file: File, formula: Formula,
    family: Annotated[str, Option(
        help="binomial, poisson, negative-binomial, gamma, inverse-gaussian, gaussian or laplace."
    )] = "gaussian",
    link: Annotated[str | None, Option(help="For the binomial: logit, probit or cloglog.")] = None,
    trials: Annotated[str | None, Option(help="The column of binomial trials.")] = None,
    offset: Annotated[str | None, Option(help="A column or expression added to the linear predictor.")] = None,
    quantile: Annotated[float | None, Option(help="For the Laplace family; the median by default.")] = None,
    weights: Weights = None, tol: Tol = 0.1, seed: Seed = 0, cov: Cov = "hessian", cluster: Cluster = None,
    starts: Starts = 1, output: Output = None, encoding: Encoding = None, decimal: Decimal = None, sheet: Sheet = None,
) -> None:
    """A generalised linear mixed model, with a formula such as 'y ~ x + (1 + x | group)'."""
    _fit(mq.GLMM, locals())


# fmt: on


def _fit(model: Callable[..., Any], arguments: dict[str, Any]) -> None:
    from mlquad.cli.reading.roles import column_roles
    from mlquad.cli.reading.table import TableRequest, read_table

    file, output, formula = (arguments.pop(name) for name in ("file", "output", "formula"))
    if output is not None:
        require_writable(output)
        if output.exists() and file.exists() and output.samefile(file):
            raise ValueError(f"--output would overwrite the data file {file}")
    if arguments["decimal"] is not None:
        checks.one_of("--decimal", arguments["decimal"], (".", ","))
    if "random" in arguments:
        arguments |= {
            "random": _distributions(arguments["random"] or []),
            "individual": arguments["individual"] or (),
        }
    request = TableRequest(
        column_roles(formula, arguments), *(arguments.pop(name) for name in ("encoding", "decimal", "sheet"))
    )
    options = {
        name: arguments.pop(name)
        for name in ("tol", "seed", "cov", "cluster", "starts", "method")
        if name in arguments
    }

    result = model(formula, read_table(file, request), **arguments).fit(**options)
    for notice in request.notices:
        print(f"note: {notice}", file=sys.stderr)
    print(result.summary(), flush=True)
    if output is not None:
        result.save(output)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _distributions(entries: list[str]) -> dict[str, str]:
    distributions: dict[str, str] = {}
    for entry in entries:
        name, _, kind = (part.strip() for part in entry.rpartition("="))
        if not name or distributions.setdefault(name, kind) != kind:
            raise ValueError(
                f"--random takes NAME=DISTRIBUTION, such as price=normal, once for each name; got {entry!r}"
            )
    return distributions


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


@app.command()
def rule(
    name: Annotated[str, Argument(help=f"One of {', '.join(_RULES)}.")],
    dim: Annotated[int, Option(help="The number of dimensions.")],
    level: Annotated[int | None, Option(help="The level. Equal-weight rules have 2^level nodes.")] = None,
    degree: Annotated[
        int | None, Option(help="The total degree to be exact to, for a polynomial rule.")
    ] = None,
    measure: Annotated[str, Option(help="The standard normal, uniform or exponential.")] = "normal",
    family: Annotated[str | None, Option(help="The one-dimensional family of smolyak or product.")] = None,
    seed: Seed = 0,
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
    built = (
        kind(space, seed) if name in _POINT_SETS else kind(space, family) if name in _GRIDS else kind(space)
    )
    text = (
        (built.at(level) if degree is None else built.exact_to(degree))
        .to_frame()
        .to_csv(index=False, lineterminator="\n")
    )
    if output is None:
        print(text, end="", flush=True)
    else:
        write_atomically(output, text)


@app.command()
def demo(output: Annotated[Path, Option(help="Where to save the plot.")] = Path("mlquad-demo.png")) -> None:
    """Compare the sparse and full tensor products, and evaluate a likelihood on real data."""
    from mlquad.cli.demo import run

    require_writable(output)
    run(output)


def main() -> None:
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    if hasattr(sys.stdout, "reconfigure"):  # A label that the terminal cannot show must not lose a fit.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="mlquad")
    except Exception as error:
        if os.environ.get("MLQUAD_DEBUG"):
            raise
        is_expected = isinstance(error, ValueError | TypeError | OSError)
        hint = "" if is_expected else f" ({type(error).__name__}; set MLQUAD_DEBUG=1 for the traceback)"
        print(f"error: {' '.join(str(error).split())}{hint}", file=sys.stderr)
        sys.exit(1)
