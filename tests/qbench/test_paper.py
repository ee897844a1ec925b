"""Each figure against a Markov chain or a simulation that is built here, from its caption."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from chain import Chain
from twin import Twin

from qbench.studies.paper import theory
from qbench.studies.paper.experiments import EXPERIMENTS

AVOID = 1000  # A price per server that outweighs every index here.
GAMMAS = {"Γ = 0 (cμ/m)": 0, "Γ = 0.25": 0.25, "Γ = 100 (idle-avoid)": 100}
PRIORITIES = {"P1": ((100, 1), 0), "P2": ((1, 100), 0), "P2^I": ((1, 100), AVOID)}
THEOREMS = functools.cache(theory.claims)  # Every run of the command begins with these.


class Figure:
    """A quick run of one figure."""

    def __init__(self, qbench, n):
        claims = qbench.json("paper", "--quick", "--out", "p", "--figure", n)["claims"]
        self.claims, self.theory = (" ".join(claim["ours"] for claim in claims[key]) for key in (str(n), "theory"))
        self.table, page = pd.read_csv(f"p/figure-{n}.csv"), Path("p/index.html").read_text(encoding="utf-8")
        assert self.table["y"].notna().all() and Path(f"p/figure-{n}.png").exists() and f"<h2>Figure {n}." in page

    def point(self, panel, series, x):
        (row,) = self.table.query("panel == @panel and series == @series and abs(x - @x) < 1e-6").itertuples()
        return row

    def shows(self, panel, series, x, expected):
        """To within about four standard errors, where it was simulated."""
        row = self.point(panel, series, x)
        assert row.y == pytest.approx(expected, abs=2 * row.ci95 + 1e-6 * abs(expected) + 1e-9), row
        assert row.ci95 < 0.35 * abs(expected), row


@pytest.fixture
def figure(qbench, monkeypatch):
    monkeypatch.setattr(theory, "claims", THEOREMS)
    return functools.partial(Figure, qbench)


def test_every_figure_has_a_test_here():
    tested = [int(name.split("_")[2]) for name in globals() if name.startswith("test_figure_")]
    assert tested == list(EXPERIMENTS)


@pytest.mark.slow
def test_figure_3_has_the_chains_ratios_to_the_optimum(figure):
    three = figure(3)
    assert "P1 1.3320, P2 1.3098, P2^I 1.0008" in three.claims and set(three.table["method"]) == {"exact"}
    assert "costs 3.80 and the linear program 3.40" in three.theory
    for arrival in ((0.33, 0), (0.2, 0.3)):
        for mu in (0.2, 0.5, 0.8):
            chain = Chain(2, (2, 1), arrival, (0.35, mu), (1, 0.5), start=(2, 2))
            for series, rule in PRIORITIES.items():
                three.shows(f"λ = {arrival}", series, mu, chain.cost_of(*rule) / chain.optimum())
    assert chain.optimum() == pytest.approx(110.5247, abs=5e-5)


@pytest.mark.slow
def test_figure_5_has_the_chains_ratios_for_each_gamma(figure):
    five = figure(5)
    assert "Γ = 0 (cμ/m) at ρ = 0.11; Γ = 0.25 at ρ = 0.44" in five.claims
    for eta, k in ((1, 1), (1, 4), (1, 10.8), (2, 5.4)):
        chain = Chain(3 * eta, (3, 1), (k / 24, k / 12), (0.5, 1), (1, 0.8), (eta, 3 * eta - 1), eta)
        for series, gamma in GAMMAS.items():
            five.shows(f"N = {3 * eta}", series, k / 9, chain.cost_of(chain.cmu(), gamma) / chain.optimum())


@pytest.mark.slow
def test_figure_6_has_the_chains_ratios_over_the_same_draws(figure):
    six = figure(6)
    for m, mu, pieces, when in ((2, 0.01, 1, "constant arrivals"), (3, 0.09, 5, "arrivals redrawn every 10 periods")):
        draws = np.random.default_rng(0).random((50, 2, pieces)).repeat(50 // pieces, axis=2)
        chains = (Chain(m, (m, 1), arrival, (mu, 1), (1, 1), start=(1, 1), box=(53, 53)) for arrival in draws)
        ratios = [chain.cost_of(chain.cmu(), AVOID) / chain.optimum() for chain in chains]
        for series, summary in (("largest", max), ("mean", np.mean), ("smallest", min)):
            assert six.point(f"m = ({m}, 1), {when}", series, m).y == pytest.approx(summary(ratios))


@pytest.mark.slow
def test_figure_7_has_the_chains_queues_and_about_22_jobs_under_idle_avoid(figure):
    seven = figure(7)
    chain = Chain(15, (2, 1), (0.26, 1), (0.35, 0.7), (1, 0.8), eta=5, horizon=100, box=(90, 40))
    for series in ("P2", "P2^I"):
        seven.shows("N = 15", series, 100, chain.path(*PRIORITIES[series])[100].sum())
    assert seven.table.query("series == 'P2^I' and x > 1000")["y"].mean() == pytest.approx(22, abs=2)


@pytest.mark.slow
def test_figure_8_has_the_chains_queues_at_both_loads(figure):
    eight = figure(8)
    for k, load in ((1, "as printed (ρ = 0.125)"), (7.6, "λ × 7.6 (ρ = 0.95)")):
        for eta in (1, 5):
            start = (eta, 3 * eta - 1)
            chain = Chain(3 * eta, (3, 1), (k / 24, k / 8), (0.5, 1), (1, 0.8), start, eta, horizon=100, box=(120, 50))
            for series, gamma in GAMMAS.items():
                path = chain.path(chain.cmu(), gamma)
                for t in (0, 100):
                    eight.shows(f"N = {3 * eta}, {load}", series, t, path[t].sum())


@pytest.mark.slow
def test_figure_9_has_the_chains_costs_and_a_gap_that_closes_with_size(figure):
    nine = figure(9)
    assert (nine.table["ci95"] > 0).all()
    chain = Chain(3, (2, 1), (0.25, 1), (0.5, 1), (1, 0.8), horizon=2000, box=(30, 10))
    for series in ("P2", "P2^I"):
        nine.shows("N = 3", series, 2 / 3, chain.cost_of(*PRIORITIES[series]))
    small, large = (nine.point(n, "P2", 0.9).y / nine.point(n, "P2^I", 0.9).y for n in ("N = 3", "N = 30"))
    assert small == pytest.approx(3.5, rel=0.1) and large == pytest.approx(1.02, abs=0.02)


@pytest.mark.slow
def test_figure_10_has_the_ratios_of_a_plain_simulation_on_two_servers(figure):
    ten, draws = figure(10), np.random.default_rng(0).random((50, 2))

    def costs(avoids_idling):
        rng, (big, small), total = np.random.default_rng(1), np.ones((2, 40, 50), dtype=int), 0
        for _ in range(2000):
            serves_big = (big > 0) & (small <= (1 if avoids_idling else 0))
            chance = rng.random((3, 40, 50))
            big = big - (serves_big & (chance[0] < 0.25)) + (chance[1] < draws[:, 0])
            small = small - np.where(serves_big, 0, np.minimum(small, 2)) + (chance[2] < draws[:, 1])
            total += big + small
        return (total + 4 * (big + small)).mean(axis=0)

    ratios = costs(False) / costs(True)
    for series, summary, error in (("largest", max, 0.25), ("mean", np.mean, 0.05), ("smallest", min, 0.05)):
        assert ten.point("m = (2, 1)", series, 2).y == pytest.approx(summary(ratios), rel=error)


@pytest.mark.slow
def test_figure_11_has_brute_forces_costs_with_and_without_preemption(figure):
    eleven = figure(11)
    assert "between 0.22 and 0.23" in eleven.claims
    lead = {mu: [eleven.point("N = 2, not preemptive", s, mu).y for s in ("P1", "P2^I")] for mu in (0.28, 0.3)}
    assert lead[0.28][0] < lead[0.28][1] and lead[0.3][0] > lead[0.3][1]
    for mu in (0.22, 1):
        chain = Chain(2, (2, 1), (0.05, 0.15), (0.09, mu), (5, 1), start=(2, 2))
        for series, rule in PRIORITIES.items():
            eleven.shows("N = 2, preemptive", series, mu, chain.cost_of(*rule))
    big = {"name": "1", "need": 2, "arrival": 0.05, "service": 0.09, "cost": 5, "initial": 2}
    small = {"name": "2", "need": 1, "arrival": 0.15, "service": 1, "cost": 1, "initial": 2}
    twin = Twin({"servers": 2, "horizon": 50, "terminal_weight": 5, "preemptive": False, "classes": [big, small]})

    def big_first(t, jobs, busy):
        return (1, 0) if jobs[0] and not busy[1] else (0, min(jobs[1], 2))

    eleven.shows("N = 2, not preemptive", "P1", 1, twin.cost(big_first))


def max_weight_system(mu, horizon, box):
    return Chain(2, (2, 1), (0.2, 0.32), (0.3, mu), (1, 1), horizon=horizon, box=box)


@pytest.mark.slow
def test_figure_12_has_the_chains_ratios(figure):
    twelve, chain = figure(12), max_weight_system(1, 2000, (160, 20))
    for beta in (1, 0.1):
        expected = chain.cost_of(chain.cmu(beta)) / chain.cost_of(chain.cmu(), 100)
        twelve.shows("N = 2", f"max-weight, β = {beta}", 1, expected)


def test_figure_13_has_the_chains_queues_by_class(figure):
    thirteen, chain = figure(13), max_weight_system(0.85, 400, (100, 40))
    rules = {"Γ = 100 (idle-avoid)": (0, 100), "max-weight, β = 1": (1, 0), "max-weight, β = 0.1": (0.1, 0)}
    for series, (beta, gamma) in rules.items():
        first, second = chain.path(chain.cmu(beta), gamma)[400]
        for panel, jobs in (("class 1", first), ("class 2", second), ("both classes", first + second)):
            thirteen.shows(panel, series, 400, jobs)


def test_figure_14_has_the_chains_gaps_which_do_not_vanish_with_size(figure):
    fourteen = figure(14)
    for n in (10, 20):
        chain = Chain(n, (1, 1), (0, 0), (1, 0.5), (1, 1.9), (n, n), horizon=15, box=(n + 1, n + 1), xi=1)
        gap = chain.cost_of(chain.cmu(), AVOID) / chain.optimum() - 1
        fourteen.shows("above the exact optimum", "idle-avoid", n, 100 * gap)
    assert fourteen.point("above the exact optimum", "idle-avoid", 40).y == pytest.approx(11.7, abs=0.05)
    assert fourteen.point("above the fluid bound", "idle-avoid", 1000).y == pytest.approx(
        100 * (3.8 / 3.4 - 1), abs=0.3
    )
    assert fourteen.point("above the fluid bound", "fluid", 1000).y == pytest.approx(0, abs=0.3)


@pytest.mark.slow
def test_figure_15_starts_with_an_agent_near_the_optimum_where_small_first_is_far_from_it():
    point = next(point for point in EXPERIMENTS[15].points(True) if point.series == "ppo")
    chain = Chain(2, (2, 1), (0.33, 0), (0.35, 0.2), (1, 0.5), start=(2, 2))
    assert (point.panel, point.x, point.method) == ("λ = (0.33, 0)", 0.2, "exact")
    assert 1 - 1e-9 <= point.y < 1.02 < chain.cost_of(*PRIORITIES["P2"]) / chain.optimum()


@pytest.mark.slow
def test_an_interrupted_run_keeps_its_finished_figures(qbench, figure, monkeypatch):
    def interrupted(quick):
        raise KeyboardInterrupt

    three, seven = EXPERIMENTS[3], EXPERIMENTS[7]
    monkeypatch.setattr("qbench.api.paper.EXPERIMENTS", {3: three, 7: dataclasses.replace(seven, points=interrupted)})
    qbench("paper", "--quick", "--out", "p", status=130)
    assert "<h2>Figure 3." in Path("p/index.html").read_text(encoding="utf-8")
    monkeypatch.setattr("qbench.api.paper.EXPERIMENTS", {3: three, 7: seven})
    result = qbench.json("paper", "--quick", "--out", "p")
    assert (result["kept"], result["made"]) == ([3], [7])
