"""The integer program behind every index rule.

    maximise Σ weight · take   subject to   Σ need · take ≤ room for each resource,   0 ≤ take ≤ most

Among scores within 1e-9 of the best, the one with most of the first item wins, then of the second.
Weights must not be negative. Dynamic programming over the room costs the same whatever the weights, but
grows with the grid. Branch and bound ignores the grid, so it goes first where the grid is fine.
"""

import math
from typing import NamedTuple

import numpy as np

from qenv.feasibility import fitting, occupy
from qenv.jit import helper, inlined, kernel
from qenv.model import Floats, Ints
from qenv.threads import in_parallel

TIE = 1e-9
_TABLE_ENTRIES = 2**23
_ROWS_PER_THREAD = 200


class Knapsack(NamedTuple):
    """One problem and its working space. Fill in weight, most and room, then call `pack`."""

    need: Ints  # (item, resource)
    weight: Floats
    most: Ints
    room: Ints
    take: Ints  # the answer
    stride: Ints  # per resource, in the table; 0 where the resource cannot run out
    table: Floats  # (item + 2 spare rows, room)
    ranks: Ints  # (each resource, then all together, then as listed; item): best value per unit first
    bulk: Floats  # (each resource, then all together; item): the share of the room that one job takes
    unit: Floats  # per resource: the share of the room that one grid unit is
    spare: Floats  # like a column of bulk: the share of the room that is left
    depth: Ints  # per item: its place in the search
    trial: Ints


