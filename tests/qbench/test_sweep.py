import contextlib
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
from samples import REFERENCE, named, wait_until
from scipy import stats

import agents
from qbench.studies.sweep.journal import open_journal

PLAN = """
scenarios = ["two-server", "mine.json"]
policies = ["cmu", "random"]
seeds = 3
episodes = 200
[grid]
small.service = [0.8, 0.5]
"""
SLOW = 'scenarios = ["two-server"]\npolicies = ["gate.py:policy"]\nmethod = "simulated"\nseeds = 60\nepisodes = 30'
# After the first few cells, the rest wait for the file "go". A kill therefore always comes in mid-run.
GATE = """
import pathlib, time, baselines

def policy(scenario):
    with open("begun", "a") as begun:
        begun.write(".")
    while len(pathlib.Path("begun").read_text()) > 8 and not pathlib.Path("go").exists():
        time.sleep(0.02)
    return baselines.make_policy("cmu", scenario)
"""


@pytest.fixture
def sweep(qbench):
    Path("mine.json").write_text(json.dumps(named("two-server").replace(horizon=5).to_dict()))

    def run(plan, *options, out="out", status=0):
        Path("plan.toml").write_text(plan)
        return qbench.json("sweep", "plan.toml", "--out", out, *options, status=status)

    return run


@contextlib.contextmanager
def process(*arguments, **kwargs):
    child = psutil.Popen(
        [sys.executable, "-m", *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **kwargs
    )
    try:
        yield child
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in (*child.children(recursive=True), child):
                each.kill()
        child.wait()


def saved_cells():
    journal = Path("out/cells.jsonl")
    return journal.read_text().count("\n") if journal.exists() else 0


def test_the_table_is_tidy_and_the_summary_has_intervals_across_seeds(sweep):
    assert sweep(PLAN)["cells"] == 24
    table, summary = pd.read_csv("out/results.csv"), pd.read_csv("out/summary.csv")
    assert table["cost"][0] == pytest.approx(REFERENCE["two-server"]["cmu"]) and table["seed"][:3].tolist() == [0, 1, 2]
    assert table[["release", "numpy", "format_version"]].notna().all(axis=None) and len(summary) == 8
    assert summary["cost_ci95"][1] == pytest.approx(stats.t.ppf(0.975, 2) * stats.sem(table["cost"][3:6]))


@pytest.mark.slow
def test_results_are_identical_in_process_on_workers_and_on_a_scheduler(sweep, tmp_path):
    agents.train("mine.json", steps=500, settings=agents.Settings(evaluation_periods=100)).save("agent")
    plan = (
        PLAN.replace('"two-server", ', "")
        .replace('"random"', '"random", "agent", "ppo"')
        .replace("seeds = 3", "seeds = 2")
    )
    plan += "[ppo]\nsteps = 3000\nsettings = { evaluation_periods = 100, envs = 32 }"
    sweep(plan, out="here"), sweep(plan, "--workers", 2, out="local")
    (tmp_path / "elsewhere").mkdir()  # The workers cannot find the plan's files from there.
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        tmp_path / "scheduler.json",
    ]
    with (
        process("dask", "scheduler", "--port", "0", *local, cwd="elsewhere"),
        process("dask", "worker", "--no-nanny", "--nthreads", "2", *local, cwd="elsewhere"),
    ):
        wait_until(lambda: Path("scheduler.json").exists() and Path("scheduler.json").read_text().endswith("}"))
        sweep(plan, "--scheduler", json.loads(Path("scheduler.json").read_text())["address"], out="remote")
    assert len({Path(out, "results.csv").read_text() for out in ("here", "local", "remote")}) == 1


