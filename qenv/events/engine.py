"""Running given jobs in continuous time: a decision follows every arrival and every completion.

Jobs stand in queues in order of arrival. A policy chooses how many of each queue to serve, and the oldest
are served, so the jobs in service are always the front of their queue. What a queue holds depends on the
policy: a class, all jobs of one need, or everyone.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.periods.feasibility import fitting, occupy
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined, kernel

# Earliest head that fits; server filling; counts from outside; a discipline that starts the jobs itself.
IN_ORDER, FILLING, BY_CLASS, OWN = range(4)
FINISHED, DECIDE, PAUSED = 0, 1, 2
ARRIVED, RUNNING, PRESENT, PERIOD, STALLED, RESUMING, MOMENTS, EDGE = range(8)  # Places in State.tally.
_MOMENTS_TO_PAUSE = 4096  # A kernel ignores Ctrl-C, so it returns to Python this often.
NEXT, _PREVIOUS = 0, 1


class Problem(NamedTuple):
    arrival: Floats  # sorted, in seconds from the start of period 0
    queue: Ints  # per job
    need: Ints  # (job, resource), on a fine grid
    capacity: Ints  # (period of the cycle, resource)
    size: Floats  # per resource: the weight of a grid unit when needs are added up
    period: float
    method: int
    preemptive: bool
    ticks: bool  # whether the start of a period can change a decision
    patience: int  # periods of idling after which the policy is taken never to serve the rest


class State(NamedTuple):
    now: Floats  # one value
    tally: Ints
    used: Ints  # per resource
    room: Ints
    # Rings of the jobs present: (by queue or all together, next or previous, node).
    # Node n + q is queue q's own, and the last is that of all jobs.
    links: Ints
    head: Ints  # per queue: the first waiting job, or the queue's own node
    jobs: Ints  # per queue
    busy: Ints
    target: Ints
    stayed: Floats  # per queue: the ends so far less the arrivals. With `jobs` × now, that is all time present
    # Server filling looks at the oldest jobs present: those before the node tally[EDGE].
    oldest: Ints  # per queue: how many of them it has
    claimed: Ints  # per resource: what they need
    heap: Ints  # jobs in service, by the time they are due, and behind them those that have just left
    place: Ints  # per job: where it is in the heap
    due: Floats  # per job: when it finishes if in service, else since when it waits
    left: Floats  # the work that remains
    wait: Floats
    start: Floats
    end: Floats


def new_state(problem: Problem, duration: Floats, queues: int) -> State:
    n, resources = problem.need.shape

    def ints(size: int) -> Ints:
        return np.zeros(size, dtype=np.int64)

    tally = ints(8)
    tally[EDGE] = n + queues
    return State(
        now=np.zeros(1),
        tally=tally,
        used=ints(resources),
        room=ints(resources),
        links=np.tile(np.arange(n + queues + 1), (2, 2, 1)),
        head=n + np.arange(queues),
        jobs=ints(queues),
        busy=ints(queues),
        target=ints(queues),
        stayed=np.zeros(queues),
        oldest=ints(queues),
        claimed=ints(resources),
        heap=ints(n),
        place=ints(n),
        due=problem.arrival.copy(),
        left=np.array(duration, dtype=float),
        wait=np.zeros(n),
        start=np.full(n, np.nan),
        end=np.full(n, np.nan),
    )


@inlined
def _sift(heap: Ints, place: Ints, due: Floats, size: int, i: int, job: int) -> None:
    """Put ``job`` in the hole at i, and restore the heap."""
    while i and due[heap[(i - 1) // 2]] > due[job]:
        heap[i] = heap[(i - 1) // 2]
        place[heap[i]], i = i, (i - 1) // 2
    while 2 * i + 1 < size:
        child = 2 * i + 1
        if child + 1 < size and due[heap[child + 1]] < due[heap[child]]:
            child += 1
        if due[heap[child]] >= due[job]:
            break
        heap[i] = heap[child]
        place[heap[i]], i = i, child
    heap[i], place[job] = job, i


@inlined
def start_head(need: Ints, s: State, q: int) -> None:
    job = s.head[q]
    s.head[q] = s.links[0, NEXT, job]
    start_job(need, s, q, job)


@inlined
def start_job(need: Ints, s: State, q: int, job: int) -> None:
    """A discipline that starts jobs out of turn must not use the queues' heads."""
    now = s.now[0]
    s.busy[q] += 1
    s.wait[job] += now - s.due[job]
    s.due[job] = now + s.left[job]
    if math.isnan(s.start[job]):
        s.start[job] = now
    occupy(need[job], s.used, -1)
    occupy(need[job], s.room, 1)
    s.tally[RUNNING] += 1
    _sift(s.heap, s.place, s.due, s.tally[RUNNING], s.tally[RUNNING] - 1, job)


