"""The main job: how far each policy is from optimal."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from baselines import grading, registry
from baselines.fluid.program import fluid_program
from baselines.grading import Grade, Reference
from baselines.names import usual_policies
from qbench.studies.deadline import growing_at_the_end
from qbench.studies.diagnosed import Diagnosed
from qbench.studies.policies import PolicyRef, StudiedPolicy
from qbench.studies.real_costs import RealCost, real_costs
from qbench.studies.what_if import WhatIf
from qbench.support.progress import Progress, quiet
from qenv import InputError, Scenario, Simulation, TooLargeError, UnstableError
from qenv.events.disciplines import Discipline
from qenv.periods.policy import is_as_built
from qenv.support import budgets
from qenv.support.budgets import TrainingBudget
from qenv.support.diagnostics import Diagnostic, Severity, collect

if TYPE_CHECKING:
    from agents.agent import Start

_EPISODES_FOR_QUEUES = 1000
_MORE_EFFORT = " To give a slow policy more time, run qbench compare with --episodes, and name it with --policy."


@dataclass(frozen=True, eq=False)
class Entry:
    name: str  # as it was asked for
    policy: StudiedPolicy | Discipline
    grade: Grade
    gap: float | None
    tuned: str | None = None  # the rule that won, if the policy is a search

    @property
    def is_job_level(self) -> bool:
        return isinstance(self.policy, Discipline)

    @property
    def start(self) -> "Start | None":
        """What its training started from, if it is an agent with a warm start."""
        return getattr(getattr(self.policy, "training", None), "start", None)

    @property
    def label(self) -> str:
        return f"{self.tuned} (tuned)" if self.tuned and self.name in registry.ARGUMENT_SEARCHES else self.name


@dataclass(frozen=True, eq=False)
class Comparison(Diagnosed):
    scenario: Scenario
    reference: Reference
    entries: tuple[Entry, ...]
    episodes: int
    seed: int
    real: Mapping[
        str, RealCost
    ]  # by name, and for "optimal" if it is known. Empty unless the scenario is in real units
    what_if: WhatIf
    today: "Comparison | None"  # without the what-if

    @property
    def ranking(self) -> list[Entry]:
        return sorted(self.entries, key=lambda entry: entry.grade.rank)


def default_policies(scenario: Scenario, episodes: int | None) -> tuple[list[str], list[Diagnostic]]:
    """The usual ones, but for any that would take too long."""
    names = []
    diagnostics = []
    for name in usual_policies(scenario):
        if why := _why_too_slow(PolicyRef(name, name).family, scenario, episodes):
            text = f"{name} is left out, since {why}. --policy {name} includes it."
            diagnostics.append(Diagnostic("policy-left-out", Severity.NOTE, text))
        else:
            names.append(name)
    return names, diagnostics


def _why_too_slow(family: registry.Family, scenario: Scenario, episodes: int | None) -> str | None:
    per_call, per_class = family.seconds
    if not per_call:
        return None
    if scenario.long_run:
        return "it is slow, and --episodes lifts the time limit of a long run" if episodes else None
    states = episodes or grading.usual_episodes(scenario)
    seconds = scenario.horizon * (per_call + per_class * states * len(scenario.classes))
    return f"it may take {seconds:,.0f} s" if seconds > budgets.DEFAULT_POLICY_SECONDS else None


def compare(
    scenario: Scenario,
    refs: Sequence[PolicyRef],
    *,
    exact: bool | None = None,
    tolerance: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    budget: TrainingBudget | None = None,
    what_if: WhatIf = WhatIf(),  # noqa: B008
    progress: Progress = quiet,
) -> Comparison:
    """Against the optimum if ``exact`` (by default, if that is quick), else against the fluid bound if there is one."""

    def under(change: WhatIf) -> Comparison:
        found = _in_the_model(change.scenario(scenario), refs, exact, tolerance, episodes, seed, budget, progress)
        if not scenario.real:
            return found
        policies = {entry.name: entry.policy for entry in found.entries}
        if (solution := found.reference.solution) and all(each is not solution.policy for each in policies.values()):
            policies.setdefault("optimal", solution.policy)
        try:
            return dataclasses.replace(found, real=real_costs(scenario, change, policies, episodes, seed, progress))
        except InputError as error:
            text = f"The policies could not be played under the real durations: {error}."
            return dataclasses.replace(
                found, diagnostics=(*found.diagnostics, Diagnostic("no-real-costs", Severity.WARNING, text))
            )

    return dataclasses.replace(under(what_if), what_if=what_if, today=under(WhatIf()) if what_if else None)


def _in_the_model(
    scenario: Scenario,
    refs: Sequence[PolicyRef],
    exact: bool | None,
    tolerance: float | None,
    episodes: int | None,
    seed: int,
    budget: TrainingBudget | None,
    progress: Progress,
) -> Comparison:
    bounded = episodes is None
    episodes = episodes or grading.usual_episodes(scenario)
    reference, diagnostics = _reference(scenario, exact, tolerance, progress)
    solution = reference.solution
    entries = []
    for ref in refs:
        if ref.family.requires_solution == registry.FLUID_PROGRAM and (why := _why_no_fluid(scenario, reference)):
            if len(refs) == 1:
                raise TooLargeError(why)
            text = "The policy fluid is left out" + (", like the bound." if reference.why_none else f": {why}.")
            diagnostics.append(Diagnostic("policy-left-out", Severity.WARNING, text))
            continue
        if solution and ref.family.requires_solution == registry.OPTIMUM:
            entries.append(Entry(ref.label, solution.policy, Grade(solution.cost), 0.0))
            continue
        with collect() as building:  # Apart, since a user's file may turn warnings off as it loads.
            policy = ref.build_any(scenario, seed, budget, progress)
        grading_progress = functools.partial(progress, f"Grading {ref.label}")
        grading_progress(None)
        with collect() as running:
            grade = grading.grade(
                scenario,
                policy,
                exact=bool(solution),
                episodes=episodes,
                seed=seed,
                tolerance=reference.tolerance,
                if_quick=not exact,
                bounded=bounded,
                optimum=(lambda: solution) if solution else None,
                progress=grading_progress,
            )
        entries.append(Entry(ref.label, policy, grade, reference.gap(grade.cost), ref.winner(policy)))
        diagnostics += [*building.about(ref.label), *running.about(ref.label)]
        compiled = policy.compiled if isinstance(policy, Discipline) else is_as_built(policy, scenario)
        diagnostics += _about_grade(entries[-1], bool(solution), episodes, timed=bounded and not compiled)
    if not scenario.long_run and len(entries) > 1:
        winner = min(entries, key=lambda entry: entry.grade.rank)
        run = _run_of(scenario, winner, min(episodes, _EPISODES_FOR_QUEUES), seed)
        diagnostics += growing_at_the_end(winner.label, run)
    return Comparison(tuple(diagnostics), scenario, reference, tuple(entries), episodes, seed, {}, WhatIf(), None)


def _about_grade(entry: Entry, beside_optimum: bool, episodes: int, timed: bool) -> list[Diagnostic]:
    grade = entry.grade
    verdict = entry.grade.verdict
    if verdict and not verdict.stable:
        advice = _MORE_EFFORT if timed and verdict.stable is None and not verdict.reason else ""
        return [Diagnostic("not-stable", Severity.CRITICAL, f"{verdict.about(entry.name)}.{advice}")]
    if isinstance(entry.policy, Discipline):
        if grade.run and not verdict and len(grade.run.costs) < episodes:
            text = f"{entry.name} is slow, so it played only {len(grade.run.costs):,} episodes.{_MORE_EFFORT}"
            return [Diagnostic("fewer-episodes", Severity.NOTE, text)]
    elif beside_optimum and grade.run and entry.policy.deterministic and not grade.over_budget:
        text = f"{entry.name} answered differently when asked again, so its cost is simulated."
        return [Diagnostic("not-deterministic", Severity.WARNING, text)]
    return []


def _reference(
    scenario: Scenario, exact: bool | None, tolerance: float | None, progress: Progress
) -> tuple[Reference, list[Diagnostic]]:
    solving = functools.partial(progress, "Solving")
    if exact:
        return grading.reference_for(scenario, True, tolerance=tolerance, progress=solving), []
    diagnostics = []
    if exact is None:
        try:
            if optimum := grading.affordable_optimum(scenario, tolerance, solving):
                return optimum, []
        except TooLargeError:
            text = "Too little memory is free to solve this exactly, so it is simulated."
            diagnostics.append(Diagnostic("low-memory", Severity.WARNING, text))
    progress("Solving the fluid program", None)
    return grading.reference_for(scenario, False), diagnostics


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

    Unstable policies are left out.
    """
    scenario = comparison.scenario
    solution = comparison.reference.solution
    entries = comparison.ranking
    if solution and all(entry.policy is not solution.policy for entry in entries):
        entries = [Entry("optimal", solution.policy, Grade(solution.cost), 0.0), *entries]
    stable = [entry for entry in entries if math.isfinite(entry.grade.cost)]
    pairs = [(entry, _run_of(scenario, entry, comparison.episodes, comparison.seed)) for entry in stable]
    return [(entry, run) for entry, run in pairs if math.isfinite(run.mean)]


def _run_of(scenario: Scenario, entry: Entry, episodes: int, seed: int) -> Simulation:
    run = entry.grade.run
    if run is None:
        with collect():  # Grading it has told of these.
            run = grading.grade(scenario, entry.policy, exact=False, episodes=episodes, seed=seed).run
    assert run is not None
    return run
