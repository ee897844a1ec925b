"""The optimal policy as a map, a table of its commonest choices, and JSON."""

from collections.abc import Sequence
from typing import Any

from qbench.studies.decisions import Dilemma, Window
from qbench.studies.solve import Solved
from qbench.views.compare import optimum_text
from qbench.views.text import Block, Table
from qenv.scenario.catalog import describe

_SPANS = 4  # The most changes of mind to list for one state.


def counts(values: Sequence[int]) -> str:
    return ",".join(map(str, values))


def blocks(solved: Solved, source: str) -> list[Block]:
    scenario, best = solved.scenario, solved.solution
    return [
        f"{source}: {describe(scenario)}",
        f"The optimal expected cost is {optimum_text(best)}.",
        "",
        f"Counts below are in the order {', '.join(scenario.names)}.",
        *(_map(solved, solved.window) if solved.window else []),
        *_dilemmas(solved),
    ]


def _map(solved: Solved, view: Window) -> list[Block]:
    names = solved.scenario.names
    condition = "" if solved.scenario.preemptive else ", if nobody is in service yet"
    columns = ["serve"]
    if len(names) == 2:
        columns = list(map(str, view.jobs[0, :, -1]))
        columns[0] = f"{names[1]}: {columns[0]}"
    rows = [
        [f"{names[0]}: {jobs}", *(counts(cell) if cell[0] >= 0 else "" for cell in cells)]
        for jobs, cells in zip(view.jobs[:, 0, 0], view.decisions(solved.solution.policy).tolist(), strict=True)
    ]
    when = f" in period {view.period}" if solved.scenario.periods > 1 or not solved.scenario.long_run else ""
    return [f"Whom to serve{when}{condition}:", Table(["jobs present", *columns], rows)]


def _dilemmas(solved: Solved) -> list[Block]:
    if not solved.dilemmas:
        return ["In simulation it never has to choose: it starts every job that fits."]
    columns = {"jobs": [counts(dilemma.jobs) for dilemma in solved.dilemmas]}
    if not solved.scenario.preemptive:
        columns["in service"] = [counts(dilemma.busy) for dilemma in solved.dilemmas]
    columns["of periods"] = [f"{dilemma.share:.1%}" for dilemma in solved.dilemmas]
    columns["serve"] = list(map(_choices, solved.dilemmas))
    return [
        "The choices that it faces most often, in simulation:",
        Table(list(columns), list(zip(*columns.values(), strict=True)), left=(0, len(columns) - 1)),
        "For any other state, use qbench decide --policy optimal.",
    ]


def _choices(dilemma: Dilemma) -> str:
    if len(dilemma.choices) == 1:
        return counts(dilemma.choices[0][0])
    parts = [
        f"{counts(served)} in " + (f"periods {first}–{last}" if first < last else f"period {first}")
        for served, first, last in dilemma.choices[:_SPANS]
    ]
    if len(dilemma.choices) > _SPANS:
        parts.append("…")
    return "; ".join(parts)


def to_dict(solved: Solved) -> dict[str, Any]:
    keys = ("serve", "first_period", "last_period")
    decisions = [
        vars(dilemma) | {"choices": [dict(zip(keys, choice, strict=True)) for choice in dilemma.choices]}
        for dilemma in solved.dilemmas
    ]
    best = solved.solution
    return {
        "objective": solved.scenario.objective,
        "cost": best.cost,
        "error_bound": best.error_bound,
        "classes": solved.scenario.names,
        "decisions": decisions,
    }
