"""Tables on disk."""

import re
from typing import TYPE_CHECKING, Any

from qenv.support.files import PathLike, write_atomically

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_FORMULA = re.compile(r"[\s\ufeff]*[-=+@－＝＋＠]|[\t\r]")  # East Asian spreadsheets take the wide signs too.


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return value
    text = value.replace("\0", r"\x00")  # pandas ends a cell at a NUL, and spreadsheets skip it.
    return "'" + text if _FORMULA.match(text) else text


def write_csv(path: PathLike, table: "pd.DataFrame") -> None:
    """Write a table atomically as UTF-8, with its format version as the last column."""
    from pandas.api.types import is_numeric_dtype

    safe = table.assign(format_version=FORMAT_VERSION).rename(columns=inert)
    for i, (_, column) in enumerate(table.items()):
        if not is_numeric_dtype(column):
            safe.isetitem(i, column.map(inert, na_action="ignore").array)
    # The writer quotes only those line breaks that are part of its terminator, and readers end a row at either.
    text = _with_newlines(safe.to_csv(index=False, lineterminator="\r\n"))
    write_atomically(path, text.encode(errors="backslashreplace"))


def _with_newlines(text: str) -> str:
    """End each row with a newline alone. Line breaks inside quotes belong to a cell, and stay as they are."""
    pieces = text.split('"')
    pieces[::2] = [outside.replace("\r\n", "\n") for outside in pieces[::2]]
    return '"'.join(pieces)
