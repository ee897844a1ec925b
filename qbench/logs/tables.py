"""From a file in any supported format to a table of raw cells. The format is told from the content."""

import codecs
import csv
import gzip
import io
import itertools
import json
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbench.logs.columns import recognised
from qbench.logs.options import Options
from qenv import InputError, TooLargeError
from qenv.support import limits
from qenv.support.errors import quoted
from qenv.support.files import marked_encoding, read_bytes

GUESSED_ENCODING = "What is not UTF-8 in the file was read as Windows-1252. If names look wrong, give --encoding."
_HEAD_ROWS = 50
_SLURM = "Slurm accounting"
_SWF_ROW = re.compile(r"\s*(-?[\d.]+\s+){17}-?[\d.]+\s*")


def _text_type() -> pd.StringDtype:
    """Arrow's strings, with NaN for what is missing. Before pandas 3, ``str`` means slow Python objects."""
    try:
        return pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:  # pandas 2.2 has another name for it.
        return pd.StringDtype("pyarrow_numpy")


TEXT = _text_type()


@dataclass
class RawLog:
    table: pd.DataFrame  # Its index is each row's number in the file.
    kind: str
    delimiter: str = ""
    malformed: int = 0  # Rows with more fields than the header.
    servers: int | None = None
    clock: float = 0.0  # Add this to the file's times to get local time since 1970.
    notes: list[str] = field(default_factory=list)

    @property
    def is_slurm(self) -> bool:
        return self.kind == _SLURM


