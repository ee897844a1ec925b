"""What a plan must achieve: mean waits, shares of jobs that start in time, and shares that are lost."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qbench.studies.evaluation.outcome import EVERYONE, LOST, WAIT, WITHIN, Metric, Target
from qenv import InputError, Scenario
from qenv.scenario.load import ever_present
from qenv.scenario.model import Floats, initial_jobs, model_of
from qenv.support import limits
from qenv.support.errors import choices, quoted, shown
from qenv.support.units import length_of_time
from qenv.support.validation import BadValue, at, number


def targets_of(
    scenario: Scenario, max_wait: Mapping[str, Any], within: Any, max_lost: Mapping[str, Any]
) -> tuple[Target, ...]:
    waits = [
        Target(Metric(WAIT, _class(scenario, "--max-wait", job)), _periods(scenario, "--max-wait", wait))
        for job, wait in max_wait.items()
    ]
    losses = [
        Target(Metric(LOST, _class(scenario, "--max-lost", job)), at("--max-lost", _share_lost, share))
        for job, share in max_lost.items()
    ]
    return (*waits, *_service_levels(scenario, within), *losses)


def require_losses(scenario: Scenario, targets: tuple[Target, ...], patience: Floats) -> None:
    """Any stable plan meets a target for jobs that are never lost, which is not what the user has in mind."""
    for metric, _, _ in targets:
        own = patience if metric.of == EVERYONE else patience[scenario.names.index(metric.of)]
        if metric.kind == LOST and np.isinf(own).all():
            whose = f"no job of {quoted(metric.of)}" if metric.of else "no job"
            raise InputError(
                f'--max-lost: {whose} gives up or is turned away here. Give its class a patience, such as "0s", or fit '
                "the log with --abandoned"
            )


def unguarded(scenario: Scenario, targets: tuple[Target, ...], patience: Floats, priced: bool) -> list[str]:
    """The classes whose losses neither a target nor a price would stand against.

    A job that is turned away does not wait, and one that soon gives up hardly does. So less capacity costs it nothing.
    """
    if any(target.metric.kind == LOST for target in targets):
        return []
    found = []
    for job, own in zip(scenario.classes, patience, strict=True):
        covering = [target for target in targets if target.metric.of in (EVERYONE, job.name)]
        # A mean wait of under half the mean patience loses under half of the jobs, and is taken to limit the losses.
        is_held = any(metric.kind == WITHIN or 2 * limit < own for metric, limit, _ in covering)
        is_priced = priced and job.abandonment_cost > 0
        if (own == 0 or covering) and math.isfinite(own) and not is_held and not is_priced:
            found.append(job.name)
    return found


def _service_levels(scenario: Scenario, given: Any) -> list[Target]:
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
        metric = Metric(WITHIN, _class(scenario, "--within", job), _periods(scenario, "--within", time))
        found.append(Target(metric, at("--within", _share, share)))
    return list(dict.fromkeys(found))


def _share(value: Any, least: float = 1e-8, rule: str = "above 0 and up to 100%, such as 95% or 0.95") -> float:
    text = value.strip() if isinstance(value, str) else ""
    try:
        return number(100 * least, 100)(text[:-1]) / 100 if text.endswith("%") else number(least, 1)(value)
    except BadValue:
        raise BadValue(value, f"must be a share {rule}") from None


def _share_lost(value: Any) -> float:
    rule = "from 0 to under 100%, such as 5% or 0.05"
    if _share(value, 0, rule) == 1:  # "1" is far more likely to mean 1%.
        raise BadValue(value, f"must be a share {rule}")
    return _share(value, 0, rule)


def _class(scenario: Scenario, option: str, name: str) -> str:
    if name not in (EVERYONE, *scenario.names):
        raise InputError(f"{option}: there is no class {quoted(name)}. {choices(name, scenario.names)}")
    if name != EVERYONE and not ever_present(model_of(scenario), initial_jobs(scenario))[scenario.names.index(name)]:
        raise InputError(f"{option}: no job arrives as {quoted(name)} or becomes one, so it has no mean wait")
    if name != EVERYONE and scenario.real and not scenario.preemptive and not _joins_queue(scenario, name):
        raise InputError(
            f"{option}: jobs become {quoted(name)} only in service, so they neither wait nor are lost. Name the class "
            "in which they arrive"
        )
    return name


def _joins_queue(scenario: Scenario, name: str) -> bool:
    job = scenario.classes[scenario.names.index(name)]
    return bool(
        np.any(job.arrival) or job.initial or any(other.becomes_waiting.get(name) for other in scenario.classes)
    )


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
