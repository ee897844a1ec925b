"""The waiting jobs, kept so that a decision takes no longer when thousands wait.

Jobs of one need form a queue, where each has a slot that is fixed beforehand by its rank. A segment tree of the
shortest request then finds a queue's first job that ends in time, without a look at those before it.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined

NO_DEADLINE = 1e300  # Finite, so that an empty slot still misses it.
BY_ARRIVAL, BY_RANK = 0, 1


class Waiting(NamedTuple):
    slot: Ints  # (BY_ARRIVAL or BY_RANK, job)
    job: Ints  # per slot
    queue: Ints  # per slot
    end: Ints  # per queue: the slot after its last
    head: Ints  # per queue: its first job's slot, or its end
    active: Ints  # the queues that have jobs
    n_active: Ints  # one value
    tree: Floats  # the shortest request under each node. The leaves are the slots, and an empty one is infinite


def new_waiting(group: Ints, rank: Floats | None) -> Waiting:
    """Each group has a queue in order of arrival, and with ranks a second one in their order."""
    orders = [np.argsort(group, kind="stable")]
    if rank is not None:
        orders.append(np.lexsort((rank, group)))
    lengths = np.tile(np.bincount(group), len(orders))
    job = np.concatenate(orders)
    slot = np.zeros((len(orders), len(group)), dtype=np.int64)
    for i, order in enumerate(orders):
        slot[i, order] = i * len(group) + np.arange(len(group))
    return Waiting(
        slot=slot,
        job=job,
        queue=np.repeat(np.arange(len(lengths)), lengths),
        end=lengths.cumsum(),
        head=lengths.cumsum(),
        active=np.zeros(len(lengths), dtype=np.int64),
        n_active=np.zeros(1, dtype=np.int64),
        tree=np.full(2 << len(job).bit_length(), math.inf),
    )


@inlined
def _set_leaf(tree: Floats, slot: int, value: float) -> None:
    node = len(tree) // 2 + slot
    while node and tree[node] != value:
        tree[node] = value
        value = min(value, tree[node ^ 1])
        node //= 2


@inlined
def first_in_time(tree: Floats, slot: int, end: int, now: float, deadline: float) -> int:
    """The first slot from this one on whose job would end by the deadline, or else ``end``."""
    leaves = len(tree) // 2
    node = leaves + slot
    width = 1  # the leaves under the node
    while now + tree[node] > deadline:
        while node & 1:
            node //= 2
            width *= 2
        node += 1
        if node == 1 or node * width - leaves >= end:
            return end
    while node < leaves:
        node = 2 * node + (now + tree[2 * node] > deadline)
    return min(node - leaves, end)


@inlined
def is_occupied(waiting: Waiting, slot: int) -> bool:
    return waiting.tree[len(waiting.tree) // 2 + slot] < math.inf


@inlined
def enqueue(waiting: Waiting, slot: int, request: float) -> None:
    queue = waiting.queue[slot]
    _set_leaf(waiting.tree, slot, request)
    if waiting.head[queue] == waiting.end[queue]:
        waiting.active[waiting.n_active[0]] = queue
        waiting.n_active[0] += 1
    waiting.head[queue] = min(waiting.head[queue], slot)


@inlined
def dequeue(waiting: Waiting, slot: int) -> None:
    queue = waiting.queue[slot]
    _set_leaf(waiting.tree, slot, math.inf)
    waiting.head[queue] = first_in_time(waiting.tree, waiting.head[queue], waiting.end[queue], 0.0, NO_DEADLINE)
    if waiting.head[queue] == waiting.end[queue]:
        waiting.n_active[0] -= 1
        for i in range(waiting.n_active[0]):
            if waiting.active[i] == queue:
                waiting.active[i] = waiting.active[waiting.n_active[0]]
