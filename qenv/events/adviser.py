"""What a policy would start now, in a simulation that someone else drives."""

from typing import NamedTuple

import numpy as np

from qenv.events.disciplines import Discipline
from qenv.events.dispatch import dispatch, prepare, run_to_end
from qenv.events.engine import ARRIVED, STEPS, Engine, begin_at
from qenv.events.job_policies import Present
from qenv.events.jobs import Jobs, Schedule
from qenv.periods.policy import Policy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints
from qenv.support.diagnostics import collect


class _Advice(NamedTuple):
    policy: Discipline | Policy
    step: int  # of the engine, when it was given
    n_started: int  # jobs until then
    jobs: list[int]


class Adviser:
    """It asks a policy by playing the present instant again, on an engine that has only the jobs present.

    A built-in discipline may also remember the past, as backfilling does the durations so far. So for as long as the
    episode follows one, its advice is read from its own replay of the episode.
    """

    def __init__(self, scenario: Scenario, jobs: Jobs, engine: Engine, present: Present) -> None:
        self._scenario = scenario
        self._jobs = jobs
        self._engine = engine
        self._present = present
        self._started: list[int] = []  # in order
        self._replays: dict[str, _Replay] = {}
        self._latest: _Advice | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}  # It holds a policy, which may not pickle.

    def note_start(self, position: int) -> None:
        self._started.append(int(self._present.waiting[position]))

    def positions(self, policy: Discipline | Policy) -> Ints:
        """Among the waiting jobs, in ascending order. As in a replay, a policy is asked once for each event."""
        step = int(self._engine.counters[STEPS])
        advice = self._latest
        if (
            advice is None
            or advice.policy is not policy
            or advice.step != step
            or not set(self._started[advice.n_started :]) <= set(advice.jobs)
        ):
            advice = self._latest = _Advice(policy, step, len(self._started), self._ask(policy))
        still_waiting = sorted(set(advice.jobs) - set(self._started[advice.n_started :]))
        return np.searchsorted(self._present.waiting[: self._present.n_waiting[0]], still_waiting)

    def _ask(self, policy: Discipline | Policy) -> list[int]:
        if isinstance(policy, Discipline) and policy.compiled:
            if policy.name not in self._replays:
                schedule = dispatch(self._scenario, policy, self._jobs, self._engine.options.period)
                self._replays[policy.name] = _Replay(schedule, self._jobs)
            replay = self._replays[policy.name]
            if replay.is_followed(self._engine, self._started):
                return replay.due(self._engine)
        return self._from_the_present(policy)

    def _from_the_present(self, policy: Discipline | Policy) -> list[int]:
        engine, present = self._engine, self._present
        now = float(engine.now[0])
        # The last job tells that more will come, and how long the episode is. It does not arrive by now.
        last = [len(engine.arrival) - 1] if engine.counters[ARRIVED] < len(engine.arrival) else []
        waiting = present.waiting[: present.n_waiting[0]]
        running = present.running[: present.n_running[0]]
        which = np.sort(np.concatenate([waiting, running, np.array(last, dtype=np.int64)]))
        jobs = self._jobs.part(which)._replace(duration=np.full(len(which), now + 1), patience=None, follows=None)
        instant, scheduler = prepare(self._scenario, policy, jobs, engine.options.period, until=now)
        begin_at(instant, now, engine.start[which])
        with collect(forward=True):
            run_to_end(instant, scheduler)
        return list(which[np.isnan(engine.start[which]) & (instant.start == now)].tolist())


class _Replay:
    def __init__(self, schedule: Schedule, jobs: Jobs) -> None:
        self._schedule = schedule
        decided = np.where(jobs.joins_queue, schedule.start, np.nan)  # A later stage starts by itself.
        self._order = np.argsort(decided, kind="stable")
        self._times = decided[self._order]
        self._n_checked = 0
        self._followed = True

    def is_followed(self, engine: Engine, started: list[int]) -> bool:
        """Whether the jobs started so far are the replay's, at its times, with none left out before now."""
        unchecked = started[self._n_checked :]
        self._n_checked = len(started)
        self._followed &= all(engine.start[job] == self._schedule.start[job] for job in unchecked)
        n_earlier = len(started) - sum(engine.start[self._now(engine)] == engine.now[0])
        self._followed &= bool(n_earlier == np.searchsorted(self._times, engine.now[0]))
        return self._followed

    def due(self, engine: Engine) -> list[int]:
        """Jobs that take no time go first, since the others may be due only once those have left."""
        jobs = self._now(engine)
        jobs = jobs[np.isnan(engine.start[jobs])]
        instant = jobs[self._schedule.end[jobs] == engine.now[0]]
        return list((instant if len(instant) else jobs).tolist())

    def _now(self, engine: Engine) -> Ints:
        first, end = (np.searchsorted(self._times, engine.now[0], side) for side in ("left", "right"))
        return self._order[first:end]
