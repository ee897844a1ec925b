"""The experiments over 50 periods: Figures 3, 5, 6 and 11."""

from collections.abc import Iterator

import numpy as np

import qenv
from qbench.studies.paper.machinery import (
    GAMMA_0,
    GAMMA_LARGE,
    GAMMA_SMALL,
    P1,
    P2,
    P2I,
    Claim,
    Experiment,
    Point,
    Results,
    grid,
    spread,
    sweep,
    system,
)

FIGURE_3_ARRIVALS = {"λ = (0.33, 0)": (0.33, 0), "λ = (0.2, 0.3)": (0.2, 0.3)}


def figure_3_system(arrival: tuple[float, float], mu: float) -> qenv.Scenario:
    return system(2, need=(2, 1), arrival=arrival, service=(0.35, mu), cost=(1, 0.5), initial=(2, 2))


def points_3(quick: bool) -> Iterator[Point]:
    for panel, arrival in FIGURE_3_ARRIVALS.items():
        systems = [(mu, figure_3_system(arrival, mu)) for mu in grid(0.1, 1, 10 if quick else 37)]
        yield from sweep(panel, systems, (P1, P2, P2I), "optimal")


def _claims_3(r: Results) -> list[Claim]:
    def worst(series: str, low: float, high: float, panels: tuple[int, ...] = (0, 1)) -> str:
        return f"at most {max(r.curve(panel, series).loc[low:high].max() for panel in panels):.6f} times the optimum"

    return [
        Claim("P1 is optimal for μ2 below 0.35 (Theorem 1, case 1).", worst(P1, 0, 0.35)),
        Claim("P2^I is optimal for μ2 from 0.35 to 0.7 (case 2b).", worst(P2I, 0.35, 0.7)),
        Claim("P2 is optimal above 0.7 if no class 2 jobs arrive (case 2a).", worst(P2, 0.7, 1, (0,))),
        Claim(
            "With class 2 arrivals P2 is not optimal there, and P2^I nearly is.",
            "At μ2 = 0.8: " + ", ".join(f"{p} {r.at(1, p, 0.8):.4f}" for p in (P1, P2, P2I)) + " times the optimum",
        ),
    ]


def _points_5(quick: bool) -> Iterator[Point]:
    for eta in (1, 2):
        n = 3 * eta
        systems = [
            (
                k / 9,
                system(
                    n, eta, need=(3, 1), arrival=(k / 24, k / 12), service=(0.5, 1), cost=(1, 0.8), initial=(eta, n - 1)
                ),
            )
            for k in grid(1, 10.8, 8 if quick else 50, 4, 5.4)
        ]
        yield from sweep(f"N = {n}", systems, (GAMMA_0, GAMMA_SMALL, GAMMA_LARGE), "optimal")


def _claims_5(r: Results) -> list[Claim]:
    rules = (GAMMA_0, GAMMA_SMALL, GAMMA_LARGE)
    best = [f"{min(rules, key=lambda rule: r.at(0, rule, load))} at ρ = {load:.2f}" for load in (1 / 9, 4 / 9, 0.6)]
    return [
        Claim("The best Γ rises with the load.", "N = 3: " + "; ".join(best)),
        Claim(
            "Large Γ wins from about ρ = 0.55 (N = 3) and 0.6 (N = 6).",
            "It overtakes Γ = 0.25 " + ", and ".join(r.overtakes(panel, GAMMA_LARGE, GAMMA_SMALL) for panel in (0, 1)),
        ),
        Claim(
            "Large Γ is competitive at every load, and the others are not.",
            "Worst ratio at N = 3: " + "; ".join(f"{r.curve(0, rule).max():.2f} for {rule}" for rule in rules),
        ),
    ]


