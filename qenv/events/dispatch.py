"""Any policy, on any set of jobs, through the engine."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from qenv.events.count_policies import compiled_replayer, python_replayer
from qenv.events.counts import CountView, new_view
from qenv.events.cycles import capacity_cycle, cycle_of, lap_of, tick_of, whole_cycle
from qenv.events.disciplines import Discipline, JobInfo, Scheduler
from qenv.events.engine import ARRIVED, IN_SERVICE, Engine, Options, is_over, new_engine, waiting_times
from qenv.events.jobs import Jobs, Schedule
from qenv.periods.policy import Policy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, grid_units
from qenv.support.diagnostics import collect


def dispatch(
    scenario: Scenario,
    policy: Discipline | Policy,
    jobs: Jobs,
    period: float,
    progress: Callable[[float], object] | None = None,
    until: float = math.inf,
) -> Schedule:
    """Run the jobs until all have left, the policy has stopped serving those that remain, or the time is up."""
    engine, scheduler = prepare(scenario, policy, jobs, period, until)
    with collect(forward=True):
        run_to_end(engine, scheduler, progress)
    if until < math.inf:
        engine.now[0] = until
    return _schedule(engine, jobs.duration)


def _schedule(engine: Engine, duration: Floats) -> Schedule:
    """It uses up the engine's arrays, since the page faults of fresh ones cost a tenth of a replay."""
    running = np.flatnonzero(engine.status == IN_SERVICE)
    engine.remaining[running] = engine.timers.time[engine.timers.place[running]] - engine.now[0]
    with np.errstate(invalid="ignore"):  # A duration can be infinite.
        served = np.fmax(np.subtract(duration, engine.remaining, out=engine.remaining), 0, out=engine.remaining)
    return Schedule(engine.start, engine.end, waiting_times(engine, copy=False), served, engine.status)


def run_to_end(engine: Engine, scheduler: Scheduler, progress: Callable[[float], object] | None = None) -> None:
    scheduler()
    while not is_over(engine):
        if progress:
            progress(engine.counters[ARRIVED] / len(engine.arrival))
        scheduler()


def is_compiled(scenario: Scenario, policy: Discipline | Policy) -> bool:
    return policy.compiled if isinstance(policy, Discipline) else compiled_replayer(scenario, policy) is not None


def prepare(
    scenario: Scenario, policy: Discipline | Policy, jobs: Jobs, period: float, until: float = math.inf
) -> tuple[Engine, Scheduler]:
    """A new engine, and the function that drives it."""
    if isinstance(policy, Discipline):
        engine, info = engine_for(scenario, jobs, period, preempts=policy.preempts, until=until)
        return engine, policy.scheduler(engine, info)
    compiled = compiled_replayer(scenario, policy)
    engine, view = engine_and_view(scenario, jobs, period, every_period=compiled is None, until=until)
    replayer = compiled or python_replayer(scenario, policy, lap_of(whole_cycle(scenario), jobs, period))
    return engine, lambda: replayer(engine, view)


def engine_and_view(
    scenario: Scenario, jobs: Jobs, period: float, every_period: bool, until: float = math.inf
) -> tuple[Engine, CountView]:
    """For a count-based policy. With ``every_period``, it decides in each period even if the capacity is constant."""
    engine, info = engine_for(scenario, jobs, period, preempts=True, every_period=every_period, until=until)
    unit = np.rint(info.grid * grid_units(scenario)).astype(np.int64)
    return engine, new_view(jobs.kind, len(scenario.classes), np.maximum(unit, 1))


def engine_for(
    scenario: Scenario,
    jobs: Jobs,
    period: float,
    *,
    preempts: bool = False,
    every_period: bool = False,
    until: float = math.inf,
    model_periods: int = 0,
) -> tuple[Engine, JobInfo]:
    """With ``model_periods``, it tallies that many periods, and as in the model, preemption allows no overtime."""
    capacity = capacity_cycle(scenario, in_periods=model_periods > 0)
    tick = period if model_periods else tick_of(scenario, period)
    grid = _grid(scenario, jobs)
    options = Options(
        period=float(period),
        tick=float(tick),
        preemptive=scenario.preemptive and preempts,
        periodic=every_period,
        max_idle_steps=max(len(capacity), scenario.horizon)
        + (0 if tick == period else len(capacity) + cycle_of(scenario)),
        evicts=model_periods > 0 and scenario.preemptive and not preempts,
        until=float(until),
    )
    engine = new_engine(
        options,
        np.floor(capacity * grid + 1e-6).astype(np.int64),
        arrival=jobs.arrival,
        job_class=jobs.kind,
        need=np.rint(jobs.need * grid).astype(np.int64),
        duration=jobs.duration,
        patience=jobs.patience,
        next_stage=_next_stages(jobs),
        tally_shape=(model_periods, len(scenario.classes)),
    )
    request = np.broadcast_to(np.nan, len(jobs.kind)) if jobs.request is None else np.asarray(jobs.request, dtype=float)
    info = JobInfo(
        request=request,
        limit=request if jobs.limit is None else jobs.limit,
        user=np.broadcast_to(-1, len(jobs.kind)) if jobs.user is None else jobs.user,
        grid=grid,
        unit_share=1 / np.maximum(capacity.max(axis=0) * grid, 1),
    )
    return engine, info


def _next_stages(jobs: Jobs) -> Ints | None:
    if jobs.follows is None:
        return None
    later = np.flatnonzero(jobs.follows)
    table = np.zeros((len(jobs.kind), 2), dtype=np.int64)
    table[later - jobs.follows[later], jobs.joins_queue[later].astype(np.int64)] = later
    return table


def _grid(scenario: Scenario, jobs: Jobs) -> Ints:
    """Per resource: the engine's units in one server. They make the classes' needs and the jobs' whole numbers."""
    return np.array([_units_per_server(scenario, r, jobs.need[:, r]) for r in range(len(scenario.capacities))])


def _units_per_server(scenario: Scenario, r: int, logged: Floats) -> int:
    units = math.lcm(*(needs[r].denominator for needs in scenario.needs))
    for value in np.unique(logged[logged != np.floor(logged)])[:1000]:
        finer = math.lcm(units, Fraction(value).limit_denominator(10_000).denominator)
        if finer > 10**9:
            return units * max(10**9 // units, 1)  # The rest are rounded to this.
        units = finer
    return units
