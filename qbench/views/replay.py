"""A replay as tables and JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd

from qbench.studies.replay import Measures, Replay, waits_by_class
from qbench.views import log as log_view
from qbench.views import rules
from qbench.views.text import Block, Table, warned
from qenv.support.units import spelled

EXPLANATION = (
    "Cost is each class's cost per period, for every job's whole stay. “Model” columns run the same policy on jobs "
    "drawn from the scenario over the same span; where they differ much from the replay, trust the replay. Unfinished "
    "jobs are those still present when the log ends; the replay then runs on until all are done."
)


def policy_table(replay: Replay) -> Table:
    rows = []
    for o in sorted(replay.outcomes, key=lambda outcome: outcome.replayed.cost):
        error = f" ± {o.predicted_ci95:,.0f}" if math.isfinite(o.predicted_ci95) else ""
        used = (", ".join(f"{share:.1%}" for share in m.utilisation) for m in (o.replayed, o.predicted))
        unfinished = (f"{m.unfinished:,.0f}" for m in (o.replayed, o.predicted))
        rows.append([o.policy, f"{o.replayed.cost:,.1f}", f"{o.predicted.cost:,.0f}{error}", *used, *unfinished])
    return Table(["policy", "cost", "model", "utilisation", "model", "unfinished", "model"], rows)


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
        [policy if k == 0 else "", name, *(spelled(column[k]) for column in four)]
        for policy, four in columns.items()
        for k, name in enumerate(names)
    ]
    return Table(["policy", "class", "mean wait", "model", "95th percentile", "model"], rows, left=(0, 1))


def winners(replay: Replay) -> list[str]:
    lines = []
    for outcome in replay.outcomes:
        lines += rules.winner(f"Chosen on the model, {outcome.policy}", outcome.tuned, replay.scenario, replay=True)
    return lines


def blocks(replay: Replay) -> list[Block]:
    tables = (policy_table(replay), wait_table(replay))
    return [*log_view.reading(replay.log), *tables, EXPLANATION, *winners(replay), *warned(replay.warnings)]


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
        | rules.to_dict(o.tuned, replay.scenario, replay=True)
        for o in replay.outcomes
    ]
    head = {"jobs": len(replay.log.jobs), "period_seconds": replay.period}
    return head | log_view.to_dict(replay.log) | {"policies": policies, "warnings": replay.warnings}


def frame(replay: Replay, by_class: bool) -> pd.DataFrame:
    def columns(measures: Measures, k: int | None) -> dict[str, Any]:
        place = 0 if k is None else k + 1
        found = {
            "cost": measures.cost if k is None else measures.cost_by_class[k],
            "mean_wait_seconds": measures.mean_wait[place],
            "p95_wait_seconds": measures.p95_wait[place],
        }
        if k is None:  # With several resources, that of the busiest.
            found |= {"utilisation": measures.utilisation.max(), "unfinished": measures.unfinished}
        return found

    rows = []
    for outcome in replay.outcomes:
        for k in range(len(replay.scenario.names)) if by_class else [None]:
            labels = {"policy": outcome.policy} | ({} if k is None else {"class": replay.scenario.names[k]})
            predicted = {f"predicted_{name}": value for name, value in columns(outcome.predicted, k).items()}
            rows.append(labels | columns(outcome.replayed, k) | predicted)
    return pd.DataFrame(rows)


def records(replay: Replay) -> pd.DataFrame:
    first, jobs = replay.jobs.arrival[0], replay.jobs
    shared = {
        "row": replay.log.jobs.index,
        "class": pd.Categorical.from_codes(jobs.kind, replay.scenario.names),
        **({"need": jobs.need[:, 0]} if jobs.need.shape[1] == 1 else {}),
        "arrival_seconds": (jobs.arrival - first).round(6),
        "duration_seconds": jobs.duration.round(6),
        "censored": replay.log.jobs["unfinished"].to_numpy(),
    }
    tables = []
    for i, outcome in enumerate(replay.outcomes):
        start, end, wait, _ = outcome.schedule
        name = pd.Categorical.from_codes(np.full(len(wait), i), [each.policy for each in replay.outcomes])
        times = {"start_seconds": start - first, "end_seconds": end - first, "wait_seconds": wait}
        tables.append(pd.DataFrame({"policy": name, **shared, **{key: t.round(6) for key, t in times.items()}}))
    return pd.concat(tables, ignore_index=True)
