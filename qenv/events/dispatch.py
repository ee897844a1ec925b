"""Any policy, on any set of jobs, through the replay engine."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qenv.events import engine
from qenv.events.disciplines import Discipline, Replayer, Replaying
from qenv.events.engine import Problem, State, run_jobs
from qenv.events.remembering import Remembering
from qenv.events.view import View, describe, reveal
from qenv.periods.policy import Policy, checked, is_as_built
from qenv.periods.shortfall import watching
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, grid_units, model_of


class Jobs(NamedTuple):
    arrival: Floats  # sorted, in seconds from the start of period 0
    duration: Floats
    kind: Ints  # the class
    need: Floats  # (job, resource), in servers
    request: Floats | None = None  # the time that was asked for, or NaN

    @property
    def needs_differ(self) -> bool:
        return bool((self.need != self.need[0]).any())

    @property
    def has_requests(self) -> bool:
        return self.request is not None and bool((self.request > 0).any())

    def part(self, which: slice) -> "Jobs":
        request = None if self.request is None else self.request[which]
        return Jobs(self.arrival[which], self.duration[which], self.kind[which], self.need[which], request)

    def place_at(self, share: float) -> int:
        """How many jobs make up this share of them."""
        return int(share * len(self.kind) + 1e-6)


class Schedule(NamedTuple):
    """Per job, in seconds. Start and end are NaN where the policy never got that far."""

    start: Floats
    end: Floats
    wait: Floats  # all time present but not served, until the replay stopped
    served: Floats


def cycle_of(scenario: Scenario) -> int:
    """After how many periods all schedules repeat, or the horizon if that is sooner and they never would."""
    return scenario.cycle if scenario.cycle <= 1_000_000 else scenario.horizon


def capacity_cycle(scenario: Scenario) -> Floats:
    """(period of the cycle, resource), in servers."""
    length = cycle_of(scenario) if any(len(s) > 1 for s in scenario.capacities.values()) else 1
    return np.column_stack([np.resize(np.array(s, dtype=float), length) for s in scenario.capacities.values()])


def compiled_replayer(scenario: Scenario, policy: Policy, once: bool = False) -> Replayer | None:
    """None for a policy that is asked about each state from Python."""
    return policy._replayer(once) if is_as_built(policy, scenario) and isinstance(policy, Replaying) else None


def is_compiled(scenario: Scenario, policy: Discipline | Policy) -> bool:
    return isinstance(policy, Discipline) or compiled_replayer(scenario, policy) is not None


def dispatch(
    scenario: Scenario,
    policy: Discipline | Policy,
    jobs: Jobs,
    period: float,
    progress: Callable[[float], object] | None = None,
) -> Schedule:
    """Run the jobs until all have finished, or the policy has stopped serving those that are left."""
    if isinstance(policy, Discipline):
        problem, state, view = prepare(scenario, jobs, period, policy)
        request = np.full(len(jobs.kind), np.nan) if jobs.request is None else jobs.request
        replayer = policy.own(problem, jobs.kind, request) if policy.own else lambda p, s, _: run_jobs(p, s)
    else:
        compiled = compiled_replayer(scenario, policy)
        problem, state, view = prepare(scenario, jobs, period, every_period=compiled is None)
        replayer = compiled or _python_replayer(scenario, policy, lap_of(scenario, jobs, period))
    with watching():
        while replayer(problem, state, view) != engine.FINISHED:
            if progress:
                progress(state.tally[engine.ARRIVED] / len(jobs.kind))
    served = jobs.duration - np.where(np.isnan(state.end), state.left, 0)
    return Schedule(state.start, state.end, waits_of(state), served)


def waits_of(state: State) -> Floats:
    """At the end. A job that never finished has waited until then."""
    return np.asarray(state.wait + np.where(np.isnan(state.end), state.now[0] - state.due, 0))


def prepare(
    scenario: Scenario, jobs: Jobs, period: float, discipline: Discipline | None = None, every_period: bool = False
) -> tuple[Problem, State, View]:
    """Without a discipline, each class has a queue."""
    model, capacity = model_of(scenario), capacity_cycle(scenario)
    grid = np.array([_units_per_server(scenario, r, jobs.need[:, r]) for r in range(model.n_resources)])
    need, size = np.rint(jobs.need * grid).astype(np.int64), 1 / np.maximum(capacity.max(axis=0) * grid, 1)
    method = discipline.method if discipline else engine.BY_CLASS
    queue, queues = _queues(discipline, jobs.kind, need, size) if discipline else (jobs.kind, model.n_classes)
    problem = Problem(
        arrival=np.array(jobs.arrival, dtype=float),
        queue=np.array(queue, dtype=np.int64),
        need=np.ascontiguousarray(need),
        capacity=np.floor(capacity * grid + 1e-6).astype(np.int64),
        size=size,
        period=float(period),
        method=method,
        preemptive=scenario.preemptive and method in (engine.FILLING, engine.BY_CLASS),
        ticks=len(capacity) > 1 or every_period,
        patience=max(len(capacity), scenario.horizon),
    )
    unit = np.rint(grid * grid_units(scenario)).astype(np.int64)
    view = View(
        jobs=np.zeros(model.n_classes, dtype=np.int64),
        present=np.zeros(model.n_classes, dtype=np.int64),
        busy=np.zeros(model.n_classes, dtype=np.int64),
        room=np.zeros_like(unit),
        spare=np.zeros(len(unit)),
        capacity=np.zeros_like(unit),
        unit=np.maximum(unit, 1),
    )
    return problem, engine.new_state(problem, jobs.duration, queues), view


def _queues(discipline: Discipline, kind: Ints, need: Ints, size: Floats) -> tuple[Ints, int]:
    """Each job's queue, and how many there are. Queues by need come biggest first."""
    if not discipline.by_need:
        return np.zeros(len(need), dtype=np.int64), 1
    _, first, same = np.unique(need[:, 0] if need.shape[1] == 1 else kind, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(-need[first] @ size, kind="stable"))[same], len(first)


