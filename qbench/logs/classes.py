"""Sorting logged jobs into classes: new ones for a fit, or a scenario's for a replay."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from qbench.logs import ranges
from qbench.logs.log import Log
from qbench.logs.names import folded
from qenv import InputError, Scenario
from qenv.scenario.model import real_needs
from qenv.support.errors import quoted

OTHER = "(other)"
_RANGE = re.compile(r"(?:[\d.]+-)?(\d+(?:\.\d+)?)")


class Classes(NamedTuple):
    names: pd.Series  # per job
    how: str  # they came about
    ranges: tuple[str, ...] = ()  # for the scenario to remember


def form_classes(log: Log, most: int, priced: Iterable[str] = ()) -> Classes:
    """``priced`` are the names that the user has used. If they are single values, those stay classes."""
    if "label" in log.jobs:
        return _by_labels(log, most, {folded(name) for name in priced})
    if "need" not in log.jobs:
        return Classes(pd.Series("all", log.jobs.index), "There is one class. To split it, name a column with --class.")
    need, how = log.jobs["need"], f"Classes are the values of the need, {quoted(log.columns['need'])}."
    groups, base = _need_groups(need, most)
    if base > 1:
        how += f" Its {need.nunique():,} values are grouped into ranges that end at powers of {base}."
    spans = need.groupby(groups).agg(["min", "max"])
    return Classes(groups.map({group: ranges.name(low, high) for group, low, high in spans.itertuples()}), how)


def _by_labels(log: Log, most: int, priced: set[str]) -> Classes:
    columns = log.class_columns
    listed = " and ".join(quoted(column.name) for column in columns)
    how = f"Classes are the values of the column{'s' if len(columns) > 1 else ''} {listed}."
    found = ranges.choose(log, most)
    labels = ranges.labels(log, found)
    if priced - set(map(folded, labels.unique())) and priced <= {OTHER, *map(folded, log.jobs["label"].unique())}:
        found, labels = (), log.jobs["label"]
    if found:
        how += " Numbers are grouped into ranges with about equally many jobs."
    counts = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    if len(counts) > most:
        labels = labels.where(labels.isin(counts.index[: most - 1]), OTHER)
        how += f" Of its {len(counts):,} values, all but the {most - 1} commonest are pooled as {OTHER}."
    return Classes(labels, how, found)


def _need_groups(need: pd.Series, most: int) -> tuple[pd.Series, int]:
    """At most ``most`` groups, and the base at whose powers they end. That is 1 if each need is a group."""
    groups, base = need, 1
    while groups.nunique() > most:
        base *= 2
        if most == 1:  # No base would join the needs up to 1 with those above.
            return pd.Series(0, need.index), base
        groups = np.ceil(np.log2(need) / np.log2(base) - 1e-12)
    return groups, base


def match_classes(log: Log, scenario: Scenario) -> None:
    """Add the column ``kind``, each job's class in the scenario. Jobs that have none are skipped."""
    places = {folded(name): k for k, name in enumerate(scenario.names)}
    jobs = log.jobs
    if "label" in jobs:
        jobs = jobs.assign(label=ranges.labels(log, scenario.log.get("ranges", ())))
        kinds = jobs["label"].map(
            {name: places.get(folded(name), places.get(OTHER, -1)) for name in jobs["label"].unique()}
        )
        if (kinds < 0).all():
            raise InputError(
                f"no value of the column {quoted(log.columns['job_class'])} is one of the scenario's classes "
                f"({', '.join(scenario.names)}). Name another with --class, or give --class none"
            )
    elif len(places) == 1:
        kinds = 0
    elif "need" in jobs and len(scenario.capacities) == 1:
        kinds = _kinds_by_need(jobs["need"], scenario)
    else:
        raise InputError(f"the scenario has {len(places)} classes. Name the log's column for them with --class")
    log.jobs = jobs.assign(kind=kinds)
    if "label" in jobs and (unknown := sorted(jobs["label"][log.jobs["kind"] < 0].unique())):
        log.notes.append(f"The scenario has no class for {', '.join(map(quoted, unknown[:10]))}.")
    log.drop(log.jobs["kind"] < 0, "a class that the scenario lacks")


def _kinds_by_need(need: pd.Series, scenario: Scenario) -> np.ndarray:
    """By range, if the classes have the names that `form_classes` gives. Otherwise the nearest need, as a ratio."""
    matches = [_RANGE.fullmatch(name) for name in scenario.names]
    if all(matches):
        tops = np.array([float(match[1]) for match in matches if match])
        order = np.argsort(tops)
        return order[np.searchsorted(tops[order] * (1 + 1e-8), need).clip(max=len(tops) - 1)]
    values, which = np.unique(need, return_inverse=True)
    return np.abs(np.log(values[:, None] / real_needs(scenario)[:, 0])).argmin(axis=1)[which]
