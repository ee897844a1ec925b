"""Staffing plans: a capacity for each resource in each of its shifts."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from qenv import InputError, Scenario
from qenv.scenario.model import SERVED, model_of, real_needs
from qenv.support import limits
from qenv.support.errors import choices
from qenv.support.statistics import share_of
from qenv.support.validation import BadValue, amount, at, whole

Plan = tuple[Fraction, ...]  # One capacity per shift.


@dataclass(frozen=True)
class Shift:
    """The periods of a resource's cycle that share one capacity, and the capacities to try."""

    resource: str
    periods: tuple[int, ...]
    cycle: int
    current: Fraction
    low: Fraction
    high: Fraction
    step: Fraction

    @property
    def name(self) -> str:
        if len(self.periods) == self.cycle:
            return self.resource
        return f"{self.resource}, periods {self.periods[0]}–{self.periods[-1]} of {self.cycle}"

    @property
    def options(self) -> int:
        return int((self.high - self.low) / self.step) + 1

    def capacity(self, option: int) -> Fraction:
        return self.low + option * self.step

    def length(self, scenario: Scenario) -> float:
        """How many of the horizon's periods it covers, or in the long run its share of so many."""
        if scenario.long_run:
            return scenario.horizon * len(self.periods) / self.cycle
        return sum(len(range(period, scenario.horizon, self.cycle)) for period in self.periods)


def by_resource(scenario: Scenario, option: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check an option's resource names. A value without a name is for the only resource."""
    resources = list(scenario.capacities)
    named = {key or (resources[0] if len(resources) == 1 else ""): value for key, value in given.items()}
    for key, value in named.items():
        if key not in resources:
            given_as = f"{key}={value}" if key else value
            raise InputError(f"{option} {given_as}: must be RESOURCE=VALUE. {choices(key, resources)}")
    return named


def find_shifts(
    scenario: Scenario, ranges: Mapping[str, str], lengths: Mapping[str, str], peaks: Sequence[float] = ()
) -> tuple[Shift, ...]:
    """A shift is a run of equal capacities in the schedule, unless ``lengths`` says otherwise, as "8,8,8".

    A range that is not given reaches its resource's entry in ``peaks``.
    """
    ranges, lengths = by_resource(scenario, "--range", ranges), by_resource(scenario, "--shifts", lengths)
    shifts = []
    for r, (resource, schedule) in enumerate(scenario.capacities.items()):
        if resource in lengths:
            sizes = [
                at("--shifts", whole(1, limits.HORIZON if scenario.long_run else scenario.horizon), n)
                for n in lengths[resource].split(",")
            ]
        else:
            sizes = [len(list(run)) for _, run in itertools.groupby(schedule)]
        edges = np.cumsum([0, *sizes]).tolist()
        runs = [tuple(range(*pair)) for pair in itertools.pairwise(edges)]
        if resource not in lengths and len(runs) > 2 and schedule[0] == schedule[-1]:  # A night shift wraps round.
            runs = [runs[-1] + runs[0], *runs[1:-1]]
        if resource in lengths and edges[-1] % len(schedule):
            raise BadValue(
                lengths[resource], f"must add up to a multiple of the schedule's {len(schedule)} periods", "--shifts"
            )
        low, high, step = _range(schedule, ranges.get(resource))
        if scenario.long_run and resource not in ranges:
            least, ample = _around_the_load(scenario, r)
            low, high = min(low, least), max(high, ample, Fraction(math.ceil(peaks[r] - 1e-9) if peaks else 0))
        for run in runs:
            values = {schedule[period % len(schedule)] for period in run}
            if len(values) > 1:
                raise BadValue(lengths[resource], f"the capacity of {resource} changes within a shift", "--shifts")
            if scenario.long_run or min(run) < scenario.horizon:
                shifts.append(Shift(resource, run, edges[-1], values.pop(), low, high, step))
    return tuple(shifts)


def _around_the_load(scenario: Scenario, r: int) -> tuple[Fraction, Fraction]:
    """The mean servers that the arrivals ask for, and that plus several standard deviations."""
    model, need = model_of(scenario), real_needs(scenario)[:, r]
    jobs = share_of(model.arrival[:-1].mean(axis=0), model.service + model.change[SERVED].sum(axis=1))
    load = min(float(jobs @ need), limits.SERVERS / 2)
    return Fraction(math.floor(load)), Fraction(math.ceil(1.1 * load + 4 * math.sqrt(load * need.max())))


def _range(schedule: Sequence[Fraction], text: str | None) -> tuple[Fraction, Fraction, Fraction]:
    step = Fraction(1, math.lcm(*(capacity.denominator for capacity in schedule)))
    if text is None:
        low, high = min(schedule), max(schedule)
        return Fraction(max(math.floor(min(low / 2, low - 3)), 0)), max(2 * high, high + 4), step
    parts = [at("--range", amount, part) for part in text.split(":")]
    if len(parts) not in (2, 3) or parts[0] > parts[1] or 0 in parts[2:]:
        raise BadValue(text, "must be LOW:HIGH or LOW:HIGH:STEP, with LOW at most HIGH and STEP above 0", "--range")
    return parts[0], parts[1], parts[2] if len(parts) == 3 else step


def staffed(scenario: Scenario, shifts: Sequence[Shift], plan: Plan) -> Scenario | None:
    """The scenario under a plan, or None if some class could never be served."""
    servers = {shift.resource: [Fraction(0)] * shift.cycle for shift in shifts}
    for shift, capacity in zip(shifts, plan, strict=True):
        for period in shift.periods:
            servers[shift.resource][period] = capacity
    # In the form that the scenario has, since the user's own policy may read it.
    written = {resource: schedule if len(schedule) > 1 else schedule[0] for resource, schedule in servers.items()}
    try:
        return scenario.replace(servers=written if isinstance(scenario.servers, Mapping) else written["servers"])
    except InputError:
        return None
