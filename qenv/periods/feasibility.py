"""The feasibility rule.

An allocation ``a`` is feasible when ``busy <= a <= jobs`` and the jobs that it starts, ``a − busy``, fit
in the *room*: the capacity that busy jobs leave, or zero where they already exceed it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qenv.periods.dynamics import CHOOSE, ORDER, Lanes
from qenv.periods.sampling import counter, uniform
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, Model, capacity_in, real_needs
from qenv.support import limits
from qenv.support.errors import InfeasibleActionError, InputError, printable, quoted, shown
from qenv.support.jit import inlined, kernel
from qenv.support.validation import BadValue


@inlined
def find_room(model: Model, t: int, lanes: Lanes, lo: int, hi: int) -> None:
    for r in range(model.need.shape[1]):
        room = lanes.room[r, lo:hi]
        room[:] = model.capacity[t, r]
        if not model.preemptive:
            for k in range(len(model.need)):
                busy = lanes.busy[k, lo:hi]
                need = model.need[k, r]
                for i in range(hi - lo):
                    room[i] = max(room[i] - need * busy[i], 0)


@inlined
def _cap_to_room(need: Ints, lanes: Lanes, counts: Ints, lo: int, hi: int) -> None:
    """Lower ``counts`` of jobs with this need to what fits in each lane's room."""
    for r in range(len(need)):
        if need[r]:
            # Integer division does not vectorise. The half keeps this exact up to the grid's limit.
            room = lanes.room[r, lo:hi]
            inverse = 1.0 / need[r]
            for i in range(hi - lo):
                counts[i] = min(counts[i], np.int64((room[i] + 0.5) * inverse))


