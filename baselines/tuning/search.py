"""``tuned``: the best simple rule that a search finds.

A rule is a *base*, such as ``cmu`` or a priority order, with any of the modifiers in `baselines.rules.modifiers`. One
of those, a *drain*, starts nothing else while enough jobs of one class wait, so that servers come free for them. The
*usual* rules are the bases that a default comparison includes. A *family* is a base with any value of its argument.

1. Rank the base rules, which have no modifiers, by successive halving.
2. From the best of each of the top three families, run a local search: move to the best neighbour, if that is
   confirmed on fresh episodes.
3. From where those end, try compound moves, which add a whole drain at once, and search on from any that helps.
4. Compare the results with the usual rules and the best base rule on the scenario itself. Exact costs break near-ties.

Steps 1 to 3 simulate a *proxy*: the scenario, or a stretch of it if it is very long or has no end. Such short episodes
favour a rule that starves a class. So in the long run, unless the usual rule that they favour soon reaches steady
state, the steps use the long runs of `baselines.tuning.heavy_load`, and step 1 includes a grid of drains.

No seed here is one that a comparison reports on.
"""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from baselines import grading, registry
from baselines.exact.bounds import ShortOfMemoryError
from baselines.names import make_policy
from baselines.tuning.argument import best_argument
from baselines.tuning.halving import SuccessiveHalving
from baselines.tuning.heavy_load import LongRunHalving, first_stable, stability_of
from baselines.tuning.neighbourhood import Candidate, Neighbourhood, local_search, usual_rules
from qenv.periods.policy import BasePolicy
from qenv.periods.sampling import derived_seed
from qenv.scenario import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import model_of
from qenv.support import budgets
from qenv.support.budgets import SearchBudget
from qenv.support.diagnostics import collect
from qenv.support.errors import ResultWarning

_STARTS = 3  # local searches, each from another family
_PROXY_PERIODS = 1000  # at least, and 20 mean stays, so that most of the start is forgotten
_SHORT_WARM_UP = 8  # in episodes of the proxy. If the warm-up takes longer, the load counts as heavy.
_FINALISTS_PER_PATH = 4  # if the proxy is not the scenario itself

# Random streams for `derived_seed`. `baselines.tuning.argument` uses 100.
_SEARCH_STREAM = 101
_FINAL_SELECTION_STREAM = 102
_LOAD_TEST_STREAM = 103

Progress = Callable[[float], object] | None
Path = list[Candidate]  # the rules that a local search passed through


def best_rule(
    scenario: Scenario, name: str, seed: int, progress: Progress = None, budget: SearchBudget | None = None
) -> BasePolicy:
    """The winner, under the name that makes it again."""
    with collect():  # This silences the candidates' warnings. The winner's appear when it is used.
        winner, warning = _Search(scenario, seed, budget or budgets.SEARCH, progress).run()
    if warning:
        warnings.warn(warning, ResultWarning, stacklevel=2)
    return make_policy(winner.name, scenario)


