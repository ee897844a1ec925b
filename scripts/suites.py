"""Make a benchmark suite's file:  python scripts/suites.py SUITE…

A released suite is frozen. To change one, raise its version here, and measure its baselines again with `make results`.
Which seeds `unseen` takes depends on the solver's estimates of its work, so its file is the record.
"""

import itertools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import baselines
import qenv
from baselines.exact.solver import evaluate_within, solve_within
from qenv.periods.long_run import simulate_long_run
from qenv.support.budgets import SolverBudget

FOLDER = Path(__file__).parent.parent / "qbench/studies/benchmark/suites"
GRADING_SEED, FIRST_UNSEEN_SEED = 1234, 10**9
# The budget of a learner, and the episodes of any cost that is not exact.
SUITES = {
    "small": {"version": 1, "seconds": 60, "episodes": 10_000},
    "medium": {"version": 1, "seconds": 120, "episodes": 4000},
    "long-run": {"version": 1, "seconds": 120, "episodes": 1000},
    "heavy": {"version": 1, "seconds": 300, "episodes": 10_000},
    "large": {"version": 1, "seconds": 600, "episodes": 10_000},
    "unseen": {"version": 1, "seconds": 60, "episodes": 1000},
}
SOLVED = {
    "small": "awkward-fit backlog daily-wave heavy-load light-load long-stays no-preemption nurse-ratios shift-surge "
    "three-class two-server",
    "medium": "one-or-all small-cluster ward-week",
    "long-run": "bed-pool day-cycle half-nurse two-pool two-server",
}
BEST_KNOWN = {
    "heavy": {
        "rare-giants": "idle-avoid+drain:n128=1,busy=32",
        "two-sizes": "idle-avoid+drain:n32=1,busy=16",
    },
    "large": {
        "gpu-cluster": "idle-aware:0.25+drain:gpu-64=1,busy=29,last=29",
        "icu-shifts": "idle-aware:0.062+drain:serious=1",
        "icu-week": "cmu+cap:long-ventilated=5+leave:long-ventilated=0.5+leave:long-monitored=0.5",
        "mass-casualty": "fluid",
    },
}

Task = dict[str, Any]


def solved(name: str, scenario: qenv.Scenario, tolerance: float | None) -> Task:
    best = baselines.solve(scenario, tolerance=tolerance)
    reference = {"kind": "optimal", "cost": best.cost, "error": best.error_bound, "tolerance": tolerance}
    return {"name": name, "reference": reference, "scenario": scenario.to_dict()}


def best_known(name: str, rule: str, episodes: int) -> Task:
    run = qenv.simulate(name, baselines.make_policy(rule, name), episodes, GRADING_SEED)
    reference = {"kind": "best-known", "cost": run.mean, "error": run.ci95, "policy": rule}
    return {"name": name, "reference": reference, "scenario": qenv.load_scenario(name).to_dict()}


def is_hard(scenario: qenv.Scenario, tolerance: float, least_gap: float, seconds: float) -> bool:
    """Whether both rules are stable and this far above optimal, by figures that each take these estimated seconds."""
    budget = SolverBudget(seconds)
    try:
        least = (1 + least_gap) * solve_within(scenario, tolerance, budget).cost
        for name in ("cmu", "idle-avoid"):
            rule = baselines.make_policy(name, scenario)
            run = (
                simulate_long_run(scenario, rule, 100, 0, seconds=seconds, bounded=True) if scenario.long_run else None
            )
            if (run and not run.stable) or evaluate_within(scenario, rule, tolerance, budget, run) < least:
                return False
    except (qenv.TooLargeError, qenv.UnstableError):
        return False
    return True


def unseen() -> Iterator[Task]:
    for seed in itertools.count(FIRST_UNSEEN_SEED):
        scenario = qenv.random_scenario(seed)
        # The first test is rough and quick. The second's margin over 2% covers its tolerance.
        if is_hard(scenario, 5e-3, 0.012, seconds=0.5) and is_hard(scenario, 1e-4, 0.0203, seconds=1.5):
            yield solved(f"random-{seed}", scenario, 1e-4 if scenario.long_run else 1e-9)


def tasks(suite: str) -> Iterator[Task]:
    if suite == "unseen":
        yield from itertools.islice(unseen(), 100)
    for name, rule in BEST_KNOWN.get(suite, {}).items():
        yield best_known(name, rule, SUITES[suite]["episodes"])
    for name in SOLVED.get(suite, "").split():
        scenario = qenv.load_scenario(name).replace(objective="long-run" if suite == "long-run" else "total")
        yield solved(name, scenario, None if suite == "small" else 1e-4)


def main() -> None:
    for suite in sys.argv[1:]:
        head = json.dumps({"format_version": 1, **SUITES[suite], "grading_seed": GRADING_SEED})
        lines = []
        for task in tasks(suite):
            print(suite, task["name"], task["reference"], flush=True)
            lines.append(json.dumps(task))
        body = ",\n".join(lines)  # One line for each scenario, so that a change shows in a diff.
        (FOLDER / f"{suite}.json").write_text(f'{head[:-1]}, "tasks": [\n{body}\n]}}\n', encoding="utf-8")


if __name__ == "__main__":
    main()
