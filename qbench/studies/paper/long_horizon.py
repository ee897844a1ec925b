"""The experiments over 2,000 periods, which are simulated: Figures 7 to 10, 12 and 13."""

from collections.abc import Iterator

import numpy as np

import qenv
from qbench.studies.paper.machinery import (
    BETA_1,
    BETA_SMALL,
    GAMMA_0,
    GAMMA_LARGE,
    GAMMA_SMALL,
    P2,
    P2I,
    Claim,
    Experiment,
    Point,
    Results,
    grid,
    queues,
    spread,
    sweep,
    system,
)

T = 2000


def _episodes(quick: bool) -> int:
    return 200 if quick else 2000


def _growth(r: Results, panel: int, *labels: str) -> str:
    return "; ".join(
        f"{s}: {r.at(panel, s, T / 2):,.1f} jobs at t = {T // 2}, {r.at(panel, s, T):,.1f} at {T}" for s in labels
    )


def _points_7(quick: bool) -> Iterator[Point]:
    scenario = system(15, 5, T, need=(2, 1), arrival=(0.26, 1), service=(0.35, 0.7), cost=(1, 0.8))
    return queues({"N = 15": [0, 1]}, scenario, (P2, P2I), _episodes(quick))


def _claims_7(r: Results) -> list[Claim]:
    return [
        Claim(
            "Under P2^I there are around 20 jobs throughout.",
            f"{r.curve(0, P2I).loc[T / 2 :].mean():.1f} on average over the second half",
        ),
        Claim("Under P2 the queue keeps growing.", _growth(r, 0, P2)),
    ]


def _points_8(quick: bool) -> Iterator[Point]:
    for k, load in ((1, "as printed (ρ = 0.125)"), (7.6, "λ × 7.6 (ρ = 0.95)")):
        for eta in (1, 5):
            n = 3 * eta
            scenario = system(
                n, eta, T, need=(3, 1), arrival=(k / 24, k / 8), service=(0.5, 1), cost=(1, 0.8), initial=(eta, n - 1)
            )
            yield from queues(
                {f"N = {n}, {load}": [0, 1]}, scenario, (GAMMA_0, GAMMA_SMALL, GAMMA_LARGE), _episodes(quick)
            )


def _claims_8(r: Results) -> list[Claim]:
    rules = (GAMMA_0, GAMMA_SMALL, GAMMA_LARGE)
    return [
        Claim("Only Γ = 100 stabilises the system.", "As printed, N = 3. " + _growth(r, 0, *rules)),
        Claim("The same, at a high load.", "λ × 7.6, N = 3. " + _growth(r, 2, *rules)),
    ]


def _points_9(quick: bool) -> Iterator[Point]:
    for eta in (1, 10):
        systems = [
            (
                2 * k / 3,
                system(3 * eta, eta, T, need=(2, 1), arrival=(0.25, 1), service=(0.5 / k, 1 / k), cost=(1, 0.8)),
            )
            for k in grid(1, 1.485, 6 if quick else 24, 1.35)
        ]
        yield from sweep(f"N = {3 * eta}", systems, (P2, P2I), None, _episodes(quick))


def _claims_9(r: Results) -> list[Claim]:
    small, large = (f"{r.at(panel, P2, 0.9) / r.at(panel, P2I, 0.9):.2f} times" for panel in (0, 1))
    return [
        Claim("At ρ = 0.9 and N = 3, P2 costs more than twice P2^I.", small),
        Claim("At ρ = 0.9 and N = 30 they cost almost the same.", large),
    ]


