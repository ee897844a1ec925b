"""Any policy, on any set of jobs, through the replay engine."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from baselines.rules.index import Recipe, Rule, decide_one
from baselines.rules.knapsack import Knapsack
from qenv import Policy, Scenario
from qenv.events import engine
from qenv.events.engine import Problem, State, head_fits, run
from qenv.periods.dynamics import Lanes, new_lanes
from qenv.periods.policy import checked
from qenv.scenario.keys import as_schedule
from qenv.scenario.model import Floats, Ints, Model, model_of, real_needs
from qenv.support.jit import kernel

SITE_POLICIES = ("fcfs", "first-fit", "server-filling")


class Jobs(NamedTuple):
    arrival: Floats  # sorted, in seconds from the start of period 0
    duration: Floats
    kind: Ints  # the class
    need: Floats  # (job, resource), in servers


class Schedule(NamedTuple):
    """Per job, in seconds. Start and end are NaN where the policy never got that far."""

    start: Floats
    end: Floats
    wait: Floats  # all time present but not served, until the replay stopped
    served: Floats


def cycle_of(scenario: Scenario) -> int:
    """After how many periods all schedules repeat, or the horizon if that is sooner and they never would."""
    schedules = [*scenario.capacities.values(), *(as_schedule(job.arrival) for job in scenario.classes)]
    cycle = math.lcm(*map(len, schedules))
    return cycle if cycle <= 1_000_000 else scenario.horizon


def capacity_cycle(scenario: Scenario) -> Floats:
    """(period of the cycle, resource), in servers."""
    length = cycle_of(scenario) if any(len(s) > 1 for s in scenario.capacities.values()) else 1
    return np.column_stack([np.resize(np.array(s, dtype=float), length) for s in scenario.capacities.values()])


@kernel
def _run_rule(p: Problem, s: State, model: Model, recipe: Recipe, sack: Knapsack, lanes: Lanes, unit: Ints) -> None:
    while run(p, s) == engine.DECIDE:
        for r in range(len(unit)):
            room = p.capacity[s.tally[engine.PERIOD] % len(p.capacity), r] if p.preemptive else s.room[r]
            lanes.room[r, 0] = room // unit[r]
        for k in range(len(s.jobs)):
            lanes.busy[k, 0] = 0 if p.preemptive else s.busy[k]
            lanes.jobs[k, 0] = s.jobs[k] if p.preemptive or head_fits(p.need, s, k) else s.busy[k]
        decide_one(model.need, recipe, lanes.jobs[:, 0], lanes.busy[:, 0], lanes.room[:, 0], sack)
        for k in range(len(s.jobs)):
            s.target[k] = lanes.busy[k, 0] + sack.problem.take[k]


def is_compiled(policy: str | Policy) -> bool:
    return isinstance(policy, str) or (isinstance(policy, Rule) and policy.deterministic)


def dispatch(
    scenario: Scenario,
    policy: str | Policy,
    jobs: Jobs,
    period: float,
    progress: Callable[[float], object] | None = None,
) -> Schedule:
    """Run the jobs until all have finished, or the policy has stopped serving those that are left."""
    model, capacity = model_of(scenario), capacity_cycle(scenario)
    grid = np.array([_units_per_server(scenario, r, jobs.need[:, r]) for r in range(model.n_resources)])
    need, size = np.rint(jobs.need * grid).astype(np.int64), 1 / np.maximum(capacity.max(axis=0) * grid, 1)
    if not isinstance(policy, str):
        method, queue, queues = engine.BY_CLASS, jobs.kind, model.n_classes
    elif policy == "fcfs":
        method, queue, queues = engine.IN_ORDER, np.zeros(len(need), dtype=np.int64), 1
    else:  # One queue per need, the biggest first.
        method = engine.IN_ORDER if policy == "first-fit" else engine.FILLING
        _, first, same = np.unique(
            need[:, 0] if model.n_resources == 1 else jobs.kind, return_index=True, return_inverse=True
        )
        queue, queues = np.argsort(np.argsort(-need[first] @ size, kind="stable"))[same], len(first)
    problem = Problem(
        np.array(jobs.arrival, dtype=float), np.array(queue, dtype=np.int64), np.ascontiguousarray(need),
        np.floor(capacity * grid + 1e-6).astype(np.int64), size, float(period), method,
        scenario.preemptive and method != engine.IN_ORDER, len(capacity) > 1 or not is_compiled(policy),
        max(len(capacity), scenario.horizon),
    )  # fmt: skip
    state = engine.new_state(problem, jobs.duration, queues)
    if isinstance(policy, str):
        run(problem, state)
    elif isinstance(policy, Rule) and policy.deterministic:
        unit = np.rint(grid * real_needs(scenario).max(axis=0) / np.maximum(model.need.max(axis=0), 1)).astype(np.int64)
        _run_rule(problem, state, model, policy.recipe, policy.new_knapsack(), new_lanes(model, 1), np.maximum(unit, 1))
    else:
        _run_python(scenario, policy, problem, state, progress)
    stuck = np.isnan(state.end)
    wait = state.wait + np.where(stuck, state.now[0] - state.due, 0)
    return Schedule(state.start, state.end, wait, jobs.duration - np.where(stuck, state.left, 0))


def _units_per_server(scenario: Scenario, r: int, logged: Floats) -> int:
    units = math.lcm(*(needs[r].denominator for needs in scenario.needs))
    for value in np.unique(logged[logged % 1 > 0])[:1000]:
        finer = math.lcm(units, Fraction(value).limit_denominator(10_000).denominator)
        if finer > 10**9:
            return units * max(10**9 // units, 1)  # The rest are rounded to this.
        units = finer
    return units


def _run_python(
    scenario: Scenario, policy: Policy, p: Problem, s: State, progress: Callable[[float], object] | None
) -> None:
    """A log longer than the horizon wraps round in its first half, away from the effects of its end."""
    model, cycle, allocate = model_of(scenario), cycle_of(scenario), checked(scenario, policy)
    fits = p.arrival.max(initial=0) < scenario.horizon * p.period
    lap = min(max(scenario.horizon // (1 if fits else 2) // cycle, 1) * cycle, scenario.horizon)

    @functools.lru_cache(maxsize=200_000)
    def to_start(t: int, waiting: tuple[int, ...], busy: tuple[int, ...]) -> Ints:
        held = np.minimum([busy], model.max_served)  # Jobs smaller than their class can outnumber its limit.
        return (allocate(t, held + np.array(waiting, dtype=np.int64), held) - held)[0]

    decide = to_start if getattr(policy, "deterministic", True) else to_start.__wrapped__
    while run(p, s) == engine.DECIDE:
        busy = s.busy * (not p.preemptive)
        blocked = [
            not p.preemptive and (head >= len(p.need) or (p.need[head] > s.room).any()) for head in s.head.tolist()
        ]
        waiting = np.where(blocked, 0, s.jobs - busy)
        s.target[:] = busy + decide(int(s.tally[engine.PERIOD]) % lap, tuple(waiting.tolist()), tuple(busy.tolist()))
        if progress and s.tally[engine.ARRIVED] % 256 == 0:
            progress(s.tally[engine.ARRIVED] / len(p.arrival))
