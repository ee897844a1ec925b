"""Staffing plans: a capacity for each resource in each of its shifts."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from qenv import InputError, Scenario
from qenv.events.cycles import tick_of
from qenv.events.drawn import exact_period, mean_arrivals
from qenv.events.stages import stage_laws, work_per_job
from qenv.scenario.model import real_needs
from qenv.scenario.timetable import Timetable, timetable_of
from qenv.support import limits
from qenv.support.errors import choices
from qenv.support.units import DAY, WEEK, span_words, spelled
from qenv.support.validation import BadValue, amount, at, whole

Plan = tuple[Fraction, ...]  # One capacity per shift.


class Space(NamedTuple):
    """The user's options on which plans to try, by resource."""

    ranges: Mapping[str, str]
    shifts: Mapping[str, str]
    bundles: tuple[Mapping[str, Fraction], ...]


@dataclass(frozen=True)
class Shift:
    """A stretch of a resource's cycle with one capacity, and the capacities to try."""

    resource: str
    periods: tuple[int, ...]  # those of the cycle that begin in it
    cycle: int
    entry: str | None  # its key, where the resource's shifts go by the clock
    when: str  # in words. It is empty for a resource's only shift
    length: float  # how many of the horizon's periods it covers, or in the long run its share of so many
    current: Fraction
    low: Fraction = Fraction(0)
    high: Fraction = Fraction(0)
    step: Fraction = Fraction(1)
    axis: int = 0  # The shifts of one bundle share it, and move together.

    @property
    def name(self) -> str:
        return f"{self.resource}, {self.when}" if self.when else self.resource

    @property
    def options(self) -> int:
        return int((self.high - self.low) / self.step) + 1

    def capacity(self, option: int) -> Fraction:
        return self.low + option * self.step


