"""A cell of a sweep has one result."""

import functools
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from samples import CASES, DATA, named

import qbench
import qenv
from qbench.studies.sweep import cells, first_release
from qenv.support import limits

EARLIER = DATA / "first-release"
RESULT = ["cost", "ci95", "gap", "method", "episodes", "reference", "reference_kind"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    forget()


def forget():
    for remembered in (cells.is_exact, cells._reference, cells.usual_episodes):
        remembered.cache_clear()


def afresh(plan, out):
    """As another process would run it."""
    forget()
    return qbench.sweep(plan, out).to_frame()


@pytest.mark.parametrize("horizon", [100, 1000])
def test_free_memory_can_fail_a_cell_but_never_change_it(monkeypatch, horizon):
    Path("plan.toml").write_text((CASES / "auto-plan.toml").read_text().replace("1000", str(horizon)))
    with monkeypatch.context() as patch:
        patch.setattr(limits, "free_memory", lambda: 200_000)
        (tight,) = afresh("plan.toml", "tight").to_dict("records")
    roomy = afresh("plan.toml", "roomy")[RESULT]
    assert tight["status"] == ("failed" if roomy["reference_kind"][0] == "optimal" else "ok")
    pd.testing.assert_frame_equal(afresh("plan.toml", "tight")[RESULT], roomy)


def test_the_number_of_threads_does_not_change_a_cell():
    plan = {"scenarios": ["two-server", "icu-shifts"], "policies": ["random", "idle-avoid"], "episodes": 600}
    try:
        qenv.set_threads(1)
        one = afresh(plan, "one")
        qenv.set_threads(3)
        three = afresh(plan, "three")
    finally:
        qenv.set_threads(None)
    pd.testing.assert_frame_equal(one[RESULT], three[RESULT], check_exact=True)


def test_reordering_the_grid_changes_neither_a_cells_identity_nor_its_scenario():
    scenario = named("extended/beds-and-nurses").replace(horizon=4)
    grid = {"servers.beds": [2, 5], "scale": [2], "servers": [{"beds": 3, "nurses": 3}]}
    plan = {"scenarios": [scenario], "policies": ["cmu"], "grid": grid}
    backwards = plan | {"grid": dict(reversed(grid.items()))}
    wanted = [scenario.replace(servers={"beds": beds, "nurses": 3}).scaled(2) for beds in (2, 5)]
    costs = [qbench.compare(each, ["cmu"]).to_frame()["cost"][0] for each in wanted]
    assert afresh(plan, "a")["cost"].tolist() == afresh(backwards, "b")["cost"].tolist() == costs
    assert qbench.sweep(backwards, "a").computed == 0


def test_the_first_releases_sweep_is_reused_whole():
    shutil.copytree(DATA / "release-1/sweep", "out")
    result = qbench.sweep(DATA / "release-1/plan.toml", "out")
    assert (result.computed, len(result.table)) == (0, 4)


@pytest.mark.parametrize(
    ("name", "recomputed"),
    [
        ("reordered", []),
        ("big-cluster", ["idle-avoid"]),
        ("servers-twice", ["cmu"]),
        ("free-memory", ["random"]),
        ("tuned", ["max-weight:tuned"]),
        ("other-episodes", ["most-servers-first"]),
    ],
)
def test_a_cell_of_the_first_release_is_recomputed_only_where_its_result_may_differ(name, recomputed, monkeypatch):
    for module in (cells, first_release):  # As where decisions are slow.
        monkeypatch.setattr(module, "usual_episodes", functools.cache(lambda scenario: 8))
    Path("out").mkdir()
    journal = Path(shutil.copy(EARLIER / f"{name}.jsonl", "out/cells.jsonl"))
    assert {json.loads(line)["release"] for line in journal.read_text().splitlines()} == {"1.0.0"}
    before = len(journal.read_text().splitlines())
    table = afresh(EARLIER / f"{name}.toml", "out")
    assert [json.loads(line)["policy"] for line in journal.read_text().splitlines()[before:]] == recomputed
    pd.testing.assert_frame_equal(table[RESULT], afresh(EARLIER / f"{name}.toml", "new")[RESULT])


def test_long_run_cells_from_before_costs_were_checked_run_again():
    Path("out").mkdir()
    released = {"format_version": 1, "key": "a56f27b1c05087e620548eb9d80be6f7", "status": "ok", "cost": -1.0}
    Path("out/cells.jsonl").write_text(json.dumps(released) + "\n")
    plan = {"scenarios": ["two-pool"], "policies": ["cmu"], "method": "simulated", "episodes": 2}
    assert qbench.sweep(plan, "out").to_frame()["cost"][0] > 6
