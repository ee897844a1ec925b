"""``sacct`` does not quote, so a name can hold the delimiter, or a line break."""

import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import pandas as pd

from qbench.logs.names import key
from qbench.logs.raw import RawLog

_STAND_IN, _BREAK = "\x1f", "\x1d"  # for a delimiter and a line break inside a field
_TIME = r"[\d ./:TZ+-]+([AP]M)?|Unknown|None|"
_TRES = r"(?!.*\b(cpu|billing)=.*\b\1=)((billing|cpu)=.*)?"
_SHAPES = {
    **dict.fromkeys(("submit", "eligible", "start", "end"), _TIME),
    **dict.fromkeys(("ncpus", "alloccpus", "reqcpus", "nnodes", "elapsedraw"), r"[\d.]*K?"),
    **dict.fromkeys(("elapsed", "cputime"), r"[\d:.-]*|INVALID"),
    **dict.fromkeys(("alloctres", "reqtres"), _TRES),
    "jobid": r"\d.*",
    "state": r"([A-Z_]+( by \d+)?\+?)?",
    "nodelist": r"[^=]*",
}
_FREE = (
    "jobname",
    "comment",
    "constraints",
    "workdir",
    "submitline",
    "admincomment",
    "systemcomment",
    "extra",
    "wckey",
)
_MAY_HOLD = {",": ("alloctres", "reqtres", "nodelist", "allocgres", "reqgres"), " ": ("state", "nodelist")}
_MOST_WAYS = 300


def _free_places(names: list[str], delimiter: str) -> list[int]:
    free = (*_FREE, *_MAY_HOLD.get(delimiter, ()))
    return [i for i, name in enumerate(names) if key(name) in free]


def mended(source: io.BytesIO, names: list[str], raw: RawLog, first_row: int) -> io.BytesIO:
    """One line of the right width for each record. A line that is cut short is counted, and made empty."""
    mark = raw.delimiter.encode()
    start = source.tell()
    is_sound = all(line.count(mark) == len(names) - 1 for line in source)
    source.seek(start)
    if is_sound:
        return source
    layout = _Layout(names, raw.delimiter, itertools.islice(source, 20_000))
    source.seek(start)
    out = io.BytesIO()
    short = []
    row = first_row
    for lines in layout.records(source):
        if len(lines) > 1 and (whole := layout.fitted(b"".join(lines))):
            lines = [whole, *[b"\n"] * (len(lines) - 1)]  # Later rows keep their numbers.
        for line in lines:
            marks = line.count(mark)
            if marks >= len(names):
                line = layout.fitted(line) or line
            elif marks < layout.least and line.strip(mark + b" \n"):
                short.append(row)
                line = b"\n"
            out.write(line)
            row += 1
    raw.ledger.add(pd.Index(short), "fewer fields than the header")
    out.seek(0)
    return out


class _Layout:
    """What the fields of an export look like, from its header and some of its lines."""

    def __init__(self, names: list[str], delimiter: str, lines: Iterable[bytes]) -> None:
        self._delimiter = delimiter
        self._width = len(names)
        self.least = len(names) - 1 - (names[-1] == "")  # delimiters in a whole record
        self._free = _free_places(names, delimiter)
        self._ends_freely = self.least in self._free
        self._shapes = [re.compile(_SHAPES.get(key(name), ".*")) for name in names]
        rows = (line.decode().rstrip("\n").split(delimiter) for line in lines)
        columns = zip(*(row for row in rows if len(row) == len(names)), strict=True)
        self._seen = [{_shape(cell) for cell in set(cells)} for cells in columns]
        self._widths = functools.lru_cache(maxsize=10_000)(self._best_widths)

    def records(self, lines: Iterable[bytes]) -> Iterator[list[bytes]]:
        """Each line, with those after it that seem to continue it."""
        mark = self._delimiter.encode()
        record: list[bytes] = []
        marks = 0
        for line in lines:
            more = line.count(mark)
            if marks < self.least:
                continues = marks + more < self._width or not self._begins_a_record(line)
            else:  # Only a free field at the end can go on.
                is_odd = not self.least <= more < self._width
                continues = is_odd and self._ends_freely and not self._begins_a_record(line)
            if not continues:
                yield record
                record = []
                marks = 0
            record.append(line)
            marks += more
        yield record

    def fitted(self, record: bytes) -> bytes | None:
        """As one line with a field for each column, if it can be split so."""
        text = record.decode().rstrip("\n").replace("\n", _BREAK)
        widths = self._widths(tuple(_shape(text).split(self._delimiter)))
        if widths is None:
            return None
        fields = _joined(text.replace(_BREAK, " ").split(self._delimiter), widths, _STAND_IN)
        return self._delimiter.join(fields).encode() + b"\n"

    def _begins_a_record(self, line: bytes) -> bool:
        """Its first fields fit. From the first free one on, they may be out of place."""
        fields = line.decode().rstrip("\n").split(self._delimiter)
        fields = fields[:-1] if len(fields) != 2 else fields  # The last may be cut, but one alone shows little.
        if self._free and not self._free[0]:
            return (len(fields) > 1 and self._fit(fields)) or self.fitted(line) is not None
        return bool(fields) and self._fit(fields[: min(self._free, default=self._width)])

    def _fit(self, fields: list[str]) -> bool:
        return all(
            shape.fullmatch(cell) and (i in self._free or _BREAK not in cell)
            for i, (shape, cell) in enumerate(zip(self._shapes, fields, strict=False))
        )

    def _best_widths(self, fields: tuple[str, ...]) -> list[int] | None:
        """How many fields each column takes: of the ways that fit, the one whose values other lines have too."""
        if len(fields) < self._width:
            return None
        ways = itertools.combinations_with_replacement(self._free, len(fields) - self._width)
        best, most = None, -1
        for way in itertools.islice(ways, _MOST_WAYS):
            widths = [1 + way.count(i) for i in range(self._width)]
            row = _joined(fields, widths, self._delimiter)
            familiar = sum(cell in known for cell, known in zip(row, self._seen, strict=False))
            if familiar > most and self._fit(row):
                best, most = widths, familiar
        return best


def _shape(text: str) -> str:
    """Lines that differ only in their numbers are mended alike."""
    return re.sub(r"\d+", "0", text)


def _joined(fields: tuple[str, ...] | list[str], widths: list[int], mark: str) -> list[str]:
    edges = [0, *itertools.accumulate(widths)]
    return [mark.join(fields[start:end]) for start, end in itertools.pairwise(edges)]


def restore(raw: RawLog) -> None:
    for i in _free_places(raw.names, raw.delimiter):
        raw.put(raw.names[i], raw.table.iloc[:, i].str.replace(_STAND_IN, raw.delimiter, regex=False))
