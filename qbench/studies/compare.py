"""The main job: how far each policy is from optimal."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from baselines import grading, registry
from baselines.fluid.program import fluid_program
from baselines.grading import Grade, Reference
from qbench.studies.deadline import growing_at_the_end
from qbench.studies.doubts import noting_doubts
from qbench.studies.policies import Entrant, StudiedPolicy
from qbench.support.progress import Progress, quiet
from qenv import Scenario, Simulation, TooLargeError, UnstableError
from qenv.periods.policy import is_as_built
from qenv.support import budgets
from qenv.support.budgets import TrainingBudget
from qenv.support.errors import diverted_warnings

_EPISODES_FOR_QUEUES = 1000
_MORE_EFFORT = " To give a slow policy more time, run qbench compare with --episodes."


@dataclass(frozen=True, eq=False)
class Entry:
    name: str  # as it was asked for
    policy: StudiedPolicy
    grade: Grade
    gap: float | None
    tuned: str | None = None  # the rule that won, if the policy is a search

    @property
    def label(self) -> str:
        return f"{self.tuned} (tuned)" if self.tuned and self.name in registry.ARGUMENT_SEARCHES else self.name


@dataclass(frozen=True, eq=False)
class Comparison:
    scenario: Scenario
    reference: Reference
    entries: tuple[Entry, ...]
    episodes: int
    seed: int
    warnings: tuple[str, ...]

    @property
    def ranking(self) -> list[Entry]:
        return sorted(self.entries, key=lambda entry: entry.grade.rank)


def compare(
    scenario: Scenario,
    entrants: Sequence[Entrant],
    *,
    exact: bool | None = None,
    tolerance: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    budget: TrainingBudget | None = None,
    progress: Progress = quiet,
) -> Comparison:
    """Against the optimum if ``exact`` (by default, if that is quick), else against the fluid bound if there is one."""
    bounded, episodes = episodes is None, episodes or grading.usual_episodes(scenario)
    reference, warnings = _reference(scenario, exact, tolerance, progress)
    solution, entries = reference.solution, []
    for entrant in entrants:
        if entrant.family.follows == registry.FLUID_PROGRAM and (why := _why_no_fluid(scenario, reference)):
            if len(entrants) == 1:
                raise TooLargeError(why)
            warnings.append(
                "The policy fluid is left out" + (", like the bound." if reference.why_none else f": {why}.")
            )
            continue
        if solution and entrant.family.follows == registry.OPTIMUM:
            entries.append(Entry(entrant.label, solution.policy, Grade(solution.cost), 0.0))
            continue
        with noting_doubts(entrant.label, warnings):
            policy = entrant.build(scenario, seed, budget, progress)
        report = functools.partial(progress, f"Grading {entrant.label}")
        report(None)
        with noting_doubts(entrant.label, warnings):
            grade = grading.grade(
                scenario,
                policy,
                exact=bool(solution),
                episodes=episodes,
                seed=seed,
                tolerance=reference.tolerance,
                if_quick=not exact,
                bounded=bounded,
                progress=report,
            )
        entries.append(Entry(entrant.label, policy, grade, reference.gap(grade.cost), entrant.winner(policy)))
        warnings += grade.shortfall.about(entrant.label)
        if grade.verdict and not grade.verdict.stable:
            more = bounded and grade.verdict.stable is None and not is_as_built(policy, scenario)
            warnings.append(
                f"{grade.verdict.about(entrant.label)}.{_MORE_EFFORT * (more and not grade.verdict.reason)}"
            )
        elif solution and grade.run and policy.deterministic and not grade.over_budget:
            warnings.append(f"{entrant.label} answered differently when asked again, so its cost is simulated.")
    if not scenario.long_run and len(entries) > 1:
        winner = min(entries, key=lambda entry: entry.grade.rank)
        warnings += growing_at_the_end(
            winner.label, _run_of(scenario, winner, min(episodes, _EPISODES_FOR_QUEUES), seed)
        )
    return Comparison(scenario, reference, tuple(entries), episodes, seed, tuple(warnings))


def _reference(
    scenario: Scenario, exact: bool | None, tolerance: float | None, progress: Progress
) -> tuple[Reference, list[str]]:
    warnings, solving = [], functools.partial(progress, "Solving")
    if exact:
        return grading.reference_for(scenario, True, tolerance=tolerance, progress=solving), []
    if exact is None:
        try:
            if optimum := grading.affordable_optimum(scenario, tolerance, solving):
                return optimum, []
        except TooLargeError:
            warnings.append("Too little memory is free to solve this exactly, so it is simulated.")
    progress("Solving the fluid program", None)
    return grading.reference_for(scenario, False), warnings


def _why_no_fluid(scenario: Scenario, reference: Reference) -> str:
    if reference.why_none:
        return reference.why_none
    try:
        fluid_program(scenario, budgets.FLUID_SECONDS)
    except (TooLargeError, UnstableError) as error:
        return str(error)
    return ""


def with_runs(comparison: Comparison) -> list[tuple[Entry, Simulation]]:
    """The ranking, headed by the optimum if that is known, each with a simulation on common arrivals.

    Policies that do not keep up are left out.
    """
    scenario, solution, entries = comparison.scenario, comparison.reference.solution, comparison.ranking
    if solution and all(entry.policy is not solution.policy for entry in entries):
        entries = [Entry("optimal", solution.policy, Grade(solution.cost), 0.0), *entries]
    kept_up = [entry for entry in entries if math.isfinite(entry.grade.cost)]
    pairs = [(entry, _run_of(scenario, entry, comparison.episodes, comparison.seed)) for entry in kept_up]
    return [(entry, run) for entry, run in pairs if math.isfinite(run.mean)]


def _run_of(scenario: Scenario, entry: Entry, episodes: int, seed: int) -> Simulation:
    run = entry.grade.run
    if run is None:
        with diverted_warnings(lambda text: None):  # Grading it has told of these.
            run = grading.grade(scenario, entry.policy, exact=False, episodes=episodes, seed=seed).run
    assert run is not None
    return run
