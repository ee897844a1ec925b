"""A short tour of the commands, through every dependency. `make lowest` runs it on the lowest versions."""

import subprocess
import sys
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from samples import REFERENCE

import qenv

COSTS = REFERENCE["two-server"]


def test_the_program_gives_help_and_refuses_a_wrong_option():
    def run(*arguments):
        return subprocess.run([sys.executable, "-m", "qbench", *arguments], capture_output=True, text=True)

    assert "--policy" in run("compare", "--help").stdout
    refusal = run("compare", "two-server", "--episodes", "1")
    assert refusal.returncode == 2 and "--episodes" in refusal.stderr and "Traceback" not in refusal.stderr


def test_compare_finds_the_reference_costs_and_writes_its_page(qbench):
    result = qbench.json("compare", "two-server", "--policy", "cmu", "--policy", "idle-avoid", "--report", "r.html")
    assert result["reference"]["cost"] == pytest.approx(COSTS["optimal"])
    costs = {row["policy"]: row["cost"] for row in result["policies"]}
    assert [costs["cmu"], costs["idle-avoid"]] == pytest.approx([COSTS["cmu"], COSTS["idle-avoid"]])
    assert "<svg" in Path("r.html").read_text(encoding="utf-8")


def test_a_simulated_compare_agrees_and_has_the_fluid_bound(qbench):
    result = qbench.json("compare", "two-server", "--policy", "cmu", "--simulate", "--episodes", 4000)
    assert result["reference"]["cost"] == pytest.approx(COSTS["fluid_bound"])
    assert result["policies"][0]["cost"] == pytest.approx(COSTS["cmu"], rel=0.05)


@pytest.mark.parametrize(
    ("file", "write"),
    [("log.csv", pd.DataFrame.to_csv), ("log.xlsx", pd.DataFrame.to_excel), ("log.parquet", pd.DataFrame.to_parquet)],
)
def test_fit_recovers_a_regular_log(qbench, file, write):
    """Every hour, one stay of four hours and one of two."""
    admitted = pd.date_range("2025-01-06 00:30", periods=336, freq="h").repeat(2)
    discharged = admitted + pd.to_timedelta([4, 2] * 336, unit="h")
    stays = {"Admitted": admitted, "Discharged": discharged, "Acuity": ["high", "low"] * 336, "Nurses": [2, 0.5] * 336}
    write(pd.DataFrame(stays), file, index=False)
    qbench("fit", file, "--period", "1h", "--servers", 12, "--out", "ward.toml")
    classes = [(job.name, job.need, job.arrival, job.service) for job in qenv.load_scenario("ward.toml").classes]
    assert classes == [("high", 2, 1, 0.25), ("low", 0.5, 1, 0.5)]
    assert Path("ward.fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_training_saves_an_agent_that_beats_chance(qbench):
    qbench("train", "two-server", "--steps", 60_000, "--out", "agent")
    result = qbench.json("compare", "two-server", "--policy", "agent", "--policy", "random")
    agent, chance = sorted(result["policies"], key=lambda row: row["policy"] == "random")
    assert COSTS["optimal"] - 1e-6 <= agent["cost"] <= 1.2 * COSTS["optimal"] < chance["cost"]


@pytest.mark.slow
def test_a_sweep_on_workers_finds_the_reference_costs(qbench):
    Path("plan.toml").write_text('scenarios = ["two-server", "backlog"]\npolicies = ["cmu"]\nmethod = "exact"')
    qbench("sweep", "plan.toml", "--out", "out", "--workers", 1)
    for table in ("results", "summary"):
        assert pd.read_csv(f"out/{table}.csv")["cost"].tolist() == pytest.approx(
            [COSTS["cmu"], REFERENCE["backlog"]["cmu"]]
        )


def test_gymnasium_accepts_the_environments_and_counts_their_episodes():
    env = gym.make("ResourceQueue-v0", scenario="two-server")
    check_env(env, skip_render_check=True)
    horizon = env.unwrapped.scenario.horizon
    copies = gym.make_vec("ResourceQueue-v0", 2, scenario="two-server")
    copies, lengths = gym.wrappers.vector.RecordEpisodeStatistics(copies), []
    copies.reset(seed=0)
    for _ in range(3 * (horizon + 1)):  # A reset takes a step of its own.
        info = copies.step(np.zeros((2, 2), dtype=np.int64))[-1]
        if "episode" in info:
            lengths.append(info["episode"]["l"][0])
    assert lengths == [horizon] * 3


def test_the_pins_are_the_lower_bounds_unless_replaced():
    root = Path(__file__).parent.parent
    pins = subprocess.check_output([sys.executable, root / "scripts/lowest.py", "torch==9"], text=True).split()
    declared = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    assert {requirement.partition(",")[0].replace(">=", "==") for requirement in declared} < set(pins)
    assert [pin for pin in pins if pin.startswith("torch")] == ["torch==9"]
