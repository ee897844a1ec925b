"""Reasons to doubt what a replay shows."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from qbench.logs.log import Log
from qenv import Scenario
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import Jobs
from qenv.scenario.model import model_of, real_needs
from qenv.support.units import spelled

_SAME_DEMAND = (
    "The log holds only the jobs that came. It does not show who was turned away, who would come if waits were "
    "shorter, or how demand will change."
)
_NO_WAITS = "The log shows no waits. If its arrival times are really start times, the replay understates waiting."
_NEAR = 1.5


def main(gravest: list[str], warnings: list[str]) -> str:
    return next(iter(gravest), _NO_WAITS if _NO_WAITS in warnings else _SAME_DEMAND)


def about_log(log: Log, scenario: Scenario, period: float, jobs: Jobs) -> list[str]:
    notes, censored = log.warnings, log.jobs["unfinished"]
    if scenario.log.get("period_seconds", period) != period:
        notes.append("The period is not the one that the scenario was fitted with, so its rates and costs are off.")
    if log.resolution > period:
        notes.append(
            f"Arrival times are in steps of {spelled(log.resolution)}. That bunches jobs, and overstates waiting."
        )
    for k, name in enumerate(scenario.names):
        logged, modelled = jobs.need[jobs.kind == k, 0], real_needs(scenario)[k, 0]
        if len(logged) and not 0.99 * logged.min() <= modelled <= 1.01 * logged.max():
            notes.append(
                f"Jobs of {name} run with their logged need, about {logged.mean():.3g}, not the "
                f"scenario's {modelled:.3g}."
            )
    if log.jobs["wait"].isna().all():
        notes.append(_NO_WAITS)
    if censored.any():
        notes.append(
            f"{censored.sum():,} jobs were unfinished in the log. "
            "They run for as long as they had by then, and count as unfinished."
        )
    if not model_of(scenario).has_departures_only:
        notes.append("Jobs neither abandon nor change class here, in the replay or in the prediction.")
    return notes


def about_requests(jobs: Jobs, policies: Iterable[object]) -> list[str]:
    names = [policy.name for policy in policies if isinstance(policy, Discipline) and policy.reads_requests]
    missing = len(jobs.kind) if jobs.request is None else int((~(jobs.request > 0)).sum())
    if not names or not missing:
        return []
    which = (
        "The log has no requested times" if missing == len(jobs.kind) else f"{missing:,} jobs have no requested time"
    )
    way = " If a column holds them, name it with --estimate." if jobs.request is None else ""
    return [
        f"{which}, so {' and '.join(dict.fromkeys(names))} took the mean duration of the jobs of the same class that "
        f"had finished.{way}"
    ]


def about_logged_waits(rows: pd.DataFrame, waits: Iterable[np.ndarray]) -> list[str]:
    """Differences below 1% of the mean duration do not count."""
    known = rows["wait"].notna().to_numpy()
    if not known.any():
        return []
    logged, slack = rows["wait"].mean(), 0.01 * rows["duration"].mean()
    means = [float(wait[known].mean()) for wait in waits]
    if any(logged / _NEAR - slack <= mean <= logged * _NEAR + slack for mean in means):
        return []
    nearest = min(means, key=lambda mean: abs(mean - logged))
    return [
        f"No replay comes near the logged mean wait of {spelled(logged)}; the nearest is {spelled(nearest)}. The real "
        "system had another capacity, or rules or outages that the log does not show. Trust differences "
        "more than the waits themselves."
    ]
