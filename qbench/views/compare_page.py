"""The page behind ``qbench compare --report``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import qenv
from baselines import registry
from qbench.studies.compare import Comparison, Entry, with_runs
from qbench.studies.decisions import window
from qbench.studies.evaluation.outcome import LOST, Metric
from qbench.studies.losses import find_losses
from qbench.studies.policies import StudiedPolicy
from qbench.views import charts, compare_real, losses, plotting
from qbench.views import compare as words
from qbench.views.page import Lead, Section, rule_section, write_page
from qbench.views.plotting import short
from qbench.views.text import Table
from qenv.events.disciplines import Discipline
from qenv.scenario.catalog import describe
from qenv.scenario.model import model_of, real_capacity, sizes
from qenv.support.statistics import share_of

_SHADES = LinearSegmentedColormap.from_list("share", ["#FBE3B0", "#8FC6EC"])


@plotting.styled()
def write_report(path: Path, title: str, comparison: Comparison) -> None:
    scenario = comparison.scenario
    pairs = with_runs(comparison)
    lead = Lead(words.conclusion(comparison), words.caveat(comparison))
    table = words.table(comparison, bound=False)
    gaps = None if comparison.reference.solution or comparison.reference.cost is None else words.table(comparison)
    closing = [
        Section("Method and warnings", words.method(comparison), gaps, items=comparison.warnings),
        Section("Scenario", describe(scenario) + ".", charts.scenario_table(scenario)),
    ]
    if not pairs:
        write_page(
            path,
            f"Policies on {title}",
            lead,
            [*_beside_the_model(comparison), Section("Ranking", table=table), *closing],
        )
        return
    entries = [entry for entry, _ in pairs]
    runs = [run for _, run in pairs]
    labels = [entry.label for entry in entries]
    looks = plotting.looks([entry.name if entry.name in registry.FAMILIES else entry.policy.name for entry in entries])
    sections = [
        Section("Ranking", table=table, figure=_ranking(comparison, entries, looks)),
        *_queues(comparison, runs, labels, looks),
        Section(
            "Cost by class",
            figure=charts.cost_by_class(scenario.names, labels, np.array([run.cost_by_class for run in runs])),
        ),
    ]
    solution = comparison.reference.solution
    others = {
        entry.label: policy for entry, policy in _count_based(entries) if not solution or policy is not solution.policy
    }
    if solution and others:
        names = list(others)
        found = find_losses(scenario, solution, list(others.values()), comparison.seed)
        text = losses.explanation(scenario, names, found)
        worst = losses.table(scenario, names, found)
        sections.insert(1, Section("Where each policy loses most", text, worst, prose=True))
    if winners := words.winners(comparison):
        sections.insert(1, rule_section(winners))
    if any(hasattr(entry.policy, "training") for entry in entries):
        sections.append(_learning(entries, looks))
    if len(scenario.classes) == 2:
        sections.append(_decision_maps(comparison, entries))
    write_page(path, f"Policies on {title}", lead, [*_beside_the_model(comparison), *sections, *closing])


def _beside_the_model(comparison: Comparison) -> list[Section]:
    sections = []
    if comparison.real:
        names = compare_real.lossy(comparison)
        shares = {
            policy: [own.outcome[Metric(LOST, name)] for name in names] for policy, own in comparison.real.items()
        }
        text = "Every policy meets the same jobs, in continuous time. The sections from Ranking on are about the model."
        figure = charts.lost_by_class(names, shares) if names else None
        sections.append(Section("Under the real durations", text, compare_real.real_table(comparison), figure))
    if comparison.what_if:
        sections.append(Section("Today and the what-if", table=compare_real.what_if_table(comparison)))
    return sections


def _count_based(entries: Sequence[Entry]) -> list[tuple[Entry, StudiedPolicy]]:
    """Only they can be asked about a state of the model."""
    return [(entry, entry.policy) for entry in entries if not isinstance(entry.policy, Discipline)]


def _queues(
    comparison: Comparison, runs: Sequence[qenv.Simulation], labels: Sequence[str], looks: Sequence[Any]
) -> list[Section]:
    scenario = comparison.scenario
    table = _service_table(comparison.scenario, labels, runs)
    stranded = (
        "Capacity is stranded when it stands idle while a job waits: the job does not fit, or the policy "
        "holds room back."
    )
    if scenario.long_run and scenario.cycle == 1:  # Every period is like every other.
        counts = [[label, *(f"{jobs:,.2f}" for jobs in run.jobs[0])] for label, run in zip(labels, runs, strict=True)]
        text = "Jobs present, waiting or served. This and the next two sections show simulated means."
        return [
            Section("Queues", text, Table(["policy", *scenario.names], counts)),
            Section("Waiting and stranded capacity", stranded, table),
        ]
    means = f"means of {comparison.episodes:,} simulated episodes, with the same arrivals under every policy"
    if scenario.long_run:
        means = "simulated means for each period of the cycle"
    waste = [np.column_stack([run.waiting.sum(axis=1), run.stranded]) for run in runs]
    titles = ["jobs waiting", *(f"stranded {resource}" for resource in scenario.capacities)]
    return [
        Section(
            "Queues over time",
            f"Jobs present, waiting or served. This and the next two sections show {means}.",
            figure=charts.over_time(scenario, scenario.names, [run.jobs for run in runs], labels, looks, "jobs"),
        ),
        Section(
            "Waiting and stranded capacity",
            stranded,
            table,
            charts.over_time(scenario, titles, waste, labels, looks, "mean number"),
        ),
    ]


def _ranking(comparison: Comparison, entries: Sequence[Entry], looks: Sequence[Any]) -> Figure | None:
    if comparison.reference.solution is None:
        base = entries[0].grade.cost
        against = "the best policy"
        errors = [entry.grade.minus(entries[0].grade)[1] for entry in entries]
    else:
        base = comparison.reference.solution.cost
        against = "the optimum"
        errors = [entry.grade.ci95 for entry in entries]
    scale = 100 / base if base else 1
    excess = [max(entry.grade.cost - base, 0) * scale for entry in entries]
    if max(excess) < 0.005:
        return None
    figure, (axes,) = plotting.panels(1, height=0.5 + 0.32 * len(entries))
    bars = axes.barh(
        range(len(entries)),
        excess,
        xerr=np.multiply(errors, scale) if any(errors) else None,
        color=[look["color"] for look in looks],
    )
    axes.bar_label(bars, fmt="{:,.2f}", padding=4)
    axes.set_yticks(range(len(entries)), [short(entry.label) for entry in entries])
    axes.set(xlabel=f"cost above {against} (%)" if base else f"cost above {against}")
    axes.margins(x=0.08)
    axes.invert_yaxis()
    return figure


def _service_table(scenario: qenv.Scenario, labels: Sequence[str], runs: Sequence[qenv.Simulation]) -> Table:
    columns = {"policy": labels, "mean jobs waiting": [f"{run.waiting.sum(axis=1).mean():,.2f}" for run in runs]}
    if model_of(scenario).abandonment.any():
        columns["jobs that abandon"] = [
            f"{run.abandoned.sum() / scenario.cycle:,.3g} a period"
            if scenario.long_run
            else f"{run.abandoned.sum():,.2f}"
            for run in runs
        ]
    capacity = real_capacity(scenario)[:-1].sum(axis=0)
    for r, resource in enumerate(scenario.capacities):
        columns[f"{resource} busy"] = [f"{run.utilisation[r]:.1%}" for run in runs]
        columns[f"{resource} stranded"] = [f"{share_of(run.stranded[:, r].sum(), capacity[r]):.1%}" for run in runs]
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _learning(entries: Sequence[Entry], looks: Sequence[Any]) -> Section:
    styled: list[tuple[Any, Any]] = list(zip(entries, looks, strict=True))
    learned = [pair for pair in styled if hasattr(pair[0].policy, "training")]
    figure, panels = plotting.panels(len(learned))
    for axes, (entry, look) in zip(panels, learned, strict=True):
        agent = entry.policy
        steps = [point.steps / 1e6 for point in agent.curve]
        plotting.line(axes, steps, [point.cost for point in agent.curve], entry.label, look)
        for rival, style in [pair for pair in styled if pair not in learned and not pair[0].is_job_level][:2]:
            if agent.scenario == rival.policy.scenario:  # A saved agent may have trained on other rates.
                cost = agent.training.validation_costs(rival.policy).mean()
                axes.axhline(cost, label=short(rival.label), **style | {"marker": ""})
        axes.set(xlabel="training steps (millions)", ylabel="cost")
    plotting.legend(figure)
    text = (
        "Cost during training, on the episodes that pick the best checkpoint. Level lines are the best other policies "
        "on those same episodes. The ranking does not use them."
    )
    return Section("Learning curves", text, figure=figure)


def _decision_maps(comparison: Comparison, entries: Sequence[Entry]) -> Section:
    scenario = comparison.scenario
    solution = comparison.reference.solution
    view = window(scenario, scenario.periods // 2, solution.policy if solution else None, most=8)
    best = view.decisions(solution.policy) if solution else None
    mapped = [
        (entry, policy)
        for entry, policy in _count_based(entries)
        if policy.deterministic and (not solution or not entry.grade.run or entry.grade.over_budget)
    ]
    first, second = map(short, scenario.names)
    text = (
        f"Whom each policy serves in period {view.period}, with nobody in service yet. A cell reads "
        f"“{first}, {second}”, and is bluer the more of the busy capacity goes to {first}. "
    )
    if not mapped:
        return Section(
            "Decision maps", "A random policy has no decision map, and nor has one that chooses single jobs."
        )
    figure, panels = plotting.panels(len(mapped), columns=3, height=3.1, width=3.2 * min(len(mapped), 3))
    for axes, (entry, policy) in zip(panels, mapped, strict=True):
        served = view.decisions(policy)
        use = served * sizes(scenario)
        share = np.ma.masked_where(served.sum(axis=2) <= 0, share_of(use[..., 0], use.sum(axis=2)))
        axes.pcolormesh(share, cmap=_SHADES, vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
        for i, j in np.argwhere(view.known):
            cell = "{},{}".format(*served[i, j])
            axes.text(j + 0.5, i + 0.5, cell, ha="center", va="center", fontsize=min(8, 24 / len(cell)))
            if best is not None and (served[i, j] != best[i, j]).any():
                axes.add_patch(Rectangle((j + 0.06, i + 0.06), 0.88, 0.88, fill=False, linewidth=1.6))
        axes.set_xticks(np.arange(served.shape[1]) + 0.5, map(str, view.jobs[0, :, 1]))
        axes.set_yticks(np.arange(served.shape[0]) + 0.5, map(str, view.jobs[:, 0, 0]))
        axes.set(title=short(entry.label), xlabel=f"{second} jobs", ylabel=f"{first} jobs")
        axes.grid(False)
    if solution:
        text += "A black frame marks a departure from the optimal policy; where actions tie, that costs nothing."
    else:
        text += "There is no exact solution here, so departures from it are not marked."
    return Section("Decision maps", text, figure=figure)
