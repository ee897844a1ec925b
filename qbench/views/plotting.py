"""One look for every plot. Lines differ in dash and marker as well as colour."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines import registry
from qbench.support.export import FORMAT_VERSION
from qbench.support.paths import image_format
from qenv import ResultWarning
from qenv.envs.rendering import COLOURS
from qenv.support.errors import printable
from qenv.support.files import write_atomically
from qenv.support.fonts import GLYPH_WARNINGS, choose_fonts

_RC: Any = {
    "text.parse_math": False,  # A class may be called "$5 to $10".
    "svg.fonttype": "none",  # The browser sets the text, so any script that it has a font for shows.
    "svg.hashsalt": "resource-queue",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.markersize": 4.5,
}
_BELOW: Any = "outside lower center"
_LOOKS = [
    {"color": color, "linestyle": line, "marker": marker}
    for color, line, marker in (
        ("#000000", "-", "*"),
        ("#D55E00", "--", "s"),
        ("#0072B2", "-", "o"),
        ("#E69F00", "-.", "^"),
        ("#009E73", ":", "D"),
        ("#CC79A7", (0, (5, 1, 1, 1, 1, 1)), "v"),
        ("#56B4E9", (0, (6, 2)), "P"),
        ("#6A3D9A", (0, (2, 1)), "X"),
        ("#777777", (0, (1, 2)), "<"),
        ("#8C510A", (0, (8, 2, 1, 2)), ">"),
        ("#B2182B", (0, (4, 1)), "h"),
    )
]
HATCHES = ("", "//", "..", "xx", "\\\\", "++", "oo", "--")


def looks(policies: Sequence[str]) -> list[dict[str, Any]]:
    """Line styles. A family of policies keeps its look everywhere; others take what is left."""
    places: dict[int, int] = {}
    for i, name in enumerate(policies):
        family = registry.family_of(name)
        if family and family.line_style is not None and family.line_style not in places.values():
            places[i] = family.line_style
    spare = [place for place in reversed(range(1, len(_LOOKS))) if place not in places.values()]
    spare += list(range(1, len(_LOOKS))) * len(policies)
    return [_LOOKS[places[i] if i in places else spare.pop(0)] for i in range(len(policies))]


def class_look(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "hatch": HATCHES[(k + k // 8) % 8], "edgecolor": "white"}


def short(text: object, length: int = 32) -> str:
    text = printable(text)
    return text if len(text) <= length else text[: length - 1] + "…"


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Make and save figures inside this. It also serves as a decorator."""
    with matplotlib.rc_context(_RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", GLYPH_WARNINGS)
        yield


def panels(count: int, columns: int = 2, height: float = 3.0, width: float = 9.6) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width, height * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def line(axes: Axes, x: Any, y: Any, label: str, look: dict[str, Any], ci95: Any = None) -> None:
    # A leading underscore would hide the label from the legend.
    label = "\u200b" + short(label, 44) if label.startswith("_") else short(label, 44)
    axes.plot(x, y, label=label, markevery=1 if len(x) <= 24 else len(x) // 8, **look)
    if ci95 is not None and np.any(ci95):
        axes.fill_between(x, np.subtract(y, ci95), np.add(y, ci95), color=look["color"], alpha=0.2, linewidth=0)


def log_scale(axes: Axes, which: str, limits: tuple[float, float] | None = None) -> None:
    """With plain numbers as labels, since the usual ones need the mathematical text that is switched off."""
    axes.set(**{f"{which}scale": "log", f"{which}lim": limits or (None, None)})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def legend(figure: Figure) -> None:
    """One legend below all panels, each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = max(int(figure.get_figwidth() * 12 // (max(map(len, entries)) + 9)), 1)
    figure.legend(list(entries.values()), list(entries), loc=_BELOW, ncols=columns)


@styled()
def svg(figure: Figure) -> str:
    """Markup to put straight into a page."""
    out = io.StringIO()
    figure.savefig(out, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "<svg" + out.getvalue().partition("<svg")[2]


@styled()
def save(figure: Figure, path: Path) -> None:
    out = io.BytesIO()
    creator = f"resource-queue, format_version {FORMAT_VERSION}"
    if image_format(path) != "svg":
        for fault in choose_fonts(figure):
            warnings.warn(f"{fault}, or write the plot as .svg.", ResultWarning, stacklevel=3)
    figure.savefig(out, format=image_format(path), dpi=130, metadata={"Creator": creator})
    write_atomically(path, out.getvalue())
