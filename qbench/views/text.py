"""A result as a list of paragraphs and tables, which a terminal or a notebook can show."""

import html
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from qenv.support.errors import printable

JSON_VERSION = 1
_PASTED = re.compile(r"sacct --.*|(?:--[a-z-]+ (?:'[^']*'|\S+) ?)*--[a-z-]+ (?:'[^']*'|\S+)")


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    left: Sequence[int] = (0,)  # the columns that hold words


class Drawing(NamedTuple):
    """Lines whose spacing matters."""

    lines: Sequence[str]


Block = str | Table | Drawing


def warned(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


def as_text(blocks: Iterable[Block], width: int | None = None) -> str:
    """Paragraphs are wrapped to ``width``. Tables stand between blank lines, and nothing is cut to fit."""
    lines: list[str] = []
    for block in blocks:
        if isinstance(block, Table):
            lines += ["", *_table_lines(block), ""]
        elif isinstance(block, Drawing):
            lines += map(printable, block.lines)
        elif width:
            lines.append(_wrapped(printable(block), width))
        else:
            lines.append(printable(block))
    return "\n".join(lines)


def _wrapped(text: str, width: int) -> str:
    """An option stays on one line with its value, and so does a command, so that they can be pasted."""
    held = _PASTED.sub(lambda match: match[0].replace(" ", "\0"), text)
    return textwrap.fill(held, width, break_on_hyphens=False, break_long_words=False).replace("\0", " ")


def _table_lines(table: Table) -> list[str]:
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = []
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (cell + gaps[i] if i in table.left else gaps[i] + cell for i, cell in enumerate(row))
        lines.append("  ".join(padded).rstrip())
    return lines


def as_html(blocks: Iterable[Block]) -> str:
    def safe(text: object) -> str:
        return html.escape(printable(text))

    def row(tag: str, cells: Sequence[object], left: Sequence[int]) -> str:
        sides = ("left" if i in left else "right" for i in range(len(cells)))
        parts = (f'<{tag} style="text-align: {s}">{safe(c)}</{tag}>' for c, s in zip(cells, sides, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    parts = []
    for block in blocks:
        if isinstance(block, Table):
            body = "".join(row("td", cells, block.left) for cells in block.rows)
            parts.append(f"<table><thead>{row('th', block.header, block.left)}</thead><tbody>{body}</tbody></table>")
        elif isinstance(block, Drawing):
            parts.append("<pre>" + "\n".join(map(safe, block.lines)) + "</pre>")
        elif block:
            parts.append(f"<p>{safe(block)}</p>")
    # These classes keep a notebook from reading "$5 to $10" as a formula.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def as_json(document: dict[str, Any]) -> dict[str, Any]:
    """With its format version, and in plain values."""
    return _plain({"format_version": JSON_VERSION} | document)


def _plain(value: Any) -> Any:
    """JSON has neither arrays from NumPy nor infinities; the latter become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