def _points_10(quick: bool) -> Iterator[Point]:
    draws = np.random.default_rng(0).random((50, 2))
    for m, mu in ((2, 0.25), (3, 0.09)):
        for eta in (1, 2, 5, 10) if quick else range(1, 11):
            n = m * eta
            systems = (
                system(n, eta, T, need=(m, 1), arrival=arrival, service=(mu, 1), cost=(1, 1), initial=(eta, n - m + 1))
                for arrival in draws
            )
            yield from spread(f"m = ({m}, 1)", n, systems, "cmu", "idle-avoid", _episodes(quick) // 5)


def _claims_10(r: Results) -> list[Claim]:
    return [
        Claim(
            "At N = 2, P2 can cost over 11 times P2^I.", f"Largest ratio among our draws: {r.at(0, 'largest', 2):.1f}"
        ),
        Claim("The ratio is never below 1/2.", f"Smallest on the left: {r.curve(0, 'smallest').min():.2f}"),
        Claim(
            "The two become indistinguishable as N grows.",
            f"Mean ratio {r.at(0, 'mean', 2):.2f} at N = 2, and {r.at(0, 'mean', 20):.2f} at N = 20",
        ),
    ]


def _max_weight_system(mu: float) -> qenv.Scenario:
    return system(2, 1, T, need=(2, 1), arrival=(0.2, 0.32), service=(0.3, mu), cost=(1, 1))


def _points_12(quick: bool) -> Iterator[Point]:
    systems = [(mu, _max_weight_system(mu)) for mu in grid(0.35, 1, 6 if quick else 27, 0.85)]
    return sweep("N = 2", systems, (BETA_1, BETA_SMALL), GAMMA_LARGE, _episodes(quick))


def _claims_12(r: Results) -> list[Claim]:
    def extremes(series: str) -> str:
        curve = r.curve(0, series)
        return f"From {curve.min():.2f} at μ2 = {curve.idxmin():g} to {curve.max():.2f} at μ2 = {curve.idxmax():g}"

    return [
        Claim("With β = 1 the ratio passes 1.5 for small μ2, and is just above 1 for large μ2.", extremes(BETA_1)),
        Claim("With β = 0.1 it passes 4 for large μ2, and is just above 1 for small μ2.", extremes(BETA_SMALL)),
    ]


def _points_13(quick: bool) -> Iterator[Point]:
    panels = {"class 1": [0], "class 2": [1], "both classes": [0, 1]}
    return queues(panels, _max_weight_system(0.85), (GAMMA_LARGE, BETA_1, BETA_SMALL), _episodes(quick))


def _claims_13(r: Results) -> list[Claim]:
    ends = "; ".join(f"{s}: {r.at(0, s, T):.1f} and {r.at(1, s, T):.1f}" for s in (GAMMA_LARGE, BETA_1, BETA_SMALL))
    return [
        Claim(
            "β = 0.1 keeps class 2 very short and class 1 extremely long.", f"Jobs of class 1 and 2 at t = {T}. {ends}"
        ),
        Claim("All three policies stabilise the system.", _growth(r, 2, GAMMA_LARGE, BETA_1, BETA_SMALL)),
    ]


_JOBS = ("period t", "mean jobs in the system")
_FIGURE_13 = "N = 2, m = (2, 1), λ = (0.2, 0.32), μ1 = 0.3, c = (1, 1), ξ = 5."
EXPERIMENTS = (
    Experiment(
        7,
        "Queues under cμ/m and idle-avoid",
        "N = 15, λ = (0.26, 1), μ = (0.35, 0.7), c = (1, 0.8). The caption omits m, η, T and X(0). We take m = (2, 1) "
        "from the text, and assume N = 3η and T = 2,000 as in Figure 9, and an empty start.",
        _JOBS,
        _points_7,
        _claims_7,
    ),
    Experiment(
        8,
        "Queues under three values of Γ",
        "N = 3η, m = (3, 1), λ = (1/24, 1/8), μ = (0.5, 1), c = (1, 0.8), X(0) = (N/3, N − 1); T = 2,000 is assumed. "
        "As printed the load is light. The lower panels are not the paper's: they raise it to 0.95.",
        _JOBS,
        _points_8,
        _claims_8,
    ),
    Experiment(
        9,
        "Long-run cost against load",
        "N = 3η, T = 2,000, m = (2, 1), λ = (0.25, 1), μ = (0.5, 1) / k for k from 1 to 1.485, c = (1, 0.8), ξ = 5. "
        "An empty start is assumed.",
        ("nominal load ρ", "expected cost"),
        _points_9,
        _claims_9,
        log="y",
    ),
    Experiment(
        10,
        "cμ/m against idle-avoid as the system grows",
        "T = 2,000, c = (1, 1), ξ = 5, and 50 draws of λ from U[0, 1], which are our own. Left: N = 2η, μ = (0.25, 1), "
        "X(0) = (η, N − 1). Right: N = 3η, μ = (0.09, 1), X(0) = (η, N − 2). The mean's band is over the draws.",
        ("servers N", "cμ/m cost / idle-avoid cost"),
        _points_10,
        _claims_10,
        log="y",
    ),
    Experiment(
        12,
        "Max-weight against idle-avoid",
        f"Our copy of the paper lacks this caption, so we vary μ2 in Figure 13's system: {_FIGURE_13} "
        "T = 2,000 and an empty start are assumed. Below μ2 = 0.48 that system is overloaded.",
        ("μ2", "cost / idle-avoid cost"),
        _points_12,
        _claims_12,
    ),
    Experiment(
        13,
        "Queues under max-weight and idle-avoid",
        f"{_FIGURE_13} μ2 = 0.85. T = 2,000 and an empty start are assumed.",
        _JOBS,
        _points_13,
        _claims_13,
    ),
)
