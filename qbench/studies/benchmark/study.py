"""Running a method on a suite, and setting it beside others."""

import collections
import contextlib
import dataclasses
import functools
import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qbench.studies.benchmark import records
from qbench.studies.benchmark.learners import Learner, with_budget
from qbench.studies.benchmark.records import Results, Run
from qbench.studies.benchmark.score import STATISTICS, Gaps
from qbench.studies.benchmark.suites import Suite
from qbench.studies.benchmark.trials import Trial
from qbench.studies.own import check_own, seed_parameter
from qbench.studies.policies import PolicyRef
from qbench.studies.sweep.cells import VERSIONS, Row
from qbench.studies.sweep.journal import open_journal
from qbench.studies.sweep.portable import Portable, portable
from qbench.studies.sweep.run import complete
from qbench.support.progress import Progress
from qenv.support.budgets import TrainingBudget

USUAL_SEEDS = 3
_SLACK, _SLACK_SECONDS = 0.1, 0.5  # A learner may pass its budget by this share and these seconds, to end an update.


@dataclass(frozen=True, eq=False)
class Entry:
    """One method's runs on the scenarios that are scored."""

    label: str
    results: Results
    suite: Suite

    @functools.cached_property
    def runs(self) -> dict[str, list[Run]]:
        """By scenario, in the suite's order."""
        return {task.name: [run for run in self.results.runs if run.scenario == task.name] for task in self.suite.tasks}

    @functools.cached_property
    def gaps(self) -> Gaps:
        values, errors = [], []
        for task in self.suite.tasks:
            runs = self.runs[task.name]
            values.append([math.inf if run.cost is None else task.reference.gap(run.cost) for run in runs])
            errors.append([(run.ci95 or 0) / task.reference.cost for run in runs])
        return Gaps(np.array(values, dtype=float).T, np.array(errors, dtype=float).T)

    @property
    def all_runs(self) -> list[Run]:
        return [run for runs in self.runs.values() for run in runs]

    @property
    def statuses(self) -> collections.Counter[str]:
        return collections.Counter(run.status for run in self.all_runs)

    @property
    def seeds(self) -> int:
        return len(self.gaps.values)

    @functools.cached_property
    def score(self) -> dict[str, float]:
        return {name: float(statistic(self.gaps.values)) for name, statistic in STATISTICS.items()}

    @functools.cached_property
    def intervals(self) -> dict[str, list[float]] | None:
        """None where a seed matters and there was only one."""
        if self.results.takes_seed and self.seeds == 1:
            return None
        return {name: self.gaps.interval(statistic).tolist() for name, statistic in STATISTICS.items()}


@dataclass(frozen=True, eq=False)
class Benchmark:
    suite: Suite  # with only the tasks that are scored
    suite_size: int
    own: Entry | None
    others: tuple[Entry, ...]
    computed: int  # The other runs of ``own`` were in the journal.

    @property
    def ranking(self) -> list[Entry]:
        entries = [*([self.own] if self.own else []), *self.others]
        return sorted(entries, key=lambda entry: (entry.score["mean"], np.isinf(entry.gaps.values).mean()))


def entries(suite: Suite, results: Sequence[Results]) -> list[Entry]:
    """A name that is taken gets a number."""
    found: dict[str, Entry] = {}
    for each in results:
        labels = (each.name if count == 1 else f"{each.name} ({count})" for count in range(1, len(results) + 1))
        label = next(label for label in labels if label not in found)
        found[label] = Entry(label, each, suite)
    return list(found.values())


def measure(
    label: str,
    method: Any,
    suite: Suite,
    *,
    seeds: Sequence[int] | None,
    seconds: float,
    folder: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> tuple[Results, int]:
    """Its runs, and how many of them the journal in ``folder`` lacked."""
    made = _portable(label, method, suite, seconds, stays_here=not (folder or workers or scheduler))
    ref = made.make(suite.tasks[0].scenario) if not made.budget else None
    if ref and isinstance(ref.own, Learner):
        made = made._replace(budget=TrainingBudget(seconds))
    budget = made.budget.seconds if made.budget else None
    takes_seed = bool(made.budget or made.takes_seed or (ref and ref.family.seeded))
    seeds = seeds or range(USUAL_SEEDS if takes_seed else 1)
    bare = dataclasses.replace(suite, tasks=())
    trials = [Trial(bare, task, label, made, seed) for task in suite.tasks for seed in seeds]
    with contextlib.ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rows, computed = complete(trials, stack.enter_context(open_journal(folder)), workers, scheduler, progress)
        results = Results(
            name=label,
            suite=suite.name,
            suite_version=suite.version,
            seconds=budget,
            takes_seed=takes_seed,
            versions={key: row[key] for row in rows for key in VERSIONS if key in row},
            runs=tuple(_run_of(row, budget) for row in rows),
        )
        results.write(folder / records.NAME)
    return results, computed


def _portable(label: str, method: Any, suite: Suite, seconds: float, stays_here: bool) -> Portable:
    """An object that is neither resumed nor sent anywhere needs no pickle."""
    adapt = functools.partial(with_budget, seconds=seconds)
    if isinstance(method, str | Path) or not stays_here:
        scenarios = [task.scenario for task in suite.tasks]
        return portable(label, method, TrainingBudget(seconds, settings={}), Path(), scenarios, adapt)
    own = adapt(method)
    check_own(label, own)
    return Portable(lambda _: PolicyRef(label, own=own), label, takes_seed=seed_parameter(own) is not None)


def _run_of(row: Row, budget: float | None) -> Run:
    status = records.OK
    if row["status"] != "ok":
        status = records.FAILED
    elif row.get("cost") is None:
        status = records.UNSTABLE
    elif budget and row["wall_seconds"] > budget * (1 + _SLACK) + _SLACK_SECONDS:
        status = records.OVERRAN
    measured = {key: value for key, value in row.items() if key in Run.model_fields}
    return Run.parse(measured | {"status": status, "note": row.get("error") or row.get("warning")})
