"""A page is a title, a conclusion and a list of sections, each with text, a table, a figure, or several of these."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from qbench.support.export import FORMAT_VERSION
from qbench.views.plotting import svg
from qbench.views.text import Table
from qenv.support.errors import printable
from qenv.support.files import write_atomically


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    table: Table | None = None
    figure: Figure | str | None = None  # or its SVG
    prose: bool = False  # The table holds sentences rather than numbers.
    items: Sequence[str] = ()


class Lead(NamedTuple):
    """What a page opens with."""

    conclusion: Sequence[str]  # Its first sentence stands out.
    caveat: str


def write_page(path: Path, title: str, lead: Lead | None, sections: Sequence[Section]) -> None:
    pages = jinja2.Environment(loader=jinja2.PackageLoader("qbench.views", "."), autoescape=True)
    pages.filters |= {"svg": lambda figure: figure if isinstance(figure, str) else svg(figure), "text": printable}
    page = pages.get_template("page.html")
    about = {"release": version("resource-queue"), "format_version": FORMAT_VERSION}
    write_atomically(path, page.render(title=title, lead=lead, sections=sections, **about))


def rule_section(lines: list[str]) -> Section:
    return Section("The tuned rule", " ".join(f"{line.removesuffix('.')}." for line in lines))
