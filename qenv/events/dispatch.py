"""Any policy, on any set of jobs, through the replay engine."""

import functools
import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qenv.events import engine
from qenv.events.disciplines import Discipline, Replayer, Replaying
from qenv.events.engine import Problem, State, run_jobs
from qenv.events.remembering import Counts, Remembering
from qenv.events.view import View, describe, reveal
from qenv.periods.policy import BasePolicy, Policy, checked, feasible_only, is_as_built
from qenv.periods.shortfall import watching
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, Model, grid_units, model_of
from qenv.support.errors import InputError, ResultWarning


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


def whole_cycle(scenario: Scenario) -> Scenario:
    """With a horizon of at least one cycle, if the limits allow it. A replay follows the schedules to their end."""
    return _stretched(scenario) if cycle_of(scenario) > scenario.periods else scenario


@functools.lru_cache(maxsize=8)
def _stretched(scenario: Scenario) -> Scenario:
    try:
        return scenario.replace(horizon=scenario.cycle)
    except InputError:
        return scenario


def _made_for(scenario: Scenario, policy: Policy) -> Scenario:
    """A policy for a replay may have been made for the scenario's `whole_cycle`."""
    whole = whole_cycle(scenario)
    return whole if isinstance(policy, BasePolicy) and policy.scenario == whole else scenario


def capacity_cycle(scenario: Scenario) -> Floats:
    """(period of the cycle, resource), in servers."""
    length = cycle_of(scenario) if any(len(s) > 1 for s in scenario.capacities.values()) else 1
    return np.column_stack([np.resize(np.array(s, dtype=float), length) for s in scenario.capacities.values()])


def compiled_replayer(scenario: Scenario, policy: Policy, once: bool = False) -> Replayer | None:
    """None for a policy that is asked about each state from Python."""
    if is_as_built(policy, _made_for(scenario, policy)) and isinstance(policy, Replaying):
        return policy._replayer(once)
    return None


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
        replayer = compiled or _python_replayer(scenario, policy, lap_of(whole_cycle(scenario), jobs, period))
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


def short_horizon(scenario: Scenario) -> str:
    """The end of a warning that a clock starts again before the schedules do."""
    return (
        f"its clock starts again after the horizon of {scenario.horizon:,} periods, out of step with schedules that "
        f"take {scenario.cycle:,}. Give the scenario a horizon of {scenario.cycle:,} or more, or the long-run objective"
    )


def asking(scenario: Scenario, policy: Policy) -> Callable[[int, Counts, Counts], Ints]:
    """From the period, and the jobs that wait and are busy, to those that the policy starts.

    The period can lie past a horizon that is shorter than the cycle. A policy that fails there, as an agent or a
    table for that horizon must, is asked about the horizon's periods again.
    """
    whole = whole_cycle(scenario)
    early = functools.partial(_starts, model_of(scenario), checked(_made_for(scenario, policy), policy))
    late = functools.partial(_starts, model_of(whole), feasible_only(whole, policy))
    answers_late = True

    def to_start(t: int, waiting: Counts, busy: Counts) -> Ints:
        nonlocal answers_late
        if t >= scenario.periods and answers_late:
            try:
                return late(t, waiting, busy)
            except Exception as error:  # The policy's own code can raise anything.
                answers_late = False
                text = f"the policy has no answer for period {t:,} ({error}), so {short_horizon(scenario)}"
                warnings.warn(text, ResultWarning, stacklevel=2)
        return early(t % scenario.periods, waiting, busy)

    return to_start


def _starts(model: Model, allocate: Callable[[int, Ints, Ints], Ints], t: int, waiting: Counts, busy: Counts) -> Ints:
    held = np.minimum([busy], model.max_served)  # Jobs smaller than their class can outnumber its limit.
    return (allocate(t, held + np.array(waiting, dtype=np.int64), held) - held)[0]


def _python_replayer(scenario: Scenario, policy: Policy, lap: int) -> Replayer:
    model, to_start = model_of(whole_cycle(scenario)), asking(scenario, policy)
    decide = Remembering(to_start) if getattr(policy, "deterministic", True) else to_start

    def replay(problem: Problem, state: State, view: View) -> int:
        while (status := run_jobs(problem, state)) == engine.DECIDE:
            describe(problem, state, view)
            reveal(model.need, model.max_served, view)
            t, waiting = int(state.tally[engine.PERIOD]) % lap, view.jobs - view.busy
            state.target[:] = view.busy + decide(t, tuple(waiting.tolist()), tuple(view.busy.tolist()))
        return status

    return replay
