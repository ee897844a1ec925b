"""``ResourceQueueReplay-v0``."""

import os
from typing import Any

from qbench.api.read_log import ReadLog, log_of
from qbench.api.result import required_period, scenario_and_source, with_period
from qbench.logs import packed
from qbench.logs.options import texts_of
from qbench.studies.replay.jobs import logged_jobs
from qenv import InputError
from qenv.envs.replay import ReplayEnv
from qenv.support import limits
from qenv.support.units import written
from qenv.support.validation import BadValue, at, number, whole


class LogEnv(ReplayEnv):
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
        if not isinstance(part, list | tuple) or len(part) != 2:
            raise BadValue(part, "must be two shares, such as (0, 0.6)", "part")
        scenario, source = scenario_and_source(scenario, long_run=False)
        length = required_period(with_period(scenario, period), source)
        read = log_of(ReadLog(packed.unpack(log)) if packed.is_packed(log) else log, options, scenario.log)
        shares = [at("part", number(0, 1, "a share"), share) for share in part]
        self._as_json: dict[str, Any] = {"part": shares, "period": None if period is None else written(length)}
        self._options = {name: list(texts_of(value)) for name, value in options.items()}
        if not isinstance(log, str | os.PathLike):
            self._as_json["log"] = packed.pack(read)
        jobs, _ = logged_jobs(read, scenario, length)
        first, end = map(jobs.place_at, shares)
        if first >= end:
            raise BadValue(part, f"holds none of the log's {len(jobs.kind):,} jobs", "part")
        count = end - first if window is None else at("window", whole(1, limits.LOG_ROWS), window)
        super().__init__(scenario, jobs.part(slice(first, end)), length, count, on_infeasible, render_mode)

    def _plain_arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        plain = {key: self._as_json.get(key, value) for key, value in given.items() if key not in self._options}
        # A packed log has been read already, so its options have done their work.
        return super()._plain_arguments(plain if "log" in self._as_json else plain | self._options)
