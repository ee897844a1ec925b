"""The page behind ``qbench replay --report``."""

from pathlib import Path

import numpy as np

from qbench.studies.replay import Replay
from qbench.views import charts, plotting
from qbench.views.log import reading
from qbench.views.page import Section, rule_section, write_page
from qbench.views.replay import EXPLANATION, policy_table, wait_table, winners
from qenv.scenario.catalog import describe
from qenv.support.units import spelled


@plotting.styled()
def write_report(path: Path, replay: Replay) -> None:
    scenario, outcomes = replay.scenario, sorted(replay.outcomes, key=lambda outcome: outcome.replayed.cost)
    labels = [outcome.policy for outcome in outcomes]
    looks = plotting.looks(labels)
    arrival = replay.jobs.arrival / replay.period
    edges = np.linspace(arrival[0], max((arrival + o.schedule.wait / replay.period).max() for o in outcomes) + 1, 201)
    queues, (axes,) = plotting.panels(1)
    for outcome, look in zip(outcomes, looks, strict=True):
        waited = _time_since(arrival, edges) - _time_since(arrival + outcome.schedule.wait / replay.period, edges)
        plotting.line(axes, edges[1:], np.maximum(np.diff(waited) / np.diff(edges), 0), outcome.policy, look)
    axes.set(xlabel=f"period ({spelled(replay.period)} each)", ylabel="mean jobs waiting", ylim=(0, None))
    plotting.legend(queues)
    costs = charts.cost_by_class(scenario.names, labels, np.array([o.replayed.cost_by_class for o in outcomes]))
    sections = [
        Section("The log", " ".join([*reading(replay.log), *replay.warnings])),
        Section("Ranking", EXPLANATION, policy_table(replay), costs),
        Section("Waiting over time", figure=queues),
        Section("Waits by class", table=wait_table(replay)),
        Section("Scenario", describe(scenario) + ".", charts.scenario_table(scenario)),
    ]
    if lines := winners(replay):
        sections.insert(2, rule_section(lines))
    write_page(path, f"Replay of {replay.log.name}", sections)


def _time_since(moments: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """At each edge, the total time that has passed since the moments before it."""
    moments = np.sort(moments)
    passed = np.searchsorted(moments, edges)
    return passed * edges - np.append(0, moments.cumsum())[passed]
