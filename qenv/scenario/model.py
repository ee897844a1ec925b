"""A scenario as plain arrays on an integer grid: the form that every kernel reads."""

import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv.scenario.grid import common_unit
from qenv.scenario.keys import Scenario, as_schedule

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
SERVED, WAITING = 0, 1

# The keys under which the proof that idling cannot pay has been checked. Any other key that a scenario sets
# turns `Model.work_conserving` off, and so sends it to the general solver.
_UNDERSTOOD = frozenset(
    {"servers", "horizon", "terminal_weight", "arrival_trials", "arrival_law", "preemptive", "classes", "log"}
    | {"name", "need", "arrival", "service", "cost", "initial", "abandonment_cost", "objective", "period"}
    | {"real", "duration"}  # They reach the model as servers, arrival and service.
)


class Model(NamedTuple):
    """Arrays over periods 0 … T, classes and resources. They are shared, so never write to them."""

    periods: int  # T: the horizon, or in the long run the cycle, whose period T is period 0 again
    horizon: int  # the length of an episode
    cycle: int  # the time after which the schedules repeat; 0 unless the objective is the long run
    preemptive: bool
    trials: int  # η for binomial arrivals; 0 means Poisson
    terminal_weight: float
    has_changes: bool
    has_departures_only: bool  # Jobs leave by being served, and nothing else happens to them.
    need: Ints  # (class, resource), in grid units
    capacity: Ints  # (period, resource), in grid units, rounded down
    arrival: Floats  # (period, class), the mean number
    service: Floats
    abandonment: Floats
    cost: Floats
    abandonment_cost: Floats
    change: Floats  # (SERVED or WAITING, from, to), with a zero diagonal
    max_served: Ints  # per class, the most that can ever be in service

    @property
    def n_classes(self) -> int:
        return self.need.shape[0]

    @property
    def n_resources(self) -> int:
        return self.need.shape[1]

    @property
    def work_conserving(self) -> bool:
        """True if leaving room for a waiting job can never pay."""
        return self.preemptive and self.has_departures_only

    @property
    def weights(self) -> Floats:
        """The weight of each period's holding cost."""
        return np.append(np.ones(self.periods - 1), self.terminal_weight)

    def survival(self, status: int) -> Floats:
        """(from, to): the chance that a SERVED or WAITING job is still present next period, by class."""
        stays = 1 - (self.service if status == SERVED else self.abandonment)
        moves = self.change[status]
        return stays[:, None] * (moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0)))


@functools.lru_cache(maxsize=8)
def model_of(scenario: Scenario) -> Model:
    classes = scenario.classes
    periods = scenario.periods + 1
    grid = scenario.grid()
    change = np.zeros((2, len(classes), len(classes)))
    for k, job in enumerate(classes):
        for status, targets in ((SERVED, job.becomes), (WAITING, job.becomes_waiting)):
            for target, chance in targets.items():
                change[status, k, scenario.names.index(target)] = 0 if target == job.name else chance
    arrival = np.column_stack([np.resize(as_schedule(job.arrival), periods) for job in classes])
    return Model(
        periods=scenario.periods,
        horizon=scenario.horizon,
        cycle=scenario.cycle if scenario.long_run else 0,
        preemptive=scenario.preemptive,
        trials=scenario.arrival_trials if scenario.arrival_law == "binomial" else 0,
        terminal_weight=1.0 if scenario.long_run else scenario.terminal_weight,
        has_changes=bool(change.any()),
        has_departures_only=scenario.keys_in_use() <= _UNDERSTOOD,
        need=grid.need,
        capacity=grid.capacity,
        arrival=arrival * scenario.arrival_trials,
        service=np.array([job.service for job in classes]),
        abandonment=np.array([job.abandonment for job in classes]),
        cost=np.array([job.cost for job in classes]),
        abandonment_cost=np.array([job.abandonment_cost for job in classes]),
        change=change,
        max_served=grid.max_served,
    )


def episode_model(scenario: Scenario) -> Model:
    """For environments. In the long run its arrays repeat the cycle, so that they cover an episode too."""
    model = model_of(scenario)
    if not model.cycle:
        return model
    periods = max(model.horizon, model.cycle)
    places = np.arange(periods + 1) % model.cycle
    return model._replace(periods=periods, capacity=model.capacity[places], arrival=model.arrival[places])


def initial_jobs(scenario: Scenario) -> Ints:
    return np.array([job.initial for job in scenario.classes], dtype=np.int64)


def real_needs(scenario: Scenario) -> Floats:
    """(class, resource), in servers."""
    return np.array(scenario.needs, dtype=float)


def real_capacity(scenario: Scenario) -> Floats:
    """(period 0 … T, resource), in servers."""
    schedules = scenario.capacities.values()
    return np.column_stack([np.resize(np.array(s, dtype=float), scenario.periods + 1) for s in schedules])


def capacity_in(scenario: Scenario, t: int) -> Floats:
    """Per resource, in servers."""
    return np.array([schedule[t % len(schedule)] for schedule in scenario.capacities.values()], dtype=float)


def grid_units(scenario: Scenario) -> Floats:
    """Per resource: one unit of the grid, in servers. It is 1 for a resource that nobody needs."""
    units = model_of(scenario).need.max(axis=0)
    return np.where(units > 0, real_needs(scenario).max(axis=0) / np.maximum(units, 1), 1.0)


def _exact_weights(scenario: Scenario) -> list[Fraction]:
    peaks = [max(s[: scenario.periods]) for s in scenario.capacities.values()]
    unit = next(peak for peak in peaks if peak) / sum(peak > 0 for peak in peaks)
    return [unit / peak if peak else Fraction(0) for peak in peaks]


def server_weights(scenario: Scenario) -> Floats:
    """Per resource: how many servers one of it counts as, in `sizes`."""
    return np.array(_exact_weights(scenario), dtype=float)


def _exact_sizes(scenario: Scenario) -> list[Fraction]:
    weights = _exact_weights(scenario)
    return [sum((n * w for n, w in zip(needs, weights, strict=True)), Fraction(0)) for needs in scenario.needs]


def sizes(scenario: Scenario) -> Floats:
    """Each class's need as one number of servers.

    With several resources it is the mean share of their peak capacities, in units of the first one.
    """
    return np.array(_exact_sizes(scenario), dtype=float)


def whole_sizes(scenario: Scenario) -> list[int]:
    """The least whole numbers in the proportions of `sizes`. They can have dozens of digits."""
    exact = _exact_sizes(scenario)
    unit = common_unit(exact)
    return [int(size / unit) for size in exact]
