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
from baselines.tuning.neighbourhood import Candidate, Neighbourhood, local_search
from qenv.events.dispatch import Jobs, Schedule, dispatch
from qenv.scenario import Scenario
from qenv.scenario.model import Floats, model_of
from qenv.support.diagnostics import collect
from qenv.support.units import DAY, HOUR

MOST_JOBS = 60_000
_STRETCHES = 4
_MARGIN = 0.75  # The longest wait is the noisiest of figures, so the search uses only this much of its limit.
_CLASS_RULE_JOBS, _CLASS_RULES = 4_000_000, 300  # The class rules get so many jobs replayed, in so many replays.
_BETTER = 0.99  # A later, more complex rule must save 1%.
_PER_SETTING = 1.02  # Among hundreds of orders some win by luck, so each setting must save 2%.
_NEVER = 1e300  # the wait of a job that is never served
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
    longest: float = 0.0  # wait, under that rule
    limit: float = math.inf


class _Score(NamedTuple):
    """Less is better, and keeping the limit comes first."""

    excess: float  # of the longest wait over its limit
    cost: float  # of waiting

    def beats(self, other: "_Score") -> bool:
        return self < _Score(other.excess, _BETTER * other.cost)


class _Trials:
    """Each stretch of the jobs has a limit of its own. Otherwise one bad week would excuse long waits all year."""

    def __init__(self, scenario: Scenario, jobs: Jobs, period: float, baseline: Schedule, limit: Limit) -> None:
        self._scenario, self._jobs, self._period = scenario, jobs, period
        self._weights = model_of(scenario).cost[jobs.kind]
        self._edges = np.unique(np.arange(_STRETCHES) * len(jobs.kind) // _STRETCHES)
        self.baseline = self._figures(baseline)
        longest, _ = self.baseline
        limits = np.array([limit.given(wait) for wait in longest])
        self._limits = np.clip(longest, _MARGIN * limits, limits)
        self.tried: dict[str, tuple[Floats, float]] = {}

    def _figures(self, schedule: Schedule) -> tuple[Floats, float]:
        if np.isnan(schedule.end).any():
            return np.full(len(self._edges), _NEVER), math.inf
        return np.maximum.reduceat(schedule.wait, self._edges), float(self._weights @ schedule.wait)

    def figures(self, name: str | None) -> tuple[Floats, float]:
        """The longest wait in each stretch, and the cost of waiting. None stands for the baseline."""
        if name is None:
            return self.baseline
        if name not in self.tried:
            policy = names.make(name, self._scenario, 0, registry.EVERYWHERE, registry.REPLAY)
            self.tried[name] = self._figures(dispatch(self._scenario, policy, self._jobs, self._period))
        return self.tried[name]

    def score(self, name: str | None) -> _Score:
        longest, cost = self.figures(name)
        return _Score(max(float((longest - self._limits).max()), 0.0), cost)

    def admit_best(self, rules: list[str]) -> None:
        """Of a few standard rules, only the limit over all the jobs is asked. Others may wait as long as the best."""
        keeping = [name for name in rules if self.figures(name)[0].max() <= self._limits.max()]
        best = min([None, *keeping], key=lambda name: self.score(name).cost)
        if best is not None:
            self._limits = np.maximum(self._limits, self.figures(best)[0])


def best_by_replay(
    scenario: Scenario,
    jobs: Jobs,
    period: float,
    baseline: Schedule,
    limit: Limit,
    progress: Callable[[float], object] = lambda share: None,
) -> Found:
    """``baseline`` is the schedule of these jobs that is to be beaten."""
    if not baseline.wait.any():
        return Found(None, 0)
    trials = _Trials(scenario, jobs, period, baseline, limit)
    sites = [f.name for f in registry.FAMILIES.values() if f.runs == registry.REPLAY and f.argument is None]
    orders = list(_orders(scenario, jobs, baseline.wait))

    def merit(order: Order) -> _Score:
        progress(len(trials.tried) / (len(orders) + len(sites)) / 2)
        excess, cost = trials.score(order.name)
        return _Score(excess, cost * _PER_SETTING ** len(order.changed))

    with collect():  # The winner will raise its own.
        trials.admit_best(sites)
        finalists = [min(sites, key=trials.score), min(orders, key=merit).name]
        if len(scenario.classes) > 1:
            budget = min(_CLASS_RULE_JOBS // len(jobs.kind), _CLASS_RULES)
            finalists.append(_best_class_rule(scenario, trials, budget, lambda share: progress(0.5 + share / 2)))
    best = None
    for name in finalists:
        if trials.score(name).beats(trials.score(best)):
            best = name
    longest, _ = trials.figures(best)
    return Found(best, len(trials.tried), float(longest.max()), limit.given(float(baseline.wait.max())))


def _orders(scenario: Scenario, jobs: Jobs, waits: Floats) -> Iterator[Order]:
    """Without the settings that cannot matter for these jobs."""
    sizes_differ = jobs.needs_differ
    times_differ = len(scenario.classes) > 1 or jobs.has_requests
    costs_differ = len({job.cost for job in scenario.classes}) > 1
    ages = dict.fromkeys(_round(waits.max() * share) for share in (1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 1.5))
    reserves = dict.fromkeys(_round(waits.max() * share) for share in (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2))
    settings = itertools.product(
        (0, 0.5, 1) if sizes_differ else (0,),
        (0, 1) if times_differ else (0,),
        (0, 1) if costs_differ else (0,),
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
    moves, before = Neighbourhood(scenario, has_deadline=False), len(trials.tried)

    def best_of(rules: list[Candidate]) -> Candidate:
        left = max((budget - len(trials.tried) + before) // 2, 1)
        rules = rules[:: math.ceil(len(rules) / left)]
        for rule in rules:
            trials.score(rule.name)
            progress(min((len(trials.tried) - before) / budget, 1))
        return min(rules, key=lambda rule: (trials.score(rule.name), rule.complexity))

    def step(rule: Candidate) -> Candidate | None:
        best = best_of([rule, *moves.neighbours(rule, ())])
        return best if trials.score(best.name).beats(trials.score(rule.name)) else None

    return local_search(best_of(moves.bases(())), step, lambda: len(trials.tried) - before < budget)[-1].name
