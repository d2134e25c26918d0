"""Pieces of HTML. Plain strings are escaped, and only a `Markup` passes as it is."""

from collections.abc import Iterable, Sequence
from html import escape


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *children: str | None, **attributes: object) -> Markup:
    """Write `class_` for class, and `data_time` for data-time."""
    listed = "".join(
        f' {key.strip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{listed}>{joined(children)}</{name}>")


def joined(parts: Iterable[str | None]) -> Markup:
    return Markup("".join(each if type(each) is Markup else escape(each or "") for each in parts))


def card(title: str, *content: str | None) -> Markup:
    return tag("section", tag("h2", title), *content, class_="card")


def note(*text: str) -> Markup:
    return tag("p", *text, class_="faint")


def row(*cells: str, **attributes: object) -> Markup:
    return tag("tr", *(tag("td", cell) for cell in cells), **attributes)


def table(headings: Sequence[str], rows: Iterable[Markup]) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", each) for each in headings)))
    return tag("div", tag("table", head, tag("tbody", *rows)), class_="scroll")


def figure(label: str, value: str, remark: str = "", tone: str = "") -> Markup:
    parts = tag("span", label), tag("strong", value, class_=tone), tag("span", remark)
    return tag("div", *parts, class_="figure card")
