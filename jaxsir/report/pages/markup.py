"""HTML in which text stays text: whatever was not made here is escaped."""

import html
import re
from collections.abc import Iterable, Sequence
from importlib import metadata, resources
from typing import NamedTuple

_VOID = ("img", "meta", "source")
# The page can load and run nothing, whatever it holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup that is safe as it is."""


class Section(NamedTuple):
    """A part of a page, with the short name that links to it."""

    link: str
    heading: str
    body: Sequence[str]


def _escaped(text: str) -> str:
    if isinstance(text, Html):
        return text
    # A file's name may hold bytes that are not text, which could not be written as UTF-8.
    return html.escape(text.encode(errors="backslashreplace").decode())


def tag(element: str, *children: str, **attributes: str) -> Html:
    """An element. In an attribute's name, `_` stands for `-`, or is dropped at the end."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_escaped(value)}"'
        for name, value in attributes.items()
    )
    rest = "" if element in _VOID else f"{''.join(map(_escaped, children))}</{element}>"
    return Html(f"<{element}{written}>{rest}")


def note(*children: str) -> Html:
    """A paragraph that says how to read what is beside it."""
    return tag("p", *children, class_="note")


def bullets(items: Iterable[str], kind: str = "plain") -> Html:
    """A list."""
    return tag("ul", *(tag("li", item) for item in items), class_=kind)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """A table whose first column names its rows. On a narrow screen, it scrolls."""
    head = tag("tr", *(tag("th", heading, scope="col") for heading in headings))
    body = (
        tag("tr", tag("th", name, scope="row"), *(tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    whole = tag("table", tag("thead", head), tag("tbody", *body))
    return tag("div", whole, class_="scrolls", tabindex="0")


def headline(label: str, value: str, detail: str, kind: str = "") -> Html:
    """One of the large figures at the top of a page."""
    parts = tag("span", label), tag("strong", value), tag("small", detail)
    return tag("div", *parts, class_=f"headline {kind}".strip())


def headlines(each: Iterable[Html]) -> Html:
    """A row of them, which wraps."""
    return tag("div", *each, class_="headlines")


def alert(kind: str, lead: str, *rest: str) -> Html:
    """A "doubtful" or "poor" banner."""
    return tag("p", tag("b", lead), " ", *rest, class_=f"alert {kind}")


def see_warnings(count: int) -> Html:
    """A banner that points to the warnings."""
    link = tag("a", "warning" if count == 1 else f"{count} warnings", href="#warnings")
    return alert("doubtful", "Read these figures with care:", "see the ", link, " below.")


def _with_whole_flags(text: str) -> Html:
    """Text in which no line breaks at the hyphens of a flag."""
    parts = enumerate(re.split(r"((?<!\S)--[a-z][a-z0-9-]{1,20})", text))
    return tag("span", *(tag("span", part, class_="flag") if i % 2 else part for i, part in parts))


def warning_list(warnings: Sequence[str]) -> Html:
    """Some warnings."""
    return bullets(map(_with_whole_flags, warnings), "warnings")


def to_paste(command: str) -> Html:
    """A command, or some flags."""
    return tag("pre", tag("code", _with_whole_flags(command)))


def warnings_section(warnings: Sequence[str]) -> Section:
    """What a reader must know."""
    body = warning_list(warnings) if warnings else tag("p", "There are none.")
    return Section("Warnings", "Warnings", [body])


def command_section(command: str | None, how: str) -> Section:
    """How to get the same page again."""
    versions = " and ".join(f"{name} {metadata.version(name)}" for name in ("jaxsir", "jax"))
    made = "Made from Python" if command is None else "Made"
    body = [] if command is None else [to_paste(command)]
    return Section(
        "Reproduce", "To reproduce this", [*body, note(f"{made} with {versions}. {how}")]
    )


def page(kind: str, title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """A whole document."""
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", f"{kind}: {title}"),
        tag("style", Html(style)),
    )
    links = tag("nav", *(tag("a", each.link, href=f"#{each.link.lower()}") for each in sections))
    header = tag(
        "header", tag("p", kind, class_="kind"), tag("h1", title), tag("p", subtitle), links
    )
    parts = [
        Html(tag("section", tag("h2", each.heading), *each.body, id=each.link.lower()) + "\n")
        for each in sections
    ]
    body = tag("body", header, tag("main", *parts))
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