def new_knapsack(need: Ints, capacity: Ints) -> Knapsack:
    items, resources = need.shape
    cells = min(math.prod(int(c) + 1 for c in capacity), _TABLE_ENTRIES // (items + 2))

    def ints(*shape: int) -> Ints:
        return np.zeros(shape, dtype=np.int64)

    return Knapsack(
        need, np.zeros(items), ints(items), ints(resources), ints(items), ints(resources),
        np.empty((items + 2, cells)), ints(resources + 2, items), np.zeros((resources + 1, items)),
        np.zeros(resources), np.zeros(resources + 1), ints(items), ints(items),
    )  # fmt: skip


def best_packings(need: Ints, weight: Floats, most: Ints, room: Ints) -> Ints:
    """Solve one problem per row of ``most`` and ``room``."""
    take = np.zeros(most.shape, dtype=np.int64)
    most, room = np.ascontiguousarray(most), np.ascontiguousarray(room)

    def work(part: int, parts: int) -> None:
        rows = slice(len(most) * part // parts, len(most) * (part + 1) // parts)
        _pack_rows(new_knapsack(need, room.max(axis=0)), weight, most[rows], room[rows], take[rows])

    in_parallel(work, len(most) / _ROWS_PER_THREAD)
    return take


@kernel
def _pack_rows(sack: Knapsack, weight: Floats, most: Ints, room: Ints, take: Ints) -> None:
    for i in range(len(most)):
        for k in range(len(weight)):
            sack.weight[k], sack.most[k] = weight[k], most[i, k]
        for r in range(room.shape[1]):
            sack.room[r] = room[i, r]
        pack(sack, 0.0, 0.0)
        for k in range(len(weight)):
            take[i, k] = sack.take[k]


@helper
def pack(sack: Knapsack, base: float, tier: float) -> None:
    """Solve into ``sack.take``. The room and ``most`` are used up.

    Ties are relative to the score plus ``base``, the score of jobs already in service. A lexicographic rule
    adds multiples of ``tier`` to the weights for its first objective, and ties ignore those; otherwise 0.
    """
    items, options = len(sack.most), 0
    for k in range(items):
        sack.most[k] = sack.take[k] = fitting(sack.need[k], sack.room, sack.most[k])
        options += sack.most[k] + 1
    cells, widest = 1.0, -1
    for r in range(len(sack.room)):
        demand = 0
        for k in range(items):
            demand += sack.need[k, r] * sack.most[k]
        sack.stride[r] = demand > sack.room[r]
        if sack.stride[r]:
            cells *= sack.room[r] + 1
            if widest < 0 or sack.room[r] > sack.room[widest]:
                widest = r
    if widest < 0:
        return  # Everything fits.
    tabulates = cells <= sack.table.shape[1]
    if not tabulates or cells > 100 * options:
        _rank(sack)
        nodes = cells * items / 100 if tabulates else math.inf
        best = _search(sack, sack.ranks[-2], 0.0, False, nodes)
        if best >= 0 and _search(sack, sack.ranks[-1], _good_enough(best, base, tier), True, nodes) >= 0:
            return
    if tabulates:
        _tabulate(sack, widest, base, tier)


@helper
def _good_enough(best: float, base: float, tier: float) -> float:
    score = best - tier * math.floor(best / tier + 0.25) if tier else best
    return best - TIE * (base + max(score, 0.0)) - 4e-15 * best


@helper
def _tabulate(sack: Knapsack, widest: int, base: float, tier: float) -> None:
    """table[k, room] is the best score of the items from k on. A walk from the first item then decides."""
    items, table, room, stride = len(sack.most), sack.table, sack.room, sack.stride
    cells = room[widest] + 1
    for r in range(len(room)):
        if stride[r] and r != widest:
            stride[r] = cells
            cells *= room[r] + 1
    first = 0
    while sack.most[first] == 0:
        first += 1
    rest = items  # The row that holds the items after k. Absent items share their successor's.
    table[rest, :cells][:] = 0.0
    for k in range(items - 1, first - 1, -1):
        sack.trial[k] = rest
        if k > first and sack.most[k]:
            passes, left, count = 0, sack.most[k], 1
            while left >> passes:
                passes += 1
            for remaining in range(passes, 0, -1):  # Bundles of 1, 2, 4, … jobs can make any count.
                target = k if remaining % 2 else items + 1
                count = min(count, left)
                _add_bundle(sack, table[rest, :cells], table[target, :cells], k, count, widest)
                rest, left, count = target, left - count, 2 * count

    cell, wanted = cells - 1, -1.0
    sack.take[:] = 0
    for k in range(first, items):
        after, shift = table[sack.trial[k]], 0
        for r in range(len(room)):
            shift += sack.need[k, r] * stride[r]
        most = fitting(sack.need[k], room, sack.most[k])
        if k == first:
            for count in range(most + 1):
                wanted = max(wanted, count * sack.weight[k] + after[cell - count * shift])
            wanted = _good_enough(wanted, base, tier)
        count = most
        while count and count * sack.weight[k] + after[cell - count * shift] < wanted:
            count -= 1
        sack.take[k] = count
        wanted -= count * sack.weight[k]
        cell -= count * shift
        occupy(sack.need[k], room, count)


@inlined
def _add_bundle(sack: Knapsack, old: Floats, new: Floats, k: int, count: int, widest: int) -> None:
    """new[room] = max(old[room], old[room − bundle] + its weight), a line of the widest resource at a time."""
    width, gain, edge = sack.room[widest] + 1, count * sack.weight[k], count * sack.need[k, widest]
    for start in range(0, len(old), width):
        shift, skip = edge, edge
        for r in range(len(sack.room)):
            if sack.stride[r] and r != widest:
                shift += count * sack.need[k, r] * sack.stride[r]
                if start // sack.stride[r] % (sack.room[r] + 1) < count * sack.need[k, r]:
                    skip = width
        source, target = old[start : start + skip], new[start : start + skip]
        for i in range(skip):
            target[i] = source[i]
        source, target = old[start + skip : start + width], new[start + skip : start + width]
        smaller = old[start + skip - shift :]
        for i in range(width - skip):
            score = smaller[i] + gain
            target[i] = score if score > source[i] else source[i]


@helper
def _rank(sack: Knapsack) -> None:
    """Order the items by weight per unit of each resource, and of all scarce resources added together."""
    items, resources = sack.need.shape
    for k in range(items):
        sack.ranks[-1, k] = k
        sack.bulk[-1, k] = 0.0
        for r in range(resources):
            sack.unit[r] = 1 / sack.room[r] if sack.stride[r] else 0.0
            sack.bulk[r, k] = sack.need[k, r] * sack.unit[r]
            sack.bulk[-1, k] += sack.bulk[r, k]
    for r in range(resources + 1):
        rank, bulk = sack.ranks[r], sack.bulk[r]
        for k in range(items):
            j = k
            while j and (bulk[k] == 0 or sack.weight[k] * bulk[rank[j - 1]] > sack.weight[rank[j - 1]] * bulk[k]):
                rank[j] = rank[j - 1]
                j -= 1
            rank[j] = k


@helper
def _relaxed(sack: Knapsack, depth: int, left: Floats) -> float:
    """An upper bound for the items from ``depth`` on: the least of their fractional knapsacks."""
    bound = math.inf
    for r in range(len(left)):
        space, score = left[r], 0.0
        for k in sack.ranks[r]:
            if sack.depth[k] >= depth:
                count = float(fitting(sack.need[k], sack.room, sack.most[k]))
                if count * sack.bulk[r, k] > space:
                    score += space / sack.bulk[r, k] * sack.weight[k]
                    break
                space -= count * sack.bulk[r, k]
                score += count * sack.weight[k]
        bound = min(bound, score)
    return bound


@helper
def _search(sack: Knapsack, order: Ints, wanted: float, first_only: bool, nodes: float) -> float:
    """Depth first, largest counts first. Returns the best score, or −1 after ``nodes`` steps.

    With ``first_only`` it stops at the first allocation that scores ``wanted``, and leaves it in ``take``.
    """
    items, resources, trial = len(order), len(sack.room), sack.trial
    for place in range(items):
        sack.depth[order[place]] = place
    trial[:] = 0
    left, best, place, descending = sack.spare, -1.0, 0, True
    while place >= 0 and nodes > 0:
        nodes -= 1
        k = order[place]
        if not descending and (trial[k] == 0 or place == items - 1):
            occupy(sack.need[k], sack.room, -trial[k])
            trial[k] = 0
            place -= 1
            continue
        step = fitting(sack.need[k], sack.room, sack.most[k]) if descending else -1
        trial[k] += step
        occupy(sack.need[k], sack.room, step)
        score = 0.0
        for j in range(items):
            score += trial[j] * sack.weight[j]
        left[resources] = 0.0
        for r in range(resources):
            left[r] = sack.room[r] * sack.unit[r]
            left[resources] += left[r]
        descending = score + _relaxed(sack, place + 1, left) >= wanted
        if descending and place < items - 1:
            place += 1
        elif descending:
            best, wanted, descending = score, score * (1 + 2e-15) + 1e-300, False
            if first_only:
                break
    for k in range(items):
        sack.take[k] = trial[k]
        occupy(sack.need[k], sack.room, -trial[k])
    return best if first_only or place < 0 else -1.0
