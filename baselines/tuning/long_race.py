"""Racing rules under heavy load: on runs long enough for a growing queue to show, and by growth before cost."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from baselines.names import make_policy
from baselines.tuning.moves import Candidate
from baselines.tuning.race import FEWEST, Races
from qenv.periods.playing import PRESENT
from qenv.periods.runs import Runs, Stretch
from qenv.periods.settling import PATIENCE, settle, still_growing
from qenv.periods.summary import Verdict
from qenv.scenario import Scenario
from qenv.scenario.load import mean_work, rarest_arrivals
from qenv.scenario.model import Floats, model_of
from qenv.support.threads import in_parallel, sharing_threads, thread_count

_PERIODS, _ARRIVALS = 40_000, 80  # A run has at least so many periods, and arrivals of the rarest class.
_FIRST_HEAT = 0.4  # the share of all the time that the first heat may take. Runs are cut short to keep to it.
_LEAST_FIELD, _LEAST_CHALLENGE = 16, 24  # rules in a race, and runs in a challenge, whatever they take
_FEW_RUNS = 1.5e-7  # more seconds for a period of a run, where only a few share the simulator's loop


class LongRaces(Races):
    """A run's cost is that of its second half. ``track`` is the shortest run, and ``field`` the first race's rules."""

    def __init__(
        self,
        scenario: Scenario,
        track: Scenario,
        field: Sequence[Candidate],
        seed: int,
        seconds: float,
        progress: Callable[[float], object] | None,
    ) -> None:
        super().__init__(track, seed, seconds, progress)
        self._endless, self._model, self._field = scenario, model_of(scenario), len(field)
        affordable = _FIRST_HEAT * seconds / (FEWEST * sum(map(self.period_seconds, field)))
        periods = max(min(max(_PERIODS, _ARRIVALS / rarest_arrivals(self._model)), affordable), track.horizon)
        self._quarter = scenario.cycle * math.ceil(periods / 4 / scenario.cycle)
        self._jobs: dict[Candidate, Floats] = {}  # (second quarter or second half, class, run): means, in all heats

    def period_seconds(self, rule: Candidate) -> float:
        return super().period_seconds(rule) + _FEW_RUNS

    def episode_seconds(self, rule: Candidate) -> float:
        return self.period_seconds(rule) * 4 * self._quarter

    def ranked(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        """Where the time is too short for all, the first ones run."""
        spent = FEWEST * np.cumsum([self.episode_seconds(rule) for rule in rules])
        least = _LEAST_FIELD if self._jobs else self._field
        return super().ranked(rules[: max(int((spent <= seconds).sum()), least)], seconds)

    def beats(self, challenger: Candidate, holder: Candidate, seconds: float) -> bool:
        least = _LEAST_CHALLENGE * (self.episode_seconds(challenger) + self.episode_seconds(holder))
        cheaper = super().beats(challenger, holder, max(seconds, least))
        if self._grows(challenger) or self._grows(holder):
            return self._safety(challenger) < self._safety(holder)
        return cheaper

    def safest(self) -> Candidate:
        return min(self._jobs, key=self._safety)

    def _safety(self, rule: Candidate) -> tuple[bool, float]:
        """To sort by. The rule that leaves the least work waiting wastes the least capacity."""
        return self._grows(rule), float(self._jobs[rule][1].mean(axis=1) @ mean_work(self._model))

    def _standing(self, rule: Candidate, costs: Floats) -> tuple[bool, float]:
        return self._safety(rule) if self._grows(rule) else super()._standing(rule, costs)

    def _grows(self, rule: Candidate) -> bool:
        return bool(still_growing(self._model, *self._jobs[rule]).any())

    def _affordable(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        return list(rules)

    def _played(self, rules: Sequence[Candidate], episodes: int, seed: int) -> Iterator[Floats]:
        """A few runs are too few to share among threads, so each thread takes a rule."""

        def play(part: int, parts: int) -> list[list[Stretch]]:
            with sharing_threads(parts):
                own = together[part * len(together) // parts : (part + 1) * len(together) // parts]
                return [[runs.play(quarters * self._quarter) for quarters in (1, 1, 2)] for runs in own]

        for start in range(0, len(rules), thread_count()):
            some = rules[start : start + thread_count()]
            together = [Runs(self._endless, make_policy(r.name, self._endless), seed, count=episodes) for r in some]
            played = [stretches for part in in_parallel(play, len(some)) for stretches in part]
            for rule, (_, early, late) in zip(some, played, strict=True):
                jobs = np.array([early.means[PRESENT], late.means[PRESENT]])
                self._jobs[rule] = np.dstack([self._jobs[rule], jobs]) if rule in self._jobs else jobs
                yield late.costs


def verdict_on(scenario: Scenario, rule: Candidate, seed: int, patience: float) -> Verdict:
    return settle(scenario, Runs(scenario, make_policy(rule.name, scenario), seed), patience)[0]


def first_to_keep_up(
    scenario: Scenario, ranking: Sequence[Candidate], safest: Candidate, seed: int
) -> tuple[Candidate, str]:
    """By the simulator's own verdict. If none does, the one that is likeliest to, and a warning.

    It is slow to say that it cannot tell, so after that only the ``safest`` is tried.
    """
    verdicts: dict[Candidate, Verdict] = {}
    for rule in dict.fromkeys([*ranking, safest]):
        if rule == safest or all(verdict.stable is False for verdict in verdicts.values()):
            verdicts[rule] = verdict_on(scenario, rule, seed, PATIENCE)
            if verdicts[rule].stable:
                return rule, ""
    best = next((rule for rule, verdict in verdicts.items() if verdict.stable is None), safest)
    return best, f"tuned found no rule that is seen to keep up. {verdicts[best].about(best.name)}"
