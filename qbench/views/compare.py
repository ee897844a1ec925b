"""A comparison as a table, words and JSON."""

import itertools
from typing import Any

from baselines import grading
from qbench.studies.compare import Comparison, Entry
from qbench.views.text import Block, Table, warned
from qenv.scenario.catalog import describe


def method(comparison: Comparison) -> str:
    """How the figures were obtained."""
    reference, solution = comparison.reference, comparison.reference.solution
    simulated = f"simulated over {comparison.episodes:,} episodes with common arrivals (seed {comparison.seed})"
    if reference.kind == grading.NONE:
        return (
            f"Costs are {simulated}, not solved exactly. There is no fluid bound, and so there are no gaps: "
            f"{reference.why_none}. The ranking does not need one."
        )
    if solution is None:
        return (
            f"Costs are {simulated}, not solved exactly. Gaps are to the fluid bound, {reference.cost:,.4f}. "
            "No policy can beat that bound and the optimum may lie well above it, so gaps overstate the loss."
        )
    error = f" (± {solution.error_bound:.1g} from truncating arrivals)" if solution.error_bound else ""
    rest = f" Random policies are {simulated}." if any(entry.grade.run for entry in comparison.entries) else ""
    return f"Costs are exact. The optimum is {reference.cost:,.4f}{error}.{rest}"


def cost_text(entry: Entry) -> str:
    grade = entry.grade
    return f"{grade.cost:,.2f} ± {grade.ci95:,.2f}" if grade.run else f"{grade.cost:,.4f}"


def table(comparison: Comparison) -> Table:
    ranking = comparison.ranking
    columns = {"policy": [entry.label for entry in ranking], "cost": list(map(cost_text, ranking))}
    if comparison.reference.kind != grading.NONE:
        title = "above optimal" if comparison.reference.solution else "above bound"
        columns[title] = ["n/a" if entry.gap is None else f"{entry.gap:z.2%}" for entry in ranking]
    if any(entry.grade.run for entry in ranking):
        behind = (entry.grade.minus(ranking[0].grade) for entry in ranking[1:])
        columns["above best (95%)"] = ["best", *(f"+{mean:,.2f} ± {ci95:,.2f}" for mean, ci95 in behind)]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def blocks(comparison: Comparison, source: str | None) -> list[Block]:
    system = describe(comparison.scenario)
    title = f"{source}: {system}" if source else system
    return [title, table(comparison), method(comparison), *warned(comparison.warnings)]


def rows(comparison: Comparison) -> list[dict[str, Any]]:
    found = []
    for entry in comparison.entries:
        grade = entry.grade
        row = {"policy": entry.name, "cost": grade.cost, "method": grade.method, "ci95": grade.ci95, "gap": entry.gap}
        if entry.tuned:
            row["tuned"] = entry.policy.name
        if grade.shortfall.cut_short:
            row["shortfall"] = {key: getattr(grade.shortfall, key) for key in ("decisions", "cut_short", "worst_loss")}
        found.append(row)
    return found


def to_dict(comparison: Comparison) -> dict[str, Any]:
    reference: dict[str, Any] = {"kind": comparison.reference.kind, "cost": comparison.reference.cost}
    if comparison.reference.solution:
        reference["error_bound"] = comparison.reference.solution.error_bound
    if comparison.reference.why_none:
        reference["reason"] = comparison.reference.why_none
    differences = []
    for first, second in itertools.combinations(comparison.entries, 2):
        difference, ci95 = first.grade.minus(second.grade)
        differences.append({"first": first.name, "second": second.name, "difference": difference, "ci95": ci95})
    return {
        "reference": reference,
        "policies": rows(comparison),
        "differences": differences,
        "episodes": comparison.episodes,
        "seed": comparison.seed,
        "warnings": comparison.warnings,
    }
