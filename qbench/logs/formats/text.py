"""Tables as text: with a delimiter, or in columns of fixed width."""

import csv
import io
import re
import warnings

import pandas as pd

from qbench.logs.cells import TEXT
from qbench.logs.formats import slurm, slurm_lines
from qbench.logs.formats.header import NO_HEADER, header_of
from qbench.logs.options import Options
from qbench.logs.raw import RawLog
from qenv import InputError

HEAD_ROWS = 50
_DELIMITERS = ",;\t|"
_ANY_DELIMITER = "\x1e"  # It stands for one of several bytes, which pandas splits slowly.
_RULE = r" *-+(?: +-+)+ *"
_COMMAND = re.compile(r"^[^|,;]*\bsacct +-")  # Copied from a terminal with its output, it names the columns too.
_TOO_MANY = "more fields than the header"
_SACCT_ROW = re.compile(
    r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[| ]|^\d[\d_+.a-z]*[| ].*\b(COMPLETED|CANCELLED|FAILED|RUNNING))"
)


def read(data: bytes, head: list[str], options: Options) -> RawLog:
    head = ["" if _COMMAND.search(line) else line for line in head]
    rule = next((i for i, line in enumerate(head) if i and re.fullmatch(_RULE, line)), 0)
    above = max((i for i in range(rule) if head[i].strip()), default=0)
    if rule and len(head[above].split()) > 1 and not re.search(r"[,;\t|]", head[above]):
        return _fixed_width(data, above, rule)
    delimiters = _DELIMITERS
    if (own := slurm.delimiter_of(head)) and own.strip(" ") not in list(_DELIMITERS):
        delimiters = own if len(own.encode()) == 1 else _ANY_DELIMITER
        data = data.replace(own.encode(), delimiters.encode())
        head = [line.replace(own, delimiters) for line in head]
    splits = {
        d: [next(csv.reader([line], delimiter=d, skipinitialspace=True), []) for line in head] for d in delimiters
    }
    headers = {delimiter: header_of(rows, options) for delimiter, rows in splits.items()}
    delimiter = max(headers, key=lambda delimiter: headers[delimiter].merit)
    header = headers[delimiter]
    from_sacct = sum(bool(_SACCT_ROW.search(line)) for line in head) > sum(bool(line.strip()) for line in head) / 2
    if from_sacct and not header.known and (delimiter != "|" or not header.filled):
        raise InputError(f"this looks like sacct's output with no header row. Run: {slurm.EXPORT}")
    if not header.filled:
        raise InputError(NO_HEADER)
    names = [name.strip() for name in splits[delimiter][header.row]]
    raw = RawLog(pd.DataFrame(), "TSV" if delimiter == "\t" else "CSV", delimiter=delimiter)
    # sacct itself never quotes, so a quotation mark there is part of a name.
    only_sacct = delimiter not in ",;\t"  # A spreadsheet does not save with it.
    as_printed = slurm.is_sacct(names) and '"' not in head[header.row] and (only_sacct or b'"' not in data)
    source = io.BytesIO(data)
    for _ in range(header.row):
        source.readline()
    if as_printed:
        source = slurm_lines.mended(source, names, raw, first_row=header.row + 1)
    if as_printed and only_sacct:
        raw.kind = slurm.KIND
    try:
        _read_rows(source, raw, names, header.row + 1, quotes=not as_printed)
    except pd.errors.ParserError as error:
        if not (unclosed := re.search(r"EOF inside string starting at row (\d+)", str(error))):
            raise
        row = int(unclosed[1]) + header.row + 1
        raise InputError(f"a quote in row {row} is never closed. Remove it, or close it") from None
    if as_printed:
        slurm_lines.restore(raw)
    return raw


def _read_rows(source: io.BytesIO, raw: RawLog, names: list[str], first_row: int, quotes: bool) -> None:
    """From the header on. Rows with more fields than it are counted, and left out."""
    parts = []
    width = len(names)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        chunks = pd.read_csv(
            source,
            sep=raw.delimiter,
            names=range(width + 1),  # A spare column shows rows with one field too many; pandas warns of longer ones.
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=raw.delimiter != " ",
            quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
            on_bad_lines="warn",
            chunksize=100_000,
        )
        for part in chunks:
            part.index += first_row
            fits = part.pop(width).fillna("").str.strip() == ""
            raw.ledger.add(part.index[~fits], _TOO_MANY)
            parts.append(part[fits])
    lines = [int(n) for warning in caught for n in re.findall(r"Skipping line (\d+)", str(warning.message))]
    raw.ledger.add(pd.Index(lines) + first_row - 1, _TOO_MANY)
    raw.table = pd.concat(parts).iloc[1:].set_axis(names, axis=1)


def _fixed_width(data: bytes, header: int, rule: int) -> RawLog:
    """The dashes under the header mark the columns."""
    lines = pd.Series(data.decode().split("\n"), dtype=TEXT)
    lines.index += 1
    edges = [dashes.start() for dashes in re.finditer("-+", lines.iloc[rule])][1:]
    spans = list(zip([0, *edges], [*edges, None], strict=True))
    names = [lines.iloc[header][start:end].strip() for start, end in spans]
    lines = lines.iloc[rule + 1 :]
    lines = lines[~lines.str.fullmatch(_RULE)]
    table = pd.DataFrame({i: lines.str.slice(start, end).str.strip() for i, (start, end) in enumerate(spans)})
    wide = lines[lines.str.contains(r"[^\x00-\x7f]")]
    by_bytes = {row: cells for row, line in wide.items() if (cells := _cut_by_bytes(line, spans))}
    if by_bytes:
        table.loc[list(by_bytes)] = pd.DataFrame.from_dict(by_bytes, orient="index", dtype=TEXT)
    return RawLog(table.set_axis(names, axis=1), slurm.KIND if slurm.is_sacct(names) else "fixed-width text")


def _cut_by_bytes(line: str, spans: list[tuple[int, int | None]]) -> list[str] | None:
    """sacct pads by bytes, and editors by characters. None if the characters line up at least as well."""
    encoded = line.encode()
    gaps = [start - 1 for start, _ in spans[1:]]
    if sum(line[i : i + 1] == " " for i in gaps) >= sum(encoded[i : i + 1] == b" " for i in gaps):
        return None
    return [encoded[start:end].decode(errors="ignore").strip() for start, end in spans]
