"""The families of random scenarios that ``pretrained`` learns from and is measured on.

`qenv.random_scenario` gives two. The others cover what it leaves out: slow jobs, wards, backlogs, costs far apart,
heavy load with rare big jobs, and systems that are too large to solve.
"""

import functools
import itertools
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qenv.scenario.generator import random_scenario
from qenv.scenario.keys import LONG_RUN, Scenario
from qenv.scenario.model import Floats, Ints

Span = tuple[float, float]


class _Ranges(NamedTuple):
    """Classes are equally likely. Servers, horizons and mean durations are log-uniform, and loads uniform."""

    sizes: tuple[tuple[int, Span, Span], ...]  # (classes, servers, horizon)
    needs: tuple[str, ...]  # kinds, for `_needs`
    duration: Span  # in periods
    load: Span
    long_run_load: Span
    long_run: float  # the chance of that objective
    preemptive: float  # its chance
    extras: float  # a factor on the chances of cycles, shifts, a second resource, abandonment and class changes
    per_job: float = 0.15  # the chance that all jobs cost the same, which tempts a policy to starve the big ones


_MIXED = ("any", "powers of two", "one big class")
_FAMILIES = {
    "wide": _Ranges(
        sizes=(
            *[(2, (1, 24), (8, 100))] * 3,
            *[(3, (2, 10), (8, 50))] * 3,
            (4, (2, 8), (6, 20)),
            (5, (2, 10), (4, 10)),
        ),
        needs=(*_MIXED, "ward"),
        duration=(0.9, 40),
        load=(0.15, 1.5),
        long_run_load=(0.3, 0.85),
        long_run=0.12,
        preemptive=0.4,
        extras=1.0,
    ),
    "ward": _Ranges(
        sizes=((2, (4, 48), (40, 200)), (2, (4, 48), (40, 200)), (3, (4, 18), (30, 170))),
        needs=("ward",),
        duration=(1.5, 150),
        load=(0.6, 1.3),
        long_run_load=(0.5, 0.9),
        long_run=0.2,
        preemptive=0.08,
        extras=1.6,
    ),
    "cluster": _Ranges(
        sizes=((2, (4, 64), (50, 300)), (3, (4, 24), (40, 200)), (3, (4, 16), (40, 200)), (4, (4, 8), (20, 60))),
        needs=("powers of two", "one big class"),
        duration=(1.5, 40),
        load=(0.55, 1.05),
        long_run_load=(0.55, 0.92),
        long_run=0.35,
        preemptive=0.05,
        extras=0.15,
    ),
    "single": _Ranges(
        sizes=((1, (1, 100), (4, 200)),),
        needs=("ward",),
        duration=(0.9, 150),
        load=(0.15, 1.5),
        long_run_load=(0.3, 0.93),
        long_run=0.25,
        preemptive=0.3,
        extras=1.5,
    ),
    "slow": _Ranges(
        sizes=((2, (2, 8), (1000, 2000)),),
        needs=(*_MIXED, "ward"),
        duration=(50, 1000),
        load=(0.5, 1.3),
        long_run_load=(1, 1),
        long_run=0.0,
        preemptive=0.2,
        extras=0.5,
    ),
    "large": _Ranges(
        sizes=tuple((classes, (12, 256), (20, 400)) for classes in (3, 4, 4, 5, 6, 7, 8, 10)),
        needs=(*_MIXED, "powers of two", "ward", "ward"),
        duration=(1.1, 100),
        load=(0.6, 1.25),
        long_run_load=(0.6, 0.9),
        long_run=0.2,
        preemptive=0.2,
        extras=0.8,
    ),
    "heavy": _Ranges(
        sizes=tuple((classes, (16, 256), (1000, 1000)) for classes in (2, 3, 4, 5, 6, 8, 10)),
        needs=("powers of two", "one big class"),
        duration=(2, 100),
        load=(1, 1),
        long_run_load=(0.72, 0.92),
        long_run=1.0,
        preemptive=0.0,
        extras=0.0,
        per_job=0.6,
    ),
}


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def _drawn(family: str, seed: int) -> Scenario:
    ranges = _FAMILIES[family]
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    count, server_span, horizon_span = ranges.sizes[rng.integers(len(ranges.sizes))]
    long_run = rng.random() < ranges.long_run and (count < 4 or server_span[0] > 10)
    horizon = round(log_uniform(rng, *horizon_span))
    cycle = int(rng.choice((4, 6, 12, 24, 24)))
    servers, need = _needs(rng, str(rng.choice(ranges.needs)), count, round(log_uniform(rng, *server_span)))
    capacity, needs = _resources(rng, servers, need, cycle, ranges.extras)

    longest = min(ranges.duration[1], math.inf if long_run else horizon)
    duration = np.maximum(log_uniform(rng, ranges.duration[0], longest, count), 1)
    if rng.random() < 0.4:  # Durations that are nearly alike.
        duration = duration[0] ** 0.75 * duration**0.25
    # As in `qenv.random_scenario`, the load is the share of the time that it would take to serve the classes in turn.
    fitting = [np.array(capacity[name])[:, None] // np.maximum(needs[name], 1e-9) for name in capacity]
    at_once = functools.reduce(np.minimum, fitting).mean(axis=0)
    load = rng.uniform(*(ranges.long_run_load if long_run else ranges.load))
    backlog_only = not long_run and horizon < 40 and rng.random() < 0.12
    shares = log_uniform(rng, 1, rng.choice((3, 12)), count)
    rates = load * rng.choice((0, 0.1) if backlog_only else (1,)) * shares / shares.sum() * at_once / duration
    arrivals = rates * _arrival_pattern(rng, count, cycle, ranges.extras)
    backlog = 0 if long_run else rng.choice((1, 2, 4) if backlog_only else (0, 0, 0.5, 1, 2))
    initial = rng.integers(0, np.ceil(backlog * at_once * min(2 / count, 1)) + 1)
    cost = _costs(rng, need, duration, ranges.per_job)

    trials = 0 if rng.random() < 0.7 else max(math.ceil(arrivals.max()), 1)
    classes = [
        {
            "name": f"class-{k}",
            "need": {name: int(amounts[k]) for name, amounts in needs.items()},
            "arrival": (arrivals[:, k] / max(trials, 1)).tolist(),
            "service": float(1 / duration[k]),
            "cost": float(cost[k]),
            "initial": int(initial[k]),
        }
        for k in range(count)
    ]
    if rng.random() < 0.25 * ranges.extras:
        _add_abandonment(rng, classes)
    if rng.random() < 0.15 * ranges.extras:
        _add_class_changes(rng, classes, long_run)
    keys = {"servers": capacity, "horizon": horizon, "preemptive": bool(rng.random() < ranges.preemptive)}
    law = {"arrival_trials": trials} if trials else {"arrival_law": "poisson"}
    objective = {"objective": LONG_RUN} if long_run else {"terminal_weight": float(rng.choice((1, 5, 5, 10)))}
    return Scenario.parse(keys | law | objective | {"classes": classes})


def _needs(rng: np.random.Generator, kind: str, count: int, servers: int) -> tuple[int, Ints]:
    """The servers, which some kinds round, and each class's need of them."""
    if kind == "ward":
        options = [(1,), (1, 2), (1, 2), (1, 2, 3, 4), (2, 3, 6)][rng.integers(5)]
        need = rng.choice(options, count)
        return max(servers * min(options), int(need.max())), need
    if kind == "powers of two":
        top = round(math.log2(servers))
        largest = max(top - rng.choice((0, 0, 0, 1, 2)), 0)
        between = rng.choice(max(largest - 1, 1), count - 2, replace=largest < count - 1) + min(largest, 1)
        return 2**top, 2 ** np.array([largest, *between, 0])
    if kind == "one big class":
        any_big = int(rng.integers(math.ceil(servers / 3), servers + 1))
        big = rng.choice((servers, servers, max(servers // 2, 1), any_big))
        return servers, np.array([big, *log_uniform(rng, 1, big / 2 + 1, count - 2).astype(int), 1])
    return servers, log_uniform(rng, 1, servers + 1, count).astype(int)


def _resources(
    rng: np.random.Generator, servers: int, need: Ints, cycle: int, extras: float
) -> tuple[dict[str, list[int]], dict[str, Ints]]:
    """Each resource's schedule, and the classes' needs of it."""
    capacity = {"servers": [servers]}
    needs = {"servers": need}
    if rng.random() < 0.15 * extras:
        levels = np.ceil(servers * np.append(1, rng.uniform(0.6, 1, 2))).astype(int)
        capacity["servers"] = levels[np.arange(cycle) * 3 // cycle].tolist()
    if rng.random() < 0.2 * extras:
        beds = max(round(servers / need.mean() * log_uniform(rng, 0.7, 1.6)), 1)
        capacity["beds"] = [beds]
        needs["beds"] = rng.integers(0, min(beds, 4) + 1, len(need)) if rng.random() < 0.3 else np.ones_like(need)
    return capacity, needs


def _arrival_pattern(rng: np.random.Generator, count: int, cycle: int, extras: float) -> Floats:
    """(period, class): the rate as a multiple of its mean."""
    if rng.random() > 0.4 * extras:
        return np.ones((1, count))
    phase = rng.random() + rng.choice((0, 1)) * rng.random(count)
    wave = np.sin(2 * np.pi * (np.arange(cycle)[:, None] / cycle + phase))
    if rng.random() < 0.5:
        pattern = 1 + rng.uniform(0.2, 0.9, count) * wave
    else:
        pattern = np.where(wave > rng.uniform(-0.3, 0.7), log_uniform(rng, 2, 60, count), 1)
    pattern[:, rng.random(count) < 0.25] = 1
    return pattern / pattern.mean(axis=0)


def _costs(rng: np.random.Generator, need: Ints, duration: Floats, per_job: float) -> Floats:
    """All equal; or with the indices cμ/m close together; or apart by anything up to 10,000 times."""
    kind = rng.random()
    if kind < per_job:
        return np.ones(len(need))
    if kind < per_job + 0.15:
        return need * duration * log_uniform(rng, 0.7, 1.4, len(need))
    spread = rng.choice((1.3, 2, 4, 10, 100), p=(0.25, 0.35, 0.25, 0.12, 0.03))
    return need ** rng.uniform(0, 1.2) * log_uniform(rng, 1 / spread, spread, len(need))


def _add_abandonment(rng: np.random.Generator, classes: list[dict[str, Any]]) -> None:
    """Some classes are turned away at once. A loss may be free, or cost far more than a stay."""
    price = rng.choice((0, 1, 1, 1, 1)) * log_uniform(rng, 0.3, 20)
    for job in classes:
        if rng.random() < 0.8:
            job["abandonment"] = 1.0 if rng.random() < 0.15 else min(job["service"] * log_uniform(rng, 0.05, 15), 1.0)
            job["abandonment_cost"] = price * job["cost"] / job["service"] * log_uniform(rng, 0.5, 2)


def _add_class_changes(rng: np.random.Generator, classes: list[dict[str, Any]], long_run: bool) -> None:
    """Jobs step down to the next cheaper class in service, and may step up while they wait or are served."""
    ladder = sorted(classes, key=lambda job: -job["cost"])
    for costlier, cheaper in itertools.pairwise(ladder):
        costlier.setdefault("becomes", {})
        cheaper.setdefault("becomes", {})
        if rng.random() < 0.7 and all(cheaper["need"][name] <= need for name, need in costlier["need"].items()):
            moving = costlier["service"] * rng.uniform(0.2, 0.9)
            costlier["becomes"][cheaper["name"]] = min(moving, 0.5)
            costlier["service"] -= moving
            if not long_run and rng.random() < 0.3:
                cheaper["becomes"][costlier["name"]] = cheaper["service"] * rng.uniform(0.03, 0.2)
        if not long_run and rng.random() < 0.5:
            cheaper["becomes_waiting"] = {costlier["name"]: min(cheaper["service"] * log_uniform(rng, 0.1, 2), 0.3)}


GENERATORS: dict[str, Callable[[int], Scenario]] = {
    "small": functools.partial(random_scenario, size="small"),
    "medium": functools.partial(random_scenario, size="medium"),
    **{family: functools.partial(_drawn, family) for family in _FAMILIES},
}
