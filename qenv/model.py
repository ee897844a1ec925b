"""A scenario as plain arrays on an integer grid: the form that every kernel reads."""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv import limits
from qenv.scenario import Scenario, as_schedule
from qenv.validation import BadValue

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
SERVED, WAITING = 0, 1


class Model(NamedTuple):
    """Arrays over periods 0 … T, classes and resources. They are shared, so never write to them."""

    horizon: int
    preemptive: bool
    trials: int  # η for binomial arrivals; 0 means Poisson
    terminal_weight: float
    has_changes: bool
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
    def has_departures_only(self) -> bool:
        """True if jobs neither abandon nor change class."""
        return not self.has_changes and not self.abandonment.any()

    @property
    def work_conserving(self) -> bool:
        """True if leaving room for a waiting job can never pay."""
        return self.preemptive and self.has_departures_only

    @property
    def weights(self) -> Floats:
        """The weight of each period's holding cost."""
        return np.append(np.ones(self.horizon - 1), self.terminal_weight)

    def survival(self, status: int) -> Floats:
        """(from, to): the chance that a SERVED or WAITING job is still present next period, by class."""
        stays = 1 - (self.service if status == SERVED else self.abandonment)
        moves = self.change[status]
        return stays[:, None] * (moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0)))


@functools.lru_cache(maxsize=8)
def model_of(scenario: Scenario) -> Model:
    classes, periods = scenario.classes, scenario.horizon + 1
    need, capacity = _grid(scenario)
    change = np.zeros((2, len(classes), len(classes)))
    for k, job in enumerate(classes):
        for status, targets in ((SERVED, job.becomes), (WAITING, job.becomes_waiting)):
            for target, chance in targets.items():
                change[status, k, scenario.names.index(target)] = 0 if target == job.name else chance
    arrival = np.column_stack([np.resize(as_schedule(job.arrival), periods) for job in classes])
    return Model(
        horizon=scenario.horizon,
        preemptive=scenario.preemptive,
        trials=scenario.arrival_trials if scenario.arrival_law == "binomial" else 0,
        terminal_weight=scenario.terminal_weight,
        has_changes=bool(change.any()),
        need=need,
        capacity=capacity,
        arrival=arrival * scenario.arrival_trials,
        service=np.array([job.service for job in classes]),
        abandonment=np.array([job.abandonment for job in classes]),
        cost=np.array([job.cost for job in classes]),
        abandonment_cost=np.array([job.abandonment_cost for job in classes]),
        change=change,
        max_served=_max_served(scenario, need, capacity[:-1], change[SERVED]),
    )


def initial_jobs(scenario: Scenario) -> Ints:
    return np.array([job.initial for job in scenario.classes], dtype=np.int64)


def real_needs(scenario: Scenario) -> Floats:
    """(class, resource), in servers."""
    return np.array(scenario.needs, dtype=float)


def real_capacity(scenario: Scenario) -> Floats:
    """(period 0 … T, resource), in servers."""
    schedules = scenario.capacities.values()
    return np.column_stack([np.resize(np.array(s, dtype=float), scenario.horizon + 1) for s in schedules])


def _exact_sizes(scenario: Scenario) -> list[Fraction]:
    peaks = [max(s[: scenario.horizon]) for s in scenario.capacities.values()]
    unit = next(peak for peak in peaks if peak) / sum(peak > 0 for peak in peaks)
    return [
        unit * sum(need / peak for need, peak in zip(needs, peaks, strict=True) if peak) for needs in scenario.needs
    ]


def sizes(scenario: Scenario) -> Floats:
    """Each class's need as one number of servers.

    With several resources it is the mean share of their peak capacities, in units of the first one.
    """
    return np.array(_exact_sizes(scenario), dtype=float)


def whole_sizes(scenario: Scenario) -> list[int]:
    """The least whole numbers in the proportions of `sizes`. They can have dozens of digits."""
    exact = _exact_sizes(scenario)
    unit = _common_unit(exact)
    return [int(size / unit) for size in exact]


def reaches(moves: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """(from, to): whether any chain of ``moves``, the empty one included, leads there."""
    reach = moves | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach @ reach
    return reach


def _common_unit(amounts: list[Fraction]) -> Fraction:
    numerator = math.gcd(*(a.numerator for a in amounts))
    return Fraction(numerator, math.lcm(*(a.denominator for a in amounts)))


def _grid(scenario: Scenario) -> tuple[Ints, Ints]:
    needs, capacities = [], []
    for (resource, schedule), column in zip(
        scenario.capacities.items(), zip(*scenario.needs, strict=True), strict=True
    ):
        peak = max(schedule[: scenario.horizon])
        for k, need in enumerate(column):
            if need > peak:
                rule = f"{scenario.names[k]!r} can never fit: the capacity of {resource} is at most {peak}"
                raise BadValue(float(need), rule, f"classes[{k}].need")
        unit = _common_unit(list(column)) or Fraction(limits.SERVERS)  # Nobody needs this resource.
        if peak / unit > limits.GRID:
            rule = (
                f"the needs of {resource} are too fine: they share no unit above {float(unit):.3g}, and the "
                f"capacity may hold at most {limits.GRID:,} such units. Round the needs"
            )
            raise BadValue(float(peak), rule, "servers")
        needs.append([int(need / unit) for need in column])
        capacities.append(np.resize([int(c / unit) for c in schedule[: scenario.horizon]], scenario.horizon + 1))
    return np.array(needs, dtype=np.int64).T.copy(), np.column_stack(capacities).astype(np.int64)


def _max_served(scenario: Scenario, need: Ints, capacity: Ints, change: Floats) -> Ints:
    fits = np.array([(capacity[:, n > 0] // n[n > 0]).min(axis=1).max() for n in need])
    if not fits.all():
        k = int(fits.argmin())
        rule = f"{scenario.names[k]!r} can never fit: no period has enough of all its resources at once"
        raise BadValue(
            {r: float(n) for r, n in zip(scenario.capacities, scenario.needs[k], strict=True)},
            rule,
            f"classes[{k}].need",
        )
    most = fits.copy()
    if not scenario.preemptive:
        # Jobs in service change class without asking, so a class can hold more than would fit.
        for k, sources in enumerate(reaches(change > 0).T):
            least = need[sources].min(axis=0)
            if sources.sum() > 1 and least.any():
                most[k] = (capacity.max(axis=0)[least > 0] // least[least > 0]).min()
            elif sources.sum() > 1:
                most[k] = fits[sources].sum() * scenario.horizon
    if most.max() > limits.SERVED_AT_ONCE:
        k = int(most.argmax())
        rule = (
            f"would let {most[k]:,} jobs of {scenario.names[k]!r} be in service at once; "
            f"the limit is {limits.SERVED_AT_ONCE:,}"
        )
        raise BadValue(float(max(max(s) for s in scenario.capacities.values())), rule, "servers")
    return most.astype(np.int64)
