"""``ResourceQueueReplay-v0`` and ``ResourceQueueJobs-v0``: the environments that can read a log."""

import os
from typing import Any

from baselines.rules.rule import Rule
from qbench.api.read_log import ReadLog, log_of
from qbench.api.result import required_period, scenario_and_source, with_period
from qbench.logs import packed
from qbench.logs.options import texts_of
from qbench.studies.policies import JOB_BY_JOB, resolve_policies
from qbench.studies.replay.jobs import logged_jobs
from qenv import InputError, Policy, Scenario
from qenv.envs.attributes import QueueAttributes
from qenv.envs.jobs import JobsEnv
from qenv.envs.replay import ReplayEnv
from qenv.envs.windows import DrawnWindows, LoggedWindows, Windows
from qenv.events.disciplines import Discipline
from qenv.periods.policy import is_as_built
from qenv.support import limits
from qenv.support.units import written
from qenv.support.validation import BadValue, at, number, whole


class _ReadsLog(QueueAttributes):
    """Reads the log, and has ``spec`` hold what it needs to do so again."""

    _as_json: dict[str, Any] = {}  # noqa: RUF012
    _options: dict[str, list[str]] = {}  # noqa: RUF012

    def _read(
        self, log: Any, scenario: Scenario, period: float, part: Any, window: int | None, options: dict[str, Any]
    ) -> LoggedWindows:
        if not isinstance(part, list | tuple) or len(part) != 2:
            raise BadValue(part, "must be two shares, such as (0, 0.6)", "part")
        source = ReadLog(packed.unpack(log)) if packed.is_packed(log) else log
        read = log_of(source, options, scenario.log, resources=list(scenario.capacities))
        shares = [at("part", number(0, 1, "a share"), share) for share in part]
        self._as_json = {"part": shares, "period": written(period)}
        self._options = {name: list(texts_of(value)) for name, value in options.items()}
        if not isinstance(log, str | os.PathLike):
            self._as_json["log"] = packed.pack(read)
        jobs, _ = logged_jobs(read, scenario, period)
        first, end = map(jobs.place_at, shares)
        if first >= end:
            raise BadValue(part, f"holds none of the log's {len(jobs.kind):,} jobs", "part")
        return LoggedWindows(jobs.part(slice(first, end)), period, min(_window(window) or end, end - first))

    def _plain_arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        plain = {
            key: None if value is None else self._as_json.get(key, value)
            for key, value in given.items()
            if key not in self._options
        }
        # A packed log has been read already, so its options have done their work.
        return super()._plain_arguments(plain if "log" in self._as_json else plain | self._options)


def _window(window: Any) -> int | None:
    return None if window is None else at("window", whole(1, limits.LOG_ROWS), window)


class LogEnv(_ReadsLog, ReplayEnv):
    """`ReplayEnv` on the jobs of a log.

    ## Arguments
    - ``log``, ``scenario``, ``period`` and the log's options: as in `qbench.replay`.
    - ``part``: the shares of the jobs between which windows lie. A holdout of 0.4 has (0, 0.6) and (0.6, 1).
    - ``window``: the jobs in an episode, or None for the whole part.
    - ``on_infeasible``: ``"repair"`` starts as many as fit, class by class. ``"raise"`` raises `InfeasibleActionError`.
    - ``render_mode``: ``"ansi"`` or ``"rgb_array"``.
    """

    def __init__(
        self,
        log: Any = None,
        scenario: Any = None,
        *,
        part: Any = (0, 1),
        window: int | None = 500,
        period: Any = None,
        on_infeasible: str = "repair",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if log is None or scenario is None:
            raise InputError("ResourceQueueReplay-v0 needs a log and a scenario, such as the one that qbench.fit gives")
        scenario, source = scenario_and_source(scenario, long_run=False)
        length = required_period(with_period(scenario, period), source)
        windows = self._read(log, scenario, length, part, window, options)
        super().__init__(scenario, windows, on_infeasible, render_mode)


class LogJobsEnv(_ReadsLog, JobsEnv):
    """`JobsEnv` on the jobs of a log, or without one on jobs drawn from the scenario.

    ## Arguments
    - ``scenario``, ``log``, ``period``, ``part``, ``render_mode`` and the log's options: as in `LogEnv`.
    - ``window``: the jobs in an episode. With None it is the whole part, or without a log the horizon's arrivals.
    - ``visible``: how many waiting jobs are shown at a time.
    - ``on_infeasible``: ``"repair"`` takes a masked action for waiting, or if that is masked starts the first job that
      fits. ``"raise"`` raises `InfeasibleActionError`.
    """

    def __init__(
        self,
        scenario: Any = None,
        log: Any = None,
        *,
        part: Any = (0, 1),
        window: int | None = 500,
        visible: int = 64,
        period: Any = None,
        on_infeasible: str = "repair",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if scenario is None:
            raise InputError("ResourceQueueJobs-v0 needs a scenario: a built-in name, a file, or what qbench.fit gives")
        scenario, source = scenario_and_source(scenario, long_run=False)
        windows: Windows
        if log is not None:
            length = required_period(with_period(scenario, period), source)
            windows = self._read(log, scenario, length, part, window, options)
        elif options or part not in ((0, 1), [0, 1]):
            raise InputError(f"{next(iter(options), 'part')} is an argument for a log, and no log was given")
        else:
            windows = DrawnWindows(with_period(scenario, period), _window(window))
        super().__init__(scenario, windows, visible, on_infeasible, render_mode)

    def _build(self, policy: Any, scenario: Scenario) -> Discipline | Policy:
        if self.scenario.preemptive and isinstance(policy, Rule) and is_as_built(policy, self.scenario):
            policy = policy.name
        (ref,) = resolve_policies([policy], scenario, JOB_BY_JOB)
        if ref.family.searches_jobs or ref.family.trains:
            raise InputError(
                f"action_of takes a fixed policy, and {ref.label} is found anew each time. Give its result"
            )
        return ref.for_replay(scenario)
