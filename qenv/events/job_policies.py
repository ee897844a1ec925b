"""The discipline that plays a job-level policy: it lists the jobs present, and asks Python which to start."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qenv.events.disciplines import Discipline, JobInfo, Scheduler
from qenv.events.engine import (
    EVENTS,
    JOINS_QUEUE,
    JOINS_SERVICE,
    LEAVES_QUEUE,
    RUNNING,
    Engine,
    advance,
    fits,
    is_over,
    next_time,
    start,
)
from qenv.events.job_state import JobPolicy, JobState, RunningJobs, WaitingJobs
from qenv.scenario.model import Floats, Ints
from qenv.support.errors import InputError, shown
from qenv.support.jit import bound, helper, inlined, kernel

_IDLE_DECISIONS = 10_000  # A policy that idles through so many, with as many jobs waiting, is taken to start none.
_PAUSED, _DUE, _LAST_CHANCE = -1, -2, -3  # What `_start_and_advance` returns, unless a job does not fit.


class Present(NamedTuple):
    """The jobs in the system, oldest first. Each array is filled as far as its count says."""

    waiting: Ints
    running: Ints
    n_waiting: Ints  # one value
    n_running: Ints


class MaskedJobPolicy(ABC):
    """One that learned in the environment, whose mask forbids waiting when no further event would come."""

    @abstractmethod
    def start(self, state: JobState, may_wait: bool = True) -> list[int]: ...


def as_discipline(name: str, policy: JobPolicy) -> Discipline:
    return Discipline(name, functools.partial(_scheduler, policy), compiled=False)


def new_present(n_jobs: int) -> Present:
    return Present(*(np.zeros(size, dtype=np.int64) for size in (n_jobs, n_jobs, 1, 1)))


class StateBuilder:
    """Each `JobState` has arrays of its own, so a policy may keep or change them."""

    def __init__(self, engine: Engine, info: JobInfo, present: Present) -> None:
        self._engine = engine
        self._info = info
        self._present = present
        self._need = engine.need / info.grid
        # In floats, 0.3 − 0.1 − 0.1 < 0.1. A hair more room keeps a policy's own arithmetic from losing such a fit.
        is_binary = info.grid & (info.grid - 1) == 0
        self._unit = np.where(is_binary, 1, 1 + 1e-12) / info.grid

    def __call__(self) -> JobState:
        engine, present = self._engine, self._present
        now = float(engine.now[0])
        return JobState(
            now=now,
            free=np.maximum(engine.free, 0) * self._unit,
            capacity=engine.capacity * self._unit,
            waiting=WaitingJobs(*self._columns(present.waiting[: present.n_waiting[0]], now, engine.arrival)),
            running=RunningJobs(*self._columns(present.running[: present.n_running[0]], now, engine.start)),
        )

    def _columns(self, jobs: Ints, now: float, since: Floats) -> tuple[Floats, Floats, Floats, Ints, Ints]:
        need = self._need.take(jobs, axis=0)
        return need, self._info.request[jobs], now - since[jobs], self._engine.job_class[jobs], self._info.user[jobs]


def _scheduler(policy: JobPolicy, engine: Engine, info: JobInfo) -> Scheduler:
    present = new_present(len(engine.arrival))
    build_state = StateBuilder(engine, info, present)
    nothing = np.zeros(0, dtype=np.int64)
    start_and_advance = bound(_start_and_advance, engine, present, nothing)
    masked = policy if isinstance(policy, MaskedJobPolicy) else None
    idle_decisions = 0

    def run() -> None:
        nonlocal idle_decisions
        outcome = start_and_advance(engine, present, nothing)
        while outcome != _PAUSED:
            state = build_state()
            answer = masked.start(state, may_wait=outcome == _DUE) if masked else policy.start(state)
            n_waiting = int(present.n_waiting[0])
            positions = checked_positions(answer, n_waiting, state.now)
            idle_decisions = 0 if len(positions) or engine.counters[RUNNING] else idle_decisions + 1
            if min(idle_decisions, n_waiting) >= _IDLE_DECISIONS:
                raise _never_starts(n_waiting)
            chosen = present.waiting[positions]
            outcome = start_and_advance(engine, present, chosen)
            if outcome >= 0:
                raise _does_not_fit(positions[outcome], chosen[outcome], engine, info)
        if is_over(engine) and idle_decisions and engine.options.until == math.inf and np.isnan(engine.start).all():
            raise _never_starts(len(engine.start))

    return run


def checked_positions(answer: Any, n_waiting: int, now: float) -> list[int]:
    positions = answer.tolist() if hasattr(answer, "tolist") else answer
    if not isinstance(positions, Iterable):
        raise InputError(
            f"start returned {shown(answer)}, and must return a list of positions in state.waiting, or [] for none"
        )
    positions = list(positions)
    for position in positions:
        if isinstance(position, bool) or not isinstance(position, int | np.integer):
            value = position.item() if isinstance(position, np.generic) else position
            hint = ". For a mask, return np.flatnonzero(mask)" if isinstance(value, bool) else ""
            raise InputError(f"start returned the position {shown(value)}, which is not an integer{hint}")
        if not 0 <= position < n_waiting:
            raise InputError(
                f"{_when(now)} start returned the position {position}, and state.waiting has 0 to {n_waiting - 1}"
            )
    if len(positions) > 1 and len(set(positions)) < len(positions):
        repeated = next(position for position in positions if positions.count(position) > 1)
        raise InputError(f"{_when(now)} start returned the position {repeated} twice")
    return list(positions)


def _when(now: float) -> str:
    return f"at {now:,.10g} s,"


def _never_starts(n_waiting: int) -> InputError:
    return InputError(f"it never starts a job: {n_waiting:,} were left waiting, with every server idle")


def _does_not_fit(position: int, job: int, engine: Engine, info: JobInfo) -> InputError:
    need, free = (", ".join(f"{x:g}" for x in units / info.grid) for units in (engine.need[job], engine.free.clip(0)))
    return InputError(
        f"{_when(engine.now[0])} the job at position {position} does not fit: it needs {need}, and {free} "
        "would be free after the jobs listed before it"
    )


@kernel
def _start_and_advance(engine: Engine, present: Present, chosen: Ints) -> int:
    """Start these jobs, and run until a waiting job fits. If one of them does not fit, it returns its index at once."""
    for i in range(len(chosen)):
        if not fits(engine.need, chosen[i], engine.free):
            return i
        start_listed(engine, present, chosen[i])
    while advance(engine):
        update_present(engine, present)
        if first_fitting(engine, present, 0) >= 0:
            return _DUE if next_time(engine) < math.inf else _LAST_CHANCE
    return _PAUSED


@inlined
def start_listed(engine: Engine, present: Present, job: int) -> None:
    _remove(present.waiting, present.n_waiting, job)
    _insert(present.running, present.n_running, job)
    start(engine, job)


@inlined
def update_present(engine: Engine, present: Present) -> None:
    """Take in the events that the engine has just reported."""
    for event in range(engine.counters[EVENTS]):
        job = engine.event_job[event]
        event_type = engine.event_type[event]
        if event_type == JOINS_QUEUE:
            _insert(present.waiting, present.n_waiting, job)
        elif event_type == LEAVES_QUEUE:
            _remove(present.waiting, present.n_waiting, job)
        elif event_type == JOINS_SERVICE:
            _insert(present.running, present.n_running, job)
        else:
            _remove(present.running, present.n_running, job)


@inlined
def first_fitting(engine: Engine, present: Present, first: int) -> int:
    """The first position from this one on whose waiting job fits, or −1."""
    for position in range(first, present.n_waiting[0]):
        if fits(engine.need, present.waiting[position], engine.free):
            return position
    return -1


@helper
def _insert(jobs: Ints, count: Ints, job: int) -> None:
    i = count[0]
    while i and jobs[i - 1] > job:
        jobs[i] = jobs[i - 1]
        i -= 1
    jobs[i] = job
    count[0] += 1


@helper
def _remove(jobs: Ints, count: Ints, job: int) -> None:
    """From the back, where a job that starts on arrival is found at once."""
    count[0] -= 1
    i = count[0]
    carried = jobs[i]
    while carried != job:
        i -= 1
        carried, jobs[i] = jobs[i], carried
