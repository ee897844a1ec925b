"""`qbench.replay`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from baselines import registry
from baselines.tuning.by_replay import SLURM_DEFAULT
from baselines.tuning.resampling import Limit
from qbench.api.read_log import log_of
from qbench.api.result import Result, required_period, scenario_and_source, with_period
from qbench.studies.policies import JOB_BY_JOB, labelled, resolve_policies
from qbench.studies.replay import study
from qbench.studies.what_if import WhatIf
from qbench.support.export import write_csv
from qbench.support.paths import check_output
from qbench.support.progress import Progress, quiet
from qbench.views import replay as view
from qbench.views import slurm as slurm_files
from qbench.views.text import Block
from qenv import InputError
from qenv.support.budgets import TrainingBudget
from qenv.support.files import PathLike
from qenv.support.units import length_of_time
from qenv.support.validation import BadValue, at, number, seed_value

_SLURM_HOLDOUT = 0.4


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Result, study.Replay):
    source: str | None

    def to_frame(self, by_class: bool = False) -> pd.DataFrame:
        """One row per policy, or per policy and class. The model's figures begin with ``predicted_``."""
        return view.frame(self, by_class)

    def records(self) -> pd.DataFrame:
        """One row per policy and job, or per stage of a job. Times are in seconds from the first arrival."""
        return view.records(self)

    def save(self, path: PathLike) -> None:
        """Write the `records` as CSV."""
        check_output(Path(path), self.log.path, self.source)
        write_csv(path, self.records())

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from qbench.views.replay_page import write_report

        check_output(Path(path), self.log.path, self.source)
        write_report(Path(path), self)

    def blocks(self) -> list[Block]:
        return view.blocks(self)

    def _document(self) -> dict[str, Any]:
        return view.to_dict(self)


def replay(
    log: Any,
    scenario: Any,
    policies: Any = None,
    *,
    holdout: float | None = None,
    baseline: Any = None,
    wait_limit: Any = "2x",
    slurm: PathLike | None = None,
    period: Any = None,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    long_run: bool = False,
    demand: Any = None,
    durations: Any = None,
    progress: Progress = quiet,
    **options: Any,
) -> Replay:
    """Run the logged jobs under each policy, beside the model's prediction, and say whether to adopt one.

    Args:
        log: A path, a DataFrame, or the result of `read_log`.
        scenario: A built-in name, a path, a dict, a `qenv.Scenario` or the result of `fit`.
        policies: As in `compare`. By default, the site policies and the usual rules.
        holdout: The share of the jobs, at the end of the log, to report on. ``tuned`` searches on those before them.
        baseline: The policy in use today. By default it is ``"easy"``, or ``"fcfs"`` if all needs are equal.
        wait_limit: On the longest wait: a multiple of the baseline's such as ``"2x"``, a time, or None.
        slurm: A folder for the winner's ``slurm.conf`` and ``job_submit.lua``. ``tuned`` then searches only rules that
            Slurm can run. The defaults become a holdout of 0.4 and the baseline ``"backfill:reservations=all"``.
        period: The length of a period, such as ``"1h"``, if the scenario lacks it.
        seconds: How long ``ppo`` trains.
        steps: The same, in steps.
        seed: For the model's prediction, searches and training.
        long_run: Whether policies are made for the long run, whatever the scenario's objective.
        demand: What if arrivals were so many times as frequent: a factor, or a mapping of those by class. The result
            then stands beside today's, with a paired interval.
        durations: The same for durations.
        progress: Called with a message, and the share of that step that is done or None.
        options: How to read the log, as in `read_log`.

    Example:
        >>> log = pd.DataFrame({"submit_s": range(0, 180_000, 3000), "run_s": 7000, "gpus": 1})
        >>> qbench.replay(log, qbench.fit(log, "1h", servers=3), "fcfs").to_frame()["mean_wait_seconds"].tolist()
        [0.0]
    """
    scenario, source = scenario_and_source(scenario, long_run)
    length = required_period(with_period(scenario, period), source)
    searches = [family.name for family in registry.FAMILIES.values() if family.searches_jobs]
    if slurm is not None:
        check_output(Path(slurm), folder=True)
        slurm_files.check_folder(Path(slurm))
        holdout = _SLURM_HOLDOUT if holdout is None else holdout
        baseline = SLURM_DEFAULT.name if baseline is None else baseline
        policies = {} if policies is None else labelled(policies)
        policies |= {name: name for name in searches if name not in policies.values()}
    holdout = None if holdout is None else at("--holdout", number(0.01, 0.99, "a share"), holdout)
    limit = at("--wait-limit", _limit, wait_limit)
    rival = None if baseline is None else resolve_policies([baseline], scenario, JOB_BY_JOB)[0]
    if rival and rival.family.searches_jobs:
        raise InputError("--baseline tuned: the baseline is what the search must beat, so name a fixed policy")
    if policies is None:
        policies = [family.name for family in registry.FAMILIES.values() if family.usual_in_replay]
        policies += searches if holdout else []
    checked = resolve_policies(policies, scenario, JOB_BY_JOB)
    seed = at("seed", seed_value, seed)
    what_if = WhatIf.given(scenario, demand, durations)
    progress("Reading the log", None)
    jobs = log_of(log, options, scenario.log, resources=list(scenario.capacities))
    budget = TrainingBudget(seconds, steps)
    result = study.replay(
        jobs,
        scenario,
        length,
        checked,
        seed,
        budget,
        progress,
        holdout=holdout,
        baseline=rival,
        limit=limit,
        for_slurm=slurm is not None,
        what_if=what_if,
    )
    if slurm is not None:
        slurm_files.write(Path(slurm), result)
    return Replay(**vars(result), source=source)


def _limit(value: Any) -> Limit:
    text = str(value).strip().lower()
    try:
        if value is None or text == "none":
            return Limit(times=None)
        if text.endswith(("x", "×")):
            return Limit(times=number(0.01, 1e6)(text[:-1]))
        return Limit(times=None, seconds=length_of_time(value))
    except BadValue:
        raise BadValue(value, "must be a multiple of the baseline's such as 2x, a time such as 48h, or none") from None
