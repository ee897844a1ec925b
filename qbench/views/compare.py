"""A comparison as a table, words and JSON."""

import itertools
import math
from typing import Any

from baselines import Solution, grading
from baselines.exact.solver import USUAL_TOLERANCE
from qbench.studies.compare import Comparison, Entry
from qbench.studies.diagnosed import main_caveat
from qbench.studies.real_time import IN_THE_HEADLINE
from qbench.views import compare_real, rules, what_if
from qbench.views.text import Block, Table, warned
from qenv.periods.runs import RUNS
from qenv.scenario.catalog import describe


def method(comparison: Comparison) -> str:
    """How the figures were obtained."""
    job_level = ", ".join(entry.label for entry in comparison.entries if entry.is_job_level)
    played = f" The same model is played job by job for {job_level}, where jobs have no requested times."
    starts = (
        f" {entry.label} was trained starting from {start}"
        + (f", and follows {start.fallback} at very long queues." if start.fallback else ".")
        for entry in comparison.entries
        if (start := entry.start)
    )
    return _method(comparison) + (played if job_level else "") + "".join(starts)


def _method(comparison: Comparison) -> str:
    reference = comparison.reference
    solution = comparison.reference.solution
    simulated = f"simulated over {comparison.episodes:,} episodes with common arrivals (seed {comparison.seed})"
    if comparison.scenario.long_run:
        return _long_run_method(comparison)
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
    if not any(entry.grade.over_budget for entry in sampled):
        which = "Those with an interval" if any(entry.is_job_level for entry in sampled) else "Random policies"
        rest = f" {which} are {simulated}." if sampled else ""
        exact = "exact" if reference.tolerance is None else f"exact to a tolerance of {reference.tolerance:g}"
        if len(sampled) == len(comparison.entries) and any(entry.is_job_level for entry in sampled):
            return f"Costs are {simulated}. The optimum is {optimum_text(solution)}."
        return f"Costs are {exact}. The optimum is {optimum_text(solution)}.{rest}"
    by_regret = ", ".join(entry.label for entry in sampled if entry.grade.method == "regret")
    return (
        f"The optimum is {optimum_text(solution)}. Costs with an interval are {simulated}, since exact ones would "
        "take long; --exact computes them."
    ) + (f" For {by_regret}, they are the optimum plus the regrets of the decisions made." if by_regret else "")


def _long_run_method(comparison: Comparison) -> str:
    reference = comparison.reference
    grades = [entry.grade for entry in comparison.entries]
    text = "Costs are per period, in the long run."
    if any(grade.run and grade.run.stable for grade in grades):
        text += f" Those with an interval are simulated, in {RUNS} runs in steady state (seed {comparison.seed})."
    if any(not grade.run for grade in grades):
        tolerance = min(reference.tolerance or 1, USUAL_TOLERANCE)
        text += f" Those with no interval are computed to a tolerance of {tolerance:g}."
    if reference.solution:
        return f"{text} The optimum is {optimum_text(reference.solution)}."
    if reference.cost is None:
        return f"{text} There are no gaps: {reference.why_none}."
    return f"{text} Gaps are to the fluid bound, {reference.cost:,.4f}. The optimum may lie well above it."


def optimum_text(solution: Solution) -> str:
    if solution.policy.scenario.long_run:
        return f"{solution.cost:,.4f} per period (± {solution.error_bound:.2g} by estimate, from capping the queues)"
    error = f" (± {solution.error_bound:.2g} at most, from cutting off long queues)" if solution.error_bound else ""
    return f"{solution.cost:,.4f}{error}"


def cost_text(entry: Entry) -> str:
    grade = entry.grade
    if grade.verdict and not grade.verdict.stable:
        return grade.verdict.short
    return f"{grade.cost:,.2f} ± {grade.ci95:,.2f}" if grade.run else f"{grade.cost:,.4f}"


def _behind(entry: Entry, best: Entry) -> str:
    mean, ci95 = entry.grade.minus(best.grade)
    if math.isnan(mean):
        return "n/a"
    return f"+{mean:,.2f} ± {ci95:,.2f}" if entry.grade.run or best.grade.run else f"+{mean:,.2f}"


def conclusion(comparison: Comparison) -> list[str]:
    """What holds under the real durations comes first."""
    real = compare_real.real_words(comparison)
    model = _in_the_model(comparison)
    lines = [*real, f"In the model, whose durations are geometric: {' '.join(model)}"] if real else model
    told = [each.text for each in comparison.diagnostics if each.code in IN_THE_HEADLINE]
    return [*told, *lines, *compare_real.what_if_words(comparison)]


