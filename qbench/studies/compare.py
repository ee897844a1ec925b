"""The main job: how far each policy is from optimal."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import baselines
import qenv
from baselines.grading import gap, solves_quickly, usual_episodes
from qbench.studies import policies
from qbench.support.progress import Progress, quiet
from qenv.periods.policy import BasePolicy
from qenv.periods.simulation import half_width


@dataclass(frozen=True, eq=False)
class Entry:
    name: str  # as it was asked for
    policy: BasePolicy
    cost: float
    gap: float | None
    run: qenv.Simulation | None  # None if the cost is exact

    @property
    def ci95(self) -> float:
        return self.run.ci95 if self.run else 0.0

    @property
    def label(self) -> str:
        return f"{self.policy.name} (tuned)" if self.name in policies.TUNED else self.name

    def minus(self, other: "Entry") -> tuple[float, float]:
        """The difference in cost and its 95% half-width, paired by episode where both were simulated."""
        paired = half_width(self.run.costs - other.run.costs) if self.run and other.run else self.ci95 + other.ci95
        return self.cost - other.cost, paired


@dataclass(frozen=True, eq=False)
class Comparison:
    scenario: qenv.Scenario
    reference: float
    solution: baselines.Solution | None  # None where the reference is the fluid bound
    entries: tuple[Entry, ...]
    episodes: int
    seed: int

    @property
    def ranking(self) -> list[Entry]:
        return sorted(self.entries, key=lambda entry: entry.cost)

    @property
    def method(self) -> str:
        """How the figures were obtained, in words."""
        simulated = f"simulated over {self.episodes:,} episodes with common arrivals (seed {self.seed})"
        if self.solution is None:
            return (
                f"Costs are {simulated}, not solved exactly. Gaps are to the fluid bound, {self.reference:,.4f}. "
                "No policy can beat that bound and the optimum may lie well above it, so gaps overstate the loss."
            )
        error = f" (± {self.solution.error_bound:.1g} from truncating arrivals)" if self.solution.error_bound else ""
        rest = f" Random policies are {simulated}." if any(entry.run for entry in self.entries) else ""
        return f"Costs are exact. The optimum is {self.reference:,.4f}{error}.{rest}"

    def to_dict(self) -> dict[str, Any]:
        reference: dict[str, Any] = {"kind": "optimal" if self.solution else "fluid-bound", "cost": self.reference}
        if self.solution:
            reference["error_bound"] = self.solution.error_bound
        differences = []
        for first, second in itertools.combinations(self.entries, 2):
            difference, ci95 = first.minus(second)
            differences.append({"first": first.name, "second": second.name, "difference": difference, "ci95": ci95})
        rows = [
            {
                "policy": entry.name,
                "cost": entry.cost,
                "method": "simulated" if entry.run else "exact",
                "ci95": entry.ci95,
                "gap": entry.gap,
            }
            | ({"tuned": entry.policy.name} if entry.name in policies.TUNED else {})
            for entry in self.entries
        ]
        return {
            "reference": reference,
            "policies": rows,
            "differences": differences,
            "episodes": self.episodes,
            "seed": self.seed,
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The ranking as a header and rows of text."""
        best, simulated = self.ranking[0], any(entry.run for entry in self.entries)
        header = ["policy", "cost", "above optimal" if self.solution else "above bound"]
        rows = []
        for entry in self.ranking:
            cost = f"{entry.cost:,.2f} ± {entry.ci95:,.2f}" if entry.run else f"{entry.cost:,.4f}"
            row = [entry.label, cost, "n/a" if entry.gap is None else f"{entry.gap:z.2%}"]
            if simulated:
                row.append("best" if entry is best else "+{:,.2f} ± {:,.2f}".format(*entry.minus(best)))
            rows.append(row)
        return header + ["above best (95%)"] * simulated, rows


def compare(
    scenario: qenv.Scenario,
    names: Sequence[str],
    *,
    exact: bool | None = None,
    episodes: int | None = None,
    seed: int = 0,
    budget: policies.Budget | None = None,
    progress: Progress = quiet,
) -> Comparison:
    """Against the optimum if ``exact`` (by default, if the solver is quick), else against the fluid bound."""
    for name in names:
        policies.check_name(name, scenario)
    episodes = episodes or usual_episodes(scenario)
    if solves_quickly(scenario) if exact is None else exact:
        solution = baselines.solve(scenario, progress=functools.partial(progress, "Solving"))
        reference = solution.cost
    else:
        progress("Solving the fluid program", None)
        solution, reference = None, baselines.fluid_bound(scenario)
    entries = []
    for name in dict.fromkeys(names):
        policy = (
            solution.policy
            if solution and name == "optimal"
            else policies.build(name, scenario, seed, budget, progress)
        )
        progress(f"Evaluating {name}", None)
        if solution and policy.deterministic:
            run, cost = None, baselines.evaluate(scenario, policy)
        else:
            run = qenv.simulate(
                scenario, policy, episodes, seed, progress=functools.partial(progress, f"Simulating {name}")
            )
            cost = run.mean
        entries.append(Entry(name, policy, cost, gap(cost, reference), run))
    return Comparison(scenario, reference, solution, tuple(entries), episodes, seed)
