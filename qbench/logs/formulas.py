"""Columns that an option makes of others: a sum of durations, as in talk+wrap, or a product of needs."""

import re

import pandas as pd

from qbench.logs import values
from qbench.logs.cells import TEXT
from qbench.logs.options import Options
from qbench.logs.raw import RawLog

_NUMBER = re.compile(r" *\d{1,9}(\.\d+)? *")
_TRES = ("gres/", "license/", "fs/", "bb/")


def add_sum(raw: RawLog, options: Options) -> None:
    """It is named as its formula. A column that has such a name already is left alone."""
    if options.duration and "+" in options.duration and not raw.places(options.duration):
        raw.put(options.duration, _sum(raw, options, options.duration))


def add_product(raw: RawLog, options: Options, formula: str) -> str | None:
    """The new column's name, if this is a product or a plain number."""
    if not _NUMBER.fullmatch(formula) and (not re.search("[*/]", formula) or formula.startswith(_TRES)):
        return None
    raw.put(formula, _product(raw, options, formula))
    return formula


def _sum(raw: RawLog, options: Options, formula: str) -> pd.Series:
    """A blank after the first term counts as 0. A row that cannot be read keeps the cell that is to blame."""
    first, *rest = (raw.text(raw.named(term.strip(), "--duration")) for term in formula.split("+"))
    usual = values.duration_unit_of(first.name, options)
    total = pd.Series(0.0, first.index)
    blamed = first
    for text in (first, *(text.mask(text == "", "0") for text in rest)):
        unit = values.unit_in(text.name) or usual
        seconds = values.durations(text, unit, options, raw.delimiter, raw.is_slurm)
        blamed = blamed.mask(total.notna(), text)
        total += seconds.where(seconds.between(0, 1e9))
    return pd.to_timedelta(total, unit="s").dt.round("ms").astype(TEXT).where(total.notna(), blamed)


def _product(raw: RawLog, options: Options, formula: str) -> pd.Series:
    product = pd.Series(1.0, raw.table.index)
    for sign, term in re.findall(r"([*/])([^*/]*)", "*" + formula):
        if _NUMBER.fullmatch(term):
            factor = pd.Series(float(term), product.index)
        else:
            factor = values.needs(raw.text(raw.named(term.strip(), "--need")), options, raw.delimiter)
        product = product * factor if sign == "*" else product / factor.where(factor > 0)
    # With an exponent and no decimal mark, the text reads the same whatever the file's mark is.
    millionths = (product * 1e6).round().where(product.abs() < 1e12).astype("Int64")
    return (millionths.astype(TEXT) + "e-6").fillna("")
