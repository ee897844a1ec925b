"""``tuned``: the best simple rule that a search finds.

From each of the best few plain rules, it tries every small change, takes the best, and goes on until none helps. It
then tries leaps, and climbs on from any that helps. A run-off on the scenario itself sets the results against the plain
rules. No seed here is one that is reported on.

Short episodes favour a rule that starves a class. So in the long run, unless the plain rule that they favour settles
quickly, the races are those of `baselines.tuning.long_race`, and start from a grid of drains.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from baselines import grading, registry
from baselines.exact.bounds import ShortOfMemoryError
from baselines.names import make_policy
from baselines.tuning.argument import tune
from baselines.tuning.long_race import LongRaces, first_to_keep_up, verdict_on
from baselines.tuning.moves import Candidate, Moves, plain_rules
from baselines.tuning.race import Races
from qenv.periods.policy import BasePolicy
from qenv.periods.sampling import derived_seed
from qenv.periods.shortfall import watching
from qenv.scenario import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import model_of
from qenv.support.errors import ResultWarning, diverted_warnings

# Seconds, as estimated from the scenario: for the climbs, a race, a challenge, and each half of the run-off.
_RACING, _RACE, _CHALLENGE, _RUN_OFF = 28.0, 1.2, 0.3, 5.0
_LEAPING, _LEAP = 6.0, 2.0  # The same for all leaps, besides what the climbs leave over, and for one.
_STARTS = 3
_PATIENCE = 2.0  # seconds for each rule of the run-off, in the long run
_LONG = 1000  # periods, and 20 stays: an episode in which most of the start is forgotten
_QUICKLY = 8  # A warm-up of so many such episodes is short. It is many times the time that the start takes to fade.

Progress = Callable[[float], object] | None


def best_rule(scenario: Scenario, name: str = "tuned", seed: int = 0, progress: Progress = None) -> BasePolicy:
    """The winner, under the name that makes it again."""
    with watching(pass_on=False), diverted_warnings(lambda text: None):  # The winner will raise its own.
        track = _track(scenario)
        if scenario.long_run and not _settles_quickly(scenario, track, derived_seed(seed, 103)):
            winner, doubt = _search_on_long_runs(scenario, track, seed, progress)
        else:
            winner, doubt = _search(scenario, track, seed, progress)
    if doubt:
        warnings.warn(doubt, ResultWarning, stacklevel=2)
    return make_policy(winner.name, scenario)


def _track(scenario: Scenario) -> Scenario:
    """What the races run on: the scenario, or in place of a very long or endless one, a long stretch of it."""
    wanted = min(max(_LONG, 20 * longest_stay(model_of(scenario))), 100 * _LONG)
    length = scenario.cycle * math.ceil(wanted / scenario.cycle)
    if scenario.long_run:
        return scenario.replace(objective="total", horizon=length, terminal_weight=1, initial=[0] * len(scenario.names))
    return scenario.replace(horizon=length, terminal_weight=1) if scenario.horizon > 2 * length else scenario


def _settles_quickly(scenario: Scenario, track: Scenario, seed: int) -> bool:
    favourite = Races(track, seed, _CHALLENGE, None).ranked(list(map(Candidate, plain_rules(scenario))), _CHALLENGE)[0]
    verdict = verdict_on(scenario, favourite, seed, _PATIENCE)
    return bool(verdict.stable) and verdict.periods <= _QUICKLY * track.horizon


def _search(scenario: Scenario, track: Scenario, seed: int, progress: Progress) -> tuple[Candidate, str]:
    races = Races(track, derived_seed(seed, 101), _RACING + _LEAPING, progress)
    moves = Moves(track, has_deadline=track == scenario)
    tuned = [tune(each, track, seed).name for each in registry.TUNED_ARGUMENTS]
    bases = races.ranked([Candidate(base) for base in moves.bases(tuned)], _RACE)
    finalists = [*bases[:1], *map(Candidate, (*plain_rules(scenario), *tuned))]
    names = [rule.base for rule in bases]
    paths = [_climb(start, names, moves, races, spare=_LEAPING) for start in _one_of_each_family(bases)[:_STARTS]]
    paths += _leap([path[-1] for path in paths], names, moves, races)
    for path in paths:
        # A rule that gains by letting a queue grow slowly shows only later, so there its forerunners stay in.
        finalists += path[-1:] if track == scenario else path[:0:-1][:4]
    return _run_off(scenario, list(dict.fromkeys(finalists)), races, derived_seed(seed, 102))


def _search_on_long_runs(scenario: Scenario, track: Scenario, seed: int, progress: Progress) -> tuple[Candidate, str]:
    moves, plain = Moves(track, has_deadline=False), plain_rules(scenario)
    field, big = list(map(Candidate, moves.bases(()))), moves.big_classes()
    if big:
        field += moves.drains(list(map(Candidate, plain)), big[0])
    races = LongRaces(scenario, track, field, derived_seed(seed, 101), _RACING + _LEAPING, progress)
    ranking = races.ranked(field, _RACING / 2)
    path = ranking[:1]
    for job in big[1:]:
        if races.left > 0 and (better := _better(path[-1], moves.drains(path[-1:], job), races, _RACE)):
            path.append(better)
    paths = [path + _climb(path[-1], plain, moves, races)]
    paths += [_climb(start, plain, moves, races) for start in _one_of_each_family(ranking)[1:_STARTS]]
    paths += _leap([path[-1] for path in paths], plain, moves, races)
    finalists = [*ranking[:2], *(rule for path in paths for rule in path[-3:])]
    ranking = races.ranked(list(dict.fromkeys(finalists)), _RUN_OFF)
    return first_to_keep_up(scenario, ranking, races.safest(), derived_seed(seed, 102))


def _one_of_each_family(rules: Sequence[Candidate]) -> list[Candidate]:
    first: dict[str, Candidate] = {}
    for rule in rules:
        first.setdefault("order" if rule.is_in_order else rule.base.partition(":")[0], rule)
    return list(first.values())


def _climb(start: Candidate, bases: Sequence[str], moves: Moves, races: Races, spare: float = 0) -> list[Candidate]:
    """Each rule on the way. It ends after two races in a row have found nothing, or with ``spare`` seconds left."""
    path, failures = [start], 0
    while failures < 2 and races.left > spare:
        # Changing the base at once would bring every climb to the same start.
        near = moves.around(path[-1], bases if path[-1].modifiers else ())
        if best := _better(path[-1], near, races, _RACE):
            path, failures = [*path, best], 0
        else:
            failures += 1
    return path


def _leap(ends: Sequence[Candidate], bases: Sequence[str], moves: Moves, races: Races) -> Iterator[list[Candidate]]:
    """The paths that go on from where climbs have ended, the best first."""
    waiting = races.ranked(list(dict.fromkeys(ends)), _CHALLENGE)
    while waiting and races.left > 0:
        end = waiting.pop(0)
        if landing := _better(end, moves.leaps(end), races, _LEAP):
            path = [end, *_climb(landing, bases, moves, races)]
            waiting.append(path[-1])
            yield path


def _better(holder: Candidate, others: Sequence[Candidate], races: Races, seconds: float) -> Candidate | None:
    """The best of the others, if it also wins on fresh episodes."""
    best = races.ranked([holder, *others], seconds)[0]
    return best if best != holder and races.beats(best, holder, _CHALLENGE) else None


def _run_off(scenario: Scenario, rules: Sequence[Candidate], races: Races, seed: int) -> tuple[Candidate, str]:
    """By simulation; and among those that it cannot tell from the best, by exact costs if they are quick to have.

    Also any reason to doubt the winner.
    """
    rules = sorted(rules, key=lambda rule: rule.complexity)
    episodes = int(np.clip(_RUN_OFF / sum(races.period_seconds(r) * scenario.horizon for r in rules), 2, 100_000))
    policies = {rule: make_policy(rule.name, scenario) for rule in rules}
    grades: dict[Candidate, grading.Grade] = {}
    for rule, policy in policies.items():
        grade = grading.grade(scenario, policy, exact=False, episodes=episodes, seed=seed, patience=_PATIENCE)
        if not rule.modifiers or all(grade.cost != other.cost for other in grades.values()):
            grades[rule] = grade
    best = min(grades, key=lambda rule: grades[rule].rank)
    if not math.isfinite(grades[best].cost):  # None has settled in the time allowed.
        return first_to_keep_up(scenario, races.ranked(list(grades), _RUN_OFF), best, seed)
    differences = {rule: grade.minus(grades[best]) for rule, grade in grades.items()}
    close = [rule for rule, (behind, ci95) in differences.items() if behind <= 1.5 * ci95]
    if len(close) < 2:
        return best, ""
    costs = {}
    for rule in close:
        try:
            cost = grading.exact_if_quick(scenario, policies[rule], _RUN_OFF / len(close), grades[rule].run)
        except ShortOfMemoryError:
            return best, "too little memory is free to compare the closest rules exactly, so tuned may pick another"
        if cost is None:
            return best, ""
        costs[rule] = cost
    return next(rule for rule in close if costs[rule] <= min(costs.values()) * (1 + 1e-12)), ""
