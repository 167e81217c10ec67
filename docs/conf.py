"""Builds the manual: ``sphinx-build -W docs docs/_build``.

The pages are plain Markdown, so that they read well in the repository. The navigation is taken from
the links in index.md, and the reference pages are generated from the names in api.md.
"""

import inspect
import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS))

from public_names import Entry, entries  # noqa: E402

from pyro_nig import __version__  # noqa: E402

project = "pyro-nig"
release = __version__
author = "The pyro-nig maintainers"
copyright = f"2026, {author}"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only: quotes in docstrings are Python's

default_role = "code"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types, with their shapes
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pyro-nig {release}"


def distinct_entries() -> list[Entry]:
    """An object that two modules export is documented under the first."""
    first: dict[str, Entry] = {}
    for entry in entries():
        first.setdefault(entry.name, entry)
    return list(first.values())


def reference_page(entry: Entry) -> str:
    lines = [entry.name, "=" * len(entry.name), "", f".. currentmodule:: {entry.module}", ""]
    if entry.is_exported:
        lines += [f"``from {entry.module} import {entry.name}``", ""]
    lines += [f"Also named ``{alias}``.\n" for alias in entry.aliases]
    owner = entry.load()
    signature = "" if entry.is_exported else "()"
    kind = "class" if inspect.isclass(owner) else "function"
    lines += [f".. auto{kind}:: {entry.name}{signature}", ""]
    for name in entry.members:
        member = getattr(owner, name)
        kind = "method" if inspect.isroutine(member) else "attribute"
        lines += [f"   .. auto{'property' if isinstance(member, property) else kind}:: {name}", ""]
    return "\n".join(lines)


def write_reference(app: Sphinx) -> None:
    folder = DOCS / "reference"
    folder.mkdir(exist_ok=True)
    pages = {folder / f"{entry.path}.rst": reference_page(entry) for entry in distinct_entries()}
    for stale in set(folder.iterdir()) - set(pages):
        stale.unlink()
    for path, text in pages.items():
        path.write_text(text, "utf-8")


def toctree(pages: list[str], caption: str = "") -> str:
    options = f":hidden:\n:caption: {caption}" if caption else ":hidden:"
    return "\n".join(["", "```{toctree}", options, "", *pages, "```", ""])


def with_navigation(index: str) -> str:
    """Add a table of contents for each section, of the pages that start its table's rows."""
    for caption, section in re.findall(r"^## ([^\n]+)(.*?)(?=^## |\Z)", index, re.M | re.S):
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.M)
        index += toctree([f"{title} <{page}>" for title, page in links], caption)
    return index


def with_reference_links(api: str) -> str:
    """Link each name and member in the tables to its generated page."""
    documented = {entry.name: entry for entry in distinct_entries()}

    def link_row(row: re.Match[str]) -> str:
        entry, cells = documented[row[1]], row[0].split("|")
        cells[1] = re.sub(r"`(\w+)`", rf"{{py:obj}}`\1 <{entry.path}>`", cells[1])
        cells[3] = re.sub(r"`(\w+)`", rf"{{py:obj}}`~{entry.path}.\1`", cells[3])
        return "|".join(cells)

    pages = [f"reference/{entry.path}" for entry in documented.values()]
    return re.sub(r"^\| `(\w+)`.*", link_row, api, flags=re.M) + toctree(pages)


def extend_page(app: Sphinx, name: str, source: list[str]) -> None:
    if extend := {"index": with_navigation, "api": with_reference_links}.get(name):
        source[0] = extend(source[0])
    # The site has only the manual, so a link to another file of the repository becomes its path.
    source[0] = re.sub(r"\[`[^]]+`\]\(\.\./([^)#]+)[^)]*\)", r"`\1`", source[0])
    source[0] = re.sub(r"\[([^]]+)\]\(\.\./([^)#]+)[^)]*\)", r"\1 (`\2`)", source[0])


def mend_docstring(
    app: Sphinx, what: str, name: str, owner: object, options: object, lines: list[str]
) -> None:
    """Keep reStructuredText from misreading what is plain in ``help()``."""
    for at, line in enumerate(lines):
        # As footnotes, the references of a class and of its methods would clash.
        line = re.sub(r"(\[\d+\])_", r"\1", re.sub(r"^\.\. \[(\d+)\] ", r"\1. ", line))
        head, colon, kind = line.partition(" : ")
        if colon:  # a fitted attribute in a shape would be a link
            line = head + colon + re.sub(r"(?<=\w)_(?![\w`])", r"\\_", kind)
        # An absolute value would be a substitution. The odd parts are code.
        parts = re.split(r"(`+[^`]+`+|>>> .*)", line)
        parts[::2] = (part.replace("|", r"\|") for part in parts[::2])
        lines[at] = "".join(parts)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", extend_page)
    app.connect("autodoc-process-docstring", mend_docstring, priority=400)  # before napoleon
