import dataclasses
from pathlib import Path

import pandas as pd

from qbench.studies.paper.experiments import EXPERIMENTS


def test_the_figures_give_the_numbers_of_an_independent_computation(qbench):
    numbers = [n for n in EXPERIMENTS if n != 15]
    claims = qbench.json("paper", "--quick", "--out", "p", *(f"--figure={n}" for n in numbers))["claims"]
    ours = {key: " ".join(claim["ours"] for claim in rows) for key, rows in claims.items()}
    assert "P1 1.3320, P2 1.3098, P2^I 1.0008" in ours["3"]
    assert "Γ = 0 (cμ/m) at ρ = 0.11; Γ = 0.25 at ρ = 0.44" in ours["5"]
    assert "between 0.22 and 0.23" in ours["11"]
    assert "costs 3.80 and the linear program 3.40" in ours["theory"]
    page = Path("p/index.html").read_text(encoding="utf-8")
    for n in numbers:
        table = pd.read_csv(f"p/figure-{n}.csv")
        assert table["y"].notna().all() and Path(f"p/figure-{n}.png").exists() and f"<h2>Figure {n}." in page
    assert set(pd.read_csv("p/figure-3.csv")["method"]) == {"exact"}
    assert (pd.read_csv("p/figure-9.csv")["ci95"] > 0).all()


def test_an_interrupted_run_keeps_its_finished_figures(qbench, monkeypatch):
    def interrupted(quick):
        raise KeyboardInterrupt

    three, seven = EXPERIMENTS[3], EXPERIMENTS[7]
    monkeypatch.setattr("qbench.api.paper.EXPERIMENTS", {3: three, 7: dataclasses.replace(seven, points=interrupted)})
    qbench("paper", "--quick", "--out", "p", status=130)
    assert "<h2>Figure 3." in Path("p/index.html").read_text(encoding="utf-8")
    monkeypatch.setattr("qbench.api.paper.EXPERIMENTS", {3: three, 7: seven})
    result = qbench.json("paper", "--quick", "--out", "p")
    assert (result["kept"], result["made"]) == ([3], [7])
