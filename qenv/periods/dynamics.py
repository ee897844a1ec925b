"""One period of the model, for many episodes at once. Every environment and simulator calls `advance`."""

from typing import NamedTuple

import numpy as np

from qenv.periods.sampling import Keys, counter, draw_arrivals, draw_binomials
from qenv.scenario.model import SERVED, WAITING, Floats, Ints, Model
from qenv.support.floats import as_float
from qenv.support.jit import helper, kernel

# What a draw is for. Class changes take 64 purposes each, one per target.
ARRIVE, COMPLETE, ABANDON, CHOOSE, ORDER, CHANGE = 0, 1, 2, 3, 4, 64
BLOCK = 256  # Lanes per pass: enough to fill vector loops, few enough to stay in the first-level cache.


class Lanes(NamedTuple):
    """The state of many episodes. The lane is the last axis, so that loops over lanes are contiguous."""

    keys: Keys
    jobs: Ints  # (class, lane)
    busy: Ints
    served: Ints  # the allocation
    abandoned: Ints  # in the last period
    room: Ints  # (resource, lane)
    cost: Floats  # of the last period
    ints: Ints  # working space
    floats: Floats


def new_lanes(model: Model, count: int) -> Lanes:
    def ints(rows: int) -> Ints:
        return np.zeros((rows, count), dtype=np.int64)

    k = model.n_classes
    return Lanes(
        keys=np.zeros(count, dtype=np.uint64),
        jobs=ints(k),
        busy=ints(k),
        served=ints(k),
        abandoned=ints(k),
        room=ints(model.n_resources),
        cost=np.zeros(count),
        ints=ints(2 + k if model.has_changes else 2),
        floats=np.zeros((2, count)),
    )


def lane_bytes(model: Model) -> int:
    return sum(array.nbytes for array in new_lanes(model, 1))


@kernel
def advance(model: Model, t: int, lanes: Lanes, lo: int, hi: int) -> None:
    """Play period ``t`` in lanes ``lo:hi`` under the feasible allocation ``lanes.served``.

    This is the paper's equation (1), with abandonment and class changes between service and arrivals.
    """
    keys = lanes.keys[lo:hi]
    cost = lanes.cost[lo:hi]
    drawn = lanes.ints[0, lo:hi]
    u, work = lanes.floats[0, lo:hi], lanes.floats[1, lo:hi]
    cost[:] = 0.0

    # From here until the arrivals, `jobs` holds the waiting jobs alone.
    for k in range(len(model.cost)):
        waiting = lanes.jobs[k, lo:hi]
        busy = lanes.busy[k, lo:hi]
        served = lanes.served[k, lo:hi]
        draw_binomials(keys, counter(t, k, COMPLETE), served, model.service[k], drawn, u, work)
        for i in range(hi - lo):
            waiting[i] -= served[i]
            busy[i] = served[i] - drawn[i]
        if model.abandonment[k] > 0:
            gone = lanes.abandoned[k, lo:hi]
            price = model.abandonment_cost[k]
            draw_binomials(keys, counter(t, k, ABANDON), waiting, model.abandonment[k], gone, u, work)
            for i in range(hi - lo):
                waiting[i] -= gone[i]
                cost[i] += price * as_float(gone[i])

    if model.has_changes:
        for status in (SERVED, WAITING):
            counts = lanes.busy if status == SERVED else lanes.jobs
            _change_classes(model.change[status], t, CHANGE * (1 + status), counts, lanes, lo, hi)

    weight = model.terminal_weight if t == model.horizon - 1 else 1.0
    for k in range(len(model.cost)):
        jobs = lanes.jobs[k, lo:hi]
        busy = lanes.busy[k, lo:hi]
        price = weight * model.cost[k]
        draw_arrivals(keys, counter(t, k, ARRIVE), model.trials, model.arrival[t, k], drawn, u)
        for i in range(hi - lo):
            jobs[i] += busy[i] + drawn[i]
            cost[i] += price * as_float(jobs[i])
        if model.preemptive:
            busy[:] = 0


@helper
def _change_classes(chances: Floats, t: int, purpose: int, counts: Ints, lanes: Lanes, lo: int, hi: int) -> None:
    """A multinomial split as a chain of binomials. Movers are held aside so that none moves twice."""
    keys = lanes.keys[lo:hi]
    drawn = lanes.ints[0, lo:hi]
    moved = lanes.ints[2:]
    u, work = lanes.floats[0, lo:hi], lanes.floats[1, lo:hi]
    for k in range(len(chances)):
        moved[k, lo:hi][:] = 0
    for k in range(len(chances)):
        source = counts[k, lo:hi]
        left = 1.0
        for j in range(len(chances)):
            chance = chances[k, j]
            target = moved[j, lo:hi]
            if chance > 0:
                p = chance / left if chance < left else 1.0
                draw_binomials(keys, counter(t, k, purpose + j), source, p, drawn, u, work)
                left -= chance
                for i in range(hi - lo):
                    source[i] -= drawn[i]
                    target[i] += drawn[i]
    for k in range(len(chances)):
        source = counts[k, lo:hi]
        target = moved[k, lo:hi]
        for i in range(hi - lo):
            source[i] += target[i]


def expected_next(model: Model, t: int | Ints, jobs: Floats, served: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean of what `advance` draws: next jobs and next busy, as (batch, class), and the period's cost."""
    waiting = jobs - served
    held = served @ model.survival(SERVED)
    following = held + waiting @ model.survival(WAITING) + model.arrival[t]
    weight = np.where(t == model.horizon - 1, model.terminal_weight, 1.0)
    cost = weight * (following @ model.cost) + waiting @ (model.abandonment * model.abandonment_cost)
    return following, np.zeros_like(held) if model.preemptive else held, cost