@inlined
def _release(need: Ints, s: State, q: int, job: int) -> None:
    s.busy[q] -= 1
    occupy(need[job], s.used, 1)
    s.tally[RUNNING] -= 1
    if s.place[job] < s.tally[RUNNING]:
        _sift(s.heap, s.place, s.due, s.tally[RUNNING], s.place[job], s.heap[s.tally[RUNNING]])
    s.heap[s.tally[RUNNING]] = job


@inlined
def find_room(p: Problem, s: State) -> bool:
    """Returns whether the jobs in service exceed the capacity."""
    over = False
    for r in range(len(s.room)):
        free = p.capacity[s.tally[PERIOD] % len(p.capacity), r] - s.used[r]
        s.room[r], over = max(free, 0), over or free < 0
    return over


@inlined
def head_fits(need: Ints, s: State, q: int) -> bool:
    return s.head[q] < len(need) and fitting(need[s.head[q]], s.room, 1) == 1


@helper
def _apply_targets(p: Problem, s: State) -> bool:
    """Bring each queue's jobs in service to its target, as far as they fit. Returns whether any started."""
    if p.preemptive:
        for shed in (False, True):  # Real needs can exceed their class's, so the targets may not be enough.
            for q in range(len(s.head) - 1, -1, -1):
                while s.busy[q] > s.target[q] or (shed and s.busy[q] and find_room(p, s)):
                    job = s.head[q] = s.links[0, _PREVIOUS, s.head[q]]
                    _release(p.need, s, q, job)
                    s.left[job], s.due[job] = s.due[job] - s.now[0], s.now[0]
        find_room(p, s)
    running = s.tally[RUNNING]
    for q in range(len(s.head)):
        while s.busy[q] < s.target[q] and head_fits(p.need, s, q):
            start_head(p.need, s, q)
        if p.method == FILLING and s.busy[q] < s.target[q]:
            break  # Smaller jobs must not take the room that this one waits for.
    return s.tally[RUNNING] > running


@inlined
def _count_as_oldest(p: Problem, s: State, job: int, count: int) -> None:
    s.oldest[p.queue[job]] += count
    occupy(p.need[job], s.claimed, -count)


@inlined
def _find_oldest(p: Problem, s: State, capacity: Ints) -> None:
    """Move the edge until the jobs before it are the fewest that could fill the capacity. It seldom moves far."""
    everyone, edge = s.links.shape[2] - 1, s.tally[EDGE]
    while not _could_fill(p.size, s.claimed, capacity) and edge != everyone:
        _count_as_oldest(p, s, edge, 1)
        edge = s.links[1, NEXT, edge]
    while s.links[1, _PREVIOUS, edge] != everyone:
        last = s.links[1, _PREVIOUS, edge]
        _count_as_oldest(p, s, last, -1)
        if not _could_fill(p.size, s.claimed, capacity):
            _count_as_oldest(p, s, last, 1)
            break
        edge = last
    s.tally[EDGE] = edge


@helper
def _could_fill(size: Floats, claimed: Ints, capacity: Ints) -> bool:
    space = 0.0
    for r in range(len(capacity)):
        space += (capacity[r] * (1 - 1e-12) - claimed[r]) * size[r]
    return space <= 0


@helper
def _fill_servers(p: Problem, s: State) -> None:
    """Of the fewest oldest jobs that could fill the capacity, serve the biggest first. Queues are in that order."""
    capacity = p.capacity[s.tally[PERIOD] % len(p.capacity)]
    _find_oldest(p, s, capacity)
    for r in range(len(capacity)):
        s.room[r] = capacity[r]
    full = False
    for q in range(len(s.head)):
        s.target[q] = s.oldest[q]
        if p.preemptive and s.target[q]:
            need, wanted = p.need[s.links[0, NEXT, len(p.need) + q]], s.target[q]
            s.target[q] = 0 if full else fitting(need, s.room, wanted)
            occupy(need, s.room, s.target[q])
            full = full or s.target[q] < wanted
    find_room(p, s)
    _apply_targets(p, s)


