"""The kernels of the general Bellman operator. `baselines.exact.general` says what they compute.

Values lie flat, as (busy state, first axis, plane). The last axis of a plane is a multiple of 8 long, so every
loop here runs over whole vectors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.exact.matrices import Matrix
from baselines.exact.vectors import TIE, mix
from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined, kernel

Bytes = NDArray[np.uint8]
Moves = NDArray[np.int32]
_STOP = 256  # The move 0 while moves are compared: it is above every other, and lies outside a byte.
_CACHED = 32_768  # Values that the service factors work on together, so that they stay in the second-level cache.


class Arrivals(NamedTuple):
    """One period's, axis by axis. Within d of the edge, more than d arrivals count as d, and the rest are charged."""

    before: Ints  # the shape of this period's grid
    after: Ints  # and of the next one's
    most: Ints  # the most arrivals that count
    chances: Floats  # (axis, d, count), flat
    counts: Ints  # the same shape: the count
    charge: Floats  # (axis, d): the expected charge for the rest
    price: float  # for a job past the edge of the last axis


class Choice(NamedTuple):
    """What the second pass needs to know."""

    service: Matrix  # the factors, one below the other
    first_busy: Ints  # per busy state: its jobs of the first axis's class
    ups: Ints  # (busy state, class): the state with one more in service, or −1 if that job cannot start now
    shifts: Ints  # per class: how far one waiting job moves in the grid
    barriers: Floats  # (class, plane): infinite where none waits
    busy_cost: Floats  # per busy state
    first_cost: float  # per waiting job on the first axis
    plane_cost: Floats
    bits: int  # per move in the table


@kernel
def expect_arrivals(arrivals: Arrivals, next_values: Floats, out: Floats, scratch: Floats, lo: int, hi: int) -> None:
    """Planes ``lo:hi`` of ``out``, from the values after the arrivals. ``scratch`` has three rows."""
    before = arrivals.before
    after = arrivals.after
    last = len(arrivals.before) - 1
    plane, wide_plane = 1, 1
    for axis in range(1, last + 1):
        plane = plane * before[axis]
        wide_plane = wide_plane * after[axis]
    for p in range(lo, hi):
        state = p // before[0]
        index = p % before[0]
        _along(arrivals, 0, index, scratch[0], 0, next_values, (state * after[0] + index) * wide_plane, wide_plane)
        lines = 1
        run = wide_plane
        for axis in range(1, last):
            source, target = scratch[(axis - 1) % 2], scratch[axis % 2]
            run //= after[axis]
            for line in range(lines):
                for i in range(before[axis]):
                    at = (line * before[axis] + i) * run
                    start = (line * after[axis] + i) * run
                    _along(arrivals, axis, i, target, at, source, start, run)
            lines *= before[axis]
        _along_last(arrivals, lines, out, p * plane, scratch[(last - 1) % 2], scratch[2])


@inlined
def _along(
    arrivals: Arrivals, axis: int, i: int, target: Floats, at: int, source: Floats, start: int, run: int
) -> None:
    room = min(arrivals.most[axis], arrivals.after[axis] - 1 - i)
    size = arrivals.charge.shape[1]
    lo = (axis * size + room) * size
    charge = arrivals.charge[axis, room]
    mix(target, at, run, source, start, run, arrivals.chances, arrivals.counts, lo, lo + room + 1, charge)


@inlined
def _along_last(arrivals: Arrivals, lines: int, target: Floats, at: int, source: Floats, padded: Floats) -> None:
    """Neighbours on this axis share a vector, so each line is extended past its edge instead."""
    axis = len(arrivals.most) - 1
    size = arrivals.charge.shape[1]
    length = arrivals.before[axis]
    known = arrivals.after[axis]
    most = arrivals.most[axis]
    step = max(known, length + most)
    for line in range(lines):
        old = source[line * known :]
        new = padded[line * step :]
        for i in range(known):
            new[i] = old[i]
        past = new[known:]
        edge = old[known - 1]
        for i in range(step - known):
            past[i] = edge + (i + 1) * arrivals.price
    lo = (axis * size + most) * size
    charge = arrivals.charge[axis, most]
    chances, counts = arrivals.chances, arrivals.counts
    for line in range(lines):
        mix(target, at + line * length, length, padded, line * step, 1, chances, counts, lo, lo + most + 1, charge)


@kernel
def split_off(merged: Floats, shape: Ints, allocations: Ints, price: Floats, out: Floats, lo: int, hi: int) -> None:
    """With preemption: out[a, w] = merged[a + w], with jobs past the edge at ``price``. All are in axis order."""
    last = len(shape) - 1
    length = shape[last]
    lines = len(merged) // shape[last]
    for a in range(lo, hi):
        for line in range(lines):
            rest = line
            start = 0
            stride = length
            charge = 0.0
            for axis in range(last - 1, -1, -1):
                jobs = rest % shape[axis] + allocations[a, axis]
                kept = min(jobs, shape[axis] - 1)
                start = start + kept * stride
                charge = charge + (jobs - kept) * price[axis]
                rest = rest // shape[axis]
                stride = stride * shape[axis]
            source = merged[start : start + length]
            target = out[(a * lines + line) * length :]
            for i in range(length):
                jobs = i + allocations[a, last]
                kept = min(jobs, length - 1)
                target[i] = source[kept] + charge + (jobs - kept) * price[last]


