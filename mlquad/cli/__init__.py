"""The `mlquad` command."""

from mlquad.cli.commands import app, main

__all__ = ["app", "main"]
