"""Ranking rules under heavy load: on runs long enough for a growing queue to show, and by stability before cost."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from baselines.names import make_policy
from baselines.tuning.halving import MIN_EPISODES, SuccessiveHalving
from baselines.tuning.neighbourhood import Candidate
from qenv.periods.playing import PRESENT, WAITED
from qenv.periods.runs import Runs, Stretch
from qenv.periods.steady_state import run_to_steady_state, still_growing
from qenv.periods.summary import Verdict
from qenv.scenario import Scenario
from qenv.scenario.load import mean_work, rarest_arrivals, relative_backlog
from qenv.scenario.model import Floats, model_of
from qenv.support import budgets
from qenv.support.threads import in_parallel, sharing_threads, thread_count

_PERIODS = 40_000  # in a run, at least
_ARRIVALS = 80  # of the rarest class in a run, at least
_FIRST_ROUND = 0.4  # the share of all the time that the first round may take. Runs are cut short to keep to it.
_MIN_RULES = 16  # that are ranked, whatever they take
_MIN_CONFIRMATION = 24  # runs
_BACKLOG_PENALTY = 3  # of a run's cost, if its mean backlog is long. It grows with the square.
_PERIOD_OVERHEAD = 1.5e-7  # extra seconds for a period of a run, since only a few runs share the simulator's loop


class LongRunHalving(SuccessiveHalving):
    """An episode is a long run, and its cost is that of its second half, with a penalty for its backlog.

    The runs are no shorter than the ``proxy``, and short enough for all the ``first`` rules to be tried.
    """

    def __init__(
        self,
        scenario: Scenario,
        proxy: Scenario,
        first: Sequence[Candidate],
        seed: int,
        seconds: float,
        progress: Callable[[float], object] | None,
    ) -> None:
        super().__init__(proxy, seed, seconds, progress)
        self._long_run = scenario
        self._model = model_of(scenario)
        affordable = _FIRST_ROUND * seconds / (MIN_EPISODES * sum(map(self.period_seconds, first)))
        periods = max(min(max(_PERIODS, _ARRIVALS / rarest_arrivals(self._model)), affordable), proxy.horizon)
        self._quarter = scenario.cycle * math.ceil(periods / 4 / scenario.cycle)
        self._jobs: dict[Candidate, Floats] = {}  # mean jobs present: (second quarter or second half, class, run)

    def period_seconds(self, rule: Candidate) -> float:
        return super().period_seconds(rule) + _PERIOD_OVERHEAD

    def episode_seconds(self, rule: Candidate) -> float:
        return self.period_seconds(rule) * 4 * self._quarter

    def rank(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        """The first call ranks all. Later ones, if the time is too short, rank those that are listed first."""
        spent = MIN_EPISODES * np.cumsum([self.episode_seconds(rule) for rule in rules])
        count = max(int((spent <= seconds).sum()), _MIN_RULES) if self._jobs else len(rules)
        return super().rank(rules[:count], seconds)

    def confirm(self, candidate: Candidate, incumbent: Candidate, seconds: float) -> bool:
        least = _MIN_CONFIRMATION * (self.episode_seconds(candidate) + self.episode_seconds(incumbent))
        cheaper = super().confirm(candidate, incumbent, max(seconds, least))
        if self._grows(candidate) or self._grows(incumbent):
            return self._by_workload(candidate) < self._by_workload(incumbent)
        return cheaper

    def least_workload(self) -> Candidate:
        """Of all rules tried. It wastes the least capacity, and so is the likeliest to be stable."""
        return min(self._jobs, key=self._by_workload)

    def _by_workload(self, rule: Candidate) -> tuple[bool, float]:
        """Whether a queue grows, then the mean work present. A growing rule's cost would reward starving cheap jobs."""
        return self._grows(rule), float(self._jobs[rule][1].mean(axis=1) @ mean_work(self._model))

    def _sort_key(self, rule: Candidate, costs: Floats) -> tuple[bool, float]:
        return self._by_workload(rule) if self._grows(rule) else super()._sort_key(rule, costs)

    def _grows(self, rule: Candidate) -> bool:
        return bool(still_growing(self._model, *self._jobs[rule]).any())

    def _affordable(self, rules: Sequence[Candidate], seconds: float) -> list[Candidate]:
        return list(rules)

    def _simulate(self, rules: Sequence[Candidate], episodes: int, seed: int) -> Iterator[Floats]:
        """A few runs are too few to share among threads, so each thread takes a rule."""

        def play(part: int, parts: int) -> list[list[Stretch]]:
            with sharing_threads(parts):
                own = together[part * len(together) // parts : (part + 1) * len(together) // parts]
                return [[runs.play(quarters * self._quarter) for quarters in (1, 1, 2)] for runs in own]

        for start in range(0, len(rules), thread_count()):
            some = rules[start : start + thread_count()]
            together = [Runs(self._long_run, make_policy(r.name, self._long_run), seed, count=episodes) for r in some]
            played = [stretches for part in in_parallel(play, len(some)) for stretches in part]
            for rule, (_, early, late) in zip(some, played, strict=True):
                jobs = np.array([early.means[PRESENT], late.means[PRESENT]])
                self._jobs[rule] = np.dstack([self._jobs[rule], jobs]) if rule in self._jobs else jobs
                yield late.costs * (1 + _BACKLOG_PENALTY * relative_backlog(self._model, late.means[WAITED].T) ** 2)


def stability_of(scenario: Scenario, rule: Candidate, seed: int, seconds: float) -> Verdict:
    return run_to_steady_state(scenario, Runs(scenario, make_policy(rule.name, scenario), seed), seconds)[0]


def first_stable(
    scenario: Scenario, ranking: Sequence[Candidate], fallback: Candidate, seed: int
) -> tuple[Candidate, str]:
    """The first rule that the simulator finds stable. If there is none, the likeliest to be, and a warning.

    An undecided verdict takes long, so after one only the ``fallback`` is tried.
    """
    verdicts: dict[Candidate, Verdict] = {}
    for rule in dict.fromkeys([*ranking, fallback]):
        if rule == fallback or all(verdict.stable is False for verdict in verdicts.values()):
            verdicts[rule] = stability_of(scenario, rule, seed, budgets.SIMULATION_SECONDS)
            if verdicts[rule].stable:
                return rule, ""
    best = next((rule for rule, verdict in verdicts.items() if verdict.stable is None), fallback)
    return best, f"tuned found no rule that is seen to be stable. {verdicts[best].about(best.name)}"