def _in_the_model(comparison: Comparison) -> list[str]:
    best, *others = comparison.ranking
    if not math.isfinite(best.grade.cost):
        return ["No policy was seen to keep up with the arrivals: each is unstable, or may be."]
    behind = {entry.label: entry.grade.minus(best.grade) for entry in others if math.isfinite(entry.grade.cost)}
    tied = [label for label, (mean, ci95) in behind.items() if mean <= max(ci95, 1e-4 * best.grade.cost)]
    costlier = [(label, mean) for label, (mean, _) in behind.items() if label not in tied]
    lines = [f"{best.label} is the cheapest of these policies." if others else f"{best.label} costs {cost_text(best)}."]
    if tied and len(tied) == len(others):
        lines[0] = "The choice among these policies makes no clear difference."
    elif others and len(behind) == len(others) and max(mean for mean, _ in behind.values()) < 0.005 * best.grade.cost:
        lines[0] = f"The choice among these policies hardly matters: all are within 0.5% of the cheapest, {best.label}."
    elif tied:
        lines[0] = f"{best.label} is the cheapest, with no clear lead over {', '.join(tied)}."
    if costlier and best.grade.cost:
        ends = dict.fromkeys((costlier[0], costlier[-1]))
        lines.append(", and ".join(f"{label} costs {mean / best.grade.cost:.2%} more" for label, mean in ends) + ".")
    if failing := [entry.label for entry in others if entry.label not in behind]:
        lines.append(f"These are unstable, or not seen to be stable: {', '.join(failing)}.")
    if comparison.reference.solution and best.gap is not None:
        lines.append(f"{best.label} costs {best.gap:z.2%} more than the best possible policy.")
    return lines


def caveat(comparison: Comparison) -> str:
    return main_caveat(
        [each for each in comparison.diagnostics if each.code not in IN_THE_HEADLINE],
        "The ranking holds for the scenario's costs and rates, with arrivals and durations that are as random as the "
        "model takes them to be. Other costs can change it.",
    )


def table(comparison: Comparison, bound: bool = True) -> Table:
    """Without ``bound``, gaps are shown only if they are to the optimum."""
    ranking = comparison.ranking
    columns = {"policy": [entry.label for entry in ranking], "cost": list(map(cost_text, ranking))}
    if comparison.reference.solution or (bound and comparison.reference.kind != grading.NONE):
        title = "above optimal" if comparison.reference.solution else "above bound"
        columns[title] = ["n/a" if entry.gap is None else f"{entry.gap:z.2%}" for entry in ranking]
    if any(entry.grade.run and math.isfinite(entry.grade.cost) for entry in ranking):
        columns["above best (95%)"] = ["best", *(_behind(entry, ranking[0]) for entry in ranking[1:])]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def winners(comparison: Comparison) -> list[str]:
    """What each search found, unless the table's label says it all."""
    searched = [entry for entry in comparison.entries if entry.label == entry.name]
    return [line for entry in searched for line in rules.winner(entry.label, entry.tuned, comparison.scenario)]


def blocks(comparison: Comparison, source: str | None) -> list[Block]:
    system = describe(comparison.scenario)
    title = f"{source}: {system}" if source else system
    found: list[Block] = [title, *compare_real.what_if_words(comparison), table(comparison), method(comparison)]
    if comparison.real:
        found += [compare_real.real_table(comparison), *compare_real.real_words(comparison)]
    if comparison.what_if:
        found.append(compare_real.what_if_table(comparison))
    return [*found, *winners(comparison), *warned(comparison.warnings)]


def rows(comparison: Comparison) -> list[dict[str, Any]]:
    found = []
    for entry in comparison.entries:
        grade = entry.grade
        row = {"policy": entry.name, "cost": grade.cost, "method": grade.method, "ci95": grade.ci95, "gap": entry.gap}
        if comparison.scenario.long_run:
            row["stable"] = grade.verdict.stable if grade.verdict else True
        if grade.verdict and not grade.verdict.stable:
            row |= {"cost": None, "ci95": None, "classes": grade.verdict.classes}
        if grade.error_bound:
            row["error_bound"] = grade.error_bound
        row |= rules.to_dict(entry.tuned, comparison.scenario)
        if entry.start:
            row["start"] = dict(entry.start)
        if grade.shortfall.cut_short:
            row["shortfall"] = {key: getattr(grade.shortfall, key) for key in ("decisions", "cut_short", "worst_loss")}
        found.append(row | compare_real.real_row(comparison, entry.name) | compare_real.what_if_row(comparison, entry))
    return found


def to_dict(comparison: Comparison) -> dict[str, Any]:
    reference: dict[str, Any] = {"kind": comparison.reference.kind, "cost": comparison.reference.cost}
    if comparison.reference.solution:
        reference["error_bound"] = comparison.reference.solution.error_bound
    if comparison.reference.why_none:
        reference["reason"] = comparison.reference.why_none
    if comparison.reference.solution:
        reference |= compare_real.real_row(comparison, "optimal")
    differences = []
    for first, second in itertools.combinations(comparison.entries, 2):
        difference, ci95 = first.grade.minus(second.grade)
        differences.append({"first": first.name, "second": second.name, "difference": difference, "ci95": ci95})
    return {
        "objective": comparison.scenario.objective,
        "reference": reference,
        "policies": rows(comparison),
        "differences": differences,
        "episodes": comparison.episodes,
        "seed": comparison.seed,
        "warnings": comparison.warnings,
    } | ({"what_if": what_if.to_dict(comparison.what_if, comparison.scenario)} if comparison.what_if else {})
