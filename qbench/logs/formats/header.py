"""Finding a table's header among its titles and its data."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from qbench.logs.cells import BLANKS, DATE_SHAPE
from qbench.logs.names import recognised
from qbench.logs.options import Options

NO_HEADER = "found no header row. Add a first row that names the columns, such as arrival,start,end"
_TIME = re.compile(rf"^\W*(?:[A-Za-z]+,? )?(?:{DATE_SHAPE})|\d:\d\d")
_NUMBER = re.compile(r"[+-]?\d[\d.,]*")


class Header(NamedTuple):
    known: int  # names that are understood
    filled: int  # cells; 0 if there is no header
    row: int

    @property
    def merit(self) -> tuple[int, int]:
        return self.known, self.filled


def header_of(rows: Sequence[Sequence[Any]], options: Options) -> Header:
    """The likeliest header: most known names, then most filled cells, then first.

    A row with times or mostly numbers is data, whatever words it has, unless no other row has two known names.
    """
    found: list[Header] = []
    data: list[Header] = []
    for place, row in enumerate(rows):
        filled = [text for cell in row if (text := str(cell).strip())]
        if len(filled) > 1:  # One cell alone is a title, whatever it says.
            header = Header(recognised(row, options), len(filled), place)
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
            is_data = any(_TIME.search(cell[:100]) for cell in filled) or numbers > (header.known and len(filled) / 2)
            (data if is_data else found).append(header)
    widest = max((header.filled for header in data), default=0)
    named = [header for header in data if header.known > 1]
    if len(named) == 1 and named[0] == data[0] and all(header.filled < named[0].filled for header in found):
        found += named
    # Without a known name, a row that is narrower than the data or lies below them is a title or a remark.
    found = [h for h in found if h.known or not data or (2 * h.filled > widest and h.row < data[-1].row)]
    if data:  # And one that has no name for any column of times is a record whose times are missing.
        timed = [i for i, cell in enumerate(rows[data[-1].row]) if _TIME.search(str(cell)[:100])]
        found = [h for h in found if h.known or not timed or _names_any(rows[h.row], timed)]
    return max(found, key=lambda header: header.merit, default=Header(known=0, filled=0, row=0))


def _names_any(row: Sequence[Any], places: list[int]) -> bool:
    return any(str(row[i]).strip().lower() not in ("", *BLANKS) for i in places if i < len(row))
