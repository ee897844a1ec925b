"""Class columns that hold amounts, such as requested times, grouped into ranges.

A scenario remembers each column's as ``NAME=LOW:HIGH,LOW:HIGH``, so that another log falls into the same classes.
"""

from typing import Any

import numpy as np
import pandas as pd

from qbench.logs.labels import joined
from qbench.logs.log import ClassColumn, Log
from qenv import InputError
from qenv.scenario.model import Floats
from qenv.support.errors import shown
from qenv.support.units import spelled


def name(low: float, high: float, is_time: bool = False) -> str:
    ends = [spelled(end).replace(" ", "").replace(",", "") if is_time else f"{end:.9g}" for end in (low, high)]
    return "-".join(ends) if high > low else ends[0]


def choose(log: Log, most: int) -> tuple[str, ...]:
    """None if the values make few enough classes. Until they do, the column with the most ranges loses one."""
    rows = log.jobs.index
    amounts = {c.name: c.numbers[rows] for c in log.class_columns if c.numbers is not None and c.numbers[rows].count()}
    if not amounts or log.jobs["label"].nunique() <= most:
        return ()
    others = [pd.factorize(c.labels[rows])[0] for c in log.class_columns if c.name not in amounts]
    counts = {column: min(values.nunique(), most) for column, values in amounts.items()}
    while True:
        tops = {column: _tops(values, counts[column]) for column, values in amounts.items()}
        places = [np.searchsorted(tops[column], values) for column, values in amounts.items()]
        widest = max(counts, key=counts.__getitem__)
        if counts[widest] <= 2 or len(pd.DataFrame(dict(enumerate(others + places))).drop_duplicates()) <= most:
            break
        counts[widest] -= 1
    found = []
    for (column, values), place in zip(amounts.items(), places, strict=True):
        spans = values.groupby(place).agg(["min", "max"]).dropna()
        found.append(f"{column}={','.join(f'{low!r}:{high!r}' for low, high in spans.to_numpy().tolist())}")
    return tuple(found)


def _tops(values: pd.Series, count: int) -> Floats:
    """Each range takes its share of the jobs that are left, so a common value costs the others no ranges."""
    distinct, counts = np.unique(values.dropna(), return_counts=True)
    totals = counts.cumsum()
    places = [-1]
    while places[-1] < len(distinct) - 1:
        done = totals[places[-1]] if places[-1] >= 0 else 0
        left = count - len(places) + 1
        place = int(np.abs(totals - done - (totals[-1] - done) / left).argmin())
        places.append(max(min(place, len(distinct) - left), places[-1] + 1))
    return np.asarray(distinct[places[1:]])


def labels(log: Log, remembered: Any) -> pd.Series:
    """Each job's class name, with these ranges in place of their columns' values."""
    spans = {}
    for text in remembered if isinstance(remembered, tuple) else (remembered,):
        column, _, listed = str(text).rpartition("=")
        try:
            spans[column] = np.array([span.split(":") for span in listed.split(",")], dtype=float).reshape(-1, 2)
        except ValueError:
            raise InputError(f"log.ranges = {shown(text)}: must be NAME=LOW:HIGH,LOW:HIGH") from None
    return joined(_labels(column, spans.get(column.name))[log.jobs.index] for column in log.class_columns)


def _labels(column: ClassColumn, spans: Floats | None) -> pd.Series:
    if spans is None or column.numbers is None:
        return column.labels
    names = np.array([name(low, high, column.is_time) for low, high in spans])
    place = np.searchsorted(spans[:, 1], column.numbers).clip(max=len(spans) - 1)
    return pd.Series(names[place], column.numbers.index).where(column.numbers.notna(), column.labels)
