"""`qbench.benchmark`."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qbench.api.result import Result
from qbench.studies.benchmark import study
from qbench.studies.benchmark.records import read_results, stored_baselines
from qbench.studies.benchmark.suites import Suite, load_suite
from qbench.studies.policies import labelled
from qbench.studies.sweep.plan import checked_seeds
from qbench.studies.sweep.run import RESULTS
from qbench.support.export import write_csv
from qbench.support.paths import check_output, check_plot
from qbench.support.progress import Progress, quiet
from qbench.views import benchmark as view
from qbench.views.tables import as_latex, as_markdown
from qbench.views.text import Block, Table
from qenv import InputError, Scenario
from qenv.support import limits
from qenv.support import validation as v
from qenv.support.errors import choices, shown
from qenv.support.files import PathLike

_AMOUNTS = ("cost", "gap", "ci95", "wall_seconds", "cpu_seconds")


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Result, study.Benchmark):
    @property
    def scenarios(self) -> dict[str, Scenario]:
        """Those that are scored, by name."""
        return {task.name: task.scenario for task in self.suite.tasks}

    @property
    def warnings(self) -> list[str]:
        return view.warnings(self)

    def to_frame(self, baselines: bool = False) -> pd.DataFrame:
        """One row per scenario and seed. With ``baselines``, or if no policy was run, also for the other methods."""
        entries = [self.own] if self.own and not baselines else self.ranking
        frame = pd.DataFrame([row for entry in entries for row in view.rows(entry)])
        return frame.astype(dict.fromkeys(_AMOUNTS, float) | {"steps": "Int64"}) if entries else frame

    def to_markdown(self, by_scenario: bool = False) -> str:
        """The table of scores, or of each scenario's gaps, with its caption."""
        return as_markdown(*self._table(by_scenario))

    def to_latex(self, by_scenario: bool = False) -> str:
        """The same as a ``table`` environment, which needs the package booktabs."""
        return as_latex(*self._table(by_scenario))

    def _table(self, by_scenario: bool) -> tuple[Table, str]:
        if by_scenario:
            return view.scenario_table(self), view.scenario_caption(self)
        return view.score_table(self), view.score_caption(self)

    def plot(self, path: PathLike) -> None:
        """Write the performance profile as .png, .svg or .pdf."""
        from qbench.views import benchmark_plot, plotting

        check_plot(Path(path))
        plotting.save(benchmark_plot.performance_profile(self), Path(path))

    def blocks(self) -> list[Block]:
        return view.blocks(self)

    def _document(self) -> dict[str, Any]:
        return view.to_dict(self)


def benchmark(
    policy: Any = None,
    suite: str = "small",
    *,
    seeds: int | Sequence[int] | None = None,
    seconds: float | None = None,
    out: PathLike | None = None,
    name: str | None = None,
    only: str | Sequence[str] | None = None,
    beside: PathLike | Sequence[PathLike] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = quiet,
) -> Benchmark:
    """Score a learner or a fixed policy on a frozen suite, beside our stored baselines.

    docs/benchmark.md has the rules.

    Args:
        policy: A learner, ``learn(scenario, seed, seconds)``, that returns a policy or a model. Or one policy as in
            `compare`. With None, the result has only the baselines.
        suite: ``"small"``, ``"medium"``, ``"long-run"``, ``"heavy"``, ``"large"`` or ``"unseen"``.
        seeds: A list, or a count from 0. The default is 3, or 1 for a policy that takes no seed.
        seconds: A learner's budget for each scenario and seed. The default is the suite's.
        out: A folder for the results. The same call then resumes an interrupted run.
        name: The policy's label in the tables.
        only: Some of the suite's scenarios, for a trial.
        beside: The folders of earlier runs, to show with the baselines.
        workers: How many local processes to use.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Called with a message, and the share of that step that is done or None.

    Example:
        >>> result = qbench.benchmark("cmu", "small", only="two-server")
        >>> round(result.to_dict()["score"]["mean"], 2)
        0.31
    """
    whole = load_suite(suite)
    scored = whole if only is None else _part(whole, only)
    others = [*(read_results(Path(path), scored) for path in _paths(beside)), *stored_baselines(scored)]
    if policy is None:
        return Benchmark(scored, len(whole.tasks), None, tuple(study.entries(scored, others)), 0)
    (label, method), *more = labelled(policy).items()
    if more:
        raise InputError("a benchmark runs one policy. Run each with its own --out, and join them with --beside")
    folder = None if out is None else Path(out)
    check_output(folder, folder=True)
    seeds = None if seeds is None else v.at("seeds", checked_seeds, seeds)
    if seeds and len(seeds) * len(scored.tasks) > limits.SWEEP_CELLS:
        raise InputError(f"seeds × scenarios must be at most {limits.SWEEP_CELLS:,}")
    results, computed = study.measure(
        label if name is None else v.at("name", v.name, name),
        method,
        scored,
        seeds=seeds,
        seconds=v.at("seconds", v.number(0.001, 1e8), whole.seconds if seconds is None else seconds),
        folder=folder,
        workers=None if workers is None else v.at("workers", v.whole(1, 10**6), workers),
        scheduler=scheduler,
        progress=progress,
    )
    own, *rest = study.entries(scored, [results, *others])
    result = Benchmark(scored, len(whole.tasks), own, tuple(rest), computed)
    if folder:
        write_csv(folder / RESULTS, result.to_frame())
    return result


def _part(suite: Suite, only: Any) -> Suite:
    names = [task.name for task in suite.tasks]
    wanted = list(only) if isinstance(only, list | tuple) and only else [only]
    for name in wanted:
        if name not in names:
            raise InputError(f"the suite {suite.name} has no scenario {shown(name)}. {choices(name, names)}")
    return dataclasses.replace(suite, tasks=tuple(task for task in suite.tasks if task.name in wanted))


def _paths(beside: Any) -> list[PathLike]:
    paths = list(beside) if isinstance(beside, list | tuple) else [beside]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise v.BadValue(beside, "must be the folder of an earlier run, or a list of them", "beside")
    return paths
