"""Kernels give the same answers without Numba's private interfaces, and without compiling at all."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from samples import REFERENCE

ROOT = Path(__file__).parent.parent.parent
OPTIONS = [
    f"numba.core.cpu:CPUTargetOptions.{name}"
    for name in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline")
]
OTHERS = [
    "numba.core.dispatcher:Dispatcher.compile",
    "numba.core.dispatcher:Dispatcher.get_call_template",
    "numba.core.dispatcher:Dispatcher.get_overload",
    "numba.core.compiler:Compiler.compile_extra",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary._get_module_for_linking",
    "numba.core.event:install_listener",
    "numba.core.cgutils:for_range",
    "numba.core.base:BaseContext.make_array",
    "numba:config.CACHE_DIR",
    "numba:config.NUMBA_NUM_THREADS",
]
# Numba itself needs what is put back, so that is missing only while we look for it.
REMOVE = """
import pkgutil, numba, numba.core.cpu
removed = []
for name in {names}:
    path, attribute = name.rsplit(".", 1) if "." in name.partition(":")[2] else name.split(":")
    found = pkgutil.resolve_name(path)
    owner = next(each for each in getattr(found, "__mro__", [found]) if attribute in vars(each))
    if attribute not in ("_nrt", "forceinline"):
        removed.append((owner, attribute, vars(owner)[attribute]))
    delattr(owner, attribute)
import importlib.util, sys
spec = importlib.util.spec_from_file_location("qenv.support.numba_internals", {file!r})
internals = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(internals)
for owner, attribute, value in removed:
    setattr(owner, attribute, value)
"""
SMALL_WORK = """
import json, pathlib, numpy as np, baselines, qenv
from typer.testing import CliRunner
from qbench.cli import app

answers = {}
for name in ("two-server", "three-class", "no-preemption"):
    scenario = qenv.load_scenario(name).replace(horizon=3)
    answers[name] = baselines.solve(scenario).cost
    answers[name + " evaluated"] = baselines.evaluate(scenario, baselines.make_policy("cmu", scenario))
for name in ("icu-week", "gpu-cluster", "mass-casualty"):
    scenario = qenv.load_scenario(name).replace(horizon=5)
    for rule in ("cmu", "idle-avoid", "max-weight", "most-servers-first", "random"):
        policy = baselines.make_policy(rule, scenario)
        answers[f"{name} {rule}"] = qenv.simulate(scenario, policy, episodes=4, seed=1).mean
