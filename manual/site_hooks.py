"""Adds the README and the API reference to the site."""

import sys
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    sys.path.insert(0, str(ROOT))
    from manual import api

    home = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "api.md", content=api.page()))
    return files


def on_page_markdown(markdown, **_):
    # In a table, GitHub needs a backslash before a bar even in code, and Python-Markdown would show it.
    return markdown.replace("\\|", "|")
