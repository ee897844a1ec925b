"""Arrival rates, with a daily or weekly cycle where the log shows one."""

from dataclasses import dataclass

import numpy as np

from qbench.logs.units import DAY, HOUR, WEEK
from qenv.scenario.model import Floats, Ints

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


def fit_rates(periods: list[Ints], first: int, last: int, period: float, resolution: float) -> list[Rates]:
    """``periods`` holds each class's arrival periods, all from ``first`` to ``last``; period 0 is a midnight.

    Each class gets the shape with the best penalised Poisson likelihood. The likelihood is discounted by the
    counts' dispersion, so that a few bursts are not mistaken for a cycle.
    """
    span, per_day = last + 1 - first, DAY / period
    if per_day != round(per_day) or per_day > _LONGEST_CYCLE or span * period < 2 * DAY:
        return [Rates(np.array([len(own) / span]), "constant") for own in periods]
    per_day = round(per_day)
    days = 7 if span * period >= 2 * WEEK and 7 * per_day <= _LONGEST_CYCLE else 1
    # A slot is the fewest periods that last an hour and that the log's clock can tell apart.
    width = next((w for w in range(1, per_day) if per_day % w == 0 and w * period >= max(HOUR, resolution)), per_day)
    cycle, grid = days * per_day, (days, per_day // width)
    exposure = (
        ((last - np.arange(cycle)) // cycle - (first - 1 - np.arange(cycle)) // cycle).reshape(*grid, width).sum(axis=2)
    )

    def best(own: Ints, shared: Rates | None) -> Rates:
        counts = np.bincount(own % cycle // width, minlength=exposure.size).reshape(grid)
        mean = len(own) / span
        daily = counts.sum(axis=0, keepdims=True) / exposure.sum(axis=0)
        weekly = counts.sum(axis=1, keepdims=True) / exposure.sum(axis=1, keepdims=True)
        shapes = [("constant", np.full((1, 1), mean), 0), ("daily", daily, grid[1] - 1)]
        if days > 1:
            shapes += [("weekly", weekly, 6), ("daily and weekly", daily * weekly, grid[1] + 5)]
            shapes += [("daily and weekly", counts / exposure, counts.size - 1)]
        if shared and shared.shape != "constant":  # A small class can borrow the shape of all together.
            shapes.append((shared.shape, shared.schedule[::width].reshape(-1, grid[1]), 2))
        shapes = [(name, rate * len(own) / (rate * exposure).sum(), size) for name, rate, size in shapes]
        slots, seen = np.unique(own // width, return_counts=True)
        typical = (width * counts / exposure).ravel()[slots % counts.size]
        freedom = max(span / width * (counts > 0).mean() - (counts > 0).sum(), 1)
        dispersion = max(((seen**2 / typical).sum() - len(own)) / freedom, 1)

        def loss(shape: tuple[str, Floats, int]) -> float:
            return -2 * float((counts * np.log(np.maximum(shape[1], 1e-300))).sum()) / dispersion + _PENALTY * shape[2]

        name, rate, _ = min(shapes, key=loss)
        if name == "constant":
            return Rates(rate.ravel(), name)
        return Rates(np.broadcast_to(rate, (len(rate), grid[1])).ravel().repeat(width), name)

    shared = best(np.concatenate(periods), None)
    return [best(own, shared) for own in periods]
