"""``tuned`` in a replay: the rule under which such jobs wait least, within a limit on the longest wait.

The finalists are a backfilling rule with fitted settings, the best site policy, and the best class rule with modifiers.
They are ranked on resampled windows, and the winner is the first that also does well on the jobs as they were logged.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines import names, registry
from baselines.rules.backfill.order import Order
from baselines.tuning.neighbourhood import Candidate, Neighbourhood, local_search
from baselines.tuning.order_fit import POPULATION, fit_order
from baselines.tuning.resampling import Limit, Samples
from qenv.events.disciplines import Discipline
from qenv.events.dispatch import dispatch
from qenv.events.jobs import Jobs, Schedule, waiting_costs
from qenv.periods.policy import Policy
from qenv.scenario import Scenario
from qenv.support import budgets
from qenv.support.diagnostics import collect

MOST_JOBS = 60_000
SLURM_DEFAULT = Order(reservations=math.inf)
_BETTER = 0.99  # A rule must save 1%, on the baseline and on a simpler rule.


class Slurm(NamedTuple):
    """Asks for a rule that Slurm can run."""

    knows_needs: bool  # whether a job's need in the log is something that Slurm knows at submission


class Found(NamedTuple):
    name: str | None  # None if nothing beats the baseline
    tried: int
    longest: float = 0.0  # wait, under that rule
    limit: float = math.inf


def best_by_replay(
    scenario: Scenario,
    jobs: Jobs,
    period: float,
    baseline: Callable[[Jobs], Schedule],
    limit: Limit,
    seed: int = 0,
    slurm: Slurm | None = None,
    progress: Callable[[float], object] = lambda share: None,
    budget: budgets.SearchBudget | None = None,
) -> Found:
    """``baseline`` replays jobs under the policy that is to be beaten."""
    budget = budget or budgets.SEARCH
    to_beat = baseline(jobs)
    if not (to_beat.wait.any() or to_beat.lost.any()):
        return Found(None, 0)
    rng = np.random.default_rng(seed)

    def make(name: str) -> Discipline | Policy:
        return names.make(name, scenario, 0, registry.EVERYWHERE, registry.REPLAY)

    with collect():  # This silences the candidates' warnings. The winner's appear when it is used.
        samples = Samples(scenario, jobs, period, baseline, limit, rng)
        sites = [f.name for f in registry.FAMILIES.values() if f.runs == registry.REPLAY and f.argument is None]
        finalists = [SLURM_DEFAULT.name] if slurm else sites
        tried = len(finalists)
        base, settings = _settings(scenario, jobs, slurm)
        if settings and samples.typical_longest:
            mean_wait = float(to_beat.wait.mean())
            order = fit_order(
                scenario,
                samples,
                base,
                settings,
                mean_wait,
                budget.generations,
                rng,
                lambda share: progress(0.8 * share),
            )
            finalists.append(order.name)
            tried += budget.generations * POPULATION
        if len(scenario.classes) > 1 and not slurm:
            score = functools.cache(lambda name: samples.score(make(name), 0))
            finalists.append(
                _best_class_rule(scenario, score, budget.class_rules, lambda share: progress(0.8 + 0.2 * share))
            )
            tried += score.cache_info().currsize
        scores = {name: samples.mean_score(make(name)) / (1 if name in sites else _BETTER) for name in finalists}
        ranked = sorted((name for name in scores if scores[name] < math.inf), key=scores.__getitem__)
        schedules = {name: dispatch(scenario, make(name), jobs, period) for name in ranked}

    wait_limit = limit.given(float(to_beat.wait.max()))

    def excess(schedule: Schedule) -> float:
        return max(float(schedule.wait.max()) - wait_limit, 0.0)

    def beats_baseline(schedule: Schedule) -> bool:
        """By a smaller excess over the limit, or with the same excess by a lower cost."""
        cost, to_pay = (waiting_costs(scenario, period, jobs, each).sum() for each in (schedule, to_beat))
        return (excess(schedule), cost) < (excess(to_beat), _BETTER * to_pay)

    better = [name for name in ranked if beats_baseline(schedules[name])]
    best = min(better, key=lambda name: excess(schedules[name]), default=None)
    return Found(best, tried, float((schedules[best] if best else to_beat).wait.max()), wait_limit)


def _settings(scenario: Scenario, jobs: Jobs, slurm: Slurm | None) -> tuple[Order, list[str]]:
    """The rule to start from, and those of its settings that can matter for these jobs."""
    if slurm:
        base = SLURM_DEFAULT
        keys = {"need": jobs.needs_differ and slurm.knows_needs, "time": jobs.has_requests}
        others = {"halving": any(keys.values()), "reserve": jobs.needs_differ}
    else:
        base = Order() if jobs.needs_differ else Order(reserve=math.inf)
        keys = {
            "need": jobs.needs_differ,
            "time": jobs.has_requests or len(scenario.classes) > 1,
            "cost": len({job.cost for job in scenario.classes}) > 1,
        }
        others = dict.fromkeys(("halving", "age"), any(keys.values()))
        others |= dict.fromkeys(("reserve", "blocked", "scale"), jobs.needs_differ)
    return base, [key for key, matters in (keys | others).items() if matters]


def _best_class_rule(
    scenario: Scenario, score: Callable[[str], float], budget: int, progress: Callable[[float], object]
) -> str:
    """From the best plain rule, it takes the best small change until none helps or the budget is used up."""
    moves = Neighbourhood(scenario, has_deadline=False)
    tried: set[str] = set()

    def best_of(rules: list[Candidate]) -> Candidate:
        left = max((budget - len(tried)) // 2, 1)
        rules = rules[:: math.ceil(len(rules) / left)]
        for rule in rules:
            score(rule.name)
            tried.add(rule.name)
            progress(min(len(tried) / budget, 1))
        return min(rules, key=lambda rule: (score(rule.name), rule.complexity))

    def step(rule: Candidate) -> Candidate | None:
        best = best_of([rule, *moves.neighbours(rule, ())])
        return best if score(best.name) < _BETTER * score(rule.name) else None

    return local_search(best_of(moves.bases(())), step, lambda: len(tried) < budget)[-1].name
