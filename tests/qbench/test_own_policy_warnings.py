"""The code that runs is the code that was named, and doubts about it reach the result."""

import functools
import importlib
import os
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import named, stays

import baselines
import qbench as api
import qenv
from qbench.studies.sweep.pickling import pickled_with_code
from qenv.events.remembering import Remembering
from qenv.support.diagnostics import collect

SCENARIO = named("two-server").replace(horizon=4)
SERVES = "import numpy as np\n{}\nclass P:\n    def allocate(self, t, jobs, busy):\n        {}\n"
SERVES += "        return np.minimum(jobs, [0, {}])\n"


class Small:
    def __init__(self, most=2):
        self.most = most

    def allocate(self, t, jobs, busy):
        return np.minimum(jobs, [0, self.most])


class Greedy:
    def predict(self, observations, deterministic=True):
        return np.full((len(observations), 2), 2), None


def idle(observations):
    return np.zeros((len(observations), 2), dtype=int)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    for name in [name for name in sys.modules if name.startswith(("my_", "qbench_policy_"))]:
        del sys.modules[name]


def write(file, text):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text(text)
    importlib.invalidate_caches()


def cost_of_serving(most):
    return pytest.approx(baselines.evaluate(SCENARIO, Small(most)))


def swept(policy, scenario=SCENARIO):
    result = api.sweep({"scenarios": [scenario], "policies": {"mine": policy}}, "out")
    return result.table.iloc[0].to_dict() | {"computed": result.computed}


def test_an_edited_neighbour_runs_as_edited_though_it_was_imported_before():
    write("my_cfg.py", "K = 0")
    write("my_rule.py", SERVES.format("import my_cfg", "", "my_cfg.K"))
    imported = importlib.import_module("my_cfg")
    assert swept("my_rule.py:P")["cost"] == cost_of_serving(0)
    write("my_cfg.py", "K = 2")
    assert swept("my_rule.py:P")["cost"] == cost_of_serving(2)
    assert sys.modules["my_cfg"] is imported and imported.K == 0


def test_an_object_that_a_file_unpickles_has_the_edited_class():
    write("my_net.py", SERVES.format("", "", 0))
    Path("weights").write_bytes(pickle.dumps(importlib.import_module("my_net").P()))
    write("my_rule.py", "import pathlib, pickle, my_net\nP = pickle.loads(pathlib.Path('weights').read_bytes())")
    write("my_net.py", SERVES.format("", "", 2))
    assert swept("my_rule.py:P")["cost"] == cost_of_serving(2)


@pytest.mark.parametrize(("file", "name"), [("rule.py", "my_package.rule:P"), ("__init__.py", "my_package:P")])
def test_an_edited_module_of_a_package_runs_as_edited(file, name):
    write("my_package/__init__.py", "")
    write("my_package/other.py", "ONE = 1")
    for most in (0, 2):
        write(f"my_package/{file}", SERVES.format("from .other import ONE", "", f"ONE * {most}"))
        importlib.import_module(name.partition(":")[0])
        assert swept(name)["cost"] == cost_of_serving(most)


def test_two_files_keep_their_own_neighbours_that_they_import_late():
    for place, most in (("a", 0), ("b", 2)):
        write(f"{place}/my_cfg.py", f"K = {most}")
        write(f"{place}/my_rule.py", SERVES.format("", "import my_cfg", "my_cfg.K"))
    costs = api.compare(SCENARIO, ["a/my_rule.py:P", "b/my_rule.py:P"]).to_frame()["cost"]
    assert costs.tolist() == [cost_of_serving(0), cost_of_serving(2)]


CODE = SERVES.format("import functools", "", "most()")
CODE += "@functools.cache\ndef most():\n    return {}\n"
CODE += "def act(observations):\n    return np.tile([0, most()], (len(observations), 1))\n"
WRAPPED = {
    "as_policy": lambda module: qenv.as_policy(module.act, SCENARIO),
    "partial": lambda module: functools.partial(module.P),
    "base class": lambda module: type("Child", (module.P,), {})(),
    "module": lambda module: lambda: module.P(),
}


@pytest.mark.parametrize("form", WRAPPED)
def test_code_inside_an_object_is_part_of_its_identity(form):
    for most in (0, 2):
        write("my_code.py", CODE.format(most))
        policy = WRAPPED[form](importlib.reload(importlib.import_module("my_code")))
        assert swept(policy)["cost"] == cost_of_serving(most)
        assert swept(policy)["computed"] == 0


def test_code_inside_an_object_loads_where_its_file_is_missing():
    write("my_code.py", CODE.format(2))
    data = pickled_with_code([wrap(importlib.import_module("my_code")) for wrap in WRAPPED.values()])
    os.remove("my_code.py")
    load = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", load], input=data, check=True)


def test_a_sweep_leaves_the_users_class_reading_its_own_module():
    write("my_code.py", SERVES.format("K = 0", "", "K"))
    module = importlib.import_module("my_code")
    for module.K in (0, 2):
        assert swept(module.P())["cost"] == cost_of_serving(module.K)


