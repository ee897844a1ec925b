"""Sorting logged jobs into classes: new ones for a fit, or a scenario's for a replay."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from qbench.logs import ranges
from qbench.logs.labels import joined
from qbench.logs.log import Log, like_neighbours
from qbench.logs.names import folded
from qenv import InputError, Scenario
from qenv.scenario.model import real_needs
from qenv.support.errors import quoted

OTHER = "(other)"
_RANGE = re.compile(r"(?:(\d+(?:\.\d+)?)-)?(\d+(?:\.\d+)?)")
_LARGEST_BASE = 2**30
_LEAST = 1e-6  # In a ratio, it stands for a need of 0.


class Classes(NamedTuple):
    names: pd.Series  # per job
    how: str  # they came about
    ranges: tuple[str, ...] = ()  # for the scenario to remember


def form_classes(log: Log, most: int, priced: Iterable[str] = ()) -> Classes:
    """``priced`` are the names that the user has used. If they are single values, those stay classes."""
    if "label" in log.jobs:
        return _by_labels(log, most, {folded(name) for name in priced})
    if not log.needs:
        return Classes(pd.Series("all", log.jobs.index), "There is one class. To split it, name a column with --class.")
    return _by_needs(log, most)


def _known_needs(log: Log) -> pd.DataFrame:
    """A column for each resource."""
    return pd.DataFrame({resource: like_neighbours(log, log.jobs[role]) for resource, role in log.needs.items()})


def _by_needs(log: Log, most: int) -> Classes:
    """With several resources, a name is such as "1 gpu/4-8 cpu". It leaves out those that all jobs need alike."""
    needs = _known_needs(log)
    varying = [resource for resource in needs if needs[resource].nunique() > 1]
    if not varying and len(log.needs) > 1:
        return Classes(pd.Series("all", needs.index), "There is one class. To split it, name a column with --class.")
    needs = needs[varying or list(needs)]
    which = needs.groupby(list(needs)).ngroup().to_numpy()
    distinct = needs.groupby(which).first()
    groups, base = _need_groups(distinct, most)
    listed = " and ".join(quoted(log.columns[log.needs[resource]]) for resource in needs)
    how = f"Classes are the values of the need, {listed}."
    if base > 1:
        how += f" Its {len(distinct):,} values are grouped into ranges that end at powers of {base}."
    parts = []
    for resource, need in distinct.items():
        spans = need.groupby(groups).agg(["min", "max"])
        unit = f" {resource}" if len(log.needs) > 1 else ""
        parts.append(groups.map({group: ranges.name(low, high) + unit for group, low, high in spans.itertuples()}))
    return Classes(joined(parts).take(which).set_axis(needs.index), how)


def _by_labels(log: Log, most: int, priced: set[str]) -> Classes:
    columns = log.class_columns
    listed = " and ".join(quoted(column.name) for column in columns)
    how = f"Classes are the values of the column{'s' if len(columns) > 1 else ''} {listed}."
    found = ranges.choose(log, most)
    labels = ranges.labels(log, found)
    if priced - set(map(folded, labels.unique())) and priced <= {OTHER, *map(folded, log.jobs["label"].unique())}:
        found = ()
        labels = log.jobs["label"]
    if found:
        how += " Numbers are grouped into ranges with about equally many jobs."
    counts = labels.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    if len(counts) > most:
        labels = labels.where(labels.isin(counts.index[: most - 1]), OTHER)
        how += f" Of its {len(counts):,} values, all but the {most - 1} commonest are pooled as {OTHER}."
    return Classes(labels, how, found)


def _need_groups(needs: pd.DataFrame, most: int) -> tuple[pd.Series, int]:
    """At most ``most`` groups of distinct needs, and the base at whose powers they end: 1 if each is a group."""
    groups = pd.Series(np.arange(len(needs)))
    base = 1
    exponents = np.log2(needs.where(needs > 0))
    while groups.nunique() > most:
        base *= 2
        if most == 1 or base > _LARGEST_BASE:  # No base would join the needs up to 1 with those above.
            return groups.clip(upper=most - 1), base
        powers = np.ceil(exponents / np.log2(base) - 1e-12).fillna(-np.inf)
        groups = powers.groupby(list(powers)).ngroup()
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
    elif log.needs and (
        len(log.needs) == len(scenario.capacities) == 1 or log.needs.keys() <= scenario.capacities.keys()
    ):
        kinds = _kinds_by_need(_known_needs(log), scenario)
    else:
        raise InputError(f"the scenario has {len(places)} classes. Name the log's column for them with --class")
    log.jobs = jobs.assign(kind=kinds)
    if "label" in jobs and (unknown := sorted(jobs["label"][log.jobs["kind"] < 0].unique())):
        log.notes.append(f"The scenario has no class for {', '.join(map(quoted, unknown[:10]))}.")
    log.drop(log.jobs["kind"] < 0, "a class that the scenario lacks")


def _kinds_by_need(needs: pd.DataFrame, scenario: Scenario) -> np.ndarray:
    """By range, if the classes have the names that `form_classes` gives. Otherwise the nearest needs, as ratios."""
    matches = [_RANGE.fullmatch(name) for name in scenario.names]
    if all(matches) and len(scenario.capacities) == 1:
        tops = np.array([float(match[2]) for match in matches if match])
        order = np.argsort(tops)
        return order[np.searchsorted(tops[order] * (1 + 1e-8), needs.iloc[:, 0]).clip(max=len(tops) - 1)]
    which = needs.groupby(list(needs)).ngroup().to_numpy()
    distance = 0.0
    for resource, need in needs.groupby(which).first().items():
        low, high = np.log(np.maximum(_spans(scenario, str(resource)), _LEAST))
        own = np.log(np.maximum(need.to_numpy()[:, None], _LEAST))
        distance += np.abs(own - own.clip(low, high))
    return np.argmin(distance, axis=1)[which]


def _spans(scenario: Scenario, resource: str) -> np.ndarray:
    """(lowest or highest, class): the needs of this resource that each class stands for."""
    place = list(scenario.capacities).index(resource) if len(scenario.capacities) > 1 else 0
    spans = np.tile(real_needs(scenario)[:, place], (2, 1))
    for k, name in enumerate(scenario.names):
        if match := re.search(rf"(?:^|/){_RANGE.pattern} {re.escape(resource)}(?:/|$)", name):
            spans[:, k] = float(match[1] or match[2]), float(match[2])
    return spans
