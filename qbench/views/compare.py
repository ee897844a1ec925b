"""A comparison as a table, words and JSON."""

import itertools
from typing import Any

from baselines import Solution, grading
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
    sampled = [entry for entry in comparison.entries if entry.grade.run]
    if not any(entry.grade.too_dear for entry in sampled):
        rest = f" Random policies are {simulated}." if sampled else ""
        exact = "exact" if reference.tolerance is None else f"exact to a tolerance of {reference.tolerance:g}"
        return f"Costs are {exact}. The optimum is {optimum_text(solution)}.{rest}"
    return (
        f"The optimum is {optimum_text(solution)}. Costs with an interval are {simulated}, since exact ones would "
        "take long; --exact computes them."
    )


def optimum_text(solution: Solution) -> str:
    error = f" (± {solution.error_bound:.2g} at most, from cutting off long queues)" if solution.error_bound else ""
    return f"{solution.cost:,.4f}{error}"


def cost_text(entry: Entry) -> str:
    grade = entry.grade
    return f"{grade.cost:,.2f} ± {grade.ci95:,.2f}" if grade.run else f"{grade.cost:,.4f}"


def _behind(entry: Entry, best: Entry) -> str:
    mean, ci95 = entry.grade.minus(best.grade)
    return f"+{mean:,.2f} ± {ci95:,.2f}" if entry.grade.run or best.grade.run else f"+{mean:,.2f}"


def table(comparison: Comparison) -> Table:
    ranking = comparison.ranking
    columns = {"policy": [entry.label for entry in ranking], "cost": list(map(cost_text, ranking))}
    if comparison.reference.kind != grading.NONE:
        title = "above optimal" if comparison.reference.solution else "above bound"
        columns[title] = ["n/a" if entry.gap is None else f"{entry.gap:z.2%}" for entry in ranking]
    if any(entry.grade.run for entry in ranking):
        columns["above best (95%)"] = ["best", *(_behind(entry, ranking[0]) for entry in ranking[1:])]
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
        if grade.error_bound:
            row["error_bound"] = grade.error_bound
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