def test_an_object_that_imports_the_users_code_late_is_refused():
    write("my_cfg.py", "K = 2")
    write("my_code.py", SERVES.format("", "import my_cfg", "my_cfg.K"))
    with pytest.raises(qenv.InputError, match=r"P\.allocate imports my_cfg only when it runs"):
        swept(importlib.import_module("my_code").P())


def annotated(most=0, system: qenv.Scenario | None = None):
    return Small(most + int(system.servers))


@pytest.mark.parametrize(
    "maker",
    [
        Small,
        annotated,
        lambda system: Small(int(system.servers)),
        lambda scenario=None: Small(int(scenario.servers)),
        lambda most=0, *, scenario: Small(most + int(scenario.servers)),
        functools.partial(lambda scenario: Small(scenario), scenario=2),
    ],
)
def test_the_scenario_goes_only_to_a_parameter_that_asks_for_it(maker):
    assert api.compare(SCENARIO, {"mine": maker}).to_frame()["cost"][0] == cost_of_serving(2)


def test_staff_warns_of_a_maker_that_is_not_told_the_capacity():
    warning = api.staff(SCENARIO, policy=Small, ranges=(2, 3), episodes=20).warnings[-1]
    assert "may leave added capacity unused" in warning


@pytest.mark.parametrize(
    ("change", "named_as"),
    [
        ({"arrival": [0.9, 0.1]}, "arrival rates"),
        ({"horizon": 3}, "horizon"),
        ({"servers": 3}, "capacities"),
        ({"need": [1, 1]}, "needs"),
        ({"preemptive": False}, "preemption"),
    ],
)
def test_a_model_says_what_it_would_misread_in_another_scenario(change, named_as):
    with pytest.warns(qenv.ResultWarning, match=f"differs in its {named_as}\\."):
        qenv.simulate(SCENARIO.replace(**change), qenv.as_policy(idle, SCENARIO), 5)


def test_a_model_fits_a_scenario_that_looks_the_same():
    assert qenv.as_policy(idle, SCENARIO).misfit(SCENARIO.replace(cost=[7, 1], service=[0.3, 0.3])) is None


class Doubting(Small):
    def allocate(self, t, jobs, busy):
        warnings.warn("a doubt", qenv.ResultWarning, stacklevel=1)
        return super().allocate(t, jobs, busy)


STUDIES = {
    "compare": lambda policy: api.compare(SCENARIO, {"mine": policy}).warnings,
    "sweep": lambda policy: [swept(policy)["warning"]],
    "staff": lambda policy: api.staff(SCENARIO, policy=policy, ranges=(2, 2), episodes=20).warnings,
    "replay": lambda policy: api.replay(stays(5, names=SCENARIO.names), SCENARIO, policy, period="30d").warnings,
}
DOUBTS = {
    "a doubt": Doubting(),
    "were repaired": Greedy(),
    "differs in its arrival rates.": qenv.as_policy(idle, SCENARIO.replace(arrival=[0.9, 0.1])),
}


@pytest.mark.filterwarnings("error::qenv.ResultWarning")
@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("doubt", DOUBTS)
def test_each_study_lists_a_doubt_once(study, doubt):
    assert " ".join(STUDIES[study](DOUBTS[doubt])).count(doubt) == 1


def test_threads_hear_their_own_warnings_only():
    together, usual = threading.Barrier(2, timeout=30), warnings.showwarning

    def heard(text):
        texts = []
        with collect(on_warning=texts.append):
            together.wait()
            warnings.warn(text, qenv.ResultWarning, stacklevel=1)
            together.wait()
        return texts

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(heard, "ab")) == [["a"], ["b"]]
    assert warnings.showwarning is usual


class Tossing(Small):
    def __init__(self, deterministic):
        super().__init__()
        self.deterministic, self.rng = deterministic, np.random.default_rng(0)

    def allocate(self, t, jobs, busy):
        return super().allocate(t, jobs, busy) * (jobs.any() and self.rng.random() < 0.5)


def test_a_random_policy_replays_alike_whether_or_not_it_says_so():
    log = pd.DataFrame({"arrival_s": np.arange(12) * 600.0, "duration_s": 30.0, "class": "small"})
    scenario = SCENARIO.replace(arrival=[0, 0.05], service=[1, 1], horizon=2)
    result = api.replay(log, scenario, {"silent": Tossing(True), "flagged": Tossing(False)}, period="1min")
    silent, flagged = result.records().groupby("policy", observed=True)["wait_seconds"].agg(list)
    assert silent == flagged and len(set(silent)) > 1


def test_randomness_that_shows_late_ends_the_reuse_with_a_warning():
    answer = [0]
    decide = Remembering(lambda t, waiting, busy: np.array(answer))
    for _ in range(1000):
        decide(0, (1,), (0,))
    answer[0] = 1
    with pytest.warns(qenv.ResultWarning, match="deterministic = False"):
        answers = [decide(0, (1,), (0,))[0] for _ in range(100)]
    assert all(answers[20:])