@inlined
def next_moment(p: Problem, s: State) -> bool:
    """Move to the next event, and take in all completions and arrivals at that time. False at the end."""
    n, tally = len(p.arrival), s.tally
    now = p.arrival[tally[ARRIVED]] if tally[ARRIVED] < n else math.inf
    if tally[RUNNING]:
        now = min(now, s.due[s.heap[0]])
    tally[STALLED] = tally[STALLED] + 1 if now == math.inf else 0
    if p.ticks and tally[PRESENT] > (0 if p.preemptive else tally[RUNNING]) and tally[STALLED] <= p.patience:
        now = min(now, (tally[PERIOD] + 1) * p.period)
    if now == math.inf:
        return False
    s.now[0], tally[PERIOD] = now, int(now / p.period * (1 + 1e-15) + 1e-9)
    while tally[RUNNING] and s.due[s.heap[0]] <= now:
        job = s.heap[0]
        _release(p.need, s, p.queue[job], job)
        s.end[job] = now
        s.jobs[p.queue[job]] -= 1
        s.stayed[p.queue[job]] += now
        tally[PRESENT] -= 1
        if p.method == FILLING and job < tally[EDGE]:
            _count_as_oldest(p, s, job, -1)
        elif job == tally[EDGE]:
            tally[EDGE] = s.links[1, NEXT, job]
        for ring in range(2):
            after, before = s.links[ring, NEXT, job], s.links[ring, _PREVIOUS, job]
            s.links[ring, NEXT, before], s.links[ring, _PREVIOUS, after] = after, before
    while tally[ARRIVED] < n and p.arrival[tally[ARRIVED]] <= now:
        job, q = tally[ARRIVED], p.queue[tally[ARRIVED]]
        for ring, own in enumerate((n + q, s.links.shape[2] - 1)):
            before = s.links[ring, _PREVIOUS, own]
            s.links[ring, NEXT, before] = s.links[ring, _PREVIOUS, own] = job
            s.links[ring, NEXT, job], s.links[ring, _PREVIOUS, job] = own, before
        s.head[q] = min(s.head[q], job)
        tally[EDGE] = min(tally[EDGE], job)
        s.jobs[q] += 1
        s.stayed[q] -= p.arrival[job]
        tally[ARRIVED] += 1
        tally[PRESENT] += 1
    return True


@helper
def is_time_to_pause(tally: Ints) -> bool:
    tally[MOMENTS] += 1
    return tally[MOMENTS] % _MOMENTS_TO_PAUSE == 0


@inlined
def _earliest_that_fits(p: Problem, s: State) -> int:
    """The queue whose head arrived first among those that fit, or −1."""
    first = -1
    for q in range(len(s.head)):
        if (first < 0 or s.head[q] < s.head[first]) and head_fits(p.need, s, q):
            first = q
    return first


@kernel
def run_jobs(p: Problem, s: State) -> int:
    """Run until FINISHED, PAUSED, or until the caller must DECIDE: fill in ``s.target``, and call again."""
    # A decision is repeated while it starts jobs, since real needs may leave room that class needs would not.
    again = False
    if s.tally[RESUMING]:
        again = _apply_targets(p, s) and not p.preemptive
    s.tally[RESUMING] = 0
    while True:
        if not again:
            if is_time_to_pause(s.tally):
                return PAUSED
            if not next_moment(p, s):
                return FINISHED
        again, over = False, find_room(p, s)
        first = _earliest_that_fits(p, s)
        while first >= 0 and p.method == IN_ORDER:
            start_head(p.need, s, first)
            first = _earliest_that_fits(p, s)
        # Where the capacity changes, a rule that leaves room may have to stop a job although all of them fit.
        unsettled = s.tally[PRESENT] > (0 if p.method == BY_CLASS and len(p.capacity) > 1 else s.tally[RUNNING])
        if first >= 0 or (p.preemptive and (over or unsettled)):
            if p.method == FILLING:
                _fill_servers(p, s)
            elif p.method == BY_CLASS:
                s.tally[RESUMING] = 1
                return DECIDE
