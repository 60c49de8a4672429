"""Nested integrals, and the estimators built on them, each number with its integration error.

The public names are listed in __init__.pyi. Each loads on first use.
"""

from importlib import import_module as _import_module

__version__ = "0.2.0"


def _read_homes() -> dict[str, str]:
    """The module of each public name, from the lines `from module import name as name`."""
    with open(f"{__path__[0]}/__init__.pyi", encoding="utf-8") as stub:
        statements = stub.read().split("\nfrom ")[1:]
    # A long statement is wrapped in brackets.
    words = [statement.replace("(", " ").split() for statement in statements]
    return {name: module for module, _, name, *_ in words}


_HOMES = _read_homes()
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name == "problems":
        return _import_module("mlquad.problems")
    if name not in _HOMES:
        raise AttributeError(f"module 'mlquad' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
