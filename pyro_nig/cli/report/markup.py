"""HTML in which every plain string is text, whatever it holds."""

from collections.abc import Iterable, Sequence
from html import escape

from pyro_nig.cli.console import harmless


class Markup(str):
    """HTML that `tag` made, and that is therefore not escaped again."""


def tag(name: str, /, *content: str, **attributes: str) -> Markup:
    """An element. A trailing underscore is dropped from an attribute's name, as in ``class_``."""
    opening = "".join(f' {key.rstrip("_")}="{_text(value)}"' for key, value in attributes.items())
    if name in ("img", "meta"):
        return Markup(f"<{name}{opening}>")
    inner = "".join(part if isinstance(part, Markup) else _text(part) for part in content)
    return Markup(f"<{name}{opening}>{inner}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Markup:
    """A table whose first column heads the rows. A cell may be a finished ``td``."""

    def cell(content: str) -> Markup:
        finished = isinstance(content, Markup) and content.startswith("<td")
        return Markup(content) if finished else tag("td", content)

    head = tag("tr", *(tag("th", tag("span", name), scope="col") for name in header))
    body = (tag("tr", tag("th", first, scope="row"), *map(cell, rest)) for first, *rest in rows)
    whole = tag("table", tag("thead", head), tag("tbody", *body), class_=kind)
    return tag("div", whole, class_="scroll")


def _text(text: str) -> str:
    return escape(text if text.isprintable() else harmless(text))
