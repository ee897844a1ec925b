"""Ranking rules by successive halving (Karnin, Koren and Somekh, 2013), on common random numbers.

Each round simulates the remaining rules on the same fresh episodes, and keeps the best third. Time is charged by an
estimate from the scenario, so the result does not depend on the machine.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from baselines.grading import effort_per_decision
from baselines.names import make_policy
from baselines.tuning.neighbourhood import Candidate
from qenv.periods.sampling import derived_seed
from qenv.periods.simulation import simulate
from qenv.scenario import Scenario
from qenv.scenario.model import Floats
from qenv.support.statistics import half_width

MIN_EPISODES = 6  # in a round
_MAX_EPISODES = 40_000
_KEPT_SHARE = 1 / 3  # of the rules, from one round to the next
_COMPLEXITY_PENALTY = 4e-4  # Relative cost penalty per unit of `Candidate.complexity`.
_PILOT_PERIODS = 10_000

# Estimated seconds on two cores. The *memo* is a rule's cache of decisions, by state. A rule that is no priority order
# solves a knapsack in each state that the memo lacks.
_SETUP = 3e-3  # for one simulation
_PER_EFFORT = 7e-10  # for a unit of a knapsack's effort
_PLAY = 1e-8  # to play a period, for each class
_BY_PRIORITY = 5e-8  # to decide in a state that the memo lacks, for each class
_BY_KNAPSACK = 1.6e-7


class SuccessiveHalving:
    """Compares rules on episodes of ``scenario``. ``seconds_left`` counts down from ``seconds``."""

    def __init__(self, scenario: Scenario, seed: int, seconds: float, progress: Callable[[float], object] | None):
        self.seconds_left = seconds
        self._budget = seconds
        self._scenario = scenario
        self._seed = seed
        self._progress = progress
        self._rounds = 0
        classes = len(scenario.classes)
        misses = _memo_miss_rate(scenario)
        self._by_priority = classes * (_PLAY + misses * _BY_PRIORITY)
        self._by_knapsack = classes * (_PLAY + misses * _BY_KNAPSACK) + effort_per_decision(scenario) * _PER_EFFORT

    def period_seconds(self, rule: Candidate) -> float:
        return self._by_priority if rule.is_priority_rule else self._by_knapsack

    def episode_seconds(self, rule: Candidate) -> float:
        return self.period_seconds(rule) * self._scenario.horizon

    def rank(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        """The best come first. Of rules that act alike, only the simplest is listed."""
        rounds = max(math.ceil(math.log(len(rules), 1 / _KEPT_SHARE)), 1)
        remaining = self._affordable(rules, seconds / rounds)
        eliminated: list[Candidate] = []
        costs = dict.fromkeys(sorted(remaining, key=lambda rule: rule.complexity), np.zeros(0))
        while len(costs) > 1:
            more = self._round(list(costs), seconds / rounds)
            distinct: dict[bytes, Candidate] = {}  # Rules act alike if they cost the same in every episode.
            for rule in costs:
                costs[rule] = np.append(costs[rule], more[rule])
                distinct.setdefault(costs[rule].tobytes(), rule)
            remaining = sorted(distinct.values(), key=lambda rule: self._sort_key(rule, costs[rule]))
            kept = math.ceil(len(remaining) * _KEPT_SHARE)
            costs = {rule: costs[rule] for rule in remaining[:kept]}
            eliminated = remaining[kept:] + eliminated
        return [*costs, *eliminated]

    def confirm(self, candidate: Candidate, incumbent: Candidate, seconds: float) -> bool:
        """Whether the candidate is better by a standard error, on episodes that neither was chosen on."""
        costs = self._round([candidate, incumbent], seconds)
        saved = _penalised(incumbent, costs[incumbent]) - _penalised(candidate, costs[candidate])
        return bool(saved.mean() > half_width(saved) / 2)

    def _sort_key(self, rule: Candidate, costs: Floats) -> tuple[bool, float]:
        """Whether the rule seems unstable, which episodes this short cannot show, and its score."""
        return False, float(_penalised(rule, costs).mean())

    def _affordable(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        """Where the time is too short for all: the first, and a random sample of the others."""
        rng = np.random.default_rng(derived_seed(self._seed, self._rounds, 1))
        shuffled = [rules[0], *(rules[i + 1] for i in rng.permutation(len(rules) - 1))]
        spent = np.cumsum([_SETUP + MIN_EPISODES * self.episode_seconds(rule) for rule in shuffled])
        chosen = set(shuffled[: max(int((spent <= seconds).sum()), 2)])
        return [rule for rule in rules if rule in chosen]

    def _round(self, rules: Sequence[Candidate], seconds: float) -> dict[Candidate, Floats]:
        episodes = min(max(int(seconds / sum(map(self.episode_seconds, rules))), MIN_EPISODES), _MAX_EPISODES)
        self._rounds += 1
        seed = derived_seed(self._seed, self._rounds, 0)
        costs = {}
        for rule, found in zip(rules, self._simulate(rules, episodes, seed), strict=True):
            costs[rule] = found
            self.seconds_left -= _SETUP + episodes * self.episode_seconds(rule)
            if self._progress:
                self._progress(min(1 - self.seconds_left / self._budget, 1))
        return costs

    def _simulate(self, rules: Sequence[Candidate], episodes: int, seed: int) -> Iterator[Floats]:
        for rule in rules:
            yield simulate(self._scenario, make_policy(rule.name, self._scenario), episodes, seed).costs


def _penalised(rule: Candidate, costs: Floats) -> Floats:
    return costs * (1 + _COMPLEXITY_PENALTY * rule.complexity)


def _memo_miss_rate(scenario: Scenario) -> float:
    """The share of distinct states in a short pilot simulation, which estimates how often a rule's cache misses."""
    rule = make_policy("most-servers-first", scenario)
    run = simulate(scenario, rule, max(_PILOT_PERIODS // scenario.horizon, 1), trajectories=True)
    assert run.job_paths is not None and run.busy_paths is not None
    states = np.concatenate([run.job_paths, run.busy_paths], axis=2).reshape(-1, 2 * len(scenario.classes))
    return len(np.unique(states, axis=0)) / len(states)