class _Search:
    def __init__(self, scenario: Scenario, seed: int, budget: SearchBudget, progress: Progress) -> None:
        self._scenario = scenario
        self._seed = seed
        self._budget = budget
        self._progress = progress
        self._proxy = _proxy(scenario)
        self._usual = list(map(Candidate, usual_rules(scenario)))
        self._moves = Neighbourhood(self._proxy, has_deadline=self._proxy == scenario)

    def run(self) -> tuple[Candidate, str]:
        """The winner, and any warning about it."""
        return self._on_long_runs() if self._scenario.long_run and self._is_heavy() else self._on_the_proxy()

    def _is_heavy(self) -> bool:
        """Whether the usual rule that wins on the proxy is slow to reach steady state, or never does."""
        seed = derived_seed(self._seed, _LOAD_TEST_STREAM)
        seconds = self._budget.confirmation
        best = SuccessiveHalving(self._proxy, seed, seconds, None).rank(self._usual, seconds)[0]
        verdict = stability_of(self._scenario, best, seed, self._budget.stability_test)
        return not verdict.stable or verdict.periods > _SHORT_WARM_UP * self._proxy.horizon

    def _on_the_proxy(self) -> tuple[Candidate, str]:
        """Steps 1 to 4. The bases include each family's best argument, such as ``idle-aware:tuned``."""
        budget = self._budget
        halving = SuccessiveHalving(self._proxy, derived_seed(self._seed, _SEARCH_STREAM), budget.moves, self._progress)
        tuned = [best_argument(self._proxy, name, self._seed).name for name in registry.ARGUMENT_SEARCHES]
        bases = halving.rank(self._moves.bases(tuned), budget.step)
        starts = _best_of_each_family(bases)[:_STARTS]
        paths = [self._local_search(halving, start, bases, reserve=budget.compound_moves) for start in starts]
        paths += self._compound_moves(halving, paths, bases)
        finalists = [bases[0], *self._usual, *map(Candidate, tuned)]
        for path in paths:
            # A short proxy can favour a slowly unstable rule, so keep the last few rules of each path. Its start is
            # left out: that is the end of an earlier path, or a base rule, and the best base rule is already in.
            latest_first = path[1:][::-1]
            finalists += path[-1:] if self._proxy == self._scenario else latest_first[:_FINALISTS_PER_PATH]
        return self._final_selection(halving, list(dict.fromkeys(finalists)))

    def _on_long_runs(self) -> tuple[Candidate, str]:
        """Step 1 also tries drains for the biggest class. The winner then tries one for each other big class."""
        budget = self._budget
        big = self._moves.big_classes()
        rules = self._moves.bases(()) + (self._moves.drains(self._usual, big[0]) if big else [])
        halving = LongRunHalving(
            self._scenario, self._proxy, rules, derived_seed(self._seed, _SEARCH_STREAM), budget.moves, self._progress
        )
        ranking = halving.rank(rules, budget.local_search / 2)
        drained = ranking[:1]
        for job in big[1:]:
            if halving.seconds_left > 0:
                better = self._improve(halving, drained[-1], self._moves.drains(drained[-1:], job), budget.step)
                drained += [better] if better else []
        paths = [drained + self._local_search(halving, drained[-1], self._usual)]
        paths += [self._local_search(halving, start, self._usual) for start in _best_of_each_family(ranking)[1:_STARTS]]
        paths += self._compound_moves(halving, paths, self._usual)
        finalists = [*ranking[:2], *(rule for path in paths for rule in path[-3:])]
        ranking = halving.rank(list(dict.fromkeys(finalists)), budget.final_selection)
        return first_stable(
            self._scenario, ranking, halving.least_workload(), derived_seed(self._seed, _FINAL_SELECTION_STREAM)
        )

    def _improve(
        self, halving: SuccessiveHalving, incumbent: Candidate, others: Sequence[Candidate], seconds: float
    ) -> Candidate | None:
        """The best of the others, if it also beats the incumbent on fresh episodes."""
        best = halving.rank([incumbent, *others], seconds)[0]
        return best if best != incumbent and halving.confirm(best, incumbent, self._budget.confirmation) else None

    def _local_search(
        self, halving: SuccessiveHalving, start: Candidate, bases: Sequence[Candidate], reserve: float = 0
    ) -> Path:
        """It leaves ``reserve`` seconds. A step is noisy and may see only a sample, so a failed one is tried again."""

        def step(rule: Candidate) -> Candidate | None:
            # Only a rule with a modifier may switch its base. Otherwise every search would jump to the best base rule.
            neighbours = self._moves.neighbours(rule, bases if rule.modifiers else ())
            return self._improve(halving, rule, neighbours, self._budget.step)

        return local_search(start, step, lambda: halving.seconds_left > reserve, attempts=2)

    def _compound_moves(self, halving: SuccessiveHalving, paths: list[Path], bases: Sequence[Candidate]) -> list[Path]:
        """Step 3: try compound moves at each path's end, the best end first. Returns a new path for each that helps."""
        ends = halving.rank(list(dict.fromkeys(path[-1] for path in paths)), self._budget.confirmation)
        found = []
        while ends and halving.seconds_left > 0:
            end = ends.pop(0)
            if better := self._improve(halving, end, self._moves.compound_moves(end), self._budget.compound_step):
                found.append([end, *self._local_search(halving, better, bases)])
                ends.append(found[-1][-1])
        return found

    def _final_selection(self, halving: SuccessiveHalving, rules: Sequence[Candidate]) -> tuple[Candidate, str]:
        """By simulation. Among those that it cannot tell from the best, by exact costs if they are quick to have."""
        scenario = self._scenario
        seconds = self._budget.final_selection
        seed = derived_seed(self._seed, _FINAL_SELECTION_STREAM)
        rules = sorted(rules, key=lambda rule: rule.complexity)
        policies = {rule: make_policy(rule.name, scenario) for rule in rules}
        episodes = int(np.clip(seconds / sum(halving.period_seconds(r) * scenario.horizon for r in rules), 2, 100_000))
        grades: dict[Candidate, grading.Grade] = {}
        for rule, policy in policies.items():
            grade = grading.grade(
                scenario, policy, exact=False, episodes=episodes, seed=seed, seconds=self._budget.stability_test
            )
            # On common random numbers, an equal cost means that it acts like a simpler rule, or that both are unstable.
            if not rule.modifiers or all(grade.cost != other.cost for other in grades.values()):
                grades[rule] = grade
        best = min(grades, key=lambda rule: grades[rule].rank)
        if not math.isfinite(grades[best].cost):  # None has reached steady state in the time allowed.
            return first_stable(scenario, halving.rank(list(grades), seconds), best, seed)

        differences = {rule: grade.minus(grades[best]) for rule, grade in grades.items()}
        close = [rule for rule, (behind, ci95) in differences.items() if behind <= 1.5 * ci95]
        if len(close) < 2:
            return best, ""
        costs = {}
        for rule in close:
            try:
                cost = grading.exact_if_quick(scenario, policies[rule], seconds / len(close), grades[rule].run)
            except ShortOfMemoryError:
                return best, "too little memory is free to compare the closest rules exactly, so tuned may pick another"
            if cost is None:
                return best, ""
            costs[rule] = cost
        if math.isinf(min(costs.values())):
            return best, f"the best rule that tuned found, {best.name}, may have no long-run cost"
        return next(rule for rule in close if costs[rule] <= min(costs.values()) * (1 + 1e-12)), ""


def _proxy(scenario: Scenario) -> Scenario:
    """The scenario cut to whole cycles, if it has no end or is over twice as long as a search needs."""
    wanted = min(max(_PROXY_PERIODS, 20 * longest_stay(model_of(scenario))), 100 * _PROXY_PERIODS)
    length = scenario.cycle * math.ceil(wanted / scenario.cycle)
    if scenario.long_run:
        return scenario.replace(objective="total", horizon=length, terminal_weight=1, initial=[0] * len(scenario.names))
    return scenario.replace(horizon=length, terminal_weight=1) if scenario.horizon > 2 * length else scenario


def _best_of_each_family(ranking: Sequence[Candidate]) -> list[Candidate]:
    first: dict[str, Candidate] = {}
    for rule in ranking:
        first.setdefault("priority" if rule.is_priority_rule else rule.base.partition(":")[0], rule)
    return list(first.values())