def _points_6(quick: bool) -> Iterator[Point]:
    for pieces, when in ((1, "constant arrivals"), (5, "arrivals redrawn every 10 periods")):
        draws = np.random.default_rng(0).random((50, 2, pieces)).repeat(50 // pieces, axis=2)
        for m, mu in ((2, 0.01), (3, 0.09)):
            for eta in (1, 2, 5, 10) if quick else range(1, 11):
                n = m * eta
                systems = (
                    system(n, eta, need=(m, 1), arrival=arrival, service=(mu, 1), cost=(1, 1), initial=(eta, n - m + 1))
                    for arrival in draws[: 8 if quick and eta > 1 else 50]
                )
                yield from spread(f"m = ({m}, 1), {when}", n, systems, "idle-avoid", "optimal")


def _claims_6(r: Results) -> list[Claim]:
    def sizes(panel: int, n: int) -> str:
        return f"mean {r.at(panel, 'mean', n):.3f}, largest {r.at(panel, 'largest', n):.3f}"

    return [
        Claim("At N = 2 the mean ratio is a little over 1.2, and the largest near 2.", sizes(0, 2)),
        Claim("At N = 3 the mean is about 1.2, and the largest above 2.", sizes(1, 3)),
        Claim("The ratios approach 1 as N grows.", f"N = 20: {sizes(0, 20)}. N = 30: {sizes(1, 30)}"),
    ]


def _points_11(quick: bool) -> Iterator[Point]:
    mus = grid(0.1, 1, 7 if quick else 37, 0.22, 0.23, 0.28, 0.29, 0.3)
    for eta in (1, 10):
        for preemptive in (True, False):
            n = 2 * eta
            systems = [
                (
                    mu,
                    system(
                        n,
                        eta,
                        50,
                        preemptive,
                        need=(2, 1),
                        arrival=(0.05, 0.15),
                        service=(0.09, mu),
                        cost=(5, 1),
                        initial=(n, n),
                    ),
                )
                for mu in mus
            ]
            panel = f"N = {n}, {'preemptive' if preemptive else 'not preemptive'}"
            yield from sweep(panel, systems, (P1, P2, P2I), None, 4_000 if quick else 40_000)


def _claims_11(r: Results) -> list[Claim]:
    change = (r.curve(3, P2I) / r.curve(2, P2I) - 1).abs().max()
    return [
        Claim("With preemption, P2^I overtakes P1 at μ2 = 0.225.", f"N = 2: {r.overtakes(0, P2I, P1)}"),
        Claim("Without preemption it does so at μ2 = 0.33.", f"N = 2: {r.overtakes(1, P2I, P1)}"),
        Claim("At N = 20, preemption makes little difference.", f"P2^I's cost changes by at most {change:.1%}"),
    ]


EXPERIMENTS = (
    Experiment(
        3,
        "Three policies against the optimum",
        "N = 2, T = 50, m = (2, 1), μ1 = 0.35, c = (1, 0.5), ξ = 5. The caption starts at X(0) = (2, 2) and the text "
        "at (2, 3); we follow the caption. The range of μ2 is assumed.",
        ("μ2", "cost / optimal cost"),
        points_3,
        _claims_3,
    ),
    Experiment(
        5,
        "Idle awareness against load",
        "N = 3η, T = 50, m = (3, 1), λ = k (1/24, 1/12) for k from 1 to 10.8, μ = (0.5, 1), c = (1, 0.8), ξ = 5, "
        "X(0) = (N/3, N − 1).",
        ("nominal load ρ", "cost / optimal cost"),
        _points_5,
        _claims_5,
    ),
    Experiment(
        6,
        "Idle-avoid against the optimum as the system grows",
        "T = 50, c = (1, 1), ξ = 5, and 50 draws of λ from U[0, 1] (a quick run keeps 8 of them past the smallest N). "
        "Left: N = 2η, μ = (0.01, 1), X(0) = (η, N − 1). Right: N = 3η, μ = (0.09, 1), X(0) = (η, N − 2). "
        "The draws are our own; each cost is exact, and the mean's band is over the draws.",
        ("servers N", "idle-avoid cost / optimal cost"),
        _points_6,
        _claims_6,
    ),
    Experiment(
        11,
        "With and without preemption",
        "N = 2η, T = 50, m = (2, 1), λ = (0.05, 0.15), μ1 = 0.09, c = (5, 1), ξ = 5, X(0) = (N, N). P2^I is a fixed "
        "policy here, which equals idle-avoid only once class 2 has the higher index. The range of μ2 is assumed.",
        ("μ2", "expected cost"),
        _points_11,
        _claims_11,
    ),
)
