"""One method on one scenario with one seed: a cell that a sweep's journal and workers can run."""

import functools
import time
from dataclasses import dataclass
from typing import Any

import qenv
from baselines import Solution, grading, make_policy, solve
from baselines.exact.solver import USUAL_TOLERANCE
from qbench.studies.benchmark.suites import Suite, Task
from qbench.studies.policies import PolicyRef
from qbench.studies.sweep.cells import Row, digest, versions
from qbench.studies.sweep.portable import Portable
from qenv.support.diagnostics import collect


@dataclass(frozen=True, eq=False)
class Trial:
    suite: Suite  # without its tasks, which need not travel to a worker
    task: Task
    label: str
    portable: Portable
    seed: int

    @property
    def key(self) -> str:
        """It leaves out the label, so that renaming a method does not train it again."""
        where = [versions(False)["release"], self.suite.name, self.suite.version, self.task.name]
        seconds = self.portable.budget and self.portable.budget.seconds
        return digest(["benchmark", *where, self.portable.detail or self.portable.name, seconds, self.seed])

    @property
    def labels(self) -> Row:
        return {"scenario": self.task.name, "policy": self.label, "seed": self.seed}

    def measure(self) -> Row:
        scenario = self.task.scenario
        with collect() as loading:  # Apart, since a user's file may turn warnings off as it loads.
            ref = self.portable.make(scenario)
        if self.portable.budget:
            _load_kernels(ref, scenario)
        with collect() as running:
            began = time.monotonic()
            cpu_began = time.process_time()
            policy = ref.build_any(scenario, self.seed, self.portable.budget)
            took = time.monotonic() - began
            cpu_took = time.process_time() - cpu_began
            grade = _grade(self.suite, self.task, policy)
        notes = [each.text for part in (loading, running) for each in part.about(self.label)]
        row: Row = {"status": "ok", "method": grade.method, "steps": _steps(policy), "rule": ref.winner(policy)}
        row |= {"wall_seconds": round(took, 2), "cpu_seconds": round(cpu_took, 2)}
        if grade.verdict and not grade.verdict.stable:
            notes.insert(0, f"{grade.verdict.about(self.label)}.")
        else:
            row |= {"cost": grade.cost, "ci95": _ci95_of_excess(self.suite, self.task, grade)}
        return row | {"warning": " ".join(dict.fromkeys(notes)) or None, **versions(ref.family.trains)}


def _grade(suite: Suite, task: Task, policy: Any) -> grading.Grade:
    reference = task.reference
    return grading.grade(
        task.scenario,
        policy,
        exact=reference.is_optimal,
        episodes=suite.episodes,
        seed=suite.grading_seed,
        tolerance=reference.tolerance,
        if_quick=(reference.tolerance or 0) >= USUAL_TOLERANCE,  # Tighter optima are of small scenarios.
        optimum=functools.partial(_optimum, task.scenario, reference.tolerance),
    )


def _ci95_of_excess(suite: Suite, task: Task, grade: grading.Grade) -> float:
    """Of the cost less the reference. A best known cost comes from the same episodes, so the two are paired."""
    return grade.ci95 if task.reference.is_optimal else grade.minus(_best_known(suite, task))[1]


@functools.lru_cache(maxsize=1)
def _best_known(suite: Suite, task: Task) -> grading.Grade:
    with collect():
        return _grade(suite, task, make_policy(str(task.reference.policy), task.scenario))


@functools.lru_cache(maxsize=1)
def _optimum(scenario: qenv.Scenario, tolerance: float | None) -> Solution:
    """Only regrets need more than the stored cost. A scenario's seeds follow one another, and share this."""
    return solve(scenario, tolerance=tolerance)


def _load_kernels(ref: PolicyRef, scenario: qenv.Scenario) -> None:
    """So that compiling does not use up the budget."""
    env = qenv.ResourceQueueEnv(scenario)
    env.reset(seed=0)
    env.sample_feasible()
    if ref.family.trains:
        import agents

        with collect():
            agents.train(scenario, steps=1, settings=agents.Settings(evaluation_periods=1))


def _steps(policy: Any) -> int | None:
    """How many environment steps it was trained for, if it is our agent or a model of Stable-Baselines3."""
    inner = getattr(policy, "inner", policy)
    curve = getattr(inner, "curve", None)
    last = curve[-1] if isinstance(curve, list | tuple) and curve else None
    steps = getattr(last, "steps", getattr(getattr(inner, "source", None), "num_timesteps", None))
    return steps if isinstance(steps, int) else None
