"""Cells as text, and what kind of thing a column of them holds."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qbench.logs.names import folded

DATE, CLOCK, NUMBER, SPAN, WORDS, EMPTY = "date", "clock", "number", "span", "words", "empty"
DATE_SHAPE = (
    r"\d{1,4}[./-] ?\d{1,2}[./-] ?\d{1,4}|\d{4} ?[年년]"
    r"|(?:\d{4}[ /-]|\d\d?(?:st|nd|rd|th)?[ ./-]*)[A-Za-z]{3,9}[ .,/-]*\d{2,4}"
    r"|[A-Za-z]{3,9}\.?[ /-]+\d\d?(?:st|nd|rd|th)?\b.*\d{4}"
)
PACKED_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d{4}|\d{6})?(?:\.0)?"
CLOCK_SHAPE = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[APap]\.?[Mm]\.?)?"
BLANKS = ("nan", "nat", "none", "null", "na", "n/a", "<na>", "#n/a", "unknown", "-", "--", "\\n", "?")
_OTHER_DIGIT = re.compile(r"[^\D0-9]")
_SHAPES = {
    CLOCK: re.compile(CLOCK_SHAPE + "$"),
    SPAN: re.compile(
        r"(?:\d+-)?\d+:\d\d[\d:.,]*$|\d{1,3}-0\d$|\d+ days?\b|P[T\d]|(?:[\d.,]+ ?(?:[dhms]|hr|min|sec|hour)[a-z]* ?)+$"
    ),
    DATE: re.compile(rf"{PACKED_DATE}$|(?:[A-Za-z]+,? )?(?:{DATE_SHAPE})"),
    NUMBER: re.compile(r"[+-]?[\d.,][\d.,' /]*(?:[eE][+-]?\d+|K)?$"),
}
_SAMPLE = 300


def _text_type() -> pd.StringDtype:
    """Arrow's strings, with NaN for what is missing. Before pandas 3, ``str`` means slow Python objects."""
    try:
        return pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:  # pandas 2.2 has another name for it.
        return pd.StringDtype("pyarrow_numpy")


TEXT = _text_type()


def as_text(column: pd.Series, blanks: tuple[str, ...] = BLANKS) -> pd.Series:
    """Stripped, with "" for what is missing or blank. Through pandas' own methods, this was a third of a small read."""
    text = pc.utf8_trim_whitespace(pc.fill_null(pa.array(column.astype(TEXT)), ""))
    if blanks:
        if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
            text = pa.array(map(_plain, text.to_pylist()), text.type)
        text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(blanks, text.type)), "", text)
    return pd.Series(pd.array(text, dtype=TEXT), column.index, name=column.name)


def _plain(cell: str) -> str:
    """Ordinary spaces, and the digits of every script as 0 to 9. Releases of pandas differ on what a digit is."""
    return _OTHER_DIGIT.sub(lambda digit: str(int(digit[0])), unicodedata.normalize("NFKC", cell))


def tidy(cell: str) -> str:
    """A value as a name: with single spaces, and a whole number without the ".0" that tables add."""
    name = " ".join(unicodedata.normalize("NFC", cell).replace("\0", "").split())[:150]
    return name.removesuffix(".0") if name.removesuffix(".0").isdigit() else name


def is_among(column: pd.Series, wanted: list[str]) -> pd.Series:
    """Without regard to case or spacing."""
    text = as_text(column, blanks=())
    names = {folded(tidy(value)) for value in wanted}
    return text.isin([cell for cell in text.unique() if folded(tidy(cell)) in names])


def sample(column: pd.Series) -> list[str]:
    """Some filled cells from all over the column."""
    if filled := [cell for cell in as_text(column.iloc[:: len(column) // _SAMPLE + 1]).tolist() if cell]:
        return filled
    text = as_text(column)
    return text[text != ""].head(_SAMPLE).tolist()


def kind_of(column: pd.Series) -> str:
    """What most of its filled cells look like. Cells with digits in no known shape count as dates."""
    kinds = [_kind(cell) for cell in sample(column)]
    return max(sorted(set(kinds)), key=kinds.count, default=EMPTY)


def _kind(cell: str) -> str:
    known = next((kind for kind, shape in _SHAPES.items() if shape.match(cell)), None)
    return known or (DATE if len(re.findall(r"\d+", cell)) > 2 else WORDS)
