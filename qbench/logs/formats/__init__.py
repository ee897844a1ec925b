"""From a file in any supported format to a table of cells. The format is told from the content."""

import re
from pathlib import Path

import pandas as pd

from qbench.logs.cells import TEXT, as_text
from qbench.logs.formats import decoding, foreign, slurm, slurm_json, swf, tables, text
from qbench.logs.ledger import HEADER, SWALLOWED
from qbench.logs.options import Options
from qbench.logs.raw import RawLog
from qenv import InputError, TooLargeError


def read_table(source: Path | pd.DataFrame, options: Options) -> RawLog:
    raw = _read_file(source, options) if isinstance(source, Path) else tables.from_frame(source)
    _drop_layout(raw)
    if raw.kind != slurm.KIND:
        _count_swallowed_rows(raw)
    if slurm.is_sacct(raw.names) or slurm.is_renamed(raw):
        slurm.apply_conventions(raw, options)
    return raw


def _read_file(path: Path, options: Options) -> RawLog:
    data = decoding.unpacked(path)
    try:
        if data.startswith(b"PAR1"):
            raw = tables.parquet(data)
        elif data.startswith(b"PK\x03\x04"):
            raw = tables.excel(data, options)
        else:
            foreign.refuse_binary(data, path.suffix)
            data, notes = decoding.as_utf8(data, options)
            raw = _read_text(data, options)
            raw.notes += notes
        decoding.require_rows(len(raw.table))
    except InputError as error:
        raise (TooLargeError if isinstance(error, TooLargeError) else InputError)(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"{path} cannot be read as a log: {str(error).strip()[:200] or repr(error)}") from None
    return raw


def _read_text(data: bytes, options: Options) -> RawLog:
    head = data[: 2**18].decode(errors="ignore").split("\n")
    is_json = re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', "\n".join(head[: text.HEAD_ROWS]))
    is_indented = is_json and len(head) > 1 and not head[0].rstrip().endswith("}")
    decoding.require_rows(data.count(b"\n") // 20 if is_indented else data.count(b"\n"))
    if is_json:
        documents = tables.json_documents(data)
        first = next(documents)
        foreign.refuse_json(first)
        return slurm_json.read(first, documents) if slurm_json.is_sacct(first) else tables.from_json(first, documents)
    foreign.refuse_text(head)
    if swf.is_swf(head):
        return swf.read(data, "\n".join(head))
    return text.read(data, head[: text.HEAD_ROWS], options)


def _drop_layout(raw: RawLog) -> None:
    """Empty rows are not data. Exports that were joined end to end repeat their header."""
    empty = headers = raw.table
    for i, name in enumerate(raw.names):
        empty = empty[as_text(empty.iloc[:, i]) == ""]
        headers = headers[as_text(headers.iloc[:, i], blanks=()) == name.strip()]
        if empty.empty and headers.empty:
            break
    if len(empty):
        raw.table = raw.table.drop(empty.index)
    raw.drop(raw.table.index.isin(headers.index), HEADER)


def _count_swallowed_rows(raw: RawLog) -> None:
    """Two stray quotes make one cell of all that lies between them. It then has a row's delimiters for each line."""
    for i, dtype in enumerate(raw.table.dtypes):
        if not pd.api.types.is_string_dtype(dtype):
            continue
        column = raw.table.iloc[:, i].astype(TEXT)
        broken = column[column.str.contains("\n", regex=False, na=False)].str.replace(r"\n\s*\n", "\n", regex=True)
        for mark in map(re.escape, raw.delimiter or ",;\t") if len(broken) else ():
            lines = broken.str.count("\n")
            as_rows = (broken.str.count(mark) / lines / max(len(raw.names) - 1, 1)).between(0.9, 1.1)
            as_rows &= broken.str.count(rf"\d{mark}") >= lines
            raw.ledger.add(broken.index[as_rows].repeat(lines[as_rows]), SWALLOWED)
