"""`mlquad fit`: each command's flags are the arguments of its model and of that model's `fit`."""

import re
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer import Option

import mlquad as mq
from mlquad.cli import flags
from mlquad.models.glmm.families import FAMILIES
from mlquad.support import checks
from mlquad.support.files import require_writable

NOT_CONVERGED = 3
_FIT_OPTIONS = ("tol", "seed", "cov", "cluster", "starts", "method")


def mixed_logit(
    file: flags.File,
    formula: flags.Formula,
    case: flags.Case,
    alternative: flags.Alternative,
    panel: flags.Panel = None,
    random: flags.Random = None,
    correlated: flags.Correlated = False,
    available: flags.Available = None,
    constants: flags.Constants = False,
    individual: flags.Individual = None,
    reference: flags.Reference = None,
    price: Annotated[
        str | None, Option(help="The price column, to estimate in willingness-to-pay space.")
    ] = None,
    within: Annotated[
        list[str] | None,
        Option(help="A coefficient that also varies between a person's choices. Repeatable."),
    ] = None,
    weights: flags.Weights = None,
    tol: flags.Tol = 0.1,
    seed: flags.Seed = 0,
    cov: flags.Cov = "hessian",
    cluster: flags.Cluster = None,
    starts: flags.Starts = 1,
    fix: flags.Fix = None,
    tie: flags.Tie = None,
    output: flags.Output = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
) -> None:
    """A mixed logit, or without --random a multinomial logit. The file has a row for each alternative."""
    _fit(mq.MixedLogit, locals())


def probit(
    file: flags.File,
    formula: flags.Formula,
    case: flags.Case,
    alternative: flags.Alternative,
    panel: flags.Panel = None,
    random: flags.Random = None,
    correlated: flags.Correlated = False,
    available: flags.Available = None,
    constants: flags.Constants = False,
    individual: flags.Individual = None,
    reference: flags.Reference = None,
    method: Annotated[str, Option(help="ml or gmam.")] = "ml",
    weights: flags.Weights = None,
    tol: flags.Tol = 0.1,
    seed: flags.Seed = 0,
    cov: flags.Cov = "hessian",
    cluster: flags.Cluster = None,
    starts: flags.Starts = 1,
    fix: flags.Fix = None,
    tie: flags.Tie = None,
    output: flags.Output = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
) -> None:
    """A multinomial probit, or with --random a mixed one. The file has a row for each alternative."""
    _fit(mq.MultinomialProbit, locals())


def glmm(
    file: flags.File,
    formula: flags.Formula,
    family: Annotated[str, Option(help=f"One of {', '.join(FAMILIES)}.")] = "gaussian",
    link: Annotated[
        str | None, Option(help="logit or probit for ordinal; for binomial also cloglog.")
    ] = None,
    trials: Annotated[str | None, Option(help="The column of binomial trials.")] = None,
    offset: Annotated[
        str | None, Option(help="A column or expression added to the linear predictor.")
    ] = None,
    quantile: Annotated[float | None, Option(help="For the Laplace family; the median by default.")] = None,
    weights: flags.Weights = None,
    tol: flags.Tol = 0.1,
    seed: flags.Seed = 0,
    cov: flags.Cov = "hessian",
    cluster: flags.Cluster = None,
    starts: flags.Starts = 1,
    fix: flags.Fix = None,
    tie: flags.Tie = None,
    output: flags.Output = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
) -> None:
    """A generalised linear mixed model, with a formula such as 'y ~ x + (1 + x | group)' or 'y ~ (1 | a/b)'."""
    _fit(mq.GLMM, locals())


def _fit(model: Callable[..., Any], arguments: dict[str, Any]) -> None:
    # These load pandas, which --help should not wait for.
    from mlquad.cli.reading.request import TableRequest
    from mlquad.cli.reading.roles import column_roles
    from mlquad.cli.reading.table import read_table

    file = arguments.pop("file")
    formula = arguments.pop("formula")
    output = arguments.pop("output")
    if output is not None:
        require_writable(output)
        if output.exists() and file.exists() and output.samefile(file):
            raise ValueError(f"--output would overwrite the data file {file}")
    if arguments["decimal"] is not None:
        checks.one_of("--decimal", arguments["decimal"], (".", ","))
    if "random" in arguments:
        arguments["random"] = _assignments(
            "--random", "NAME=DISTRIBUTION, such as price=normal", arguments["random"], str
        )
        arguments["individual"] = arguments["individual"] or ()
    reading = {name: arguments.pop(name) for name in ("encoding", "decimal", "sheet")}
    roles, optional = column_roles(formula, arguments)
    request = TableRequest(
        roles, orders_labels=arguments.get("family") == "ordinal", optional=optional, **reading
    )
    options = {name: arguments.pop(name) for name in _FIT_OPTIONS if name in arguments}
    options["fixed"] = _assignments("--fix", "NAME=VALUE, such as sd.price=0", arguments.pop("fix"), float)
    options["tied"] = _tied_groups(arguments.pop("tie"))

    frame = read_table(file, request)
    for notice in request.notices:
        print(f"note: {notice}", file=sys.stderr)
    result = model(formula, frame, **arguments).fit(**options)
    print(result.summary(), flush=True)
    if output is not None:
        result.save(output)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _assignments(
    flag: str, form: str, entries: list[str] | None, convert: Callable[[str], Any]
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for entry in entries or []:
        misuse = ValueError(f"{flag} takes {form}, once for each name; got {entry!r}")
        name, _, text = (part.strip() for part in entry.rpartition("="))
        try:
            value = convert(text)
        except ValueError:
            raise misuse from None
        if not name or re.search(r"=\s*[-\w.]+\s*,", name) or (name in values and values[name] != value):
            raise misuse
        values[name] = value
    return values


def _tied_groups(entries: list[str] | None) -> list[list[str]]:
    """Names are parted by commas or equals signs, unless those are inside brackets or backticks."""
    groups = []
    for entry in entries or []:
        names = [name.strip() for name in _split_outside_brackets(entry)]
        if len(names) < 2:
            raise ValueError(f"--tie takes two or more names, such as time_bus,time_rail; got {entry!r}")
        groups.append([name[1:-1] if re.fullmatch(r"`[^`]*`", name) else name for name in names])
    return groups


def _split_outside_brackets(text: str) -> list[str]:
    parts = [""]
    depth = 0
    is_quoted = False
    for character in text:
        if character in ",=" and depth == 0 and not is_quoted:
            parts.append("")
            continue
        parts[-1] += character
        is_quoted ^= character == "`"
        if not is_quoted:
            depth += (character in "([{") - (character in ")]}")
    return parts
