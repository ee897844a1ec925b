"""A replay as tables and JSON."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from qbench.studies.evaluation.outcome import LOST, WAIT, Metric
from qbench.studies.replay.advice import Difference
from qbench.studies.replay.measures import Measures, waits_by_class
from qbench.studies.replay.study import Outcome, Replay
from qbench.views import advice, rules, what_if
from qbench.views import log as log_view
from qbench.views.text import Block, Table, warned
from qbench.views.times import unit_of

DIFFERENCES = (
    "Changes have 95% intervals, from paired blocks of time; a log that is too short gives none. The work-weighted "
    "wait counts each job by its need × duration. Slowdown is a job's whole stay over its duration, which counts as at "
    "least 10 s."
)
EXPLANATION = (
    "Cost is each class's cost per period, for every job's whole stay. “Model” columns run the same policy on jobs "
    "drawn from the scenario over the same span; where they differ much from the replay, trust the replay. Unfinished "
    "jobs are those still present when the log ends; the replay then runs on until all are done."
)


def ranking(replay: Replay) -> list[Outcome]:
    return sorted(replay.outcomes, key=lambda outcome: outcome.replayed.cost)


def difference_table(replay: Replay) -> Table:
    outcomes = ranking(replay)
    differences = replay.advice.differences
    measures = [outcome.replayed for outcome in outcomes]

    def waits(title: str, seconds: list[float]) -> dict[str, list[str]]:
        unit = unit_of(seconds)
        is_shown = any(seconds) or not advice.loses(replay)
        return {f"{title} ({unit.name})": [unit.cell(each) for each in seconds]} if is_shown else {}

    def against_baseline(cell: Callable[[Difference], str], own: str) -> list[str]:
        return [own if o.policy == replay.advice.baseline else cell(differences[o.policy]) for o in outcomes]

    change = f"change in {advice.measure_name(replay)}" if advice.is_weighted(replay) else "change"
    columns = {
        "policy": [outcome.policy for outcome in outcomes],
        **({"lost": [f"{m.lost[0]:.1%}" for m in measures]} if advice.loses(replay) else {}),
        **waits("mean wait", [m.mean_wait[0] for m in measures]),
        change: against_baseline(lambda difference: advice.percent(difference.share), "baseline"),
        **waits("longest wait", [m.max_wait[0] for m in measures]),
        **waits("work-weighted", [m.work_weighted_wait for m in measures]),
        "bounded slowdown": [f"{m.bounded_slowdown:,.1f}" for m in measures],
    }
    if users := differences[replay.advice.baseline].users:
        columns["users worse off"] = against_baseline(lambda difference: f"{difference.users_later:,} of {users:,}", "")
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def policy_table(replay: Replay) -> Table:
    def cells(m: Measures, cost: str) -> list[str]:
        used = ", ".join(f"{share:.1%}" for share in m.utilisation)
        return [""] * 3 if math.isnan(m.cost) else [cost, used, f"{m.unfinished:,.0f}"]

    rows = []
    for o in ranking(replay):
        error = f" ± {o.predicted_ci95:,.0f}" if math.isfinite(o.predicted_ci95) else ""
        replayed = cells(o.replayed, f"{o.replayed.cost:,.1f}")
        predicted = cells(o.predicted, f"{o.predicted.cost:,.0f}{error}")
        rows.append([o.policy, *itertools.chain(*zip(replayed, predicted, strict=True))])
    return Table(["policy", "cost", "model", "utilisation", "model", "unfinished", "model"], rows)


def wait_table(replay: Replay) -> Table:
    names = ["all jobs", *replay.scenario.names] if len(replay.scenario.names) > 1 else ["all jobs"]
    columns = {
        o.policy: (o.replayed.mean_wait, o.predicted.mean_wait, o.replayed.p95_wait, o.predicted.p95_wait)
        for o in ranking(replay)
    }
    if replay.rows["wait"].notna().any():
        mean, tail, _ = waits_by_class(replay.scenario, replay.rows["kind"].to_numpy(), replay.rows["wait"].to_numpy())
        columns["as logged"] = (mean, mean * np.nan, tail, tail * np.nan)
    unit = unit_of(four[0][0] for four in columns.values())
    rows = [
        [policy if k == 0 else "", name, *(unit.cell(column[k]) for column in four)]
        for policy, four in columns.items()
        for k, name in enumerate(names)
    ]
    header = ["policy", "class", f"mean wait ({unit.name})", "model", f"95th percentile ({unit.name})", "model"]
    return Table(header, rows, left=(0, 1))


def what_if_table(replay: Replay) -> Table:
    """Each policy without and with the what-if."""
    pairs = [(o.policy, *o.paired) for o in ranking(replay) if o.paired]
    unit = unit_of([figures[Metric(WAIT)].mean for _, *both in pairs for figures in both], replay.period)
    rows = []
    for policy, before, after in pairs:
        waits = [
            unit.cell(each[Metric(WAIT)].mean) if each.has_figures else "cannot keep up" for each in (before, after)
        ]
        rows.append([policy, *waits, unit.cell(after.minus(before, Metric(WAIT)), "+")])
        if advice.loses(replay):
            rows[-1] += ["n/a" if math.isnan(x := each[Metric(LOST)].mean) else f"{x:.1%}" for each in (before, after)]
            rows[-1].append(what_if.change_cell(after.minus(before, Metric(LOST)), ".1%"))
    titles = [f"mean wait ({unit.name})", *["lost"] * advice.loses(replay)]
    return Table(["policy", *(word for title in titles for word in (f"{title} now", "what if", "change (95%)"))], rows)


def winners(replay: Replay) -> list[str]:
    """What each search found, unless the verdict tells."""
    others = [o for o in replay.outcomes if o.policy != replay.advice.adopt and o.tuned != replay.advice.baseline]
    return [line for o in others for line in rules.winner(o.policy, o.tuned, o.scenario, replay=True)]


def blocks(replay: Replay) -> list[Block]:
    first, *rest = advice.verdict(replay)
    return [
        *log_view.reading(replay.log),
        *advice.split_words(replay),
        wait_table(replay),
        policy_table(replay),
        EXPLANATION,
        difference_table(replay),
        DIFFERENCES,
        *([what_if_table(replay)] if replay.what_if else []),
        *winners(replay),
        *warned(replay.warnings),
        "",
        f"Verdict: {first}",
        *rest,
    ]


def to_dict(replay: Replay) -> dict[str, Any]:
    def plain(m: Measures) -> dict[str, Any]:
        waits = [_waits(m, place) for place in range(len(m.mean_wait))]
        classes = zip(replay.scenario.names, m.cost_by_class, waits[1:], strict=True)
        return {
            "cost": m.cost,
            **waits[0],
            "work_weighted_wait_seconds": m.work_weighted_wait,
            "bounded_slowdown": m.bounded_slowdown,
            "utilisation": dict(zip(replay.scenario.capacities, m.utilisation, strict=True)),
            "unfinished": m.unfinished,
            "never_finished": m.never_finished,
            "classes": [{"name": name, "cost": cost, **wait} for name, cost, wait in classes],
        }

    policies = [
        {"policy": o.policy, **plain(o.replayed), "predicted": plain(o.predicted) | {"ci95": o.predicted_ci95}}
        | {"against_baseline": advice.difference_dict(replay.advice.differences[o.policy])}
        | rules.to_dict(o.tuned, o.scenario, replay=True)
        | _against_today(o, replay.period)
        for o in replay.outcomes
    ]
    head: dict[str, Any] = {"jobs": len(replay.rows), "period_seconds": replay.period}
    if replay.earlier:
        head["holdout"] = {"earlier_jobs": replay.earlier, "later_jobs": len(replay.rows), "rules_tried": replay.tried}
    if replay.what_if:
        head["what_if"] = what_if.to_dict(replay.what_if, replay.scenario)
    tail = {"policies": policies, "verdict": advice.to_dict(replay), "warnings": replay.warnings}
    return head | log_view.to_dict(replay.log) | tail


def _against_today(outcome: Outcome, period: float) -> dict[str, Any]:
    if outcome.paired is None:
        return {}
    before, after = outcome.paired
    keys = {"mean_wait_seconds": (Metric(WAIT), period), "abandonment": (Metric(LOST), 1.0)}
    return {
        "today": {key: before[metric].mean * unit for key, (metric, unit) in keys.items()},
        "change": {
            key: dataclasses.asdict(after.minus(before, metric).times(unit)) for key, (metric, unit) in keys.items()
        },
    }


def _waits(measures: Measures, place: int) -> dict[str, float]:
    waits = {f"{name}_seconds": getattr(measures, name)[place] for name in ("mean_wait", "p95_wait", "max_wait")}
    return waits | {"abandonment": measures.lost[place]}


def frame(replay: Replay, by_class: bool) -> pd.DataFrame:
    def columns(measures: Measures, k: int | None) -> dict[str, Any]:
        found = {"cost": measures.cost if k is None else measures.cost_by_class[k]}
        found |= _waits(measures, 0 if k is None else k + 1)
        if k is None:  # With several resources, that of the busiest.
            found |= {"utilisation": measures.utilisation.max(), "unfinished": measures.unfinished}
            found["bounded_slowdown"] = measures.bounded_slowdown
            found["work_weighted_wait_seconds"] = measures.work_weighted_wait
        return found

    rows = []
    for outcome in replay.outcomes:
        for k in range(len(replay.scenario.names)) if by_class else [None]:
            labels = {"policy": outcome.policy} | ({} if k is None else {"class": replay.scenario.names[k]})
            predicted = {f"predicted_{name}": value for name, value in columns(outcome.predicted, k).items()}
            rows.append(labels | columns(outcome.replayed, k) | predicted)
    return pd.DataFrame(rows)


def records(replay: Replay) -> pd.DataFrame:
    first = replay.jobs.arrival[0]
    jobs = replay.jobs
    resources = replay.scenario.capacities
    shared = {
        "row": replay.log.jobs.index[jobs.source].where(jobs.source != -1),  # An added job has none.
        "class": pd.Categorical.from_codes(jobs.kind, replay.scenario.names),
        **dict(
            zip(["need"] if len(resources) == 1 else [f"need_{name}" for name in resources], jobs.need.T, strict=True)
        ),
        "arrival_seconds": (jobs.arrival - first).round(6),
        "duration_seconds": jobs.duration.round(6),
        "censored": replay.censored,
    }
    tables = []
    for i, outcome in enumerate(replay.outcomes):
        start, end, wait, *_ = schedule = outcome.schedule
        name = pd.Categorical.from_codes(np.full(len(wait), i), [each.policy for each in replay.outcomes])
        times = {"start_seconds": start - first, "end_seconds": end - first, "wait_seconds": wait}
        lost = {"lost": schedule.lost} if advice.loses(replay) else {}
        table = pd.DataFrame({"policy": name, **shared, **{key: t.round(6) for key, t in times.items()}, **lost})
        tables.append(table[schedule.reached])
    return pd.concat(tables, ignore_index=True)