def read_table(path: Path, options: Options) -> RawLog:
    data = _unpacked(path)
    try:
        if data.startswith(b"PAR1"):
            raw = _parquet(data)
        elif data.startswith(b"PK\x03\x04"):
            raw = _excel(data, options)
        elif data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("this is an old .xls or a password-protected workbook. Save it as .xlsx or CSV")
        else:
            data, notes = _as_utf8(data, options)
            raw = _text(data, options)
            raw.notes += notes
        _require_rows(len(raw.table))
    except InputError as error:
        raise (TooLargeError if isinstance(error, TooLargeError) else InputError)(f"{path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"{path} cannot be read as a log: {str(error).strip()[:200] or repr(error)}") from None
    return raw


def from_frame(table: pd.DataFrame) -> RawLog:
    """The user's table stays as it is. A named index is a column, and rows are numbered by position from 1."""
    _require_rows(len(table))
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(named) if named else table.copy()
    return RawLog(_numbered(table.set_axis([str(name) for name in table.columns], axis=1)), "DataFrame")


def _require_size(size: int, what: object = "it") -> None:
    if size > limits.LOG_BYTES:
        raise TooLargeError(
            f"{what} is larger than the limit of {limits.LOG_BYTES // 2**20} MiB after decompression. "
            "Export fewer columns or a shorter span"
        )


def _require_rows(rows: int) -> None:
    if rows > limits.LOG_ROWS:
        raise TooLargeError(f"it has more than the limit of {limits.LOG_ROWS:,} rows. Export a shorter span")


def _unpacked(path: Path) -> bytes:
    _require_size(path.stat().st_size, path)
    data = read_bytes(path, limits.LOG_BYTES)
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as stream:  # Measured before any of it is kept.
            while stream.read(2**22):
                _require_size(stream.tell(), path)
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from None


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("qbench.cp1252", _as_cp1252)


def _as_utf8(data: bytes, options: Options) -> tuple[bytes, list[str]]:
    encoding, notes = options.encoding or marked_encoding(data), []
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(
            f"--encoding {quoted(encoding)} is unknown; examples are utf-8, cp1252 and shift-jis"
        ) from None
    except UnicodeDecodeError as error:
        if options.encoding or encoding != "utf-8":
            raise InputError(
                f"byte {error.start} is not valid {encoding}. Name the right one with --encoding"
            ) from None
        text, notes = data.decode(errors="qbench.cp1252"), [GUESSED_ENCODING]
    if len(re.findall("[\0-\b]", text[:4096])) > len(text[:4096]) / 16:
        raise InputError("this is not text, Excel or Parquet. Of compressed files, only gzip is read")
    text = text.replace("\0", "")  # Fixed-width exports pad with it.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").encode(), notes


def _text(data: bytes, options: Options) -> RawLog:
    _require_rows(data.count(b"\n") // 20 if data.lstrip()[:1] == b"[" else data.count(b"\n"))
    head = data[: 2**18].decode(errors="ignore").split("\n")
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', "\n".join(head[:_HEAD_ROWS])):
        return _json(data)
    if _SWF_ROW.fullmatch(next((line for line in head if line.strip() and not line.lstrip().startswith(";")), "")):
        return _swf(data, "\n".join(head))
    return _delimited(data, head[:_HEAD_ROWS], options)


class _Header(NamedTuple):
    known: int  # names that are understood
    filled: int  # cells
    row: int

    @property
    def merit(self) -> tuple[int, int]:
        return self.known, self.filled


def _header_of(rows: Sequence[Sequence[Any]], options: Options) -> _Header:
    """The likeliest header: most known names, then most filled cells, then first."""
    best = _Header(known=0, filled=0, row=0)
    for place, row in enumerate(rows):
        filled = len([cell for cell in row if str(cell).strip()])
        known = recognised(row, options) if filled > 1 else 0  # One cell alone is a title, whatever it says.
        if (known, filled) > best.merit:
            best = _Header(known, filled, place)
    return best


def _delimited(data: bytes, head: list[str], options: Options) -> RawLog:
    splits = {d: [next(csv.reader([line], delimiter=d, skipinitialspace=True), []) for line in head] for d in ",;\t|"}
    delimiter = max(splits, key=lambda d: _header_of(splits[d], options).merit)
    header = _header_of(splits[delimiter], options)
    if header.filled < 2:
        raise InputError("found no header row with at least two columns")
    names = [name.strip() for name in splits[delimiter][header.row]]
    kind = "TSV" if delimiter == "\t" else "CSV"
    if delimiter == "|" and any(name.lower() in ("jobid", "jobidraw", "submit") for name in names):
        kind = _SLURM
    source = io.BytesIO(data)
    for _ in range(header.row):
        source.readline()
    rows, malformed = _rows_that_fit(source, delimiter, len(names), quotes=kind != _SLURM)
    table = rows.iloc[1:].set_axis(names, axis=1)
    table.index += header.row + 1
    return RawLog(table, kind, delimiter=delimiter, malformed=malformed)


def _rows_that_fit(source: io.BytesIO, delimiter: str, width: int, quotes: bool) -> tuple[pd.DataFrame, int]:
    """The rows with at most ``width`` fields, and how many had more."""
    parts, malformed = [], 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chunks = pd.read_csv(
            source,
            sep=delimiter,
            names=range(width + 1),  # A spare column shows rows with one field too many; pandas warns of longer ones.
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
            on_bad_lines="warn",
            chunksize=100_000,
        )
        for part in chunks:
            fits = part.pop(width).fillna("").str.strip() == ""
            malformed += int((~fits).sum())
            parts.append(part[fits])
    malformed += sum(str(warning.message).count("Skipping line") for warning in caught)
    return pd.concat(parts), malformed


def _swf(data: bytes, head: str) -> RawLog:
    def stated(name: str) -> int | None:
        match = re.search(rf"^\s*;\s*{name}:\s*(-?\d+)", head, re.MULTILINE | re.IGNORECASE)
        return int(match[1]) if match else None

    fields = pd.read_csv(
        io.BytesIO(data), sep=r"\s+", comment=";", names=range(18), usecols=range(18), low_memory=False
    )
    fields = fields.apply(pd.to_numeric, errors="coerce")
    fields = fields.where(fields >= 0)  # −1 means missing.
    columns = {"submit_s": fields[1], "run_s": fields[3], "processors": fields[4].fillna(fields[7])}
    if fields[2].notna().any():
        columns["start_s"] = fields[1] + fields[2].fillna(0)
    others = {"status": 10, "user": 11, "group": 12, "executable": 13, "queue": 14, "partition": 15}
    table = pd.DataFrame(columns | {name: fields[i] for name, i in others.items()})
    table.index += 1
    clock = (stated("UnixStartTime") or 0) + (stated("TimeZone") or 0)
    return RawLog(table, "Standard Workload Format", servers=stated("MaxProcs") or stated("MaxNodes"), clock=clock)


def _json(data: bytes) -> RawLog:
    try:
        document = json.loads(data)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        records = (json.loads(line) for line in io.BytesIO(data) if line.strip())
        parts = iter(lambda: list(itertools.islice(records, 100_000)), [])
        return RawLog(_numbered(pd.concat(map(pd.DataFrame, parts))), "JSON Lines")
    return RawLog(_numbered(_json_table(document)), "JSON")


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


def _parquet(data: bytes) -> RawLog:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    _require_rows(file.metadata.num_rows)
    _require_size(sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
    parts, size = [], 0
    for batch in file.iter_batches(8192):  # Dictionary encoding can hide the true size from the metadata.
        parts.append(batch)
        size += batch.nbytes
        _require_size(size)
    return RawLog(
        _numbered(pyarrow.Table.from_batches(parts, file.schema_arrow).to_pandas(ignore_metadata=True)), "Parquet"
    )


def _excel(data: bytes, options: Options) -> RawLog:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _require_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is a zip archive but not an .xlsx workbook. Unpack it first")
    with warnings.catch_warnings(action="ignore"), pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
        sheets = [str(name) for name in book.sheet_names if options.sheet in (None, name)]
        if not sheets:
            raise InputError(f"--sheet {quoted(options.sheet)}: the sheets are {', '.join(map(str, book.sheet_names))}")
        heads = {name: book.parse(name, header=None, nrows=_HEAD_ROWS, na_filter=False).to_numpy() for name in sheets}
        found = {name: _header_of(head.tolist(), options) for name, head in heads.items()}
        logs = [name for name, header in found.items() if header.known > 1] or sheets
        if len(logs) > 1:
            raise InputError(f"the sheets {', '.join(map(quoted, logs))} could each be the log. Name one with --sheet")
        cells = _numbered(book.parse(logs[0], header=None, dtype=object, na_filter=False))
    if cells.empty:
        raise InputError(f"the sheet {quoted(logs[0])} is empty")
    row = found[logs[0]].row
    return RawLog(cells.iloc[row + 1 :].set_axis([str(name).strip() for name in cells.iloc[row]], axis=1), "Excel")
