"""A resource that the log shows and the reading leaves out, though jobs may have waited for it."""

import contextlib

import numpy as np
import pandas as pd

from qbench.logs import names, needs, values
from qbench.logs.log import UNNAMED, Log, in_use
from qbench.logs.options import NONE, pasted
from qbench.logs.raw import RawLog
from qenv import InputError
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.errors import quoted

_CANDIDATES = ("gpu", "cpu", "mem", "nurses", "beds")  # Nodes are no further resource: they hold the first three.
_MOST_JOBS = 50_000
_FEWEST_WAITS, _NOTABLE = 10, 0.1
_PROMPT = 60.0  # seconds that a scheduler may take to start a job that fits


def diagnose(log: Log, raw: RawLog) -> tuple[Diagnostic, ...]:
    """The most of a resource that was ever in use stands for its capacity."""
    if not log.needs or log.options.needs == (NONE,):
        return ()
    jobs = log.jobs[~log.jobs["abandoned"]].iloc[-_MOST_JOBS:]
    counted = {resource: jobs[role] for resource, role in log.needs.items()}
    others = {
        resource: need
        for resource, need in _others(log, raw, jobs.index).items()
        if need.any() and not any(_in_proportion(need, own) for own in counted.values())
    }
    if not others:
        return ()
    waited = jobs["wait"] > _PROMPT
    had_room = waited & ~pd.concat([_found_full(jobs, need) for need in counted.values()], axis=1).any(axis=1)
    shares = {r: (had_room & _found_full(jobs, need)).sum() / max(waited.sum(), 1) for r, need in others.items()}
    resource = max(shares, key=shares.__getitem__)
    if waited.sum() >= _FEWEST_WAITS and shares[resource] > _NOTABLE:
        severity = Severity.WARNING
        evidence = f"It explains {shares[resource]:.0%} of the waits: too little of it was free, and enough of the rest"
    elif len(jobs) >= 10 * _FEWEST_WAITS and not waited.any():
        severity = Severity.NOTE
        evidence = "The log has no waits to show whether it runs out first"
    else:
        return ()
    options = _options(log, jobs, counted | {resource: others[resource]})
    text = (
        f"Jobs also need {quoted(resource)}, which is not counted. {evidence}. To count it, fit with {options}. "
        "Those are the most that were in use at once, so put in the true capacities."
    )
    return (Diagnostic("ignored-resource", severity, text),)


def _others(log: Log, raw: RawLog, rows: pd.Index) -> dict[str, pd.Series]:
    """The needs of the usual resources that are not counted, each under the name of its column."""
    used = " ".join([*log.needs, *(log.columns[role] for role in log.needs.values())]).lower()
    taken = {names.thing_counted(name) for name in (*log.needs, *log.columns.values())}
    part = raw.part(rows)
    found = {}
    for resource in _CANDIDATES:
        if resource.removesuffix("s") not in used and (names.thing_counted(resource) or resource) not in taken:
            with contextlib.suppress(InputError):  # Nobody asked for it.
                if column := needs.by_name(part, log.options, resource):
                    found[resource] = values.needs(part.text(column), log.options, raw.delimiter).fillna(0)
    return found


def _in_proportion(need: pd.Series, other: pd.Series) -> bool:
    """Then the two are one resource."""
    return bool(np.allclose(need * other.sum(), other * need.sum(), rtol=0.02))


def _found_full(jobs: pd.DataFrame, need: pd.Series) -> pd.Series:
    """Per job: whether too little was free when it arrived."""
    times, amounts = in_use(jobs, need)
    held = np.append(0, amounts)[np.searchsorted(times, jobs["arrival"], side="right")]
    return held + need > amounts.max() * (1 + 1e-9)


def _options(log: Log, jobs: pd.DataFrame, amounts: dict[str, pd.Series]) -> str:
    options = []
    for resource, need in amounts.items():
        column = log.columns.get(log.needs.get(resource, ""))
        if resource == UNNAMED and column:
            resource = names.thing_counted(column) or UNNAMED
        options.append(pasted("servers", f"{resource}={np.ceil(in_use(jobs, need)[1].max() - 1e-6):.0f}"))
        if column and names.rank_for(column, resource) is None:
            options.append(pasted("need", f"{resource}={column}"))
    return " ".join(options)
