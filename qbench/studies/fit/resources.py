"""The capacities that a fit is given, and each class's need of them."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from qbench.logs.log import UNNAMED, Log
from qbench.logs.names import folded
from qbench.logs.options import pasted
from qenv import InputError
from qenv.support import limits
from qenv.support.errors import choices, quoted
from qenv.support.validation import amount, at, name

Amounts = dict[str, Fraction]  # by resource


def capacities_given(servers: Any) -> Amounts:
    """From nothing, a number, a mapping, or the texts of --servers, such as ``["gpu=48", "cpu=384"]``."""
    pairs = list(servers.items()) if isinstance(servers, Mapping) else []
    if not isinstance(servers, Mapping | None):
        for item in servers if isinstance(servers, list | tuple) else [servers]:
            if isinstance(item, str) and "=" in item:
                pairs += [part.strip().rpartition("=")[::2] for part in item.split(",")]
            else:
                pairs.append(("", item))
    if len(pairs) > 1 and not all(resource for resource, _ in pairs):
        raise InputError("--servers is given more than once, so each must name its resource, as in --servers gpu=48")
    if len(pairs) > limits.RESOURCES:
        raise InputError(f"--servers: there can be at most {limits.RESOURCES} resources")
    found: Amounts = {}
    for resource, size in pairs:
        if folded(resource) in map(folded, found):
            raise InputError(f"--servers is given twice for {quoted(resource)}")
        found[at("--servers", name, resource or UNNAMED)] = at(f"--servers {resource}".strip(), amount, size)
    return found


def capacities_of(log: Log, given: Amounts) -> Amounts:
    """A lone capacity without a name takes that of the need."""
    if given and list(given) != [UNNAMED]:
        return given
    if len(log.needs) > 1:
        options = " ".join(pasted("servers", f"{resource}=N") for resource in log.needs)
        raise InputError(f"--need names several resources, so give the capacity of each: {options}")
    if not given and not log.servers:
        raise InputError("the log does not state its capacity. Give it with --servers")
    return {next(iter(log.needs), UNNAMED): given[UNNAMED] if given else at("--servers", amount, log.servers)}


def needs_given(log: Log, capacities: Amounts, given: Mapping[str, Any]) -> dict[str, Amounts]:
    """By class, from --class-need. A value that names no resource is of the only one, or the one that the log lacks."""
    known = {folded(resource): resource for resource in capacities}
    unsaid = [resource for resource in capacities if resource not in log.needs or len(capacities) == 1]
    found: dict[str, Amounts] = {}
    for job, value in given.items():
        if not isinstance(value, Mapping) and len(unsaid) != 1:
            way = pasted("class_need", f"{job}:{(unsaid or list(capacities))[-1]}={value}")
            raise InputError(f"--class-need: with several resources, say which, as in {way}")
        found[job] = {}
        for resource, size in (value if isinstance(value, Mapping) else {unsaid[0]: value}).items():
            if folded(resource) not in known:
                rule = f"there is no resource {quoted(resource)}. {choices(resource, capacities)}"
                raise InputError(f"--class-need: {rule}")
            found[job][known[folded(resource)]] = at("--class-need", amount, size)
    return found


def by_class(given: Any, capacities: Amounts) -> Any:
    """Keys such as ``CLASS:RESOURCE``, as the command line has them, become a mapping for each class."""
    if not isinstance(given, Mapping):
        return given
    found: dict[Any, Any] = {}
    for key, value in given.items():
        job, _, resource = str(key).rpartition(":")
        if job and folded(resource) in map(folded, capacities):
            key = job
            value = {resource: value}
        if key in found and not (isinstance(value, Mapping) and isinstance(found[key], Mapping)):
            raise InputError(f"--class-need is given twice for {quoted(key)}, so each must be CLASS:RESOURCE=X")
        found[key] = {**found[key], **value} if key in found else value
    return found


def class_needs(
    log: Log, groups: Mapping[str, pd.DataFrame], capacities: Amounts, given: Mapping[str, Amounts]
) -> dict[str, Amounts]:
    """By class. Where neither the log nor the user says, a job needs 1 of a lone resource."""
    said = {*log.needs, *(resource for own in given.values() for resource in own)}
    may_assume = len(capacities) == 1 and (UNNAMED in capacities or not log.other_needs)
    resource = next((resource for resource in capacities if resource not in said), None)
    if resource and not may_assume:
        raise InputError(
            f"--servers {resource}: the log has no column{' or TRES' if log.kind.startswith('Slurm') else ''} for the "
            f"need of {quoted(resource)}. Name one with {pasted('need', f'{resource}=COLUMN')}. If every job needs "
            f"one, give {pasted('need', f'{resource}=1')}"
        )
    return {
        job: {resource: _typical_need(rows, log.needs.get(resource)) for resource in capacities} | given.get(job, {})
        for job, rows in groups.items()
    }


def require_room(
    log: Log, capacities: Amounts, from_header: bool, needs: Mapping[str, Amounts], given: Mapping[str, Amounts]
) -> None:
    """The error says where both numbers came from, since either may be the wrong one."""
    for resource, capacity in capacities.items():
        biggest = max(needs, key=lambda job: needs[job][resource])
        largest = float(needs[biggest][resource])
        source = ""
        ways = []
        prefix = "" if resource == UNNAMED else f"{resource}="
        if resource in given.get(biggest, ()):
            source = ", by --class-need"
        elif role := log.needs.get(resource):
            if not any(resource in own for own in given.values()):
                largest = max(largest, log.jobs[role].max())
            source = f", by the column {quoted(log.columns[role])}"
            fitting = [column for column, most in log.other_needs.items() if most <= capacity and len(capacities) == 1]
            ways = [f". If it counts {quoted(column)}, give {pasted('need', column)}" for column in fitting[:3]]
        if largest <= capacity:
            continue
        need = f"some jobs need {largest:g} {resource}{source}"
        if from_header:
            stated = f"the header's {log.capacity_field} is {capacity}"
            raise InputError(f"{stated}, and {need}. Give the true capacity with --servers")
        raise InputError(f"--servers {prefix or '= '}{capacity}: {need}, so it must be at least that{''.join(ways)}")


def mean_need(jobs: pd.DataFrame, role: str) -> float:
    """Weighted by duration. The nanosecond gives the plain mean where every job has zero length."""
    return float(np.average(jobs[role], weights=jobs["duration"] + 1e-9))


def _typical_need(jobs: pd.DataFrame, role: str | None) -> Fraction:
    if role is None:
        return Fraction(1)
    mean = mean_need(jobs, role)
    if jobs[role].nunique() == 1:
        return _as_fraction(mean) if mean else Fraction(0)
    if (jobs[role] % 1 == 0).all() and jobs[role].all():
        return Fraction(round(mean))
    return Fraction(max(round(mean * 60), 1), 60)


def _as_fraction(need: float) -> Fraction:
    simple = Fraction(need).limit_denominator(24)
    if abs(simple - need) < 1.1e-3 * min(need, 1):  # Files write a third as 0.3333.
        return simple
    return max(Fraction(need).limit_denominator(1000), Fraction(1, 1000))
