"""Caps, reserves and draining as arrays, and what they do to one decision.

A decision has up to two stages. Draining comes first, and may end it. Then the rule chooses once for each tier of
classes: those that leave no room free, and after them the others, by the room that they leave.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.rules.knapsack.problem import Problem
from baselines.rules.modifiers import Cap, Drain, Leave, Modifier
from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, grid_units, model_of, server_weights
from qenv.support.jit import helper, inlined

UNLIMITED = 2**62
_CLASS, _WAITING, _OTHERS, _LAST = range(4)


class Restrictions(NamedTuple):
    cap: Ints  # per class
    tier: Ints  # per class
    reserved: Floats  # (tier, resource): what its classes leave free, in grid units
    drains: Ints  # (drain, field)
    drain_busy: Floats  # per drain, in servers
    servers: Floats  # per resource: how many a grid unit counts as


class DecisionState(NamedTuple):
    """One state, and the decision as far as it has got."""

    present: Ints  # per class
    busy: Ints
    capacity: Ints  # per resource
    spare: Floats  # what is free off the grid, too little for any job
    left: int | np.int64  # periods, this one included
    started: Ints
    room: Ints  # what is still free


def restrictions_of(scenario: Scenario, modifiers: Sequence[Modifier]) -> Restrictions:
    need = model_of(scenario).need
    unit = grid_units(scenario)
    place = scenario.names.index
    cap = np.full(len(need), UNLIMITED)
    reserved = np.zeros((len(need), len(unit)))
    for each in modifiers:
        k = place(each.job)
        if isinstance(each, Cap):
            cap[k] = min(cap[k], each.most)
        elif isinstance(each, Leave):
            applies = (need[k] > 0) & [each.resource in (None, name) for name in scenario.capacities]
            units = np.minimum(each.room / unit * (1 - 1e-11), UNLIMITED)
            reserved[k] = np.maximum(reserved[k], np.where(applies, units, 0))
    servers = unit * server_weights(scenario)
    tiers = sorted(set(map(tuple, reserved.tolist())), key=lambda row: (servers @ row, row))
    drains = [each for each in modifiers if isinstance(each, Drain)]
    fields = [(place(d.job), d.waiting, UNLIMITED if d.others is None else d.others, d.last or 0) for d in drains]
    return Restrictions(
        cap=cap,
        tier=np.array([tiers.index(tuple(row)) for row in reserved.tolist()], dtype=np.int64),
        reserved=np.array(tiers, dtype=float),
        drains=np.array(fields, dtype=np.int64).reshape(-1, 4),
        drain_busy=np.array([math.inf if d.busy is None else d.busy * (1 + 1e-11) for d in drains], dtype=float),
        servers=servers,
    )


def longest_queue_counted(restrictions: Restrictions) -> int:
    """Longer queues than this all look alike to the drains."""
    others = restrictions.drains[:, _OTHERS]
    return int(max(restrictions.drains[:, _WAITING].max(initial=0), others[others < UNLIMITED].max(initial=-1) + 1))


def drains_in_force(restrictions: Restrictions, left: Ints) -> Ints:
    """How many, with so many periods left."""
    return np.asarray((left[:, None] > restrictions.drains[:, _LAST]).sum(axis=1))


@inlined
def _below_cap(restrictions: Restrictions, state: DecisionState, k: int) -> int:
    return max(restrictions.cap[k] - state.busy[k] - state.started[k], 0)


@inlined
def _reserved(restrictions: Restrictions, tier: int, state: DecisionState, r: int) -> int:
    return max(math.ceil(restrictions.reserved[tier, r] - state.spare[r]), 0)


@helper
def _holds(need: Ints, restrictions: Restrictions, state: DecisionState, drain: int) -> bool:
    """Never for a class that draining could not let in."""
    fields, k = restrictions.drains[drain], restrictions.drains[drain, _CLASS]
    waiting = state.present[k] - state.busy[k] - state.started[k]
    if waiting < fields[_WAITING] or state.left <= fields[_LAST] or not _below_cap(restrictions, state, k):
        return False
    others = -waiting
    busy = 0.0
    for j in range(len(need)):
        others += state.present[j] - state.busy[j] - state.started[j]
    for r in range(len(state.room)):
        if need[k, r] + _reserved(restrictions, restrictions.tier[k], state, r) > state.capacity[r]:
            return False
        used = 0
        for j in range(0 if state.room[r] else len(need)):  # After a change of shift, that can exceed the capacity.
            used += (state.busy[j] + state.started[j]) * need[j, r]
        busy += max(state.capacity[r] - state.room[r], used) * restrictions.servers[r]
    return others <= fields[_OTHERS] and busy <= restrictions.drain_busy[drain]


@inlined
def _offer_room(restrictions: Restrictions, tier: int, state: DecisionState, problem: Problem) -> None:
    for r in range(len(state.room)):
        problem.room[r] = max(state.room[r] - _reserved(restrictions, tier, state, r), 0)


@inlined
def _most(restrictions: Restrictions, state: DecisionState, jobs: Ints, k: int) -> int:
    return min(jobs[k] - state.busy[k] - state.started[k], _below_cap(restrictions, state, k))


@helper
def drain(need: Ints, restrictions: Restrictions, state: DecisionState, jobs: Ints, problem: Problem) -> bool:
    """Start the jobs that are drained for. Returns whether more still wait for room, so that nothing else starts."""
    for each in range(len(restrictions.drains)):
        if _holds(need, restrictions, state, each):
            k = restrictions.drains[each, _CLASS]
            _offer_room(restrictions, restrictions.tier[k], state, problem)
            count = fitting(need[k], problem.room, _most(restrictions, state, jobs, k))
            state.started[k] += count
            occupy(need[k], state.room, count)
            if _holds(need, restrictions, state, each):
                return True
    return False


@inlined
def offer(restrictions: Restrictions, tier: int, state: DecisionState, jobs: Ints, problem: Problem) -> None:
    """Fill in the jobs and the room that the rule may choose from."""
    _offer_room(restrictions, tier, state, problem)
    for k in range(len(jobs)):
        problem.most[k] = _most(restrictions, state, jobs, k) if restrictions.tier[k] == tier else 0
