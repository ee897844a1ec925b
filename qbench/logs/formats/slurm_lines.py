"""``sacct`` does not quote, so a name that holds the separator gives its line too many fields."""

import functools
import io
import itertools
import re

import pandas as pd

from qbench.logs.names import key
from qbench.logs.raw import RawLog

_STAND_IN = "\x1f"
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
_WITH_COMMAS = ("alloctres", "reqtres", "nodelist", "allocgres", "reqgres")
_MOST_WAYS = 300


def _free_places(names: list[str], delimiter: str) -> list[int]:
    free = (*_FREE, *_WITH_COMMAS) if delimiter == "," else _FREE
    return [i for i, name in enumerate(names) if key(name) in free]


def mended(source: io.BytesIO, names: list[str], raw: RawLog, first_row: int) -> io.BytesIO:
    """Separators inside a field become a stand-in. A line that is cut short is counted, and made empty."""
    mark, free, start = raw.delimiter.encode(), _free_places(names, raw.delimiter), source.tell()
    whole = (line for line in itertools.islice(source, 20_000) if line.count(mark) == len(names) - 1)
    seen = [
        set(cells) for cells in zip(*(line.decode().rstrip("\n").split(raw.delimiter) for line in whole), strict=True)
    ]
    shapes = [re.compile(_SHAPES.get(key(name), ".*")) for name in names]

    @functools.lru_cache(maxsize=10_000)
    def widths_for(fields: tuple[str, ...]) -> list[int] | None:
        """How many fields each column takes: of the ways that fit, the one whose values other lines have too."""
        ways = itertools.combinations_with_replacement(free, len(fields) - len(names))
        best, most = None, -1
        for way in itertools.islice(ways, _MOST_WAYS):
            widths = [1 + way.count(i) for i in range(len(names))]
            row = _joined(fields, widths, raw.delimiter)
            familiar = sum(cell in known for cell, known in zip(row, plain, strict=False))
            if familiar > most and all(shape.fullmatch(cell) for shape, cell in zip(shapes, row, strict=True)):
                best, most = widths, familiar
        return best

    plain = [{_shape(cell) for cell in cells} for cells in seen]
    out, short, least = io.BytesIO(), [], len(names) - 1 - (names[-1] == "")
    source.seek(start)
    for row, line in enumerate(source, first_row):
        marks = line.count(mark)
        if marks >= len(names):
            text = line.decode().rstrip("\n")
            if widths := widths_for(tuple(_shape(text).split(raw.delimiter))):
                line = raw.delimiter.join(_joined(text.split(raw.delimiter), widths, _STAND_IN)).encode() + b"\n"
        elif marks < least and line.strip(mark + b" \n"):
            short.append(row)
            line = b"\n"
        out.write(line)
    raw.ledger.add(pd.Index(short), "fewer fields than the header")
    out.seek(0)
    return out


def _shape(text: str) -> str:
    """Lines that differ only in their numbers are mended alike."""
    return re.sub(r"\d+", "0", text)


def _joined(fields: tuple[str, ...] | list[str], widths: list[int], mark: str) -> list[str]:
    edges = [0, *itertools.accumulate(widths)]
    return [mark.join(fields[start:end]) for start, end in itertools.pairwise(edges)]


def restore(raw: RawLog) -> None:
    for i in _free_places(raw.names, raw.delimiter):
        raw.put(raw.names[i], raw.table.iloc[:, i].str.replace(_STAND_IN, raw.delimiter, regex=False))
