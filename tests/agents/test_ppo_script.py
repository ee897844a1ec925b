"""scripts/ppo.py"""

import ast
import re
import runpy
from pathlib import Path

import pytest
import torch
from samples import named

import baselines
import qenv

PATH = Path(__file__).parent.parent.parent / "scripts/ppo.py"


@pytest.fixture
def script():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield runpy.run_path(str(PATH))
    torch.set_num_threads(threads)


@pytest.mark.slow
def test_it_learns_a_short_scenario_without_a_repair(script):
    scenario = named("long-stays").replace(horizon=8)
    agent = script["train"](scenario, script["Settings"](steps=30_000, envs=128, rollout_steps=8, width=32))
    found = re.fullmatch(r"0 actions repaired; exact cost \S+, (\S+)% above optimal", script["grade"](agent, scenario))
    assert 0 <= float(found[1]) < 3


def test_it_simulates_where_the_solver_does_not_fit(script):
    scenario = named("gpu-cluster").replace(horizon=10)
    agent = script["train"](scenario, script["Settings"](steps=1, envs=8, rollout_steps=4))
    assert script["grade"](agent, scenario).startswith("0 actions repaired; simulated cost")


def test_it_uses_public_names_only():
    source = PATH.read_text(encoding="utf-8")
    imports = [node.module for node in ast.walk(ast.parse(source)) if isinstance(node, ast.ImportFrom)]
    assert not [module for module in imports if module.startswith(("qenv", "baselines", "agents", "qbench"))]
    for package in (qenv, baselines):
        assert set(re.findall(rf"\b{package.__name__}\.(\w+)", source)) <= set(package.__all__)
