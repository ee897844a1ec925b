"""Arrival rates, with a daily or weekly cycle where the log shows one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qenv.scenario.model import Floats, Ints
from qenv.support.units import DAY, HOUR, WEEK

_LONGEST_CYCLE = 10_080  # A week of minutes.
_PENALTY = 3.0  # Deviance that each further parameter must explain. Pure noise explains about 1.


@dataclass(frozen=True, eq=False)
class Rates:
    schedule: Floats  # mean arrivals per period; it repeats from period 0
    shape: str

    def expected(self, edges: Ints) -> Floats:
        """Arrivals between successive periods in ``edges``."""
        sums = np.append(0, self.schedule.cumsum())
        return np.diff(edges // len(self.schedule) * sums[-1] + sums[edges % len(self.schedule)])


class _Shape(NamedTuple):
    name: str
    rate: Floats  # (day, slot), with a length of 1 along an axis where it is constant
    parameters: int


class _Slots(NamedTuple):
    """The cycle, cut into days and each day into slots."""

    width: int  # periods in a slot
    exposure: Ints  # (day, slot): how many of the log's periods fall there


def fit_rates(periods: list[Ints], first: int, last: int, period: float, resolution: float) -> list[Rates]:
    """``periods`` holds each class's arrival periods, all from ``first`` to ``last``; period 0 is a midnight.

    Each class gets the shape with the best penalised Poisson likelihood. The likelihood is discounted by the
    counts' dispersion, so that a few bursts are not mistaken for a cycle.
    """
    span = last + 1 - first
    per_day = DAY / period
    if per_day != round(per_day) or per_day > _LONGEST_CYCLE or span * period < 2 * DAY:
        return [Rates(np.array([len(own) / span]), "constant") for own in periods]
    per_day = round(per_day)
    days = 7 if span * period >= 2 * WEEK and 7 * per_day <= _LONGEST_CYCLE else 1
    # A slot is the fewest periods that last an hour and that the log's clock can tell apart.
    width = next((w for w in range(1, per_day) if per_day % w == 0 and w * period >= max(HOUR, resolution)), per_day)
    cycle = days * per_day
    places = np.arange(cycle)
    visits = (last - places) // cycle - (first - 1 - places) // cycle
    slots = _Slots(width, exposure=visits.reshape(days, -1, width).sum(axis=2))
    shared = _best_rates(np.concatenate(periods), slots, None)
    return [_best_rates(own, slots, shared) for own in periods]


def _best_rates(arrivals: Ints, slots: _Slots, shared: Rates | None) -> Rates:
    if not len(arrivals):  # Its jobs are all later stages.
        return Rates(np.zeros(1), "constant")
    width, exposure = slots
    counts = np.bincount(arrivals // width % exposure.size, minlength=exposure.size).reshape(exposure.shape)
    dispersion = _dispersion(arrivals, counts, slots)

    def loss(shape: _Shape) -> float:
        return -2 * _log_likelihood(counts, shape.rate) / dispersion + _PENALTY * shape.parameters

    best = min(_shapes(counts, slots, shared), key=loss)
    if best.name == "constant":
        return Rates(best.rate.ravel(), best.name)
    by_slot = np.broadcast_to(best.rate, (len(best.rate), exposure.shape[1]))
    return Rates(by_slot.ravel().repeat(width), best.name)


def _shapes(counts: Ints, slots: _Slots, shared: Rates | None) -> list[_Shape]:
    """The candidates, each scaled to expect as many arrivals as there were."""
    width, exposure = slots
    days, per_day = exposure.shape
    total = counts.sum()
    daily = counts.sum(axis=0, keepdims=True) / exposure.sum(axis=0)
    weekly = counts.sum(axis=1, keepdims=True) / exposure.sum(axis=1, keepdims=True)
    shapes = [_Shape("constant", np.full((1, 1), total / exposure.sum()), 0), _Shape("daily", daily, per_day - 1)]
    if days > 1:
        shapes += [
            _Shape("weekly", weekly, days - 1),
            _Shape("daily and weekly", daily * weekly, per_day - 1 + days - 1),
            _Shape("daily and weekly", counts / exposure, counts.size - 1),
        ]
    if shared and shared.shape != "constant":  # A small class can borrow the shape of all together.
        shapes.append(_Shape(shared.shape, shared.schedule[::width].reshape(-1, per_day), 2))
    return [shape._replace(rate=shape.rate * total / (shape.rate * exposure).sum()) for shape in shapes]


def _dispersion(arrivals: Ints, counts: Ints, slots: _Slots) -> float:
    """How many times as much as Poisson counts the arrivals in one slot vary from cycle to cycle; at least 1."""
    width, exposure = slots
    occupied, seen = np.unique(arrivals // width, return_counts=True)
    typical = (width * counts / exposure).ravel()[occupied % counts.size]
    freedom = max(exposure.sum() / width * (counts > 0).mean() - (counts > 0).sum(), 1)
    return max(((seen**2 / typical).sum() - len(arrivals)) / freedom, 1)


def _log_likelihood(counts: Ints, rate: Floats) -> float:
    """Poisson's, less the terms that all shapes share. A shape's rate is 0 only in slots with no arrivals."""
    return float((counts * np.log(np.where(counts > 0, rate, 1))).sum())
