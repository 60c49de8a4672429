"""Runs the manual's examples, and writes what each prints or draws below it. Arguments name the pages to do."""

import contextlib
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?P<printed>\n```output\n.*?```\n)?(?P<figures>(?:\n!\[Its figure\]\([^)]*\)\n)*)",
    re.DOTALL,
)


def run(code, namespace):
    """What the code prints, and its figures."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, "example", "exec"), namespace)
    figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
    pyplot.close("all")
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines()), figures


def refresh(page):
    namespace = {"__name__": "example"}
    saved = []

    def with_output(example):
        printed, figures = run(example["code"], namespace)
        text = f"```python\n{example['code']}```\n" + (f"\n```output\n{printed}```\n" if printed else "")
        for figure in figures:
            saved.append(FIGURES / f"example-{page.stem}-{len(saved) + 1}.png")
            figure.savefig(saved[-1], dpi=100)
            text += f"\n![Its figure]({Path(os.path.relpath(saved[-1], page.parent)).as_posix()})\n"
        return text

    page.write_text(EXAMPLE.sub(with_output, page.read_text()))


if __name__ == "__main__":
    matplotlib.use("Agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or [
        ROOT / "README.md",
        *(ROOT / "docs").rglob("*.md"),
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for each in pages:
            refresh(each)
