"""Measure pretrained on fresh scenarios of each family, for its model card: python -m agents.pretraining.measure

Where the solver is quick, a gap is the mean regret on the policy's own episodes, and in the long run it is exact. For
the families that are too large, it is the change from the best plain rule, on the same episodes.
"""

import argparse
import math

import numpy as np

from agents.pretraining.scenarios import GENERATORS
from baselines.exact.solver import Solution, evaluate_within, solve_within
from baselines.grading import regrets_by_episode
from baselines.names import make_policy
from baselines.pretrained.limits import LIMITS, figures
from baselines.pretrained.policy import Pretrained
from baselines.pretrained.profile import Profile
from baselines.tuning.neighbourhood import usual_rules
from qenv.periods.playing import PRESENT
from qenv.periods.policy import Policy
from qenv.periods.runs import Runs
from qenv.periods.simulation import simulate
from qenv.periods.steady_state import still_growing
from qenv.scenario.keys import Scenario
from qenv.scenario.load import is_overloaded, longest_stay
from qenv.scenario.model import model_of
from qenv.support.budgets import SolverBudget
from qenv.support.diagnostics import collect
from qenv.support.errors import TooLargeError, UnstableError

FIRST_SEED = 10**6  # Training stays far below it.
_TOO_LARGE = ("large", "heavy")  # to solve
_TOLERANCE = 1e-3
_SOLVING = SolverBudget(1.5)
_LONG_RUN_SOLVING = SolverBudget(10)
_EVALUATING = SolverBudget(60)
_EPISODES = 200
_RUNS = 16  # in the long run
_QUARTER_PERIODS = 1000  # at least, in a quarter of a run,
_QUARTER_STAYS = 30  # and so many of the longest mean stay


def _simulated_cost(scenario: Scenario, policy: Policy) -> float:
    """In the long run it is that of the runs' second half, and infinite if a queue still grows."""
    if not scenario.long_run:
        return simulate(scenario, policy, _EPISODES).mean
    runs = Runs(scenario, policy, 0, count=_RUNS)
    quarter = max(_QUARTER_PERIODS, _QUARTER_STAYS * longest_stay(runs.model))
    _, early, late = (runs.play(n * scenario.cycle * math.ceil(quarter / scenario.cycle)) for n in (1, 1, 2))
    grows = still_growing(runs.model, early.means[PRESENT], late.means[PRESENT]).any()
    return math.inf if grows else float(late.costs.mean())


def _excess_cost(scenario: Scenario, policy: Policy, best: Solution) -> float:
    """Regrets will not do in the long run: a policy can stay near the solver's caps, where they are far too high."""
    if not scenario.long_run:
        return float(regrets_by_episode(best.policy, simulate(scenario, policy, _EPISODES, trajectories=True)).mean())
    try:
        return evaluate_within(scenario, policy, _TOLERANCE, _EVALUATING) - best.cost
    except TooLargeError:  # also if the evaluator cannot tell whether it is stable
        print("One cost is simulated, since it could not be evaluated.")
        return _simulated_cost(scenario, policy) - best.cost
    except UnstableError:
        return math.inf


def above_optimal(scenario: Scenario) -> float | None:
    try:
        best = solve_within(scenario, _TOLERANCE, _LONG_RUN_SOLVING if scenario.long_run else _SOLVING)
    except (TooLargeError, UnstableError):
        return None
    return _excess_cost(scenario, Pretrained(scenario), best) / best.cost if best.cost else None


def above_rules(scenario: Scenario) -> float | None:
    """It is −1 if only ``pretrained`` is stable."""
    if scenario.long_run and is_overloaded(model_of(scenario)):
        return None
    cost = _simulated_cost(scenario, Pretrained(scenario))
    best = min(_simulated_cost(scenario, make_policy(name, scenario)) for name in usual_rules(scenario))
    return cost / best - 1 if math.isfinite(cost) else cost


def measure(family: str, count: int) -> dict[int, float]:
    """The gaps by seed, where there is one."""
    gap_of = above_rules if family in _TOO_LARGE else above_optimal
    gaps = {}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        with collect():
            gap = gap_of(GENERATORS[family](seed))
        if gap is not None:
            gaps[seed] = gap
    return gaps


def summary(family: str, gaps: dict[int, float]) -> str:
    compared = {seed: gap for seed, gap in gaps.items() if -1 < gap < math.inf}
    values = list(compared.values()) or [math.nan]
    worst = sorted(gaps, key=lambda seed: -gaps[seed])[:3]
    return (
        f"{family}: {len(gaps)} measured. A queue grows on {list(gaps.values()).count(math.inf)}, and under "
        f"every rule but not under pretrained on {list(gaps.values()).count(-1)}. On the rest it is costlier "
        f"by a mean of {np.mean(values):.2%}, a median of {np.median(values):.2%} and {max(values):.2%} at worst. "
        f"Worst seeds: {', '.join(f'{seed} ({gaps[seed]:.1%})' for seed in worst)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m agents.pretraining.measure", description=__doc__)
    parser.add_argument("--family", nargs="+", choices=GENERATORS, default=list(GENERATORS))
    parser.add_argument("--count", type=int, default=40, help="scenarios of each")
    args = parser.parse_args()
    highest = dict.fromkeys(LIMITS, 0.0)
    for family in args.family:
        gaps = measure(family, args.count)
        print(summary(family, gaps), flush=True)
        for scenario in map(GENERATORS[family], gaps):
            found = figures(scenario, Profile(model_of(scenario)))
            highest = {name: max(found[name], most) for name, most in highest.items()}
    print("The range:", *(f"{name}: {most:,.4g}" for name, most in highest.items()), sep="\n  ")


if __name__ == "__main__":
    main()
