"""The user's own policy, wherever a name goes."""

import copy
import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from samples import named, stays
from sb3_contrib import MaskablePPO
from twin import Twin

import baselines
import qbench as api
import qenv

SCENARIO = named("two-server").replace(horizon=6)
RULE = "priority:small>big"  # What every policy here does.
COST = Twin(SCENARIO.to_dict()).cost(Twin(SCENARIO.to_dict()).rule(RULE))
MINE = """
import numpy as np
from my_needs import BIG

class Mine:
    def __init__(self, scenario):
        self.servers = int(scenario.servers)

    def allocate(self, t, jobs, busy):
        print("thinking")
        small = np.minimum(jobs[:, 1], self.servers)
        return np.column_stack([np.minimum(jobs[:, 0], (self.servers - small) // BIG), small])

def make(scenario):
    return Mine(scenario)
"""


class SmallFirst:
    def __init__(self, scenario=2):
        self.servers = int(getattr(scenario, "servers", scenario))

    def allocate(self, t, jobs, busy):
        small = np.minimum(jobs[:, 1], self.servers)
        return np.column_stack([np.minimum(jobs[:, 0], (self.servers - small) // 2), small])


class WithoutArguments(SmallFirst):
    def __init__(self):
        super().__init__()


@pytest.fixture(autouse=True)
def files(qbench, monkeypatch):
    """The user's files. Loading them adds to the places that Python imports from, so those are put back."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("mine.py").write_text(MINE)
    Path("my_needs.py").write_text("BIG = 2")
    Path("s.json").write_text(json.dumps(SCENARIO.to_dict()))
    yield
    for name in ("mine", "my_needs", "my_package", "my_package.rules"):
        sys.modules.pop(name, None)


FORMS = {
    "object": SmallFirst(),
    "class": SmallFirst,
    "class without arguments": WithoutArguments,
    "factory": lambda scenario: SmallFirst(scenario.servers),
    "file": "mine.py:Mine",
    "factory in a file": "mine.py:make",
    "module": "mine:Mine",
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_has_the_cost_that_brute_force_gives_in_compare_and_in_a_sweep(form):
    (row,) = api.compare(SCENARIO, {"mine": FORMS[form]}).to_frame().itertuples()
    assert (row.policy, row.method, row.cost) == ("mine", "exact", pytest.approx(COST))
    plan = {"scenarios": [SCENARIO], "policies": {"mine": FORMS[form]}}
    assert api.sweep(plan, "out").to_frame()["cost"].tolist() == [pytest.approx(COST)]
    assert api.sweep(plan, "out").computed == 0


@pytest.mark.parametrize("form", FORMS)
def test_any_form_replays_as_the_rule_that_it_copies(form):
    result = api.replay(stays(40, names=SCENARIO.names), SCENARIO, {"mine": FORMS[form], "rule": RULE}, period="30d")
    waits = result.records().groupby("policy", observed=True)["wait_seconds"].agg(list)
    assert waits["mine"] == waits["rule"] and max(waits["rule"]) > 0


@pytest.mark.parametrize("form", ["class", "factory", "file", "module"])
def test_staff_makes_the_policy_again_for_each_capacity(form):
    mine, rule = (api.staff(SCENARIO, policy=policy, ranges=(2, 4), episodes=60) for policy in (FORMS[form], RULE))
    assert mine.to_frame().equals(rule.to_frame()) and not mine.warnings


@pytest.fixture(scope="module")
def staffed_by_small_first():
    return api.staff(SCENARIO, policy=SmallFirst(), ranges=(2, 3), episodes=20)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cmu", "fluid", "optimal"])
@pytest.mark.parametrize("subclass", [False, True])
def test_staff_keeps_the_allocate_that_the_user_gave_a_built_in_policy(name, subclass, staffed_by_small_first):
    mine = copy.copy(baselines.make_policy(name, SCENARIO))
    if subclass:
        mine.__class__ = type("Mine", (type(mine),), {"allocate": staticmethod(SmallFirst().allocate)})
    else:
        mine.allocate = SmallFirst().allocate
    got = api.staff(SCENARIO, policy=mine, ranges=(2, 3), episodes=20)
    assert got.to_frame().equals(staffed_by_small_first.to_frame())
    assert "may leave added capacity unused" in got.warnings[0]


def test_staff_makes_a_built_in_rule_again_and_says_so_if_that_loses_its_costs():
    def staff(policy):
        return api.staff(SCENARIO, policy=policy, ranges=(2, 3), episodes=20)

    same, other = (staff(baselines.make_policy("cmu", each)) for each in (SCENARIO, SCENARIO.replace(cost=[1, 9])))
    assert same.to_frame().equals(staff("cmu").to_frame()) and not same.warnings
    assert "was made for other rates, needs or costs" in other.warnings[0]


def test_staff_warns_that_a_ready_object_knows_one_capacity_only():
    (warning,) = api.staff(SCENARIO, policy=SmallFirst(), ranges=(2, 3), episodes=20).warnings
    assert "may leave added capacity unused" in warning
    with pytest.raises(qenv.InfeasibleActionError, match="the capacity is 2"):
        api.staff(SCENARIO.replace(servers=4), policy=SmallFirst(4), ranges=(2, 4), episodes=200)


@pytest.mark.parametrize("name", ["mine.py:Mine", "mine:make"])
def test_the_commands_take_it_by_name_and_keep_its_prints_out_of_their_json(qbench, name):
    assert qbench.json("compare", "s.json", "--policy", name)["policies"][0]["cost"] == pytest.approx(COST)
    assert qbench.json("decide", "s.json", "--policy", name, "--jobs", "3,1")["allocation"] == [0, 1]
    assert qbench.json("staff", "s.json", "--policy", name, "--range", "2:3", "--episodes", 20)["policy"] == name
    stays(20, names=SCENARIO.names).to_csv("log.csv", index=False)
    replayed = qbench.json("replay", "log.csv", "--scenario", "s.json", "--period", "30d", "--policy", name)
    assert replayed["policies"][0]["never_finished"] == 0
    assert "thinking" in qbench("decide", "s.json", "--policy", name, "--jobs", "3,1").stderr


@pytest.mark.parametrize("first", ["earlier/mine.py:Mine", "earlier/imports_it.py:Mine"])
def test_a_module_in_this_folder_comes_before_one_of_its_name_beside_an_earlier_source(first):
    Path("earlier").mkdir()
    Path("earlier/mine.py").write_text("import baselines\nMine = lambda s: baselines.make_policy('idle-avoid', s)")
    Path("earlier/imports_it.py").write_text("from mine import Mine")
    earlier, here = (api.compare(SCENARIO, [name]).to_frame()["cost"][0] for name in (first, "mine:Mine"))
    assert here == pytest.approx(COST) and earlier != pytest.approx(COST)


def test_a_module_inside_a_package_is_found_after_a_change_of_folder(monkeypatch):
    api.compare(SCENARIO, "mine:Mine")
    Path("next").mkdir()
    monkeypatch.chdir("next")
    Path("my_package").mkdir()
    Path("my_package/__init__.py").touch()
    shutil.move("../mine.py", "my_package/rules.py")
    assert api.compare(SCENARIO, "my_package.rules:Mine").to_frame()["cost"][0] == pytest.approx(COST)


def test_a_file_may_share_its_name_with_a_module_or_a_rule():
    for name in ("random.py", "agents.py"):
        shutil.copy("mine.py", name)
    costs = api.compare(SCENARIO, ["random.py:Mine", "agents.py:Mine"]).to_frame()["cost"]
    assert costs.tolist() == pytest.approx([COST] * 2) and hasattr(sys.modules["random"], "gauss")


def test_two_files_each_keep_their_own_neighbour_of_the_same_name():
    Path("other").mkdir()
    shutil.copy("mine.py", "other")
    Path("other/my_needs.py").write_text("BIG = 99")
    costs = api.compare(SCENARIO, ["mine.py:Mine", "other/mine.py:Mine"]).to_frame()["cost"]
    assert costs[0] == pytest.approx(COST) and costs[1] > 1.1 * COST


def test_objects_in_a_list_get_distinct_labels_and_a_place_in_the_report():
    result = api.compare(SCENARIO, [SmallFirst(), SmallFirst(1), "cmu"], episodes=20)
    assert result.to_frame()["policy"].tolist() == ["SmallFirst", "SmallFirst (2)", "cmu"]
    result.report("r.html")
    assert "SmallFirst (2)" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_stock_model_costs_what_it_loses_in_the_environment_in_every_study(qbench):
    env = gym.make("ResourceQueue-v0", scenario=SCENARIO)
    model, totals = MaskablePPO("MlpPolicy", env, seed=0), []
    envs = gym.make_vec("ResourceQueue-v0", 4000, scenario=SCENARIO)
    observations = envs.reset(seed=0)[0]
    for _ in range(SCENARIO.horizon):
        actions = model.predict(observations, deterministic=True, action_masks=envs.action_masks())[0]
        observations, rewards, *_ = envs.step(actions)
        totals.append(-rewards.astype(float))
    totals = np.sum(totals, axis=0)
    (row,) = api.compare(SCENARIO, model).to_frame().itertuples()
    assert (row.policy, row.method) == ("MaskablePPO", "exact")
    assert row.cost == pytest.approx(totals.mean(), abs=4 * totals.std() / len(totals) ** 0.5)

    plan = {"scenarios": [SCENARIO], "policies": [model]}
    assert api.sweep(plan, "out").to_frame()["cost"].tolist() == [pytest.approx(row.cost)]
    assert api.sweep(plan, "out").computed == 0
    model.save("model")
    Path("saved.py").write_text("from sb3_contrib import MaskablePPO\nmodel = MaskablePPO.load('model')")
    assert qbench.json("compare", "s.json", "--policy", "saved.py:model")["policies"][0]["cost"] == row.cost
    expected = qenv.as_policy(model, SCENARIO).allocate(0, [[3, 1]], [[0, 0]])[0].tolist()
    assert qbench.json("decide", "s.json", "--policy", "saved.py:model", "--jobs", "3,1")["allocation"] == expected
    assert len(api.replay(stays(20, names=SCENARIO.names), SCENARIO, model, period="30d").records()) == 20
    assert "fits only the capacity" in qbench.error("staff", "s.json", "--policy", "saved.py:model")


@pytest.mark.parametrize("name", ["mine.py:Mine", "mine:Mine"])
def test_a_sweep_runs_again_after_an_edit_to_the_source_or_its_neighbour_and_no_other(qbench, name):
    Path("plans").mkdir()
    for file in ("mine.py", "my_needs.py", "s.json"):
        shutil.move(file, "plans")
    Path("plans/plan.toml").write_text(f'scenarios = ["s.json"]\npolicies = ["{name}", "cmu"]')

    def after_writing(file, text):
        Path("plans", file).write_text(text)
        result = api.sweep("plans/plan.toml", "out")
        return result.computed, result.table["cost"][0] == pytest.approx(COST)

    assert after_writing("unused.py", "") == (2, True)
    assert after_writing("unused.py", "BIG = 5") == (0, True)
    assert after_writing("my_needs.py", "BIG = 9") == (1, False)
    assert after_writing("mine.py", MINE.replace("// BIG", "// 2")) == (1, True)


def test_an_objects_state_is_part_of_its_cells_identity():
    plans = ({"scenarios": [SCENARIO], "policies": [SmallFirst(servers)]} for servers in (2, 1, 2))
    assert [api.sweep(plan, "out").computed for plan in plans] == [1, 1, 0]


@pytest.mark.slow
def test_code_reaches_workers_after_its_files_are_deleted():
    def delete(what, share):
        for file in Path().glob("*.py"):
            file.unlink()

    plan = {"scenarios": ["s.json"], "policies": list(FORMS.values())}
    table = api.sweep(plan, "out", workers=1, progress=delete).to_frame()
    assert table["error"].dropna().tolist() == [] and table["cost"].tolist() == pytest.approx([COST] * len(FORMS))
    assert not Path("mine.py").exists()


def policy_that(statement):
    return f"class Bad:\n    def allocate(self, t, jobs, busy):\n        {statement}\n"


BAD = {
    "no file": (None, "there is no file bad.py", None),
    "a failing import": ("\nimport absent_module", "failed to import: ModuleNotFoundError", 2),
    "a syntax error": ("\n\nclass Bad(:", "failed to import: SyntaxError", 3),
    "an exit": ("raise SystemExit(0)", "failed to import: SystemExit", 1),
    "no such name": ("class Bads: pass", "has no name 'Bad'. Allowed: Bads", None),
    "no policy": ("Bad = 'cmu'", "is 'cmu'. It must be a policy", None),
    "a maker that raises": ("def Bad(scenario):\n    1 / 0", "while it was being made: ZeroDivisionError", 2),
    "a maker of nothing": ("def Bad(scenario): pass", "returned None", None),
    "raising": (policy_that("raise KeyError('oops')"), "raised in period 0: KeyError: 'oops'", 3),
    "one row": (policy_that("return busy[0]"), "returned the shape (2,), and must return the shape (", None),
    "no answer": (policy_that("pass"), "returned None, and must return the shape", None),
    "ragged rows": (policy_that("return [[0, 0], [0]]"), "must return the shape", None),
    "fractions": (policy_that("return busy + 0.5"), "must be whole numbers", None),
    "too many": (policy_that("return jobs + 1"), "is infeasible in period 0", None),
}
COMMANDS = {
    "compare": "compare s.json",
    "decide": "decide s.json --jobs 1,1",
    "staff": "staff s.json --episodes 20",
    "replay": "replay log.csv --scenario s.json --period 30d",
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("fault", BAD)
def test_a_bad_policy_gets_one_message_and_only_the_users_own_traceback(qbench, fault, command):
    text, cause, line = BAD[fault]
    if text:
        Path("bad.py").write_text(text)
    stays(20, names=SCENARIO.names).to_csv("log.csv", index=False)
    result = qbench(*COMMANDS[command].split(), "--policy", "bad.py:Bad", status=2)
    message, *trace = [row for row in result.stderr.splitlines() if not row.startswith("Compiling")]
    assert result.stdout == "" and "bad.py:Bad" in message and cause in message
    places = [row.split(",")[:2] for row in trace if row.startswith("  File ")]
    assert places == ([[f'  File "{Path("bad.py").absolute()}"', f" line {line}"]] if line else [])


@pytest.mark.parametrize("fault", BAD)
def test_in_a_sweep_a_bad_policy_is_refused_at_once_or_fails_its_own_cells(qbench, fault):
    text, cause, line = BAD[fault]
    if text:
        Path("bad.py").write_text(text)
    Path("plan.toml").write_text('scenarios = ["s.json"]\npolicies = ["bad.py:Bad", "cmu"]')
    if text and text.startswith(("def", "class Bad:")):
        (failure,) = qbench.json("sweep", "plan.toml", "--out", "out", status=1)["failures"]
        said = failure["error"]
    else:
        said = qbench("sweep", "plan.toml", "--out", "out", status=2).stderr
        assert not Path("out").exists()
    assert cause in said and (f'bad.py", line {line}' in said) == bool(line)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mine.py", "as in mine.py:MyPolicy"),
        ("absent:Mine", "there is no module 'absent'"),
        ("json.absent:Mine", "there is no module 'json.absent'"),
    ],
)
def test_a_half_spelled_policy_is_told_what_is_missing(qbench, name, cause):
    assert cause in qbench.error("compare", "s.json", "--policy", name)
