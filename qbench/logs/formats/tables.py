"""Tables that a library reads: DataFrames, JSON, Parquet and Excel."""

import io
import itertools
import json
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from qbench.logs.formats.decoding import require_rows, require_size
from qbench.logs.formats.header import NO_HEADER, header_of
from qbench.logs.formats.text import HEAD_ROWS
from qbench.logs.options import Options
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.errors import quoted

_NEXT = re.compile(r"\S")


def from_frame(table: pd.DataFrame) -> RawLog:
    """The user's table stays as it is. A named index is a column, and rows are numbered by position from 1."""
    require_rows(len(table))
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(named) if named else table.copy()
    return RawLog(_numbered(table.set_axis([str(name) for name in table.columns], axis=1)), "DataFrame")


def json_documents(data: bytes) -> Iterator[Any]:
    """One, or one after another as in JSON Lines."""
    text = data.decode()
    decoder = json.JSONDecoder()
    place = 0
    while start := _NEXT.search(text, place):
        document, place = decoder.raw_decode(text, start.start())
        yield document


def from_json(first: Any, more: Iterator[Any]) -> RawLog:
    second = list(itertools.islice(more, 1))
    if not second:
        return RawLog(_numbered(_json_table(first)), "JSON")
    records = itertools.chain([first], second, more)
    parts = iter(lambda: list(itertools.islice(records, 100_000)), [])
    return RawLog(_numbered(pd.concat(map(pd.DataFrame, parts))), "JSON Lines")


def _json_table(document: Any) -> pd.DataFrame:
    if not isinstance(document, dict):
        return pd.DataFrame(document)
    if {"columns", "data"} <= document.keys():
        return pd.DataFrame(document["data"], columns=document["columns"])
    lists = [value for value in document.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(lists) == 1:  # The records, wrapped in an object.
        return pd.DataFrame(lists[0])
    by_column = all(isinstance(value, list | dict) for value in document.values())
    return pd.DataFrame(document if by_column else [document])


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def parquet(data: bytes) -> RawLog:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    require_rows(file.metadata.num_rows)
    require_size(sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
    parts = []
    size = 0
    for batch in file.iter_batches(8192):  # Dictionary encoding can hide the true size from the metadata.
        parts.append(batch)
        size += batch.nbytes
        require_size(size)
    return RawLog(
        _numbered(pyarrow.Table.from_batches(parts, file.schema_arrow).to_pandas(ignore_metadata=True)), "Parquet"
    )


def excel(data: bytes, options: Options) -> RawLog:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is a zip archive but not an .xlsx workbook. Unpack it first")
    with warnings.catch_warnings(action="ignore"), pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
        sheets = [str(name) for name in book.sheet_names if options.sheet in (None, name)]
        if not sheets:
            raise InputError(f"--sheet {quoted(options.sheet)}: the sheets are {', '.join(map(str, book.sheet_names))}")
        heads = {name: book.parse(name, header=None, nrows=HEAD_ROWS, na_filter=False).to_numpy() for name in sheets}
        found = {name: header_of(head.tolist(), options) for name, head in heads.items()}
        logs = [name for name, header in found.items() if header.known > 1] or sheets
        if len(logs) > 1:
            raise InputError(f"the sheets {', '.join(map(quoted, logs))} could each be the log. Name one with --sheet")
        cells = _numbered(book.parse(logs[0], header=None, dtype=object, na_filter=False))
    if cells.empty:
        raise InputError(f"the sheet {quoted(logs[0])} is empty")
    if not found[logs[0]].filled:
        raise InputError(NO_HEADER)
    row = found[logs[0]].row
    return RawLog(cells.iloc[row + 1 :].set_axis([str(name).strip() for name in cells.iloc[row]], axis=1), "Excel")
