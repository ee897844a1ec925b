"""A replay as tables, JSON and a page."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from qbench.logs.jobs import Log
from qbench.logs.options import flag, spelled
from qbench.studies.replay import Measures, Replay, waits_by_class
from qenv.scenario.catalog import describe
from qenv.support.errors import quoted

Table = tuple[list[str], list[list[str]]]
EXPLANATION = (
    "Cost is each class's cost per period, for every job's whole stay. “Model” columns run the same policy on jobs "
    "drawn from the scenario over the same span; where they differ much from the replay, trust the replay. Unfinished "
    "jobs are those still present when the log ends; the replay then runs on until all are done."
)


def reading(path: Path, log: Log) -> list[str]:
    """What was read, and how."""
    chosen = ", ".join(f"{flag(role)} {quoted(name)}" for role, name in log.columns.items())
    first, last = log.jobs["arrival"].iloc[[0, -1]]
    span = f"over {spelled(last - first)}"
    if log.calendar:
        span = "from {} to {}".format(*np.array([first, last]).astype("datetime64[s]").astype("datetime64[D]"))
    skipped = "; ".join(f"{count:,} ({reason})" for reason, count in log.skipped.items()) or "none"
    return [
        f"Read {len(log.jobs):,} jobs from {path.name} ({log.kind}), {span}.",
        f"Columns: {chosen}.",
        f"Rows skipped: {skipped}.",
    ]


def reading_dict(log: Log) -> dict[str, Any]:
    return {"columns": {flag(role)[2:]: name for role, name in log.columns.items()}, "skipped": dict(log.skipped)}


def policy_table(replay: Replay) -> Table:
    rows = []
    for o in sorted(replay.outcomes, key=lambda outcome: outcome.replayed.cost):
        error = f" ± {o.predicted_ci95:,.0f}" if math.isfinite(o.predicted_ci95) else ""
        used = (", ".join(f"{share:.1%}" for share in m.utilisation) for m in (o.replayed, o.predicted))
        unfinished = (f"{m.unfinished:,.0f}" for m in (o.replayed, o.predicted))
        rows.append([o.policy, f"{o.replayed.cost:,.1f}", f"{o.predicted.cost:,.0f}{error}", *used, *unfinished])
    return ["policy", "cost", "model", "utilisation", "model", "unfinished", "model"], rows


def wait_table(replay: Replay) -> Table:
    names = ["all jobs", *replay.scenario.names] if len(replay.scenario.names) > 1 else ["all jobs"]
    columns = {
        o.policy: (o.replayed.mean_wait, o.predicted.mean_wait, o.replayed.p95_wait, o.predicted.p95_wait)
        for o in sorted(replay.outcomes, key=lambda outcome: outcome.replayed.cost)
    }
    if replay.log.jobs["wait"].notna().any():
        mean, tail = waits_by_class(replay.scenario, replay.jobs.kind, replay.log.jobs["wait"].to_numpy())
        columns["as logged"] = (mean, mean * np.nan, tail, tail * np.nan)
    rows = [
        [policy * (k == 0), name, *(spelled(column[k]) for column in four)]
        for policy, four in columns.items()
        for k, name in enumerate(names)
    ]
    return ["policy", "class", "mean wait", "model", "95th percentile", "model"], rows


def to_dict(replay: Replay) -> dict[str, Any]:
    def plain(m: Measures) -> dict[str, Any]:
        waits = [{"mean_wait_seconds": a, "p95_wait_seconds": b} for a, b in zip(m.mean_wait, m.p95_wait, strict=True)]
        classes = zip(replay.scenario.names, m.cost_by_class, waits[1:], strict=True)
        return {
            "cost": m.cost,
            **waits[0],
            "utilisation": dict(zip(replay.scenario.capacities, m.utilisation, strict=True)),
            "unfinished": m.unfinished,
            "never_finished": m.never_finished,
            "classes": [{"name": name, "cost": cost, **wait} for name, cost, wait in classes],
        }

    policies = [
        {"policy": o.policy, **plain(o.replayed), "predicted": plain(o.predicted) | {"ci95": o.predicted_ci95}}
        for o in replay.outcomes
    ]
    head = {"jobs": len(replay.log.jobs), "period_seconds": replay.period}
    return head | reading_dict(replay.log) | {"policies": policies, "warnings": replay.notes}


def write_report(path: Path, source: Path, replay: Replay) -> None:
    from qbench.views import charts, plotting
    from qbench.views.page import Section, write_page

    scenario, outcomes = replay.scenario, sorted(replay.outcomes, key=lambda outcome: outcome.replayed.cost)
    labels = [outcome.policy for outcome in outcomes]
    with plotting.styled():
        looks = plotting.looks(labels)
        arrival = replay.jobs.arrival / replay.period
        edges = np.linspace(
            arrival[0], max((arrival + o.schedule.wait / replay.period).max() for o in outcomes) + 1, 201
        )
        queues, (axes,) = plotting.panels(1)
        for outcome, look in zip(outcomes, looks, strict=True):
            waited = _time_since(arrival, edges) - _time_since(arrival + outcome.schedule.wait / replay.period, edges)
            plotting.line(axes, edges[1:], np.maximum(np.diff(waited) / np.diff(edges), 0), outcome.policy, look)
        axes.set(xlabel=f"period ({spelled(replay.period)} each)", ylabel="mean jobs waiting", ylim=(0, None))
        plotting.legend(queues)
        costs = charts.cost_by_class(scenario.names, labels, np.array([o.replayed.cost_by_class for o in outcomes]))
        sections = [
            Section("The log", " ".join([*reading(source, replay.log), *replay.notes])),
            Section("Ranking", EXPLANATION, policy_table(replay), costs),
            Section("Waiting over time", figure=queues),
            Section("Waits by class", table=wait_table(replay)),
            Section("Scenario", describe(scenario) + ".", charts.scenario_table(scenario)),
        ]
        write_page(path, f"Replay of {source.name}", sections)


def _time_since(moments: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """At each edge, the total time that has passed since the moments before it."""
    moments = np.sort(moments)
    passed = np.searchsorted(moments, edges)
    return passed * edges - np.append(0, moments.cumsum())[passed]