@inlined
def fitting(need: Ints, room: Ints, most: int) -> int:
    """How many jobs with this need fit in one lane's room, up to ``most``."""
    for r in range(len(need)):
        # The product can pass 64 bits, so it is a float. It only spares most of the divisions.
        if need[r] and float(need[r]) * most >= room[r]:
            most = min(most, room[r] // need[r])
    return most


@inlined
def occupy(need: Ints, room: Ints, count: int) -> None:
    for r in range(len(need)):
        room[r] -= need[r] * count


@inlined
def repair(model: Model, t: int, lanes: Lanes, repaired: NDArray[np.bool_], lo: int, hi: int) -> None:
    """Make ``lanes.served`` feasible, and flag the lanes where it was not.

    It is clipped to [busy, jobs]; then started jobs are dropped, last-listed class first, until the rest
    fit. Seen from the front: the first class that does not fit keeps what does, and later ones start none.
    """
    find_room(model, t, lanes, lo, hi)
    started = lanes.ints[0, lo:hi]
    full = lanes.ints[1, lo:hi]
    flags = repaired[lo:hi]
    full[:] = 0
    flags[:] = False
    for k in range(len(model.need)):
        jobs = lanes.jobs[k, lo:hi]
        busy = lanes.busy[k, lo:hi]
        served = lanes.served[k, lo:hi]
        for i in range(hi - lo):
            started[i] = 0 if full[i] else max(min(served[i], jobs[i]) - busy[i], 0)
        _cap_to_room(model.need[k], lanes, started, lo, hi)
        for i in range(hi - lo):
            kept = busy[i] + started[i]
            full[i] |= kept < min(served[i], jobs[i])
            flags[i] |= kept != served[i]
            served[i] = kept
        for r in range(model.need.shape[1]):
            room = lanes.room[r, lo:hi]
            need = model.need[k, r]
            for i in range(hi - lo):
                room[i] -= need * started[i]


@inlined
def write_masks(model: Model, t: int, lanes: Lanes, masks: NDArray[np.int8], lo: int, hi: int) -> None:
    """(count of each class in turn, lane): 1 where some feasible allocation serves that many."""
    find_room(model, t, lanes, lo, hi)
    most = lanes.ints[0, lo:hi]
    row = 0
    for k in range(len(model.need)):
        jobs = lanes.jobs[k, lo:hi]
        busy = lanes.busy[k, lo:hi]
        for i in range(hi - lo):
            most[i] = jobs[i] - busy[i]
        _cap_to_room(model.need[k], lanes, most, lo, hi)
        options = model.max_served[k] + 1
        if hi - lo == 1:  # One lane: the long loop is the one over counts.
            for count in range(options):
                masks[row + count, lo] = busy[0] <= count <= busy[0] + most[0]
        else:
            for count in range(options):
                mask = masks[row + count, lo:hi]
                for i in range(hi - lo):
                    mask[i] = (busy[i] <= count) & (count <= busy[i] + most[i])
        row += options


@kernel
def choose_randomly(model: Model, t: int, lanes: Lanes, order: Ints, lo: int, hi: int) -> None:
    """Visit the classes in random order, and start a uniform number of each. Every allocation can occur."""
    find_room(model, t, lanes, lo, hi)
    for i in range(lo, hi):
        for k in range(len(model.need)):
            j = int(uniform(lanes.keys[i], counter(t, k, ORDER)) * (k + 1))
            order[k] = order[j]
            order[j] = k
        for position in range(len(model.need)):
            k = order[position]
            most = fitting(model.need[k], lanes.room[:, i], lanes.jobs[k, i] - lanes.busy[k, i])
            count = int(uniform(lanes.keys[i], counter(t, k, CHOOSE)) * (most + 1))
            lanes.served[k, i] = lanes.busy[k, i] + count
            occupy(model.need[k], lanes.room[:, i], count)


def room_left(model: Model, t: int | Ints, served: Ints) -> Ints:
    """`find_room` for arrays laid out as (…, class): what is free once ``served`` jobs are in service."""
    return np.maximum(model.capacity[t] - served @ model.need, 0)


def count_fitting(model: Model, room: Ints) -> Ints:
    """(…, class): how many jobs of each class would fit in ``room``, which is (…, resource)."""
    counts = room[..., None, :] // np.maximum(model.need, 1)
    return np.where(model.need > 0, counts, np.iinfo(np.int64).max).min(axis=-1)


def count_startable(model: Model, t: int | Ints, jobs: Ints, busy: Ints) -> Ints:
    """(…, class): how many waiting jobs of each class could start, if no other class did."""
    return np.minimum(jobs - busy, count_fitting(model, room_left(model, t, busy)))


def configurations(need: Ints, capacity: Ints, most: Ints, limit: int) -> Ints | None:
    """Every allocation up to ``most`` that fits, in lexicographic order; None if there are over ``limit``."""
    found = np.zeros((1, 0), dtype=np.int64)
    for k, row in enumerate(need):
        room = capacity - found @ need[:k]
        options = np.minimum((room[:, row > 0] // row[row > 0]).min(axis=1), most[k]) + 1
        if options.sum() > limit:
            return None
        counts = np.arange(options.sum()) - np.repeat(options.cumsum() - options, options)
        found = np.column_stack([np.repeat(found, options, axis=0), counts])
    return found


def as_counts(value: Any, shape: tuple[int, ...], what: str) -> Ints:
    """``value`` as whole numbers of the right shape, none negative."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.array(None)
    if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and (array == np.floor(array)).all():
        array = array.astype(np.int64)
    if array.shape == shape and array.dtype.kind in "iu":
        array = array.astype(np.int64, copy=False)
        if array.size == 0 or array.min() >= 0:
            return array
    given = value.tolist() if isinstance(value, np.ndarray) else value
    raise InputError(f"{what} = {shown(given)}: must be whole numbers from 0 up, one per class, in the shape {shape}")


def checked_states(scenario: Scenario, model: Model, jobs: Any, busy: Any) -> tuple[Ints, Ints]:
    """A batch of states from outside, as (batch, class) arrays."""
    layout = jobs.shape if isinstance(jobs, np.ndarray) else np.array(jobs, dtype=object).shape
    if layout[1:] != (model.n_classes,):
        classes = printable(", ".join(scenario.names))
        raise InputError(
            f"jobs has the shape {layout}, and must have (batch, {model.n_classes}): the classes are {classes}"
        )
    jobs, busy = as_counts(jobs, layout, "jobs"), as_counts(busy, layout, "busy")
    if (jobs > limits.HORIZON * limits.ARRIVALS).any():
        raise BadValue(int(jobs.max()), f"must be at most {limits.HORIZON * limits.ARRIVALS:,}", "jobs")
    if model.preemptive:
        wrong = busy > 0
        rule = "must be 0 in a preemptive scenario"
    else:
        wrong = busy > np.minimum(jobs, model.max_served)
        rule = f"must be at most jobs, and at most the {model.max_served.tolist()} that can be in service"
    if wrong.any():
        raise BadValue(busy[wrong.any(axis=1).argmax()].tolist(), rule, "busy")
    return jobs, busy


def _overdrawn(model: Model, t: int | Ints, busy: Ints, served: Ints) -> NDArray[np.bool_]:
    """(batch, resource): where the jobs that are started do not fit."""
    started = np.minimum(served - busy, model.max_served + 1)  # Any more cannot fit either, and could overflow.
    return np.asarray(started @ model.need > room_left(model, t, busy))


def infeasible_rows(model: Model, t: int | Ints, jobs: Ints, busy: Ints, served: Ints) -> NDArray[np.bool_]:
    """Which rows of these (batch, class) arrays break the rule."""
    return np.asarray(((served < busy) | (served > jobs)).any(axis=1) | _overdrawn(model, t, busy, served).any(axis=1))


def require_feasible(scenario: Scenario, model: Model, t: int, jobs: Ints, busy: Ints, served: Ints, what: str) -> None:
    """Raise about the first infeasible row."""
    outside = (served < busy) | (served > jobs)
    over = _overdrawn(model, t, busy, served)
    if not (outside.any() or over.any()):
        return
    i = int(infeasible_rows(model, t, jobs, busy, served).argmax())
    if outside[i].any():
        k = int(outside[i].argmax())
        cause = f"{quoted(scenario.names[k])} must be from {busy[i, k]} (busy) to {jobs[i, k]} (jobs)"
    else:
        r = int(over[i].argmax())
        cause = (
            f"it uses {served[i] @ real_needs(scenario)[:, r]:g} {list(scenario.capacities)[r]}, "
            f"and the capacity is {capacity_in(scenario, t)[r]:g}"
        )
    raise InfeasibleActionError(
        f"{what} {served[i].tolist()} is infeasible in period {t} with jobs = {jobs[i].tolist()} "
        f"and busy = {busy[i].tolist()}: {cause}"
    )
