"""Tables on disk."""

from typing import TYPE_CHECKING, Any

from qenv.files import PathLike, write_atomically

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")):
        return "'" + value
    return value


def write_csv(path: PathLike, table: "pd.DataFrame") -> None:
    """Write a table atomically as UTF-8, with its format version as the last column."""
    from pandas.api.types import is_numeric_dtype

    text = {name: column.map(inert) for name, column in table.items() if not is_numeric_dtype(column)}
    safe = table.assign(**text, format_version=FORMAT_VERSION).rename(columns=inert)
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))
