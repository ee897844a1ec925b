"""`qbench.staff`."""

import dataclasses
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbench.api.result import Result, checked_episodes, in_real_time, required_period, scenario_and_source
from qbench.logs.options import Options
from qbench.studies.diagnosed import check_by_replay, from_the_fit
from qbench.studies.evaluation.outcome import WITHIN
from qbench.studies.policies import JOB_BY_JOB, resolve_policies
from qbench.studies.real_time import about_keys
from qbench.studies.staff import plans, results, study, targets
from qbench.studies.staff.planner import Goal
from qbench.studies.what_if import WhatIf
from qbench.support.paths import check_output, check_plot
from qbench.support.progress import Progress, quiet
from qbench.views.staff import data, words
from qbench.views.text import Block
from qenv import InputError
from qenv.scenario.keys import LONG_RUN, TOTAL
from qenv.support import limits
from qenv.support.files import PathLike
from qenv.support.validation import at, flag, number, seed_value

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Staffing(Result, results.Staffing):
    source: str | None

    def to_frame(self, by_class: bool = False) -> "pd.DataFrame":
        """One row per resource and capacity on its curve, or one for each class at each of those."""
        return data.frame(self, by_class)

    def plot(self, path: PathLike) -> None:
        """Draw the curves, as .png, .svg or .pdf."""
        from qbench.views.staff.plot import write_plot

        check_plot(Path(path), self.source, self.logged.log.path if self.logged else None)
        write_plot(Path(path), self)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from qbench.views.staff.page import write_report

        check_output(Path(path), self.source, self.logged.log.path if self.logged else None)
        write_report(Path(path), Path(self.source).name if self.source else "your scenario", self)

    def blocks(self) -> list[Block]:
        return words.blocks(self, self.source)

    def _document(self) -> dict[str, Any]:
        return data.to_dict(self)


def staff(
    scenario: Any,
    *,
    price: Any = None,
    max_wait: Any = None,
    within: Any = None,
    max_lost: Any = None,
    log: Any = None,
    period: Any = None,
    ranges: Any = None,
    shifts: Any = None,
    step: Any = None,
    demand: Any = None,
    durations: Any = None,
    policy: Any = None,
    overtime: float = 1.5,
    exhaustive: bool = False,
    episodes: int | None = None,
    seed: int = 0,
    long_run: bool = False,
    within_horizon: bool = False,
    progress: Progress = quiet,
    **options: Any,
) -> Staffing:
    """Cost and waiting against capacity; with a ``price`` or a target, also a recommended capacity.

    Args:
        scenario: A built-in name, a path, a dict, a `qenv.Scenario` or the result of `fit`.
        price: Of a server for one period: one value, or a mapping by resource.
        max_wait: A target for the mean wait: a time such as ``"20min"`` or a number of periods, or a mapping of those
            by class, in which ``""`` stands for all jobs.
        within: A service level such as ``"4h=95%"`` or ``"urgent=30min=95%"``, or a list of those. Jobs that are
            lost count as late.
        max_lost: A target for the share that gives up or is turned away: ``"5%"`` or 0.05, or a mapping by class.
        log: A path, a DataFrame, or the result of `read_log`. With one, every plan replays its jobs.
        period: The length of a period, such as ``"1h"``, if the scenario lacks it.
        ranges: The capacities to try, as (low, high) or (low, high, step): one, or a mapping by resource.
        shifts: Their lengths in periods, or the clock times at which they begin: one list, or a mapping by resource.
        step: The bundle in which capacity comes, such as ``{"gpu": 4, "cpu": 32}``, or a list of bundles.
        demand: What if arrivals were so many times as frequent: a factor, or a mapping of those by class. The result
            then stands beside today's, with a paired interval.
        durations: The same for durations.
        policy: The rule under which every plan runs. By default it is the best at today's capacity.
        overtime: The price of a server that a job holds beyond its shift, as a multiple of ``price``.
        exhaustive: Whether to try every plan in range, however many there are.
        episodes: To simulate for each plan. The default depends on the scenario.
        seed: For the simulations.
        long_run: Whether to staff for the long run. That is the default for a fitted scenario, or one in real units.
        within_horizon: Whether to count the horizon only.
        progress: Called with a message, and the share of that step that is done or None.
        options: How to read the log, as in `read_log`.

    Example:
        >>> log = pd.DataFrame({"submit_s": range(0, 180_000, 3000), "run_s": 7000, "gpus": 1})
        >>> plan = qbench.staff(qbench.fit(log, "1h", servers=5), log=log, max_wait="1min").to_dict()["recommendation"]
        >>> plan["capacity"]
        {'servers': [3.0]}
    """
    scenario, source = scenario_and_source(scenario, long_run)
    scenario = in_real_time(scenario, period)
    wanted = targets.targets_of(scenario, _named(max_wait), within, _named(max_lost))
    given = {"--long-run": long_run, "--within": any(t.metric.kind == WITHIN for t in wanted), "--log": log is not None}
    long_run_options = [option for option in given if given[option]]
    if at("within_horizon", flag, within_horizon) and long_run_options:
        raise InputError(f"give {long_run_options[0]} or --within-horizon, not both")
    if log is None and Options.given(options, {}) != Options():
        raise InputError("the options that say how to read a log go with --log")
    if within_horizon or scenario.log or scenario.real or long_run_options:
        scenario = scenario.replace(objective=TOTAL if within_horizon else LONG_RUN)
    scenario, lengths = plans.with_clock_shifts(scenario, _spelled(shifts, ","))
    prices = plans.by_resource(scenario, "--price", _named(price))
    request = study.Request(
        scenario=scenario,
        what_if=WhatIf.given(scenario, demand, durations),
        space=plans.Space(_spelled(ranges, ":"), lengths, plans.bundles_of(scenario, step)),
        goal=Goal(
            targets=wanted,
            prices={name: at("--price", number(0, limits.COST), value) for name, value in prices.items()},
            overtime=at("--overtime", number(0, 1000), overtime),
        ),
        policy=None if policy is None else resolve_policies([policy], scenario, JOB_BY_JOB)[0],
        exhaustive=at("exhaustive", flag, exhaustive),
        episodes=checked_episodes(episodes),
        seed=at("seed", seed_value, seed),
        progress=progress,
    )
    if log is not None:
        from qbench.api.read_log import log_of  # These need pandas, which is slow to import.
        from qbench.studies.staff.by_log import by_log

        length = required_period(scenario, source)
        progress("Reading the log", None)
        read = log_of(log, options, scenario.log, resources=list(scenario.capacities))
        return Staffing(**vars(by_log(request, read, length)), source=source)
    result = study.by_model(request)
    check = check_by_replay(scenario, f"qbench staff {shlex.quote(source or 'SCENARIO')} --log LOG, with these targets")
    diagnostics = (*from_the_fit(scenario), *about_keys(scenario), *result.diagnostics, *check)
    return Staffing(**vars(dataclasses.replace(result, diagnostics=diagnostics)), source=source)


def _named(value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    return dict(value) if isinstance(value, Mapping) else {"": value}


def _spelled(value: Any, separator: str) -> dict[str, str]:
    """Lists of numbers as the command line writes them."""
    return {
        name: separator.join(map(str, parts)) if isinstance(parts, list | tuple) else str(parts)
        for name, parts in _named(value).items()
    }
