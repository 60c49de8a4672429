"""The commands of `mlquad`, and how an error reaches the user: as one line, with exit status 1."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from mlquad import __version__
from mlquad.cli import fit_commands, rule_command
from mlquad.support.files import require_writable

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
fit.command("mixed-logit")(fit_commands.mixed_logit)
fit.command()(fit_commands.probit)
fit.command()(fit_commands.glmm)
app.add_typer(fit, name="fit")
app.command()(rule_command.rule)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"mlquad {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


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
