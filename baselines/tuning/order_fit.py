"""Fitting a backfilling rule's settings to resampled jobs, by CMA-ES."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from baselines.rules.backfill.order import Order
from baselines.rules.site import backfill
from baselines.tuning.resampling import SAMPLES, Samples
from qenv.events.disciplines import Discipline
from qenv.scenario import Scenario
from qenv.scenario.model import Floats
from qenv.support.units import DAY, HOUR

POPULATION = 12
_AVERAGED = 0.3  # The answer averages this last share of the generations, since each follows its own sample's luck.
_SHRINKAGE = 0.02  # The penalty on the mean square of the coordinates, which holds settings that matter little.
_BOUND = 4.0
_NEGLIGIBLE = 0.003  # of the baseline's cost. A setting that saves less is dropped.
_STEPS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 45)
_ROUND_TIMES = np.array(
    [*_STEPS, *(60 * n for n in _STEPS), *(HOUR * n for n in (1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18))]
)

# From a coordinate to its setting, given the baseline's mean wait and its typical longest one. The search starts at 0,
# which is shortest-first with ageing, and its first steps are about 1.
_SETTINGS: dict[str, Callable[[float, float, float], float]] = {
    "need": lambda z, mean, longest: 0.5 * z,
    "time": lambda z, mean, longest: 1 + 0.5 * z,
    "cost": lambda z, mean, longest: 1 + 0.5 * z,
    "halving": lambda z, mean, longest: longest / 12 * 2 ** (1.5 * z),
    "age": lambda z, mean, longest: longest * 2 ** (0.7 * z),
    "reserve": lambda z, mean, longest: mean / 2 * 2 ** (2 * z),
    "blocked": lambda z, mean, longest: 2 * 2 ** (1.5 * z),
    "scale": lambda z, mean, longest: 0.7 * 2 ** (0.5 * z),
}


def fit_order(
    scenario: Scenario,
    samples: Samples,
    base: Order,
    settings: Sequence[str],
    mean_wait: float,
    generations: int,
    rng: np.random.Generator,
    progress: Callable[[float], object],
) -> Order:
    """``base`` with these of its settings fitted. Each generation is scored on the next sample.

    ``mean_wait`` is the baseline's.
    """

    def order_at(point: Floats) -> Order:
        values = (_SETTINGS[key](z, mean_wait, samples.typical_longest) for key, z in zip(settings, point, strict=True))
        return base._replace(**dict(zip(settings, values, strict=True)))

    def rule(order: Order) -> Discipline:
        return backfill(scenario, order.name, order)

    bounds = np.tile([-_BOUND, _BOUND], (len(settings), 1))
    from cmaes import CMA  # It imports scipy.stats, which would add a second to every command.

    optimiser = CMA(np.zeros(len(settings)), 1.0, bounds, seed=int(rng.integers(2**32)), population_size=POPULATION)
    means = []
    for generation in range(generations):
        progress(generation / generations)
        points = [optimiser.ask() for _ in range(POPULATION)]
        scores = samples.scores([(rule(order_at(point)), generation % SAMPLES) for point in points])
        optimiser.tell([(z, score + _SHRINKAGE * np.square(z).mean()) for z, score in zip(points, scores, strict=True)])
        means.append(optimiser.mean.copy())

    fitted = order_at(np.mean(means[-math.ceil(_AVERAGED * generations) :], axis=0))
    order = base._replace(**{key: _rounded(key, getattr(fitted, key)) for key in settings})
    allowed = samples.mean_score(rule(order)) + _NEGLIGIBLE
    for key in reversed(settings):
        if key in ("halving", "age"):  # They guard against long waits that may be too rare to show.
            continue
        simpler = order._replace(**{key: getattr(base, key)})
        if samples.mean_score(rule(simpler)) <= allowed:
            order = simpler
    return order._replace(halving=math.inf, age=math.inf) if order.by_arrival else order


def _rounded(key: str, value: float) -> float:
    """To a number that people would write."""
    if key not in ("halving", "age", "reserve"):
        return float(f"{value:.2g}") if key in ("blocked", "scale") else round(value, 1) + 0.0
    if value > 21 * HOUR:
        return DAY * (round(2 * value / DAY) / 2 if value < 3 * DAY else round(value / DAY))
    return float(_ROUND_TIMES[np.abs(np.log(_ROUND_TIMES / value)).argmin()])
