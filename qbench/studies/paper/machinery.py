"""What the experiments share: systems, the paper's policies, and costs that are exact where they can be."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import baselines
import qenv
from baselines import registry
from baselines.grading import grade, is_exact_quick
from baselines.rules.rule import Rule
from qenv.scenario.model import Floats, whole_sizes
from qenv.support.statistics import half_width

P1, P2, P2I = "P1", "P2", "P2^I"
GAMMA_0, GAMMA_SMALL, GAMMA_LARGE = "Γ = 0 (cμ/m)", "Γ = 0.25", "Γ = 100 (idle-avoid)"
BETA_1, BETA_SMALL = "max-weight, β = 1", "max-weight, β = 0.1"
NAMES = {
    P1: "priority:1>2",
    P2: "priority:2>1",
    GAMMA_0: "cmu",
    GAMMA_SMALL: "idle-aware:0.25",
    GAMMA_LARGE: "idle-aware:100",
    BETA_1: "max-weight:1",
    BETA_SMALL: "max-weight:0.1",
}


class Point(NamedTuple):
    """One row of a figure's CSV."""

    panel: str
    series: str
    x: float
    y: float
    ci95: float
    method: str


class Claim(NamedTuple):
    paper: str
    ours: str


class Results:
    """A finished figure's table, for its claims to read."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.panels = list(table["panel"].unique())

    def curve(self, panel: int, series: str) -> "pd.Series[float]":
        rows = self.table[(self.table["panel"] == self.panels[panel]) & (self.table["series"] == series)]
        return rows.set_index("x")["y"]

    def at(self, panel: int, series: str, x: float) -> float:
        curve = self.curve(panel, series)
        return float(np.interp(x, curve.index, curve))

    def overtakes(self, panel: int, series: str, other: str) -> str:
        """The step of x after which ``series`` stays below ``other``."""
        lead = self.curve(panel, other) - self.curve(panel, series)
        behind = np.flatnonzero(lead.to_numpy() <= 0)
        if len(behind) == 0 or behind[-1] == len(lead) - 1:
            return "nowhere in this range"
        return f"between {lead.index[behind[-1]]:.3g} and {lead.index[behind[-1] + 1]:.3g}"


@dataclass(frozen=True)
class Experiment:
    number: int
    title: str
    setting: str  # Parameters, and whatever had to be assumed.
    axes: tuple[str, str]
    points: Callable[[bool], Iterable[Point]]  # Its argument is "quick".
    claims: Callable[[Results], Sequence[Claim]]
    log: str = ""  # The axes that are logarithmic: "x", "y" or both.


def system(servers: int, eta: int = 1, horizon: int = 50, preemptive: bool = True, **columns: Any) -> qenv.Scenario:
    """Two classes, "1" and "2", with ξ = 5. Each further argument gives a key of the classes as a pair."""
    classes = [{"name": str(k + 1), **{key: pair[k] for key, pair in columns.items()}} for k in range(2)]
    top = {"servers": servers, "horizon": horizon, "arrival_trials": eta, "preemptive": preemptive}
    return qenv.load_scenario(top | {"terminal_weight": 5, "classes": classes})


def policy(label: str, scenario: qenv.Scenario) -> qenv.Policy:
    if label == P2I:  # A fixed policy: idle-avoid as it would act if class 2 had the higher index.
        return Rule(scenario, "idle-avoid", value=np.array([1.0, 100.0]), first_objective=whole_sizes(scenario))
    return baselines.make_policy(NAMES.get(label, label), scenario)


def costs(scenario: qenv.Scenario, label: str, episodes: int) -> Floats:
    """The exact cost as one value, or one value per simulated episode on common arrivals."""
    if (family := registry.family_of(label)) and family.requires_solution == registry.OPTIMUM:
        return np.array([baselines.solve(scenario).cost])
    result = grade(scenario, policy(label, scenario), exact=is_exact_quick(scenario), episodes=episodes)
    return result.run.costs if result.run else np.array([result.cost])


def ratio(top: Floats, bottom: Floats) -> tuple[float, float, str]:
    """The ratio of means, its 95% half-width by the delta method, and how it was obtained."""
    value = float(top.mean() / bottom.mean())
    if len(top) == len(bottom) == 1:
        return value, 0.0, "exact"
    return value, half_width(top - value * bottom) / float(bottom.mean()), "simulated"


def sweep(
    panel: str,
    systems: Iterable[tuple[float, qenv.Scenario]],
    labels: Sequence[str],
    over: str | None,
    episodes: int = 0,
) -> Iterator[Point]:
    """Each policy's cost at each x, divided by the cost of the policy ``over`` if there is one."""
    for x, scenario in systems:
        base = np.ones(1) if over is None else costs(scenario, over, episodes)
        for label in labels:
            yield Point(panel, label, x, *ratio(costs(scenario, label, episodes), base))


def spread(
    panel: str, x: float, systems: Iterable[qenv.Scenario], label: str, over: str, episodes: int = 0
) -> Iterator[Point]:
    """The largest, mean and smallest cost ratio over random systems. The mean's interval is over the draws."""
    ratios = sorted(ratio(costs(s, label, episodes), costs(s, over, episodes)) for s in systems)
    values = np.array([value for value, _, _ in ratios])
    yield Point(panel, "largest", x, *ratios[-1])
    yield Point(panel, "mean", x, float(values.mean()), half_width(values), ratios[0][2])
    yield Point(panel, "smallest", x, *ratios[0])


def queues(
    panels: dict[str, list[int]], scenario: qenv.Scenario, labels: Sequence[str], episodes: int
) -> Iterator[Point]:
    """Mean jobs over time. Each panel adds up some of the classes."""
    for label in labels:
        paths = qenv.simulate(scenario, policy(label, scenario), episodes, trajectories=True).job_paths
        assert paths is not None
        for panel, classes in panels.items():
            for t in range(0, scenario.horizon + 1, scenario.horizon // 100):
                jobs = paths[:, t, classes].sum(axis=1).astype(float)
                yield Point(panel, label, t, float(jobs.mean()), half_width(jobs), "simulated")


def grid(low: float, high: float, count: int, *also: float) -> list[float]:
    return sorted({round(float(x), 6) for x in (*np.linspace(low, high, count), *also)})
