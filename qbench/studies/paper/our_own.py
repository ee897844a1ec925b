"""Two figures that are not in the paper, numbered after its last."""

from collections.abc import Iterator

import numpy as np

import baselines
import qenv
from baselines.grading import is_exact_quick
from qbench.studies.paper.machinery import Claim, Experiment, Point, Results, costs, grid, ratio
from qbench.studies.paper.short_horizon import FIGURE_3_ARRIVALS, figure_3_system, points_3

NEEDS_RL = 15


def _points_14(quick: bool) -> Iterator[Point]:
    for eta in (1, 2, 4, 10, 100) if quick else (1, 2, 3, 4, 6, 10, 15, 20, 30, 50, 100, 300, 1000):
        scenario = qenv.load_scenario("backlog").scaled(eta)
        references = {"above the fluid bound": np.array([baselines.fluid_bound(scenario)])}
        if is_exact_quick(scenario):
            references["above the exact optimum"] = costs(scenario, "optimal", 0)
        for label in ("idle-avoid", "fluid"):
            own = costs(scenario, label, 4000)
            for panel, reference in references.items():
                value, ci95, method = ratio(own, reference)
                yield Point(panel, label, 10 * eta, 100 * (value - 1), 100 * ci95, method)


def _claims_14(r: Results) -> list[Claim]:
    def gaps(panel: int, n: int) -> str:
        return ", ".join(f"{label} {r.at(panel, label, n):z.2f}%" for label in ("idle-avoid", "fluid"))

    return [
        Claim(
            "Idle-avoid is asymptotically optimal as the system grows (Corollary 1).",
            f"Above the optimum with 40 servers: {gaps(1, 40)}. Above the fluid bound with 1,000, by simulation: "
            f"{gaps(0, 1000)}",
        )
    ]


def _points_15(quick: bool) -> Iterator[Point]:
    import agents

    yield from points_3(quick)
    for panel, arrival in FIGURE_3_ARRIVALS.items():
        for mu in grid(0.2, 0.8, 3) if quick else grid(0.1, 1, 10):
            scenario = figure_3_system(arrival, mu)
            settings = agents.Settings(evaluations=3, evaluation_periods=50_000)
            agent = agents.train(scenario, steps=100_000 if quick else 400_000, settings=settings)
            yield Point(
                panel, "ppo", mu, baselines.evaluate(scenario, agent) / baselines.solve(scenario).cost, 0, "exact"
            )


def _claims_15(r: Results) -> list[Claim]:
    worst = max(r.curve(panel, "ppo").max() for panel in (0, 1))
    return [Claim("The paper has no learned policy.", f"PPO costs at most {worst:.4f} times the optimum")]


EXPERIMENTS = (
    Experiment(
        14,
        "Clearing a backlog as the system grows (not in the paper)",
        "The built-in backlog scenario, scaled: N jobs of each of two classes, m = (1, 1), μ = (1, 0.5), c = (1, 1.9), "
        "no arrivals, T = 15, ξ = 1.",
        ("servers N", "cost above the reference (%)"),
        _points_14,
        _claims_14,
        log="x",
    ),
    Experiment(
        NEEDS_RL,
        "Figure 3 with PPO added (not in the paper)",
        "One agent per point, trained from scratch for 400,000 steps (100,000 in a quick run) and evaluated exactly.",
        ("μ2", "cost / optimal cost"),
        _points_15,
        _claims_15,
    ),
)
