"""Random scenarios. docs/benchmark.md lists what is drawn.

This is frozen: any change to a draw, or to their order, changes what a seed means. A new family needs a new size.
Of all of Python's and NumPy's methods only `random.Random.random` is promised to keep its stream, so all draws come
from it. Results are rounded to three digits, which hides the last bits of each platform's ``pow`` and ``sin``.
"""

import math
import random
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from qenv.scenario.keys import LONG_RUN, Scenario
from qenv.support.validation import at, one_of, seed_value

T = TypeVar("T")
Schedule = list[float]


class _Ranges(NamedTuple):
    """For one number of classes."""

    servers: tuple[int, int]
    horizon: tuple[int, int]
    service: tuple[float, float]
    load: tuple[float, float]  # over a horizon
    long_run_load: tuple[float, float] | None  # None if the long run would be too large to solve


class _Size(NamedTuple):
    classes: tuple[int, ...]  # equally likely
    ranges: Mapping[int, _Ranges]
    cycles: tuple[int, ...]


_SIZES = {
    "small": _Size(
        classes=(2, 2, 2, 2, 3, 3, 3, 3, 3, 4),
        ranges={
            2: _Ranges((2, 16), (15, 100), (0.04, 0.95), (0.4, 1.25), (0.4, 0.92)),
            3: _Ranges((2, 10), (12, 40), (0.06, 0.95), (0.4, 1.25), (0.35, 0.7)),
            4: _Ranges((2, 6), (8, 16), (0.1, 0.95), (0.4, 1.25), None),
        },
        cycles=(4, 6, 8, 12),
    ),
    "medium": _Size(
        classes=(2, 3),
        ranges={
            2: _Ranges((12, 64), (100, 300), (0.03, 0.5), (0.55, 1.05), (0.55, 0.95)),
            3: _Ranges((8, 24), (60, 200), (0.03, 0.4), (0.5, 0.95), (0.45, 0.8)),
        },
        cycles=(8, 12, 24),
    ),
}


class _Draws:
    def __init__(self, seed: int) -> None:
        self._next = random.Random(seed).random

    def chance(self, p: float) -> bool:
        return self._next() < p

    def uniform(self, low: float, high: float) -> float:
        return low + (high - low) * self._next()

    def log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self._next())

    def integer(self, low: int, high: int) -> int:
        """Both ends included."""
        return low + int((high - low + 1) * self._next())

    def choice(self, options: Sequence[T]) -> T:
        return options[self.integer(0, len(options) - 1)]

    def shuffled(self, items: Sequence[T]) -> list[T]:
        return sorted(items, key=lambda _: self._next())


def random_scenario(seed: int, size: str = "small") -> Scenario:
    """A scenario from wide families. A seed and a size mean the same one in every release, on every machine.

    It may have two resources, cycles, shifts, a surge, a backlog, abandonment, class changes, either objective and a
    load past 1. In the long run, some policy is always stable.

    Args:
        seed: The benchmark's suite ``unseen`` has seeds from 10⁹ on, so train on lower ones.
        size: ``"small"`` typically solves within a second, and ``"medium"`` within a minute.

    Example:
        >>> qenv.random_scenario(0) == qenv.random_scenario(0) != qenv.random_scenario(1)
        True
    """
    family = _SIZES[at("size", one_of(*_SIZES), size)]
    draw = _Draws(at("seed", seed_value, seed) + (2**200 if size == "medium" else 0))
    count = draw.choice(family.classes)
    ranges = family.ranges[count]
    long_run_load = ranges.long_run_load if draw.chance(0.25) else None
    horizon = draw.integer(*ranges.horizon)
    cycle = draw.choice(family.cycles)

    capacity, needs = _resources(draw, count, draw.integer(*ranges.servers), cycle)
    service = [_rounded(draw.log_uniform(*ranges.service)) for _ in range(count)]
    at_once = [_mean_that_fit(need, capacity) for need in needs]
    patterns = _arrival_patterns(draw, count, cycle, None if long_run_load else horizon)
    load = draw.uniform(*(long_run_load or ranges.load))
    shares = [draw.log_uniform(1, 6) for _ in range(count)]
    # The load is the share of the time that it would take to serve the classes in turn, each with all the capacity.
    rates = [load * share / sum(shares) * most * mu for share, most, mu in zip(shares, at_once, service, strict=True)]
    arrivals = [[_rounded(rate * level) for level in pattern] for rate, pattern in zip(rates, patterns, strict=True)]

    classes = [
        {"name": "abcd"[k], "need": needs[k], "arrival": _plain(arrivals[k]), "service": service[k], "cost": cost}
        for k, cost in enumerate(_costs(draw, [need["servers"] for need in needs]))
    ]
    _add_behaviour(draw, classes, may_change=not long_run_load)
    keys: dict[str, Any] = {
        "servers": {resource: _plain(schedule) for resource, schedule in capacity.items()},
        "preemptive": draw.chance(0.4),
        "arrival_law": "poisson" if draw.chance(0.4) or max(map(max, arrivals)) > 1 else "binomial",
        "classes": classes,
    }
    if long_run_load:
        return Scenario.parse(keys | {"objective": LONG_RUN, "horizon": 240})
    backlog = draw.choice((0, 1, 1, 3))
    for job, most in zip(classes, at_once, strict=True):
        job["initial"] = draw.integer(0, backlog * min(math.ceil(most), 3))
    return Scenario.parse(keys | {"horizon": horizon, "terminal_weight": draw.choice((1, 5, 10))})


