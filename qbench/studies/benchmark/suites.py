"""The frozen suites. Each file holds its scenarios in full, with reference costs. scripts/suites.py makes them."""

import functools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines import grading
from qenv import Scenario, load_scenario
from qenv.support.validation import at, one_of

NAMES = ("small", "medium", "long-run", "heavy", "large", "unseen")
FOLDER = Path(__file__).parent / "suites"


@dataclass(frozen=True)
class Reference:
    kind: str  # "optimal" or "best-known"
    cost: float
    error: float  # the solver's bound, or the half-width of a simulation's 95% interval
    tolerance: float | None = None  # of the optimum, and of exact costs beside it
    policy: str | None = None  # the one with the best known cost

    @property
    def is_optimal(self) -> bool:
        return self.kind == grading.OPTIMAL

    def gap(self, cost: float) -> float | None:
        return grading.Reference(self.kind, self.cost, tolerance=self.tolerance).gap(cost)


@dataclass(frozen=True)
class Task:
    name: str
    scenario: Scenario
    reference: Reference


@dataclass(frozen=True)
class Suite:
    name: str
    version: int
    seconds: float  # a learner's usual budget for each run
    episodes: int  # for a cost that is not exact
    grading_seed: int
    tasks: tuple[Task, ...]


@functools.cache
def _document(name: str) -> dict[str, Any]:
    return dict(json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8")))


def load_suite(name: str) -> Suite:
    document = _document(at("suite", one_of(*NAMES), name))
    tasks = (
        Task(task["name"], Scenario.parse(task["scenario"]), Reference(**task["reference"]))
        for task in document["tasks"]
    )
    settings = {key: document[key] for key in ("version", "seconds", "episodes", "grading_seed")}
    return Suite(name, tasks=tuple(tasks), **settings)


def suite_of(builtin: str) -> str | None:
    """The suite that holds this built-in scenario as it is, if any does."""
    scenario = load_scenario(builtin)
    for name in NAMES:
        namesakes = (task["scenario"] for task in _document(name)["tasks"] if task["name"] == builtin)
        if scenario in map(Scenario.parse, namesakes):
            return name
    return None
