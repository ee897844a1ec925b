"""Whether a policy is stable, and when it has reached steady state, judged by simulation.

Independent runs double in length until they have forgotten the past: no class's jobs are correlated with their number
half a run ago, and their mean has stopped moving, twice in a row. Only what follows is measured, for a length that is
fixed beforehand, so that the choice of when to stop cannot bias it. A system can rest for long before it tips over, so
the measured stretch must be steady too, or the warm-up goes on.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qenv.periods.playing import PRESENT
from qenv.periods.runs import RUNS, Runs, Stretch
from qenv.periods.summary import Verdict
from qenv.scenario.keys import Scenario
from qenv.scenario.load import is_overloaded, longest_stay, rarest_arrivals
from qenv.scenario.model import WAITING, Floats, Ints, Model
from qenv.support.statistics import share_of

_MAX_CORRELATION = 0.2  # between a stretch's start and end, in steady state. Noise alone gives about 0.06.
_MAX_SHIFT = 3.5  # of a mean from one stretch to the next, in standard errors, in steady state
_MAX_SHIFT_WHILE_MEASURING = 6  # Stronger evidence is needed to go back to warming up.
_STEADY_GROWTH = 0.9  # of the rate, when the time doubles. A drift keeps all of it, and a random walk 1/√2.
_STILL_GROWING = 1.4  # times as many jobs, when the time doubles. A drift gives 2, and a random walk √2.
_LEAST_GROWING = 8192  # periods before growth counts
_HUGE = 1e8  # jobs: past any threshold at which a built-in rule changes course
Flags = NDArray[np.bool_]


def run_to_steady_state(
    scenario: Scenario,
    runs: Runs,
    seconds: float,
    measure: Callable[[Stretch, bool], int] = lambda stretch, measured: 0,
    give_up: Callable[[Stretch, Stretch], bool] = lambda earlier, later: False,
    wait_for_rare_classes: bool = True,
) -> tuple[Verdict, Stretch]:
    """Play until steady state, a growing queue, or the end of the ``seconds``. The verdict and the last stretch.

    Args:
        measure: Called in steady state with the last stretch, and with whether that was a measurement and not part of
            the warm-up. It returns how many more periods to measure, or 0 to stop.
        give_up: Called outside steady state with the last two stretches. True ends it as inconclusive.
    """
    model = runs.model
    overloaded = is_overloaded(model)
    stretch = runs.play(model.cycle * math.ceil(16 / model.cycle))
    rates = []  # per stretch: the growth of each queue per period, as (class, run)
    # In periods: the longest mean stay, or the time in which the runs meet the rarest class 16 times between them.
    slowest = max(longest_stay(model), 16 / RUNS / rarest_arrivals(model) if wait_for_rare_classes else 0)
    steady_stretches = 0  # in a row
    warm_up = 0  # its periods, once it has ended

    def verdict(stable: bool | None, which: Flags) -> tuple[Verdict, Stretch]:
        classes = tuple(scenario.names[k] for k in np.flatnonzero(which))
        return Verdict(stable, classes, warm_up or runs.periods), stretch

    while True:
        length = measure(stretch, runs.periods > warm_up) if warm_up else runs.periods
        if not length:
            return verdict(True, np.zeros(model.n_classes, dtype=bool))
        earlier = stretch
        start = runs.now("jobs")
        stretch = runs.play(length)
        end = runs.now("jobs")
        rates.append((end - start) / length)
        before = earlier.means[PRESENT]
        after = stretch.means[PRESENT]
        runaways = _runaways(after, end)
        moving = runaways.any(axis=1) | _differ(before, after, _MAX_SHIFT_WHILE_MEASURING if warm_up else _MAX_SHIFT)
        if not warm_up:
            moving |= _are_correlated(start, end)
        steady_stretches = 0 if moving.any() or overloaded else steady_stretches + 1
        if steady_stretches >= 2 and (warm_up or length >= 2 * slowest):
            warm_up = warm_up or runs.periods
            continue

        warm_up = 0
        long_enough = runs.periods >= max(_LEAST_GROWING, 50 * slowest)
        growing = _grows_steadily(rates, runaways) & _can_grow(model, runs.periods)
        if long_enough and growing.any() and not overloaded:
            growing = _grows_when_huge(runs, growing, rates[-1], length // 4)
        if long_enough and growing.any():
            return verdict(False, growing)

        # After a first steady stretch, the second that would confirm it is played whatever the time.
        out_of_time = 2 * runs.periods > runs.periods_within(seconds) and steady_stretches != 1
        if overloaded and (long_enough or out_of_time):
            rise = np.where(_can_grow(model, runs.periods), rates[-1].mean(axis=1), -np.inf)
            return verdict(False, (rise == rise.max()) | ((rise > 0) & _differ(start, end, _MAX_SHIFT)))
        if out_of_time or give_up(earlier, stretch):
            return verdict(None, moving if moving.any() else np.ones_like(moving))


def still_growing(model: Model, early: Floats, late: Floats) -> Flags:
    """Per class, from its mean jobs in the second quarter and the second half of a few runs: a sign, not a verdict."""
    rise = late - early
    clearly = rise.mean(axis=1) > 3 * rise.std(axis=1, ddof=1) / math.sqrt(rise.shape[1])
    return np.asarray(clearly & (late.mean(axis=1) > _STILL_GROWING * early.mean(axis=1)) & (model.abandonment == 0))


def _can_grow(model: Model, periods: int) -> Flags:
    """A queue that jobs leave by themselves grows too, but only until as many leave as come."""
    changes = model.change[WAITING].sum(axis=1)
    return np.asarray((model.abandonment == 0) & ((changes == 0) | (changes * periods > 50)))


def _are_correlated(before: Ints, after: Ints) -> Flags:
    covariance = ((before - before.mean(axis=1, keepdims=True)) * after).mean(axis=1)
    return share_of(covariance, before.std(axis=1) * after.std(axis=1)) > _MAX_CORRELATION


def _differ(before: Floats | Ints, after: Floats | Ints, standard_errors: float) -> Flags:
    change = after - before
    noise = standard_errors * change.std(axis=1) / math.sqrt(RUNS)
    return np.abs(change.mean(axis=1)) > noise + 1e-3 * after.mean(axis=1)


def _runaways(means: Floats, end: Ints) -> Flags:
    """(class, run): the queue is far longer than in most runs, and has not come back. A few move no mean enough."""
    return np.asarray((means > 10 * (np.median(means, axis=1, keepdims=True) + 1)) & (end > means))


def _grows_steadily(rates: list[Floats], runaways: Flags) -> Flags:
    """At one rate over the last three stretches: in nearly every run, or in one that has left the others behind."""
    if len(rates) < 3:
        return np.zeros(len(runaways), dtype=bool)
    last = np.array(rates[-3:])

    def is_steady(rates: Floats) -> Flags:
        return np.asarray((rates[0] > 0) & (rates[1:] > _STEADY_GROWTH * rates[:-1]).all(axis=0))

    together = is_steady(last.mean(axis=2)) & ((last[-1] > 0).mean(axis=1) >= 0.95)
    return np.asarray(together | (runaways & is_steady(last)).any(axis=1))


def _grows_when_huge(runs: Runs, growing: Flags, rates: Floats, periods: int) -> Flags:
    """A rule may be waiting for a queue to pass a threshold, so try it on the same queues, magnified.

    The user's own code is spared this, since its work may grow with the queue.
    """
    if not runs.compiled:
        return growing
    waiting = runs.now("jobs") - runs.now("busy")
    trial = runs.fork(np.where(growing[:, None], waiting * int(_HUGE / max(waiting[growing].max(), 1)), 0))
    start = trial.now("jobs")
    trial.play(periods)
    return np.asarray(growing & ((trial.now("jobs") - start).mean(axis=1) / periods > rates.mean(axis=1) / 4))
