"""Racing rules on common random numbers, within a budget of work that does not depend on the machine."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from baselines.grading import effort_per_decision
from baselines.names import make_policy
from baselines.tuning.moves import Candidate
from qenv.periods.sampling import derived_seed
from qenv.periods.simulation import simulate
from qenv.scenario import Scenario
from qenv.scenario.model import Floats
from qenv.support.statistics import half_width

_SURVIVING = 1 / 3  # of the rules, from one heat to the next
FEWEST, _MOST = 6, 40_000  # episodes in a heat
_SIMPLER = 4e-4  # One more thing to remember must save this share of the cost.
# Seconds on two cores: to set up one simulation, and for a unit of a knapsack's effort.
_START, _PER_EFFORT = 3e-3, 7e-10
# For each class: to play a period, and in a state that the memo lacks, to decide in order or by a knapsack.
_PLAY, _IN_ORDER, _PACK = 1e-8, 5e-8, 1.6e-7
_PILOT = 10_000  # periods


class Races:
    def __init__(self, scenario: Scenario, seed: int, seconds: float, progress: Callable[[float], object] | None):
        self._scenario, self._seed, self._heats = scenario, seed, 0
        self._budget, self.left, self._progress = seconds, seconds, progress
        classes, new = len(scenario.classes), _share_of_new_states(scenario)
        self._in_order = classes * (_PLAY + new * _IN_ORDER)
        self._by_knapsack = classes * (_PLAY + new * _PACK) + effort_per_decision(scenario) * _PER_EFFORT

    def period_seconds(self, rule: Candidate) -> float:
        return self._in_order if rule.is_in_order else self._by_knapsack

    def episode_seconds(self, rule: Candidate) -> float:
        return self.period_seconds(rule) * self._scenario.horizon

    def ranked(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        """Successive halving. The best come first; of rules that act alike, only the simplest is listed.

        Where the time is too short for all, the first and a random choice of the others run.
        """
        heats = max(math.ceil(math.log(len(rules), 1 / _SURVIVING)), 1)
        running, out = self._affordable(rules, seconds / heats), list[Candidate]()
        costs = dict.fromkeys(sorted(running, key=lambda rule: rule.complexity), np.zeros(0))
        while len(costs) > 1:
            more = self._heat(list(costs), seconds / heats)
            distinct: dict[bytes, Candidate] = {}
            for rule in costs:
                costs[rule] = np.append(costs[rule], more[rule])
                distinct.setdefault(costs[rule].tobytes(), rule)
            running = sorted(distinct.values(), key=lambda rule: self._standing(rule, costs[rule]))
            kept = math.ceil(len(running) * _SURVIVING)
            costs, out = {rule: costs[rule] for rule in running[:kept]}, running[kept:] + out
        return [*costs, *out]

    def beats(self, challenger: Candidate, holder: Candidate, seconds: float) -> bool:
        """By more than a standard error, on episodes that neither was chosen on."""
        costs = self._heat([challenger, holder], seconds)
        saved = _scores(holder, costs[holder]) - _scores(challenger, costs[challenger])
        return bool(saved.mean() > half_width(saved) / 2)

    def _standing(self, rule: Candidate, costs: Floats) -> tuple[bool, float]:
        """To sort by: whether it is out of the running, and its score."""
        return False, float(_scores(rule, costs).mean())

    def _affordable(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        rng = np.random.default_rng(derived_seed(self._seed, self._heats, 1))
        shuffled = [rules[0], *(rules[i + 1] for i in rng.permutation(len(rules) - 1))]
        spent = np.cumsum([_START + FEWEST * self.episode_seconds(rule) for rule in shuffled])
        chosen = set(shuffled[: max(int((spent <= seconds).sum()), 2)])
        return [rule for rule in rules if rule in chosen]

    def _heat(self, rules: Sequence[Candidate], seconds: float) -> dict[Candidate, Floats]:
        each = sum(map(self.episode_seconds, rules))
        episodes = min(max(int(seconds / each), FEWEST), _MOST)
        self._heats += 1
        seed, costs = derived_seed(self._seed, self._heats, 0), {}
        for rule, found in zip(rules, self._played(rules, episodes, seed), strict=True):
            costs[rule] = found
            self.left -= _START + episodes * self.episode_seconds(rule)
            if self._progress:
                self._progress(min(1 - self.left / self._budget, 1))
        return costs

    def _played(self, rules: Sequence[Candidate], episodes: int, seed: int) -> Iterator[Floats]:
        for rule in rules:
            yield simulate(self._scenario, make_policy(rule.name, self._scenario), episodes, seed).costs


def _scores(rule: Candidate, costs: Floats) -> Floats:
    return costs * (1 + _SIMPLER * rule.complexity)


def _share_of_new_states(scenario: Scenario) -> float:
    rule = make_policy("most-servers-first", scenario)
    run = simulate(scenario, rule, max(_PILOT // scenario.horizon, 1), trajectories=True)
    assert run.job_paths is not None and run.busy_paths is not None
    states = np.concatenate([run.job_paths, run.busy_paths], axis=2).reshape(-1, 2 * len(scenario.classes))
    return len(np.unique(states, axis=0)) / len(states)