def test_a_rerun_does_only_what_is_missing_or_changed(sweep):
    sweep(PLAN)
    first = Path("out/results.csv").read_text()
    assert sweep(PLAN)["computed"] == 0
    assert sweep(PLAN.replace("seeds = 3", "seeds = 4"))["computed"] == 8
    assert sweep(PLAN.replace("200", "300"))["computed"] == 24
    assert sweep(PLAN)["computed"] == 0 and Path("out/results.csv").read_text() == first
    Path("mine.json").write_text(json.dumps(named("two-server").replace(horizon=6).to_dict()))
    assert sweep(PLAN)["computed"] == 12


def test_a_failing_cell_is_recorded_and_the_rest_go_on(sweep):
    result = sweep(PLAN.replace("0.5]", "1.5]"), status=1)
    table = pd.read_csv("out/results.csv")
    assert result["failed"] == 12 and table["status"].value_counts().to_dict() == {"ok": 12, "failed": 12}
    assert table["error"].dropna().str.contains("service = 1.5").all()
    assert sweep(PLAN.replace("[0.8, 0.5]", "[1.5]"), status=1)["computed"] == 12


@pytest.mark.slow
def test_the_sweep_finishes_after_a_worker_is_killed(qbench):
    Path("plan.toml").write_text(SLOW)
    Path("gate.py").write_text(GATE)
    with process("qbench", "sweep", "plan.toml", "--out", "out", "--workers", "2") as client:
        wait_until(lambda: saved_cells() >= 3)
        next(child for child in client.children(recursive=True) if "spawn_main" in " ".join(child.cmdline())).kill()
        assert saved_cells() < 60
        Path("go").touch()
        assert client.wait(180) == 0
    assert pd.read_csv("out/results.csv")["seed"].tolist() == list(range(60)) and saved_cells() == 60


def test_no_cell_is_lost_or_doubled_after_the_client_is_killed(sweep):
    Path("plan.toml").write_text(SLOW)
    Path("gate.py").write_text(GATE)
    with process("qbench", "sweep", "plan.toml", "--out", "out"):
        wait_until(lambda: saved_cells() >= 3)
    before = saved_cells()
    Path("go").touch()
    with open("out/cells.jsonl", "a") as journal:
        journal.write('{"format_version": 1, "key": "cut sho')
    assert 0 < sweep(SLOW)["computed"] == 60 - before
    assert pd.read_csv("out/results.csv")["seed"].tolist() == list(range(60)) and sweep(SLOW)["computed"] == 0


def test_a_full_disk_leaves_the_earlier_results_whole(sweep, qbench, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    sweep(PLAN)
    before = Path("out/results.csv").read_text()
    Path("plan.toml").write_text(PLAN.replace("seeds = 3", "seeds = 4"))
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        assert "No space left" in qbench.error("sweep", "plan.toml", "--out", "out")
    assert Path("out/results.csv").read_text() == before and sweep(PLAN)["computed"] == 0


def test_a_folder_in_use_or_from_a_newer_release_is_refused(sweep, qbench):
    sweep(PLAN)
    with open_journal(Path("out")):
        assert "another sweep" in qbench.error("sweep", "plan.toml", "--out", "out")
    Path("out/cells.jsonl").write_text('{"format_version": 2}\n')
    assert "newer release" in qbench.error("sweep", "plan.toml", "--out", "out")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("seeds", "seed", "Did you mean 'seeds'"),
        ("small.service", "small.servise", "Did you mean 'small.service'"),
        ('"cmu"', '"cmv"', "Did you mean 'cmu'"),
        ('"cmu"', '"random"', "twice"),
        ("seeds = 3", "seeds = 900000", "limit of 1,000,000 cells"),
        ("[0.8, 0.5]", "[]", "at least one"),
        ("seeds = 3", "format_version = 2", "newer release"),
    ],
)
def test_a_wrong_plan_is_refused_before_any_work(sweep, qbench, old, new, cause):
    Path("plan.toml").write_text(PLAN.replace(old, new))
    assert cause in qbench.error("sweep", "plan.toml", "--out", "out") and not Path("out").exists()
