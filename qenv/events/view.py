"""What a policy that picks counts is shown of a replay, and how many of the jobs that it asks for would fit."""

from typing import NamedTuple

from qenv.events.engine import NEXT, PERIOD, Problem, State, head_fits
from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import kernel


class View(NamedTuple):
    """The state as the model would show it to a policy."""

    jobs: Ints  # per class
    present: Ints  # the same, with those that `describe` hides
    busy: Ints
    room: Ints  # per resource, on the model's grid
    spare: Floats  # the fraction of a unit that rounding takes from the room
    capacity: Ints
    unit: Ints  # per resource: the model's grid unit, on the engine's grid


@kernel
def describe(p: Problem, s: State, view: View) -> None:
    """Fill in the view. Without preemption, a class whose oldest waiting job does not fit has none waiting."""
    capacity = p.capacity[s.tally[PERIOD] % len(p.capacity)]
    for r in range(len(capacity)):
        view.capacity[r] = capacity[r] // view.unit[r]
        room = capacity[r] if p.preemptive else s.room[r]
        view.room[r], view.spare[r] = room // view.unit[r], room % view.unit[r] / view.unit[r]
    for k in range(len(s.jobs)):
        view.present[k] = s.jobs[k]
        view.busy[k] = 0 if p.preemptive else s.busy[k]
        view.jobs[k] = s.jobs[k] if p.preemptive or head_fits(p.need, s, k) else s.busy[k]


@kernel
def reveal(need: Ints, max_served: Ints, view: View) -> None:
    """For a policy that goes by the classes' needs: show it the queues that it knows itself not to fit."""
    for r in range(len(view.room)):
        view.room[r] = view.capacity[r]
        for k in range(len(need)):
            view.room[r] = max(view.room[r] - need[k, r] * min(view.busy[k], max_served[k]), 0)
    for k in range(len(need)):
        if not fitting(need[k], view.room, 1):
            view.jobs[k] = view.present[k]


@kernel
def count_fitting(p: Problem, s: State, counts: Ints, room: Ints, together: bool) -> None:
    """Lower each queue's count to how many of its oldest free jobs fit: by themselves, or beside earlier queues'."""
    capacity = p.capacity[s.tally[PERIOD] % len(p.capacity)]
    for q in range(len(counts)):
        for r in range(len(room) if q == 0 or not together else 0):
            room[r] = capacity[r] if p.preemptive else s.room[r]
        job, fit = s.links[0, NEXT, len(p.need) + q] if p.preemptive else s.head[q], 0
        while fit < counts[q] and job < len(p.need) and fitting(p.need[job], room, 1):
            occupy(p.need[job], room, 1)
            job, fit = s.links[0, NEXT, job], fit + 1
        counts[q] = fit
