"""The `mlquad` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mlquad.support.files import require_writable

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


@app.callback()
def _overview() -> None:
    """Nested integrals and the estimators built on them, each number with its integration error."""


@app.command()
def demo(
    output: Annotated[Path, typer.Option(help="Where to save the plot.")] = Path("mlquad-demo.png"),
) -> None:
    """Compare the sparse and full tensor products, and evaluate a likelihood on real data."""
    from mlquad.demo import run

    require_writable(output)
    run(output)


def main() -> None:
    try:
        app()
    except (ValueError, TypeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
