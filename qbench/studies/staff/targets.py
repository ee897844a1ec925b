"""Waiting targets: mean waits, and shares of jobs that start in time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from qbench.studies.staff.outcomes import EVERYONE
from qenv import InputError, Scenario
from qenv.scenario.load import ever_present
from qenv.scenario.model import initial_jobs, model_of
from qenv.support import limits
from qenv.support.errors import choices, quoted, shown
from qenv.support.units import length_of_time
from qenv.support.validation import BadValue, at, number


class Share(NamedTuple):
    """At least this ``share`` of the class's jobs wait at most so many ``periods``."""

    job: str
    periods: float
    share: float


def mean_targets(scenario: Scenario, given: Mapping[str, Any]) -> dict[str, float]:
    return {_class(scenario, "--max-wait", job): _periods(scenario, "--max-wait", wait) for job, wait in given.items()}


def share_targets(scenario: Scenario, given: Any) -> tuple[Share, ...]:
    """From "[CLASS=]TIME=SHARE", a list of those, or a mapping from "[CLASS=]TIME" to shares."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = [] if given is None else given if isinstance(given, list | tuple) else [given]
        pairs = [str(text).rpartition("=")[::2] for text in texts]
    found = []
    for key, share in pairs:
        if key == "":
            raise BadValue(share, "must be TIME=SHARE or CLASS=TIME=SHARE, such as 4h=95%", "--within")
        job, _, time = key.rpartition("=") if isinstance(key, str) else (EVERYONE, "", key)
        periods = _periods(scenario, "--within", time)
        found.append(Share(_class(scenario, "--within", job), periods, at("--within", _share, share)))
    return tuple(dict.fromkeys(found))


def _share(value: Any) -> float:
    text = value.strip() if isinstance(value, str) else ""
    try:
        return number(1e-6, 100)(text[:-1]) / 100 if text.endswith("%") else number(1e-8, 1)(value)
    except BadValue:
        raise BadValue(value, "must be a share above 0 and up to 100%, such as 95% or 0.95") from None


def _class(scenario: Scenario, option: str, name: str) -> str:
    if name not in (EVERYONE, *scenario.names):
        raise InputError(f"{option}: there is no class {quoted(name)}. {choices(name, scenario.names)}")
    if name != EVERYONE and not ever_present(model_of(scenario), initial_jobs(scenario))[scenario.names.index(name)]:
        raise InputError(f"{option}: no job arrives as {quoted(name)} or becomes one, so it has no mean wait")
    return name


def _periods(scenario: Scenario, option: str, value: Any) -> float:
    try:
        seconds = length_of_time(value)
    except BadValue:
        return at(option, number(0, limits.COST, "a time such as 20min, or a number of periods"), value)
    if scenario.period_seconds is None:
        raise InputError(
            f"{option} {shown(value)}: the scenario does not say how long a period is. Give --period, such as 1h"
        )
    return seconds / scenario.period_seconds
