"""The page behind ``qbench replay --report``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qbench.studies.replay.occupancy import replayed_occupancy
from qbench.studies.replay.study import Outcome, Replay
from qbench.views import advice, charts, clock, plotting
from qbench.views import replay as words
from qbench.views.log import reading
from qbench.views.page import Lead, Section, rule_section, write_page
from qenv.scenario.catalog import describe
from qenv.support.statistics import Estimate

_FAR = 3  # times the baseline's figure. A policy past that would flatten all others in a plot.


@plotting.styled()
def write_report(path: Path, replay: Replay) -> None:
    scenario = replay.scenario
    outcomes = words.ranking(replay)
    explanation = " ".join([*advice.split_words(replay), words.DIFFERENCES])
    sections = [Section("Differences between policies", explanation, words.difference_table(replay), _changes(replay))]
    if advice.loses(replay):
        sections.insert(0, Section("Who is lost", figure=_losses(replay)))
    if replay.what_if:
        sections.append(Section("Today and the what-if", table=words.what_if_table(replay)))
    if lines := words.winners(replay):
        sections.append(rule_section(lines))
    if any(outcome.schedule.wait.any() for outcome in outcomes):
        sections.append(_waiting(replay))
    shown = replay.outcome(replay.advice.adopt or replay.advice.baseline)
    date = replay.origin if replay.log.calendar else None
    if occupancy := replayed_occupancy(scenario, replay.period, replay.jobs, shown.schedule, date):
        sections.append(clock.occupancy_section(occupancy, f"Under {shown.policy}", replay.log.resolution))
    costs = np.array([outcome.replayed.cost_by_class for outcome in outcomes])
    by_class = charts.cost_by_class(scenario.names, [outcome.policy for outcome in outcomes], costs)
    sections += [
        Section("The log", " ".join(reading(replay.log)), items=replay.warnings),
        Section("The replay beside the model", words.EXPLANATION, words.policy_table(replay), by_class),
        Section("Waits by class", table=words.wait_table(replay)),
        Section("Scenario", describe(scenario) + ".", charts.scenario_table(scenario)),
    ]
    write_page(path, f"Replay of {replay.log.name}", Lead(advice.verdict(replay), replay.caveat), sections)


def _losses(replay: Replay) -> Figure:
    """Under the baseline and its best rival."""
    outcomes = [replay.outcome(name) for name in (replay.advice.baseline, replay.advice.candidate) if name]
    arrive = np.flatnonzero(~np.isnan(outcomes[0].replayed.lost[1:]))
    shares = {o.policy: [Estimate(share, 0) for share in o.replayed.lost[1:][arrive]] for o in outcomes}
    return charts.lost_by_class([replay.scenario.names[k] for k in arrive], shares)


def _changes(replay: Replay) -> Figure | None:
    others = [outcome.policy for outcome in words.ranking(replay) if outcome.policy != replay.advice.baseline]
    shares = {name: replay.advice.differences[name].share.times(100) for name in others}
    shares = {name: share for name, share in shares.items() if np.isfinite(share.mean)}
    if not any(share.mean for share in shares.values()):
        return None
    figure, (axes,) = plotting.panels(1, height=0.5 + 0.32 * len(shares))
    edge = 100 * (_FAR - 1)
    for i, share in enumerate(shares.values()):
        error = share.ci95 if share.mean < edge and np.isfinite(share.ci95) else None
        axes.barh(i, min(share.mean, edge), xerr=error, color="#0072B2" if share.mean < 0 else "#D55E00")
        if share.mean >= edge:
            axes.text(edge, i, f"{share.mean:+,.0f}% ▸ ", ha="right", va="center", color="white")
    axes.axvline(0, color="#333333", linewidth=1)
    axes.set_yticks(range(len(shares)), map(plotting.short, shares))
    axes.set_xlabel(f"change in the {advice.measure_name(replay)} from {plotting.short(replay.advice.baseline)} (%)")
    axes.set_xlim(max(axes.get_xlim()[0], -100), min(axes.get_xlim()[1], edge))
    axes.invert_yaxis()
    return figure


def _waiting(replay: Replay) -> Section:
    """The baseline, and the best few others."""
    base = replay.outcome(replay.advice.baseline)
    arrival = replay.jobs.arrival
    others = [outcome for outcome in words.ranking(replay) if outcome is not base]
    others.sort(key=lambda outcome: outcome.policy != replay.advice.candidate)
    outcomes: list[Outcome] = [base, *others[:2]]
    edges = np.linspace(arrival[0], max((arrival + o.schedule.wait).max() for o in outcomes) + replay.period, 121)
    figure, (axes,) = plotting.panels(1)
    places = clock.log_axis(axes, edges + replay.origin, replay.log.calendar)
    for outcome, look in zip(outcomes, plotting.looks(["optimal", "idle-avoid", "cmu"]), strict=False):
        waited = _time_since(arrival, edges) - _time_since(arrival + outcome.schedule.wait, edges)
        plotting.line(axes, places[1:], np.maximum(np.diff(waited) / np.diff(edges), 0), outcome.policy, look)
    axes.set(ylabel="mean jobs waiting", ylim=(0, None))
    plotting.legend(figure)
    return Section("Waiting over time", "The baseline and its best rivals." if others else "", figure=figure)


def _time_since(moments: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """At each edge, the total time that has passed since the moments before it."""
    moments = np.sort(moments)
    passed = np.searchsorted(moments, edges)
    return passed * edges - np.append(0, moments.cumsum())[passed]
