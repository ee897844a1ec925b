"""How a scenario's schedules, and a policy's clock, repeat over jobs that outlast the horizon."""

import functools
import math

import numpy as np

from qenv.events.jobs import Jobs
from qenv.scenario.keys import Scenario, as_schedule
from qenv.scenario.model import Floats
from qenv.support import limits
from qenv.support.errors import InputError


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


def cycle_seconds(scenario: Scenario, period: float) -> float:
    """After how long all schedules repeat, or 0 if none varies. Clock times repeat whatever the period is."""
    shifts, rates = (
        (scenario.real.shifts, scenario.real.rates) if scenario.real else ({}, [None] * len(scenario.classes))
    )
    pairs = [(shifts.get(name), schedule) for name, schedule in scenario.capacities.items()]
    pairs += [(table, as_schedule(job.arrival)) for table, job in zip(rates, scenario.classes, strict=True)]
    lengths = [
        table.cycle if table else len(schedule) * period
        for table, schedule in pairs
        if len(set(table.values if table else schedule)) > 1
    ]
    return math.lcm(*(round(1000 * length) for length in lengths)) / 1000 if lengths else 0.0


def tick_of(scenario: Scenario, period: float) -> float:
    """The capacity changes only at multiples of this. It is the period, unless shifts go by the clock."""
    if not (scenario.real and scenario.real.shifts and scenario.period_seconds):
        return period
    real = scenario.real
    times = [time for table in real.shifts.values() for time in (*table.starts, table.cycle, real.offset)]
    if any(len(schedule) > 1 for name, schedule in scenario.capacities.items() if name not in real.shifts):
        times.append(scenario.period_seconds)
    return math.gcd(*(round(1000 * time) for time in times)) / 1000


@functools.lru_cache(maxsize=8)
def capacity_cycle(scenario: Scenario, in_periods: bool = False) -> Floats:
    """(tick of the cycle, resource), in servers, or the model's ``in_periods``. It is shared, so never write to it."""
    schedules = {name: np.array(schedule, dtype=float) for name, schedule in scenario.capacities.items()}
    real, period = scenario.real, scenario.period_seconds
    if in_periods or not (real and real.shifts and period):
        length = cycle_of(scenario) if any(len(schedule) > 1 for schedule in schedules.values()) else 1
    else:
        tick = tick_of(scenario, period)
        schedules = {name: s.repeat(round(period / tick)) if len(s) > 1 else s for name, s in schedules.items()}
        for name, table in real.shifts.items():
            schedules[name] = np.array(table.values, dtype=float)[table.entries_by_tick(tick, real.offset)]
        length = math.lcm(*map(len, schedules.values()))
        if length > limits.SCHEDULE_CELLS:
            raise InputError("servers: its lists and clock times repeat together too seldom. Use clock times for all")
    return np.column_stack([np.resize(schedule, length) for schedule in schedules.values()])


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