def _units_per_server(scenario: Scenario, r: int, logged: Floats) -> int:
    units = math.lcm(*(needs[r].denominator for needs in scenario.needs))
    for value in np.unique(logged[logged != np.floor(logged)])[:1000]:
        finer = math.lcm(units, Fraction(value).limit_denominator(10_000).denominator)
        if finer > 10**9:
            return units * max(10**9 // units, 1)  # The rest are rounded to this.
        units = finer
    return units


def lap_of(scenario: Scenario, jobs: Jobs, period: float) -> int:
    """When a policy's clock starts again. A log longer than the horizon wraps in its first half, away from its end."""
    cycle, fits = cycle_of(scenario), jobs.arrival.max(initial=0) < scenario.horizon * period
    usable = scenario.horizon if fits else scenario.horizon // 2
    return cycle if scenario.long_run else min(max(usable // cycle, 1) * cycle, scenario.horizon)


def _python_replayer(scenario: Scenario, policy: Policy, lap: int) -> Replayer:
    model, allocate = model_of(scenario), checked(scenario, policy)

    def to_start(t: int, waiting: tuple[int, ...], busy: tuple[int, ...]) -> Ints:
        held = np.minimum([busy], model.max_served)  # Jobs smaller than their class can outnumber its limit.
        return (allocate(t, held + np.array(waiting, dtype=np.int64), held) - held)[0]

    decide = Remembering(to_start) if getattr(policy, "deterministic", True) else to_start

    def replay(problem: Problem, state: State, view: View) -> int:
        while (status := run_jobs(problem, state)) == engine.DECIDE:
            describe(problem, state, view)
            reveal(model.need, model.max_served, view)
            t, waiting = int(state.tally[engine.PERIOD]) % lap, view.jobs - view.busy
            state.target[:] = view.busy + decide(t, tuple(waiting.tolist()), tuple(view.busy.tolist()))
        return status

    return replay