def by_resource(scenario: Scenario, option: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check an option's resource names. A value without a name is for the only resource."""
    resources = list(scenario.capacities)
    named = {key or (resources[0] if len(resources) == 1 else ""): value for key, value in given.items()}
    for key, value in named.items():
        if key not in resources:
            given_as = f"{key}={value}" if key else value
            raise InputError(f"{option} {given_as}: must be RESOURCE=VALUE. {choices(key, resources)}")
    if len(named) < len(given):
        raise InputError(f"{option} is given twice for {resources[0]}")
    return named


def bundles_of(scenario: Scenario, given: Any) -> tuple[dict[str, Fraction], ...]:
    """From "gpu=4,cpu=32", a mapping or a number, or a list of those."""
    bundles = []
    for each in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        pairs = (
            each.items() if isinstance(each, Mapping) else [part.rpartition("=")[::2] for part in str(each).split(",")]
        )
        named = [by_resource(scenario, "--step", {key.strip(): value}).popitem() for key, value in pairs]
        bundles.append([(resource, at("--step", amount, value)) for resource, value in named])
        if not all(size for _, size in bundles[-1]):
            raise BadValue(each, "must be above 0", "--step")
    resources = [resource for bundle in bundles for resource, _ in bundle]
    if twice := next((resource for resource in resources if resources.count(resource) > 1), None):
        raise InputError(f"--step is given twice for {twice}")
    return tuple(dict(bundle) for bundle in bundles if bundle)


def with_clock_shifts(scenario: Scenario, given: Mapping[str, str]) -> tuple[Scenario, dict[str, str]]:
    """The scenario with the shifts that are given as clock times, and those that are left: lengths in periods."""
    lengths = by_resource(scenario, "--shifts", given)
    servers = _servers(scenario)
    for resource, text in list(lengths.items()):
        table = _timetable(scenario, resource)
        if ":" not in text:
            if table:
                raise BadValue(text, f"{resource} goes by the clock, so give times such as 07:00,19:00", "--shifts")
            continue
        if not scenario.real or (table is None and len(set(scenario.capacities[resource])) > 1):
            rule = "clock times need a scenario in real units, without a list of servers. Give lengths such as 8,8,8"
            raise BadValue(text, rule, "--shifts")
        wanted = at(
            "--shifts", lambda keys: timetable_of(keys, amount), dict.fromkeys(lengths.pop(resource).split(","), 0)
        )
        today = table or timetable_of({"00:00": scenario.capacities[resource][0]}, amount)
        times = np.arange(0, WEEK, 60)
        amounts = [
            {today.values[e] for e in today.entry_at(times[wanted.entry_at(times) == i])}
            for i in range(len(wanted.keys))
        ]
        if any(len(each) != 1 for each in amounts):
            raise BadValue(text, f"the capacity of {resource} changes within a shift", "--shifts")
        servers[resource] = {key: each.pop() for key, each in zip(wanted.keys, amounts, strict=True)}
    return (scenario if len(lengths) == len(given) else _with_servers(scenario, servers)), lengths


def find_shifts(scenario: Scenario, space: Space, date: float | None, peaks: Sequence[float] = ()) -> tuple[Shift, ...]:
    """``date`` is when period 0 begins. A range that is not given reaches its resource's entry in ``peaks``."""
    ranges = by_resource(scenario, "--range", space.ranges)
    shifts = list[Shift]()
    for r, resource in enumerate(scenario.capacities):
        table = _timetable(scenario, resource)
        low, high, step = _range(table.values if table else scenario.capacities[resource], ranges.get(resource))
        if scenario.long_run and resource not in ranges:
            least, ample = _around_the_load(scenario, r)
            low = min(low, least)
            high = max(high, ample, Fraction(math.ceil(peaks[r] - 1e-9) if peaks else 0))
        own = list(_by_clock(scenario, resource, table) if table else _in_periods(scenario, resource, space, date))
        if len(own) > 1 and resource not in ranges and (scenario.real or peaks):
            low = Fraction(0)  # A quiet shift can need far less than the mean load.
        for shift in (shift for shift in own if shift.length):
            shifts.append(dataclasses.replace(shift, low=low, high=high, step=step, axis=len(shifts)))
    for bundle in space.bundles:
        shifts = _bundled(shifts, bundle, ranges)
    return tuple(shifts)


def _timetable(scenario: Scenario, resource: str) -> Timetable | None:
    return scenario.real.shifts.get(resource) if scenario.real else None


def _by_clock(scenario: Scenario, resource: str, table: Timetable) -> Iterator[Shift]:
    """Each entry is a shift."""
    assert scenario.real and scenario.period_seconds
    period = scenario.period_seconds
    offset = scenario.real.offset
    cycle = max(round(table.cycle / period), 1)
    tick = tick_of(scenario, period)
    by_period = table.entry_at(offset + period * np.arange(cycle))
    by_tick = table.entries_by_tick(tick, offset)
    if not scenario.long_run:
        by_tick = np.resize(by_tick, math.ceil(scenario.horizon * period / tick))
    lengths = np.diff(table.starts, append=table.starts[0] + table.cycle)
    for entry, (key, capacity) in enumerate(zip(table.keys, table.values, strict=True)):
        when = f"from {key}"
        if table.cycle == DAY:
            when = span_words(table.starts[table.entries.index(entry)], lengths[table.entries.index(entry)], False)
        periods = tuple(np.flatnonzero(by_period == entry).tolist())
        length = scenario.horizon * float(np.mean(by_tick == entry))
        yield Shift(resource, periods, cycle, key, when if len(table.starts) > 1 else "", length, capacity)


def _in_periods(scenario: Scenario, resource: str, space: Space, date: float | None) -> Iterator[Shift]:
    """A shift is a run of equal capacities in the schedule, unless the user gives lengths such as "8,8,8"."""
    schedule = scenario.capacities[resource]
    given = space.shifts.get(resource)
    sizes = [len(list(run)) for _, run in itertools.groupby(schedule)]
    if given:
        most = limits.HORIZON if scenario.long_run else scenario.horizon
        sizes = [at("--shifts", whole(1, most), n) for n in given.split(",")]
    cycle = sum(sizes)
    runs = [tuple(range(*pair)) for pair in itertools.pairwise(np.cumsum([0, *sizes]).tolist())]
    if not given and len(runs) > 2 and schedule[0] == schedule[-1]:  # A night shift wraps round.
        runs = [runs[-1] + runs[0], *runs[1:-1]]
    if cycle % len(schedule):
        raise BadValue(given, f"must add up to a multiple of the schedule's {len(schedule)} periods", "--shifts")
    for run in runs:
        values = {schedule[period % len(schedule)] for period in run}
        if len(values) > 1:
            raise BadValue(given, f"the capacity of {resource} changes within a shift", "--shifts")
        length = scenario.horizon * len(run) / cycle
        if not scenario.long_run:
            length = sum(len(range(period, scenario.horizon, cycle)) for period in run)
        when = _when(run, cycle, scenario.period_seconds, date) if len(runs) > 1 else ""
        yield Shift(resource, run, cycle, None, when, length, values.pop())


def _when(run: tuple[int, ...], cycle: int, period: float | None, date: float | None) -> str:
    if period is None:
        return f"periods {run[0]}–{run[-1]}"
    if date is not None and WEEK % (cycle * period) == 0:
        return span_words(date + run[0] * period, len(run) * period, cycle * period > DAY)
    return f"the {spelled(len(run) * period)} from {spelled(run[0] * period) + ' after ' if run[0] else ''}the start"


def _bundled(shifts: list[Shift], bundle: Mapping[str, Fraction], ranges: Mapping[str, str]) -> list[Shift]:
    """Whole bundles are added to today's capacity or taken from it, within any range that the user gave."""
    members = [[shift for shift in shifts if shift.resource == resource] for resource in bundle]
    if len({tuple(shift.when for shift in own) for own in members}) > 1:
        raise InputError(f"--step: {' and '.join(bundle)} come together, so they must have the same shifts")
    if twice := next((resource for resource in bundle if ranges.get(resource, "").count(":") > 1), None):
        raise InputError(f"the step of {twice} is given twice, in --step and in --range. Keep one")
    changed = {}
    for together in zip(*members, strict=True):
        limited = [shift for shift in together if shift.resource in ranges]
        down = max(math.ceil((s.low - s.current) / bundle[s.resource]) for s in limited or together)
        down = max(down, *(math.ceil(-s.current / bundle[s.resource]) for s in together))
        up = max(math.ceil((s.high - s.current) / bundle[s.resource]) for s in together)
        up = min((math.floor((s.high - s.current) / bundle[s.resource]) for s in limited), default=up)
        if up < down:
            raise InputError("--range: no capacity in it is a whole number of --step bundles away from today's")
        for s in together:
            step = bundle[s.resource]
            low = s.current + down * step
            high = s.current + up * step
            changed[s] = dataclasses.replace(s, low=low, high=high, step=step, axis=together[0].axis)
    return [changed.get(shift, shift) for shift in shifts]


def _around_the_load(scenario: Scenario, r: int) -> tuple[Fraction, Fraction]:
    """The mean servers that the arrivals ask for, and that plus several standard deviations."""
    period = exact_period(scenario)
    work = work_per_job(stage_laws(scenario, period, in_periods=not scenario.real))[:, r]
    load = min(round(float(mean_arrivals(scenario) @ work) / period, 9), limits.SERVERS / 2)
    return Fraction(math.floor(load)), Fraction(
        math.ceil(1.1 * load + 4 * math.sqrt(load * real_needs(scenario)[:, r].max()))
    )


def _range(schedule: Sequence[Fraction], text: str | None) -> tuple[Fraction, Fraction, Fraction]:
    step = Fraction(1, math.lcm(*(capacity.denominator for capacity in schedule)))
    if text is None:
        low = min(schedule)
        high = max(schedule)
        return Fraction(max(math.floor(min(low / 2, low - 3)), 0)), max(2 * high, high + 4), step
    parts = [at("--range", amount, part) for part in text.split(":")]
    if len(parts) not in (2, 3) or parts[0] > parts[1] or 0 in parts[2:]:
        raise BadValue(text, "must be LOW:HIGH or LOW:HIGH:STEP, with LOW at most HIGH and STEP above 0", "--range")
    return parts[0], parts[1], parts[2] if len(parts) == 3 else step


def staffed(scenario: Scenario, shifts: Sequence[Shift], plan: Plan) -> Scenario | None:
    """The scenario under a plan, or None if some class could never be served."""
    servers: dict[str, Any] = _servers(scenario) | {
        shift.resource: [Fraction(0)] * shift.cycle for shift in shifts if not shift.entry
    }
    for shift, capacity in zip(shifts, plan, strict=True):
        for place in [shift.entry] if shift.entry else shift.periods:
            servers[shift.resource][place] = capacity
    try:
        return _with_servers(scenario, servers)
    except InputError:
        return None


def _servers(scenario: Scenario) -> dict[str, Any]:
    """By resource: a list, or a table of clock times."""
    tables = scenario.real.shifts if scenario.real else {}
    lists = {resource: list(schedule) for resource, schedule in scenario.capacities.items()}
    return lists | {resource: dict(zip(table.keys, table.values, strict=True)) for resource, table in tables.items()}


def _with_servers(scenario: Scenario, servers: dict[str, Any]) -> Scenario:
    """In the form that the scenario has, since the user's own policy may read it."""
    servers = {name: own[0] if isinstance(own, list) and len(own) == 1 else own for name, own in servers.items()}
    return scenario.replace(servers=servers if isinstance(scenario.servers, Mapping) else servers["servers"])
