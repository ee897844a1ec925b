"""``tuned`` in a replay: the rule under which given jobs wait least, within a limit on the longest wait.

It tries the site policies, a grid of backfilling orders, and the class rules with their modifiers. All scales come from
the jobs, and nothing here is random.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from baselines import names, registry
from baselines.rules.backfill.order import Order
from baselines.tuning.moves import Candidate, Moves
from qenv.events.dispatch import Jobs, Schedule, dispatch
from qenv.periods.shortfall import watching
from qenv.scenario import Scenario
from qenv.scenario.model import Floats, model_of
from qenv.support.errors import diverted_warnings
from qenv.support.units import DAY, HOUR

MOST_JOBS = 60_000
_STRETCHES = 4
_MARGIN = 0.75  # The longest wait is the noisiest of figures, so the search uses only this much of its limit.
_CLASS_RULE_JOBS, _CLASS_RULES = 4_000_000, 300  # The class rules get so many jobs replayed, in so many replays.
_BETTER = 0.99  # A later, more complex rule must save 1%.
_PER_SETTING = 1.02  # Among hundreds of orders some win by luck, so each setting must save 2%.
_STEPS = (1, 2, 5, 10, 15, 20, 30, 45)
_ROUND_TIMES = np.array([*_STEPS, *(60 * n for n in _STEPS), *(HOUR * n for n in (1, 2, 3, 4, 6, 8, 12, 18))])


class Limit(NamedTuple):
    """On the longest wait: so many times the baseline's, or so many seconds."""

    times: float | None = 2.0
    seconds: float = math.inf

    def given(self, baseline: float) -> float:
        return self.seconds if self.times is None else self.times * baseline


class Found(NamedTuple):
    name: str | None  # None if nothing beats the baseline
    tried: int


class _Trials:
    """A score is the longest wait's excess over its limit, and then the cost of waiting."""

    def __init__(self, scenario: Scenario, jobs: Jobs, period: float, baseline: Schedule, limit: Limit) -> None:
        self._scenario, self._jobs, self._period = scenario, jobs, period
        self._weights = model_of(scenario).cost[jobs.kind]
        # A calm stretch has a limit of its own. Otherwise one bad week would excuse long waits all year.
        self._edges = np.unique(np.arange(_STRETCHES) * len(jobs.kind) // _STRETCHES)
        longest = np.maximum.reduceat(baseline.wait, self._edges)
        limits = np.array([limit.given(wait) for wait in longest])
        self._limits = np.clip(longest, _MARGIN * limits, limits)
        self.scores: dict[str, tuple[float, float]] = {}

    def score_of(self, schedule: Schedule) -> tuple[float, float]:
        if np.isnan(schedule.end).any():
            return math.inf, math.inf
        excess = (np.maximum.reduceat(schedule.wait, self._edges) - self._limits).max()
        return max(float(excess), 0.0), float(self._weights @ schedule.wait)

    def score(self, name: str) -> tuple[float, float]:
        if name not in self.scores:
            policy = names.make(name, self._scenario, 0, registry.EVERYWHERE, registry.REPLAY)
            self.scores[name] = self.score_of(dispatch(self._scenario, policy, self._jobs, self._period))
        return self.scores[name]


def best_by_replay(
    scenario: Scenario,
    jobs: Jobs,
    period: float,
    baseline: Schedule,
    limit: Limit,
    progress: Callable[[float], object] = lambda share: None,
) -> Found:
    """``baseline`` is the schedule of these jobs that is to be beaten."""
    trials = _Trials(scenario, jobs, period, baseline, limit)
    best, to_beat = None, trials.score_of(baseline)
    if not baseline.wait.any():
        return Found(None, 0)
    sites = [f.name for f in registry.FAMILIES.values() if f.runs == registry.REPLAY and f.argument is None]
    orders = list(_orders(scenario, jobs, baseline.wait))

    def merit(order: Order) -> tuple[float, float]:
        progress(len(trials.scores) / (len(orders) + len(sites)) / 2)
        excess, cost = trials.score(order.name)
        return excess, cost * _PER_SETTING ** len(order.changed)

    with watching(pass_on=False), diverted_warnings(lambda text: None):  # The winner will raise its own.
        finalists = [min(sites, key=trials.score), min(orders, key=merit).name]
        if len(scenario.classes) > 1:
            budget = min(_CLASS_RULE_JOBS // len(jobs.kind), _CLASS_RULES)
            finalists.append(_best_class_rule(scenario, trials, budget, lambda share: progress(0.5 + share / 2)))
    for name in finalists:
        if _beats(trials.score(name), to_beat):
            best, to_beat = name, trials.score(name)
    return Found(best, len(trials.scores))


def _beats(score: tuple[float, float], other: tuple[float, float]) -> bool:
    return score < (other[0], _BETTER * other[1])


def _orders(scenario: Scenario, jobs: Jobs, waits: Floats) -> Iterator[Order]:
    """Without the settings that cannot matter for these jobs."""
    sizes_differ = (jobs.need != jobs.need[0]).any()
    times_differ = len(scenario.classes) > 1 or (jobs.request is not None and (jobs.request > 0).any())
    costs_differ = len({job.cost for job in scenario.classes}) > 1
    ages = dict.fromkeys(_round(waits.max() * share) for share in (1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 1.5))
    reserves = dict.fromkeys(_round(waits.max() * share) for share in (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2))
    settings = itertools.product(
        (0, 0.5, 1) if sizes_differ else (0,),
        (0, 1) if times_differ else (0,),
        (1,) if costs_differ else (0,),
        (math.inf, *ages),
        (0, *reserves) if sizes_differ else (math.inf,),
    )
    for order in itertools.starmap(Order, settings):
        if (order.reserve <= order.age or not sizes_differ) and not (order.by_arrival and order.age < math.inf):
            yield order


def _round(seconds: float) -> float:
    """A time that people would write."""
    if seconds > 21 * HOUR:
        return DAY * (round(2 * seconds / DAY) / 2 if seconds < 3 * DAY else round(seconds / DAY))
    return float(_ROUND_TIMES[np.abs(np.log(_ROUND_TIMES / seconds)).argmin()])


def _best_class_rule(scenario: Scenario, trials: _Trials, budget: int, progress: Callable[[float], object]) -> str:
    """From the best plain rule, it takes the best small change until none helps or the replays are used up."""
    moves, before = Moves(scenario, has_deadline=False), len(trials.scores)

    def best_of(rules: list[Candidate]) -> Candidate:
        left = max((budget - len(trials.scores) + before) // 2, 1)
        rules = rules[:: -(-len(rules) // left)]
        for rule in rules:
            trials.score(rule.name)
            progress(min((len(trials.scores) - before) / budget, 1))
        return min(rules, key=lambda rule: (trials.score(rule.name), rule.complexity))

    best = best_of([Candidate(base) for base in moves.bases(())])
    while len(trials.scores) - before < budget:
        other = best_of([best, *moves.around(best, ())])
        if not _beats(trials.score(other.name), trials.score(best.name)):
            break
        best = other
    return best.name
