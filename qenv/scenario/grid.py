"""Needs and capacities on an integer grid, so that whether a job fits never depends on rounding."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenv.support import limits
from qenv.support.errors import quoted
from qenv.support.validation import BadValue

Needs = Sequence[Sequence[Fraction]]  # (class, resource)
Capacities = Mapping[str, Sequence[Fraction]]  # each resource's schedule


class Grid(NamedTuple):
    need: NDArray[np.int64]  # (class, resource)
    capacity: NDArray[np.int64]  # (period 0 … T, resource), rounded down
    max_served: NDArray[np.int64]  # per class, the most that can ever be in service


def common_unit(amounts: Sequence[Fraction]) -> Fraction:
    """The largest amount that divides them all."""
    return Fraction(math.gcd(*(a.numerator for a in amounts)), math.lcm(*(a.denominator for a in amounts)))


def reaches(moves: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """(from, to): whether any chain of ``moves``, the empty one included, leads there."""
    reach = moves | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach @ reach
    return reach


def grid_of(
    names: Sequence[str],
    needs: Needs,
    capacities: Capacities,
    horizon: int,
    becomes: Sequence[Sequence[bool]] | None,
    long_run: bool,
) -> Grid:
    """Raises if a class can never be served. ``becomes`` (from, to) is for jobs that stay in service as they change."""
    columns = [
        _in_units(names, [own[r] for own in needs], resource, schedule[:horizon])
        for r, (resource, schedule) in enumerate(capacities.items())
    ]
    need = np.array([units for units, _ in columns], dtype=np.int64).T.copy()
    capacity = np.column_stack([np.resize(schedule, horizon + 1) for _, schedule in columns]).astype(np.int64)
    most = np.array([(capacity[:-1, n > 0] // n[n > 0]).min(axis=1).max() for n in need], dtype=np.int64)
    if not most.all():
        k = int(most.argmin())
        rule = f"{quoted(names[k])} can never fit: no period has enough of all its resources at once"
        raise BadValue(dict(zip(capacities, map(float, needs[k]), strict=True)), rule, f"classes[{k}].need")
    if becomes is not None:
        most = _most_after_changes(need, capacity[:-1], most, reaches(np.array(becomes)), long_run)
    if most.max() > limits.SERVED_AT_ONCE:
        k = int(most.argmax())
        rule = (
            f"would let {most[k]:,} jobs of {quoted(names[k])} be in service at once; "
            f"the limit is {limits.SERVED_AT_ONCE:,}"
        )
        raise BadValue(float(max(map(max, capacities.values()))), rule, "servers")
    return Grid(need, capacity, most)


def _in_units(
    names: Sequence[str], needs: Sequence[Fraction], resource: str, schedule: Sequence[Fraction]
) -> tuple[list[int], list[int]]:
    """One resource's needs and schedule, in the largest unit that divides the needs."""
    peak = max(schedule)
    for k, need in enumerate(needs):
        if need > peak:
            rule = f"{quoted(names[k])} can never fit: the capacity of {resource} is at most {peak}"
            raise BadValue(float(need), rule, f"classes[{k}].need")
    unit = common_unit(needs) or Fraction(limits.SERVERS)  # Nobody needs this resource.
    if peak / unit > limits.GRID:
        rule = (
            f"the needs of {resource} are too fine: they share no unit above {float(unit):.3g}, and the "
            f"capacity may hold at most {limits.GRID:,} such units. Round the needs"
        )
        raise BadValue(float(peak), rule, "servers")
    return [int(need / unit) for need in needs], [int(capacity / unit) for capacity in schedule]


def _most_after_changes(
    need: NDArray[np.int64],
    capacity: NDArray[np.int64],
    fits: NDArray[np.int64],
    reach: NDArray[np.bool_],
    long_run: bool,
) -> NDArray[np.int64]:
    """Jobs in service change class without asking, so a class can hold more than would fit."""
    most = fits.copy()
    for k, sources in enumerate(reach.T):
        least = need[sources].min(axis=0)
        if sources.sum() > 1 and least.any():
            most[k] = (capacity.max(axis=0)[least > 0] // least[least > 0]).min()
        elif sources.sum() > 1 and long_run:
            rule = "needs a limit on the jobs in service, so classes that jobs change between must share a resource"
            raise BadValue("long-run", rule, "objective")
        elif sources.sum() > 1:
            most[k] = fits[sources].sum() * len(capacity)
    return most
