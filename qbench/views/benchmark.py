"""A benchmark as tables, words and JSON."""

import dataclasses
import math
import statistics
from typing import Any

from qbench.studies.benchmark.records import FAILED, OK, OVERRAN, UNSTABLE, Run
from qbench.studies.benchmark.study import Benchmark, Entry
from qbench.views.text import Block, Table, warned
from qenv.scenario.catalog import counted

_PROBLEMS = (FAILED, UNSTABLE, OVERRAN)
_SCENARIOS, _NOTES = 20, 5  # the most to print


def percent(gap: float, sign: str = "%") -> str:
    if math.isinf(gap):
        return "∞"
    digits = 3 if 5e-6 <= abs(gap) < 1e-3 else 2 if abs(gap) < 0.1 else 1
    return f"{100 * gap:z,.{digits}f}{sign}".replace("-", "−")


def reference_name(benchmark: Benchmark) -> str:
    return "the optimum" if benchmark.suite.tasks[0].reference.is_optimal else "the best known cost"


def title(benchmark: Benchmark) -> str:
    suite = benchmark.suite
    part = f"{len(suite.tasks)} of its " if len(suite.tasks) < benchmark.suite_size else ""
    return f"suite {suite.name}, version {suite.version} ({part}{benchmark.suite_size} scenarios)"


def _problems(runs: list[Run]) -> str:
    counts = {status: sum(run.status == status for run in runs) for status in _PROBLEMS}
    return ", ".join(f"{count} {status}" for status, count in counts.items() if count)


def _statistic(entry: Entry, name: str) -> str:
    low, high = (percent(end, "") for end in entry.intervals[name]) if entry.intervals else ("", "")
    is_shown = low != high and name != "worst" and math.isfinite(entry.score[name])
    return percent(entry.score[name]) + (f" [{low}, {high}]" if is_shown else "")


def _time(entry: Entry) -> str:
    seconds = [run.cpu_seconds for run in entry.all_runs if run.cpu_seconds is not None]
    if entry.results.seconds:
        return f"{entry.results.seconds:g} s"
    return f"{statistics.mean(seconds):.0f} s CPU" if seconds and statistics.mean(seconds) >= 1 else ""


def score_table(benchmark: Benchmark) -> Table:
    ranking = benchmark.ranking
    columns = {
        "Method": [entry.label for entry in ranking],
        "Mean": [_statistic(entry, "mean") for entry in ranking],
        "IQM": [_statistic(entry, "iqm") for entry in ranking],
        "Worst": [_statistic(entry, "worst") for entry in ranking],
        "Seeds": [str(entry.seeds) for entry in ranking],
        "Time per run": [_time(entry) for entry in ranking],
        "Problems": [_problems(entry.all_runs) for entry in ranking],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells) or not ranking}
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def score_caption(benchmark: Benchmark) -> str:
    text = f"Cost above {reference_name(benchmark)} on the resource-queue {title(benchmark)}."
    if any("[" in str(cell) for row in score_table(benchmark).rows for cell in row[1:]):
        text += " Brackets are 95% stratified bootstrap intervals."
    if any(entry.statuses[FAILED] or entry.statuses[UNSTABLE] for entry in benchmark.ranking):
        text += " A failed or unstable run counts as an infinite gap."
    return text


def _scenario_cell(entry: Entry, column: int, runs: list[Run]) -> str:
    gap = entry.gaps.values[:, column].mean()
    ci95 = entry.gaps.ci95[:, column].mean()
    problems = _problems(runs).removeprefix("1 " if len(runs) == 1 else "")
    if math.isinf(gap):
        return problems
    if abs(gap) < (entry.suite.tasks[column].reference.tolerance or 0):
        gap = 0.0  # Its digits would be the solver's error.
    return percent(gap) + (f" ± {percent(ci95, '')}" if ci95 else "") + (f" ({problems})" if problems else "")


def scenario_table(benchmark: Benchmark) -> Table:
    tasks = benchmark.suite.tasks
    ranking = benchmark.ranking
    header = ["Scenario", "Optimum" if tasks[0].reference.is_optimal else "Best known"]
    rows = [
        [task.name, f"{task.reference.cost:,.5g}", *(_scenario_cell(each, i, each.runs[task.name]) for each in ranking)]
        for i, task in enumerate(tasks)
    ]
    return Table([*header, *(entry.label for entry in ranking)], rows)