@kernel
def serve_and_choose(
    choice: Choice, expected: Floats, values: Floats, table: Bytes, moves: Moves, part: int, parts: int
) -> None:
    """Fill ``values``, and the ``table`` unless it is empty.

    Starting a job leaves its class's total unchanged, so each total of the first axis's class is a task of its own.
    """
    states = len(choice.first_busy)
    plane = len(choice.plane_cost)
    length = len(values) // (states * plane)
    most_busy = 0
    for busy in choice.first_busy:
        most_busy = max(most_busy, busy)
    for total in range(part, length + most_busy, parts):
        _serve(choice, expected, values, total, length)
        for state in range(states - 1, -1, -1):
            index = total - choice.first_busy[state]
            if 0 <= index < length:
                _choose(choice, values, state, index, length, table, moves)


@helper
def _serve(choice: Choice, expected: Floats, values: Floats, total: int, length: int) -> None:
    """The first factor reads ``expected``. The others only lower a count, so they work in place, from the top."""
    states = len(choice.first_busy)
    plane = len(choice.plane_cost)
    service = choice.service
    piece = max(_CACHED // states // 32, 2) * 32
    for first in range(0, plane, piece):
        count = min(piece, plane - first)
        for factor in range((len(service.starts) - 1) // states):
            source = values if factor else expected
            for state in range(states - 1, -1, -1):
                index = total - choice.first_busy[state]
                lo, hi = service.starts[factor * states + state], service.starts[factor * states + state + 1]
                unchanged = factor > 0 and hi - lo == 1 and service.columns[lo] == state
                if 0 <= index < length and not unchanged:
                    start = index * plane + first
                    stride = length * plane
                    at = state * stride + start
                    mix(values, at, count, source, start, stride, service.weights, service.columns, lo, hi, 0.0)


@inlined
def _choose(choice: Choice, values: Floats, state: int, index: int, length: int, table: Bytes, moves: Moves) -> None:
    """One plane: add this period's costs, and start a job wherever that is as good. The first class wins ties.

    It takes minima, since conditions compile to masked stores. Under AVX2 those more than doubled a solve's time.
    """
    plane = len(choice.plane_cost)
    plane_cost = choice.plane_cost
    at = (state * length + index) * plane
    cost = choice.busy_cost[state] + index * choice.first_cost
    own = values[at : at + plane]
    for i in range(plane):
        own[i] += cost + plane_cost[i]
    if len(table):
        moves[:] = _STOP
    for k in range(len(choice.shifts) - 1, -1, -1):
        up = choice.ups[state, k]
        shift = choice.shifts[k]
        if up < 0 or (shift == plane and index == 0):
            continue
        skip = shift % plane  # None of this class waits in the cells before.
        there = (up * length + index) * plane - shift + skip
        best = own[skip:]
        started = values[there:]
        barrier = choice.barriers[k, skip:]
        chosen = moves[skip:]
        if len(table):
            for i in range(plane - skip):
                value = started[i] + barrier[i]
                chosen[i] = min(chosen[i], np.int32(k + 1 if value <= best[i] * TIE else _STOP))
                best[i] = np.fmin(best[i], value)
        else:
            for i in range(plane - skip):
                best[i] = np.fmin(best[i], started[i] + barrier[i])
    if len(table):
        _pack(moves, choice.bits, table[at * choice.bits // 8 :])


@inlined
def _pack(moves: Moves, bits: int, table: Bytes) -> None:
    """A byte holds moves that lie a whole share of the plane apart, so that this loop is one of vectors."""
    size = len(moves) * bits // 8
    for part in range(1, 8 // bits):
        higher = moves[part * size :]
        for i in range(size):
            moves[i] |= higher[i] << part * bits
    for i in range(size):
        table[i] = moves[i] & 255


@helper
def move_at(table: NDArray[np.integer], bits: int, plane: int, cell: int) -> int:
    """0 to start no more jobs, or 1 + the class of the next one to start."""
    size = plane * bits // 8
    within = cell % plane
    return table[cell // plane * size + within % size] >> within // size * bits & (1 << bits) - 1


@kernel
def follow_moves(table: Bytes, bits: int, plane: int, ups: Ints, shifts: Ints, out: Ints) -> None:
    """For each cell with nobody in service: the allocation at which the moves stop."""
    for first in range(len(out)):
        state = 0
        cell = first
        move = move_at(table, bits, plane, cell)
        while move:
            state = ups[state, move - 1]
            cell -= shifts[move - 1]
            move = move_at(table, bits, plane, state * len(out) + cell)
        out[first] = state
