"""The optimal policy, in forms that a person can read."""

import functools
from dataclasses import dataclass

import baselines
from qbench.studies.decisions import Dilemma, Window, common_dilemmas, window
from qbench.support.progress import Progress, quiet
from qenv import Scenario


@dataclass(frozen=True, eq=False)
class Solved:
    scenario: Scenario
    solution: baselines.Solution
    dilemmas: tuple[Dilemma, ...]
    window: Window | None  # for one or two classes


def solve(scenario: Scenario, period: int, tolerance: float | None, progress: Progress = quiet) -> Solved:
    best = baselines.solve(scenario, tolerance=tolerance, progress=functools.partial(progress, "Solving"))
    view = window(scenario, period, best.policy, most=10) if len(scenario.classes) <= 2 else None
    return Solved(scenario, best, tuple(common_dilemmas(scenario, best.policy)), view)
