"""The waiting jobs, kept so that a decision takes no longer when thousands wait.

Jobs of one need stand in one line, where each has a slot that is fixed beforehand by its rank. A tree of the shortest
request under each node then finds a line's first job that ends in time, without a look at those before it.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.scenario.model import Floats, Ints
from qenv.support.jit import inlined

ANY_TIME = 1e300
AGED, FRESH = 0, 1


class Lines(NamedTuple):
    slot: Ints  # (AGED or FRESH, job)
    job: Ints  # per slot
    line: Ints  # per slot
    end: Ints  # per line: the slot after its last
    head: Ints  # per line: its first job's slot, or its end
    active: Ints  # the lines that have jobs
    size: Ints  # one value: how many those are
    shortest: Floats  # the tree. Its leaves are the slots, and an empty one is infinite


def new_lines(group: Ints, rank: Floats | None) -> Lines:
    """Each group has a line in order of arrival, and with ranks a second one in their order."""
    orders = [np.argsort(group, kind="stable")] + ([] if rank is None else [np.lexsort((rank, group))])
    counts, job = np.tile(np.bincount(group), len(orders)), np.concatenate(orders)
    slot = np.zeros((len(orders), len(group)), dtype=np.int64)
    for i, order in enumerate(orders):
        slot[i, order] = i * len(group) + np.arange(len(group))
    return Lines(
        slot=slot,
        job=job,
        line=np.repeat(np.arange(len(counts)), counts),
        end=counts.cumsum(),
        head=counts.cumsum(),
        active=np.zeros(len(counts), dtype=np.int64),
        size=np.zeros(1, dtype=np.int64),
        shortest=np.full(2 << len(job).bit_length(), math.inf),
    )


@inlined
def _put(tree: Floats, slot: int, value: float) -> None:
    node = len(tree) // 2 + slot
    while node and tree[node] != value:
        tree[node] = value
        value, node = min(value, tree[node ^ 1]), node // 2


@inlined
def first_in_time(tree: Floats, slot: int, end: int, now: float, deadline: float) -> int:
    """The first slot from this one on whose job would end by the deadline, or else ``end``."""
    leaves = len(tree) // 2
    node, width = leaves + slot, 1
    while now + tree[node] > deadline:
        while node & 1:
            node, width = node // 2, 2 * width
        node += 1
        if node == 1 or node * width - leaves >= end:
            return end
    while node < leaves:
        node = 2 * node + (now + tree[2 * node] > deadline)
    return min(node - leaves, end)


@inlined
def is_waiting(lines: Lines, slot: int) -> bool:
    return lines.shortest[len(lines.shortest) // 2 + slot] < math.inf


@inlined
def join(lines: Lines, slot: int, request: float) -> None:
    line = lines.line[slot]
    _put(lines.shortest, slot, request)
    if lines.head[line] == lines.end[line]:
        lines.active[lines.size[0]] = line
        lines.size[0] += 1
    lines.head[line] = min(lines.head[line], slot)


@inlined
def leave(lines: Lines, slot: int) -> None:
    line = lines.line[slot]
    _put(lines.shortest, slot, math.inf)
    lines.head[line] = first_in_time(lines.shortest, lines.head[line], lines.end[line], 0.0, ANY_TIME)
    if lines.head[line] == lines.end[line]:
        lines.size[0] -= 1
        for i in range(lines.size[0]):
            if lines.active[i] == line:
                lines.active[i] = lines.active[lines.size[0]]