def _resources(draw: _Draws, count: int, servers: int, cycle: int) -> tuple[dict[str, list[int]], list[dict[str, int]]]:
    """Each resource's schedule, and each class's need of each."""
    kind = draw.choice(("any", "any", "powers of two", "one big class"))
    if kind == "powers of two":
        top = servers.bit_length() - 1
        servers = 2**top
        sizes = [2 ** draw.integer(1, top), *(2 ** draw.integer(0, top) for _ in range(count - 2)), 1]
    elif kind == "one big class":
        big = draw.choice((servers, draw.integer(math.ceil(servers / 3), servers)))
        sizes = [big, *(draw.integer(1, math.ceil(big / 3)) for _ in range(count - 2)), 1]
    else:
        sizes = [draw.integer(1, servers) for _ in range(count - 1)] + [draw.integer(1, math.ceil(servers / 2))]
    needs = [{"servers": need} for need in draw.shuffled(sizes)]
    capacity = {"servers": [servers]}
    if draw.chance(0.15):
        full, fewer = draw.integer(cycle // 2, cycle - 1), draw.integer(math.ceil(servers / 2), servers - 1)
        capacity["servers"] = [servers] * full + [fewer] * (cycle - full)
    if draw.chance(0.2):
        beds = draw.integer(2, servers)
        capacity["beds"] = [beds]
        for need in needs:
            need["beds"] = draw.choice((1, draw.integer(0, beds)))
    return capacity, needs


def _mean_that_fit(need: Mapping[str, int], capacity: Mapping[str, list[int]]) -> float:
    """How many jobs of one class can be in service at once, on average over the shifts."""
    by_beds = capacity["beds"][0] // need["beds"] if need.get("beds") else math.inf
    return sum(min(servers // need["servers"], by_beds) for servers in capacity["servers"]) / len(capacity["servers"])


def _arrival_patterns(draw: _Draws, count: int, cycle: int, horizon: int | None) -> list[Schedule]:
    """Per class: its rate in each period, as a multiple of its mean. Only a horizon can hold a surge."""
    kind = draw.choice(("steady", "steady", "steady", "wave", "peak", "surge"))
    patterns = []
    for k in range(count):
        pattern = [1.0]
        if kind == "wave":
            height, phase = draw.uniform(0.2, 0.9), draw.uniform(0, 1)
            pattern = [1 + height * math.sin(2 * math.pi * (t / cycle + phase)) for t in range(cycle)]
        elif kind != "steady" and (k == 0 or draw.chance(0.4)):
            length = horizon if horizon and kind == "surge" else cycle
            width = draw.integer(1, length // 3)
            height = draw.log_uniform(2, 20)
            start = draw.integer(0, length - width)
            pattern = [height if start <= t < start + width else 1.0 for t in range(length)]
        patterns.append([level * len(pattern) / sum(pattern) for level in pattern])
    return draw.shuffled(patterns)


def _costs(draw: _Draws, needs: list[int]) -> list[float]:
    power = draw.uniform(0, 1.2)
    spread = draw.choice((1.0, 2.0, 2.0, 6.0))
    return [_rounded(need**power * draw.log_uniform(1 / spread, spread)) for need in needs]


def _add_behaviour(draw: _Draws, classes: list[dict[str, Any]], may_change: bool) -> None:
    """Abandonment and class changes. A change could overload a system in the long run."""
    if draw.chance(0.25):
        for job in [classes[0], *(job for job in classes[1:] if draw.chance(0.6))]:
            job["abandonment"] = _rounded(draw.log_uniform(0.01, 0.3))
            job["abandonment_cost"] = _rounded(job["cost"] * draw.choice((0, 1, 1)) * draw.log_uniform(1, 30))
    if may_change and draw.chance(0.12):
        cheaper, costlier = sorted(draw.shuffled(classes)[:2], key=lambda job: job["cost"])
        cheaper["becomes_waiting"] = {costlier["name"]: _rounded(draw.log_uniform(0.01, 0.15))}
        shrinks = all(cheaper["need"][resource] <= need for resource, need in costlier["need"].items())
        if shrinks and len(classes) == 2:  # With more classes, changes in service make the solver slow.
            costlier["becomes"] = {cheaper["name"]: _rounded(draw.log_uniform(0.02, 0.2))}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _plain(schedule: Sequence[T]) -> T | Sequence[T]:
    return schedule[0] if len(schedule) == 1 else schedule
