"""The page behind ``qbench compare --report``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import qenv
from qbench.studies.compare import Comparison, Entry
from qbench.studies.decisions import window
from qbench.views import charts, plotting
from qbench.views.page import Section, write_page
from qbench.views.plotting import short
from qenv.scenario.catalog import describe
from qenv.scenario.model import model_of, real_capacity, real_needs, sizes

_SHADES = LinearSegmentedColormap.from_list("share", ["#FBE3B0", "#8FC6EC"])


@plotting.styled()
def write_report(path: Path, title: str, comparison: Comparison) -> None:
    scenario, entries = comparison.scenario, comparison.ranking
    if comparison.solution and all(entry.name != "optimal" for entry in entries):
        entries = [Entry("optimal", comparison.solution.policy, comparison.reference, 0.0, None), *entries]
    runs = [e.run or qenv.simulate(scenario, e.policy, comparison.episodes, comparison.seed) for e in entries]
    labels, looks = ([entry.label for entry in entries], plotting.looks([entry.policy.name for entry in entries]))
    waste = [np.column_stack([run.waiting.sum(axis=1), run.stranded]) for run in runs]
    sections = [
        Section("Ranking", comparison.method, comparison.table(), _ranking(comparison, entries, looks)),
        Section(
            "Queues over time",
            f"Jobs present, waiting or served. This and the next two sections show means of {comparison.episodes:,} "
            "simulated episodes, with the same arrivals under every policy.",
            figure=charts.over_time(scenario.names, [run.jobs for run in runs], labels, looks, "jobs"),
        ),
        Section(
            "Waiting and stranded capacity",
            "Capacity is stranded when it stands idle while a job waits: the job does not fit, or the policy "
            "holds room back.",
            _service_table(scenario, labels, runs),
            charts.over_time(
                ["jobs waiting", *(f"stranded {r}" for r in scenario.capacities)], waste, labels, looks, "mean number"
            ),
        ),
        Section(
            "Cost by class",
            figure=charts.cost_by_class(scenario.names, labels, np.array([run.cost_by_class for run in runs])),
        ),
    ]
    if any(hasattr(entry.policy, "curve") for entry in entries):
        sections.append(_learning(entries, looks))
    if len(scenario.classes) == 2:
        sections.append(_decision_maps(comparison, entries))
    sections.append(Section("Scenario", describe(scenario) + ".", charts.scenario_table(scenario)))
    write_page(path, f"Policies on {title}", sections)


def _ranking(comparison: Comparison, entries: Sequence[Entry], looks: Sequence[Any]) -> Figure:
    figure, (axes,) = plotting.panels(1, height=0.5 + 0.32 * len(entries))
    scale = 100 / comparison.reference if comparison.reference else 1
    excess = [max(entry.cost - comparison.reference, 0) * scale for entry in entries]
    errors = [entry.ci95 * scale for entry in entries] if any(entry.run for entry in entries) else None
    bars = axes.barh(range(len(entries)), excess, xerr=errors, color=[look["color"] for look in looks])
    axes.bar_label(bars, fmt="{:,.2f}", padding=4)
    axes.set_yticks(range(len(entries)), [short(entry.label) for entry in entries])
    reference = "the optimum" if comparison.solution else "the fluid bound"
    axes.set(xlabel=f"cost above {reference}" + " (%)" * bool(comparison.reference))
    axes.margins(x=0.08)
    axes.invert_yaxis()
    return figure


def _service_table(
    scenario: qenv.Scenario, labels: Sequence[str], runs: Sequence[qenv.Simulation]
) -> tuple[list[str], list[list[str]]]:
    capacity = np.maximum(real_capacity(scenario)[:-1].sum(axis=0), 1e-300)
    impatient = bool(model_of(scenario).abandonment.any())
    header = ["policy", "mean jobs waiting", *["jobs that abandon"] * impatient]
    header += [f"{resource} {state}" for resource in scenario.capacities for state in ("busy", "stranded")]
    rows = []
    for label, run in zip(labels, runs, strict=True):
        shares = np.array([run.served.sum(axis=0) @ real_needs(scenario), run.stranded.sum(axis=0)]) / capacity
        counts = [run.waiting.sum(axis=1).mean(), *[run.abandoned.sum()] * impatient]
        rows.append([label, *(f"{n:,.2f}" for n in counts), *(f"{share:.1%}" for share in shares.T.ravel())])
    return header, rows


def _learning(entries: Sequence[Entry], looks: Sequence[Any]) -> Section:
    styled: list[tuple[Any, Any]] = list(zip(entries, looks, strict=True))
    learned = [pair for pair in styled if hasattr(pair[0].policy, "curve")]
    figure, panels = plotting.panels(len(learned))
    for axes, (entry, look) in zip(panels, learned, strict=True):
        agent = entry.policy
        steps = [point.steps / 1e6 for point in agent.curve]
        plotting.line(axes, steps, [point.cost for point in agent.curve], entry.label, look)
        for rival, style in [pair for pair in styled if pair not in learned][:2]:
            if agent.scenario == rival.policy.scenario:  # A saved agent may have trained on other rates.
                cost = qenv.simulate(agent.scenario, rival.policy, *agent.training.validation).mean
                axes.axhline(cost, label=short(rival.label), **style | {"marker": ""})
        axes.set(xlabel="training steps (millions)", ylabel="cost")
    plotting.legend(figure)
    text = (
        "Cost during training, on the episodes that pick the best checkpoint. Level lines are the best other policies "
        "on those same episodes. The ranking does not use them."
    )
    return Section("Learning curves", text, figure=figure)


def _decision_maps(comparison: Comparison, entries: Sequence[Entry]) -> Section:
    scenario, solution = comparison.scenario, comparison.solution
    view = window(scenario, scenario.horizon // 2, solution.policy if solution else None, most=8)
    best = view.decisions(solution.policy) if solution else None
    entries = [entry for entry in entries if entry.policy.deterministic]
    first, second = map(short, scenario.names)
    text = (
        f"Whom each policy serves in period {view.period}, with nobody in service yet. A cell reads "
        f"“{first}, {second}”, and is bluer the more of the busy capacity goes to {first}. "
    )
    if not entries:
        return Section("Decision maps", "A random policy has no decision map.")
    figure, panels = plotting.panels(len(entries), columns=3, height=3.1, width=3.2 * min(len(entries), 3))
    for axes, entry in zip(panels, entries, strict=True):
        served = view.decisions(entry.policy)
        use = served * sizes(scenario)
        share = np.ma.masked_where(served.sum(axis=2) <= 0, use[..., 0] / np.maximum(use.sum(axis=2), 1e-300))
        axes.pcolormesh(share, cmap=_SHADES, vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
        for i, j in np.argwhere(view.known):
            words = "{},{}".format(*served[i, j])
            axes.text(j + 0.5, i + 0.5, words, ha="center", va="center", fontsize=min(8, 24 / len(words)))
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
