"""How a scenario's schedules, and a policy's clock, repeat over jobs that outlast the horizon."""

import functools

import numpy as np

from qenv.events.jobs import Jobs
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats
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


@functools.lru_cache(maxsize=8)
def capacity_cycle(scenario: Scenario) -> Floats:
    """(period of the cycle, resource), in servers. It is shared, so never write to it."""
    length = cycle_of(scenario) if any(len(s) > 1 for s in scenario.capacities.values()) else 1
    return np.column_stack([np.resize(np.array(s, dtype=float), length) for s in scenario.capacities.values()])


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