env = qenv.ResourceQueueEnv("icu-week")
env.reset(seed=1)
env.action_space.seed(1)
rewards = [env.step(env.sample_feasible())[1] for _ in range(10)]
assert {type(reward) for reward in rewards} == {float}
answers["rewards"] = sum(rewards)
pathlib.Path("log.csv").write_text("arrival_s,duration_s,need\\n0,200,1\\n10,90,2\\n20,300,1\\n30,50,2\\n40,60,1")
for rule in ("fcfs", "server-filling", "cmu", "idle-avoid"):
    command = f"replay log.csv --scenario two-server --period 1min --policy {rule} --json"
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    answers["replay " + rule] = json.loads(result.stdout)["policies"][0]["cost"]
print(json.dumps(answers))
"""


def run(code, folder, **settings):
    command = [sys.executable, "-B", "-W", "error::RuntimeWarning", "-c", code]
    result = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def without(*names):
    return REMOVE.format(names=names, file=str(ROOT / "qenv/support/numba_internals.py"))


@pytest.mark.slow
def test_small_work_has_the_same_answers_uncompiled(tmp_path):
    compiled = run(SMALL_WORK, tmp_path, NUMBA_DISABLE_JIT="0")
    assert run(SMALL_WORK, tmp_path, NUMBA_DISABLE_JIT="1") == pytest.approx(compiled, rel=1e-12)


@pytest.mark.slow
def test_the_solver_and_the_environment_work_without_any_private_interface(tmp_path):
    code = (
        "import baselines, qenv; from qenv.support import jit, threads\n"
        "env = qenv.ResourceQueueEnv('two-server'); env.reset(seed=1)\n"
        "with jit.on_first_compile(lambda: None): cost = baselines.solve('two-server').cost\n"
        "print([cost, threads.thread_count(), *(env.step([0, 0])[1] for _ in range(9))])"
    )
    cost, threads, *rewards = run(
        without(*OPTIONS, *OTHERS) + code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"), NUMBA_NUM_THREADS="3"
    )
    assert (cost, threads) == (pytest.approx(REFERENCE["two-server"]["optimal"]), 3)
    assert rewards == run(code, tmp_path)[2:]
    assert not list(tmp_path.rglob("*.nbi"))  # With no say in the cache's place, nothing is cached.


@pytest.mark.slow
@pytest.mark.parametrize("name", [*OPTIONS, *OTHERS[:6]])
def test_kernels_work_without_one_private_interface(tmp_path, name):
    (tmp_path / "toy.py").write_text(
        "from qenv.support.jit import helper, inlined, kernel\n"
        "@inlined\ndef twice(x): return 2 * x\n"
        "@kernel\ndef plus(x, y): return x + y\n"
        "@helper\ndef odd(x): return plus(twice(x), 1)\n"
        "@kernel\ndef f(x): return odd(x)\n"
    )
    code = "import toy; from qenv.support.jit import bound; print(bound(toy.f, 0)(20))"
    assert run(without(name) + code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == 41


@pytest.mark.slow
def test_shared_helpers_allocate_and_raise_alike_when_compiled_and_when_loaded_from_the_cache(tmp_path):
    (tmp_path / "toy.py").write_text(
        "import numpy as np\n"
        "from qenv.support.jit import allocating, helper, kernel\n"
        "@helper\ndef checked(n):\n    if n < 0: raise ValueError('negative')\n    return n\n"
        "@allocating\ndef zeros(n): return len(np.zeros(checked(n)))\n"
        "@kernel\ndef f(n): return zeros(n) + checked(n)\n"
        "@kernel\ndef g(n): return f(n) + zeros(n)\n"
    )
    code = (
        "import json, pytest, toy\n"
        "with pytest.raises(ValueError, match='negative'): toy.g(-1)\n"
        "print(json.dumps([toy.g(5), toy.f(5), len(toy.g.stats.cache_hits)]))"
    )
    assert [run(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)] == [[15, 10, 0], [15, 10, 1]]


@pytest.mark.slow
def test_a_rule_on_a_coarse_grid_does_not_compile_the_search(tmp_path):
    code = (
        "import baselines; from baselines.rules.knapsack import search_for_best, tabulate\n"
        "baselines.make_policy('idle-avoid', 'two-server').allocate(0, [[3, 3]], [[0, 0]])\n"
        "print([len(tabulate.signatures), len(search_for_best.signatures)])"
    )
    assert run(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == [1, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_FSIZE")
def test_kernels_work_where_the_disk_is_full_and_are_cached_once_it_has_room(tmp_path):
    (tmp_path / "toy.py").write_text(
        "from qenv.support.jit import helper, kernel\n"
        "@helper\ndef twice(x): return 2 * x\n"
        "@kernel\ndef f(x): return twice(x) + 1\n"
    )
    # Writes past this size fail as on a full disk. The second leaves room for Numba's index, but not for the code.
    code = (
        "import json, pathlib, resource, toy\n"
        "most, seen = resource.getrlimit(resource.RLIMIT_FSIZE)[1], []\n"
        "for size, x in ((0, 1), (3000, 1.5), (most, True)):\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (size, most))\n"
        "    seen.append([toy.f(x), len(list(pathlib.Path().rglob('toy.f-*.nbc')))])\n"
        "print(json.dumps(seen))"
    )
    assert run(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == [[3, 0], [4, 0], [3, 1]]


@pytest.mark.slow
def test_the_cache_notices_edits_to_intrinsics(tmp_path):
    for package in ("qenv", "baselines"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "baselines/user.py").write_text("from baselines.exact.vectors import _blend_8")
    code = (
        "import json, baselines.user; from qenv.support.jit import _fingerprint\n"
        "print(json.dumps([_fingerprint('baselines.user'), _fingerprint('baselines.exact.maximal')]))"
    )
    seen = run(code, tmp_path)
    for file in ("qenv/support/numba_internals.py", "baselines/exact/vectors.py"):
        with open(tmp_path / file, "a") as source:
            source.write("# edited\n")
        seen += run(code, tmp_path)
    assert len(set(seen)) == 6


def test_one_file_alone_uses_numbas_private_interfaces():
    private = re.compile(
        r"\bnumba\.(?!extending import intrinsic$)\w|from numba import (?!types$)|import numba\b(?!_)"
        r"|\b(_nrt|get_call_template|no_cpython_wrapper|no_cfunc_wrapper|cgutils|make_array|get_data_type)\b",
        re.MULTILINE,
    )
    files = [
        path for top in ("qenv", "baselines", "agents", "qbench", "scripts") for path in (ROOT / top).rglob("*.py")
    ]
    assert [path.name for path in files if private.search(path.read_text(encoding="utf-8"))] == ["numba_internals.py"]