def scenario_caption(benchmark: Benchmark) -> str:
    is_sampled = any(entry.gaps.ci95.any() for entry in benchmark.ranking)
    text = f"Cost above {reference_name(benchmark)} on the resource-queue {title(benchmark)}, as a mean over seeds."
    return text + (" After ± stands the 95% half-width of a cost that is not exact." if is_sampled else "")


def headline(benchmark: Benchmark) -> str:
    own = benchmark.own
    if own is None:
        return f"The baselines on the {title(benchmark)}."
    runs = own.all_runs
    problems = f"Of {counted(len(runs), 'run', 'runs')}, {_problems(runs)}." if own.statuses[OK] < len(runs) else ""
    if math.isinf(own.score["mean"]):
        return f"{own.label} has no finite mean gap on the {title(benchmark)}. {problems}"
    side = "above" if own.score["mean"] > -5e-6 else "below"
    mean = percent(abs(own.score["mean"]))
    return f"{own.label} is on average {mean} {side} {reference_name(benchmark)} on the {title(benchmark)}. {problems}"


def warnings(benchmark: Benchmark) -> list[str]:
    """About the method that was run."""
    own = benchmark.own
    if own is None:
        return []
    found: dict[str, list[Run]] = {}
    for run in own.all_runs:
        if run.status == OVERRAN:
            found.setdefault(f"It passed its budget of {own.results.seconds:g} s. Its gap still counts.", []).append(
                run
            )
        if run.note:
            found.setdefault(run.note.partition("\n")[0], []).append(run)
    texts = [
        f"On {first.scenario} with seed {first.seed}"
        + (f", and in {counted(len(more), 'more run', 'more runs')}" if more else "")
        + f": {text}"
        for text, (first, *more) in sorted(found.items(), key=lambda item: item[1][0].cost is not None)
    ]
    return texts + (["One seed gives no interval."] if own.intervals is None else [])


def blocks(benchmark: Benchmark) -> list[Block]:
    found: list[Block] = [headline(benchmark).rstrip(), score_table(benchmark), score_caption(benchmark)]
    if len(benchmark.suite.tasks) <= _SCENARIOS:
        found.append(scenario_table(benchmark))
    if not benchmark.suite.tasks[0].reference.is_optimal:
        found.append(
            "No optimum is known. The reference is the best policy when the suite was frozen, and can be beaten."
        )
    texts = warnings(benchmark)
    more = [f"There are {len(texts) - _NOTES} more warnings, in the runs' notes."] if len(texts) > _NOTES else []
    return [*found, *warned(texts[:_NOTES]), *more]


def rows(entry: Entry) -> list[dict[str, Any]]:
    """One for each run. An unstable run's cost is infinite, and a failed one has none."""
    found = []
    for task, gaps in zip(entry.suite.tasks, entry.gaps.values.T, strict=True):
        for run, gap in zip(entry.runs[task.name], gaps, strict=True):
            cost = math.inf if run.status == UNSTABLE else run.cost
            first = {"scenario": run.scenario, "seed": run.seed, "cost": cost, "gap": gap}
            rest = {"reference": task.reference.cost, "reference_kind": task.reference.kind, "policy": entry.label}
            found.append(first | run.model_dump(exclude=set(first)) | rest)
    return found


def _summary(entry: Entry) -> dict[str, Any]:
    counts = {"runs": len(entry.all_runs)} | {status: entry.statuses[status] for status in _PROBLEMS}
    score = entry.score | {"ci95": entry.intervals} | counts
    return {"policy": entry.label, "seeds": entry.seeds, "seconds": entry.results.seconds, "score": score}


def to_dict(benchmark: Benchmark) -> dict[str, Any]:
    suite, own = benchmark.suite, benchmark.own
    document: dict[str, Any] = {"suite": suite.name, "suite_version": suite.version}
    document["whole_suite"] = len(suite.tasks) == benchmark.suite_size
    if own:
        document |= _summary(own) | {"computed": benchmark.computed, "runs": rows(own)}
    return document | {
        "references": {task.name: dataclasses.asdict(task.reference) for task in suite.tasks},
        "baselines": [_summary(entry) for entry in benchmark.others],
        "warnings": warnings(benchmark),
    }
