"""Files as release 1 wrote them. Never regenerate these: a new format gets a folder of its own."""

import json
import shutil
from fractions import Fraction

import pandas as pd
import pytest
from samples import DATA

import agents
import baselines
import qenv
from qbench.studies.sweep.journal import open_journal

KEPT = DATA / "release-1"


def test_the_fitted_scenario_opens():
    scenario = qenv.load_scenario(KEPT / "fitted.toml")
    assert (scenario.names, scenario.needs, scenario.log["period_seconds"]) == (
        ("high", "low"),
        ((1,), (Fraction(1, 2),)),
        3600,
    )


def test_the_agent_opens_and_acts_as_it_did():
    agent = agents.load(KEPT / "agent")
    expected = json.loads((KEPT / "expected.json").read_text())["agent_cost"]
    assert baselines.evaluate(agent.scenario, agent) == pytest.approx(expected, rel=1e-9)


def test_the_sweep_opens_whole(tmp_path, qbench):
    folder = shutil.copytree(KEPT / "sweep", tmp_path / "sweep")
    before = pd.read_csv(folder / "results.csv")
    with open_journal(folder) as journal:
        assert [row["cost"] for row in journal.rows.values()] == pytest.approx(before["cost"].tolist())
    qbench("sweep", KEPT / "plan.toml", "--out", folder)
    assert pd.read_csv(folder / "results.csv")["cost"].tolist() == pytest.approx(before["cost"].tolist())
