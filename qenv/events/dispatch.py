"""Any policy, on any set of jobs, through the replay engine."""

import functools
import math
import warnings
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qenv.events.counts import CountView, count_waiting, new_view, next_decision
from qenv.events.disciplines import Discipline, JobInfo, Replayer, Replaying, Scheduler
from qenv.events.engine import ARRIVED, PERIOD, Engine, is_over, new_engine, service_times, waiting_times
from qenv.events.remembering import Counts, Remembering
from qenv.periods.policy import BasePolicy, Policy, checked, feasible_only, is_as_built
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, Model, grid_units, model_of
from qenv.support.diagnostics import collect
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
        engine, run = _with_discipline(scenario, policy, jobs, period)
    else:
        engine, run = _with_counts(scenario, policy, jobs, period)
    with collect(forward=True):
        run()
        while not is_over(engine):
            if progress:
                progress(engine.counters[ARRIVED] / len(jobs.kind))
            run()
    return Schedule(engine.start, engine.end, waiting_times(engine), service_times(engine, jobs.duration))


def _with_discipline(scenario: Scenario, discipline: Discipline, jobs: Jobs, period: float) -> tuple[Engine, Scheduler]:
    grid = _grid(scenario, jobs)
    engine = _engine_for(scenario, jobs, period, grid, preempts=discipline.preempts, every_period=False)
    info = JobInfo(
        job_class=jobs.kind,
        request=np.full(len(jobs.kind), np.nan) if jobs.request is None else jobs.request,
        unit_share=1 / np.maximum(capacity_cycle(scenario).max(axis=0) * grid, 1),
    )
    return engine, discipline.scheduler(engine, info)


def _with_counts(scenario: Scenario, policy: Policy, jobs: Jobs, period: float) -> tuple[Engine, Scheduler]:
    compiled = compiled_replayer(scenario, policy)
    engine, view = engine_and_view(scenario, jobs, period, every_period=compiled is None)
    replayer = compiled or _python_replayer(scenario, policy, lap_of(whole_cycle(scenario), jobs, period))
    return engine, lambda: replayer(engine, view)


def engine_and_view(scenario: Scenario, jobs: Jobs, period: float, every_period: bool) -> tuple[Engine, CountView]:
    """For a count-based policy. With ``every_period``, it decides in each period even if the capacity is constant."""
    grid = _grid(scenario, jobs)
    engine = _engine_for(scenario, jobs, period, grid, preempts=True, every_period=every_period)
    unit = np.rint(grid * grid_units(scenario)).astype(np.int64)
    return engine, new_view(jobs.kind, len(scenario.classes), np.maximum(unit, 1))


def _engine_for(
    scenario: Scenario, jobs: Jobs, period: float, grid: Ints, *, preempts: bool, every_period: bool
) -> Engine:
    capacity = capacity_cycle(scenario)
    return new_engine(
        jobs.arrival,
        jobs.duration,
        need=np.rint(jobs.need * grid).astype(np.int64),
        capacity_cycle=np.floor(capacity * grid + 1e-6).astype(np.int64),
        period=period,
        preemptive=scenario.preemptive and preempts,
        periodic=len(capacity) > 1 or every_period,
        max_idle_periods=max(len(capacity), scenario.horizon),
    )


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


def lap_of(scenario: Scenario, jobs: Jobs, period: float) -> int:
    """When a policy's clock starts again. A log longer than the horizon wraps in its first half, away from its end."""
    cycle = cycle_of(scenario)
    within_horizon = jobs.arrival.max(initial=0) < scenario.horizon * period
    usable = scenario.horizon if within_horizon else scenario.horizon // 2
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
    model = model_of(whole_cycle(scenario))
    to_start = asking(scenario, policy)
    decide = Remembering(to_start) if getattr(policy, "deterministic", True) else to_start
    waiting = np.zeros(model.n_classes, dtype=np.int64)

    def replay(engine: Engine, view: CountView) -> None:
        while next_decision(engine, view):
            count_waiting(model.need, model.max_served, view, waiting)
            t = int(engine.counters[PERIOD]) % lap
            view.target[:] = view.busy + decide(t, tuple(waiting.tolist()), tuple(view.busy.tolist()))

    return replay
