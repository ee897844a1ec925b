"""A function or class that makes a policy gets the study's seed."""

import functools
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from samples import named, stays

import baselines
import qbench as api

SCENARIO = named("two-server").replace(horizon=4)
# Its text is part of the keys below.
LEARNER = """import numpy as np

class Learner:
    def __init__(self, scenario, seed=0):
        self.most = seed

    def allocate(self, t, jobs, busy):
        return np.minimum(jobs, [0, self.most])
"""
PLAN = {"scenarios": ["two-server"], "policies": ["learner.py:Learner", "cmu"], "seeds": 3, "grid": {"horizon": [4]}}
RELEASED_KEYS = [  # of that plan's cells, from the journal that release 1.1.0 wrote
    "999983c46e01fb9557a520bc2e4a512f",
    "20794cb028e447910ba03e2dfdd183e3",
    "b202e6595c65726f0a63fb5af99756aa",
    "89e411d4bf6af23121abf6111eca9541",
    "eadce2fe0283ece16f39c146d3a3d9cc",
    "9dc9ead0f37ed25947c2de8b49947257",
]


class Serves:
    def __init__(self, most):
        self.most = most

    def allocate(self, t, jobs, busy):
        return np.minimum(jobs, [0, self.most])


def cost_of_serving(most):
    return pytest.approx(baselines.evaluate(SCENARIO, Serves(most)))


def learner(scenario, seed=0):
    return Serves(seed)


def labelled(partial):
    """With an attribute, a partial is no longer merged into one that wraps it."""
    partial.name = "mine"
    return partial


@pytest.fixture(autouse=True)
def files(qbench, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("learner.py").write_bytes(LEARNER.encode())


@pytest.mark.parametrize(
    ("maker", "seed"),
    [
        (learner, 2),
        (lambda scenario, *, seed: Serves(seed), 2),
        (lambda seed: Serves(seed), 2),
        (lambda seed, system: Serves(min(seed, int(system.servers))), 2),
        (lambda system, less=0, seed=0, /: Serves(seed - less), 2),
        (lambda scenario, **options: Serves(options.get("seed", 1)), 1),
        (functools.partial(learner, seed=1), 1),
        (functools.partial(labelled(functools.partial(learner, seed=1))), 1),
    ],
)
def test_the_seed_goes_to_a_parameter_of_that_name_unless_the_user_has_bound_it(maker, seed):
    assert api.compare(SCENARIO, {"mine": maker}, seed=2).to_frame()["cost"][0] == cost_of_serving(seed)


@pytest.mark.parametrize("policy", [learner, "learner.py:Learner"])
def test_each_cell_of_a_sweep_has_its_own_seed(policy):
    result = api.sweep(PLAN | {"policies": [policy]}, "out")
    assert result.table["cost"].tolist() == [cost_of_serving(seed) for seed in range(3)]
    assert result.summary["cost_ci95"][0] > 1


def test_only_the_cells_that_ran_with_the_wrong_seed_run_again():
    Path("out").mkdir()
    rows = [{"format_version": 1, "key": key, "status": "ok", "cost": -1.0} for key in RELEASED_KEYS]
    Path("out/cells.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert api.sweep(PLAN, "out").table["cost"].tolist() == [-1, cost_of_serving(1), cost_of_serving(2), -1, -1, -1]
    assert api.sweep(PLAN, "out").computed == 0


@pytest.mark.parametrize("study", ["replay", "staff", "staff by replay"])
def test_every_build_in_a_study_has_its_seed(study):
    seeds, log, scenario = set(), stays(20, names=SCENARIO.names), SCENARIO.replace(period="1d")

    def mine(scenario, seed=0):
        seeds.add(seed)
        return baselines.make_policy("cmu", scenario)

    if study == "replay":
        api.replay(log, scenario, mine, seed=7)
    else:
        log = log if study == "staff by replay" else None
        api.staff(scenario, policy=mine, log=log, ranges=(4, 5), episodes=20, seed=7).report("page.html")
    assert seeds == {7}


def test_decide_passes_its_seed(qbench):
    answer = qbench.json("decide", "two-server", "--policy", "learner.py:Learner", "--jobs", "0,5", "--seed", 2)
    assert answer["allocation"] == [0, 2]
