"""Whatever the parsers are fed, they give a usable value or an InputError. FUZZ_ROUNDS makes this longer."""

import copy
import json
import os
import random
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from logs import gpu_log, referral_log, staged_log
from misreads import MISREADS
from samples import CASES, DATA, named

import agents
import baselines
import qbench
import qenv
from qbench.studies.sweep.plan import load_plan
from qenv.scenario.catalog import builtin_text

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 400))
ODD = [
    *(None, True, -1, 0, 1, 2, 0.5, 1e-320, 1e308, 10**6, 10**400, float("nan"), float("inf")),
    *("", " ", "1/3", "1/0", "9" * 500, "1e9", "\0", "\ud800", "..", "/", "ppo", "critical", "two-server"),
    *([], [[]], [0], [1, "1/2"], [None], {}, {"": 1}, {"beds": []}, {"stable": 1}),
]


def mutated(document, rng):
    document = copy.deepcopy(document)
    for _ in range(rng.choice([1, 1, 2, 3])):
        node = document
        while node:
            key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8:
                node = node[key]
                continue
            if rng.random() < 0.15:
                del node[key]
            else:
                node[key] = copy.deepcopy(rng.choice(ODD))
            break
    return document


def garbled(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data))
        data[at : at + rng.randint(0, 3)] = rng.choice(
            [b"", b"[", b'"', b"=", b".", b"9", b"\n", b"{", rng.randbytes(1)]
        )
    return bytes(data)


def refused_count(attempt, inputs):
    refused = 0
    for value in inputs:
        try:
            attempt(value)
        except qenv.InputError as error:
            assert str(error)
            refused += 1
    return refused


def play(scenario, policy):
    if scenario.horizon < 1000:
        assert np.isfinite(qenv.simulate(scenario, policy, 2).costs).all()


def test_scenarios(tmp_path):
    def attempt(content):
        (tmp_path / "s").write_bytes(content)
        scenario = qenv.load_scenario(tmp_path / "s")
        assert qenv.load_scenario(scenario.to_dict()) == scenario
        play(scenario, baselines.make_policy("idle-avoid", scenario))

    rng, seeds = (random.Random(0), [named(name).to_dict() for name in ("extended/acuity", "extended/beds-and-nurses")])
    inputs = [json.dumps(mutated(rng.choice(seeds), rng)).encode() for _ in range(ROUNDS)]
    inputs += [garbled(builtin_text("nurse-ratios").encode(), rng) for _ in range(ROUNDS)]
    assert 0 < refused_count(attempt, inputs) < len(inputs)


def test_policy_names():
    rng, scenario = random.Random(0), named("two-server").replace(horizon=3)
    heads = ["cmu", "idle-aware:", "max-weight:", "priority:", "", "random"]
    pieces = ["big", "small", ">", ":", " ", "1", "0", ".", "e", "-", "99", "inf", "nan", "\0", "_", "٣"]
    names = [rng.choice(heads) + "".join(rng.choices(pieces, k=rng.randrange(4))) for _ in range(ROUNDS)] + ODD
    assert 0 < refused_count(lambda name: play(scenario, baselines.make_policy(name, scenario)), names) < len(names)


def test_plans(tmp_path):
    def attempt(document):
        (tmp_path / "plan.json").write_text(json.dumps(document))
        assert len(load_plan(tmp_path / "plan.json")[0].key) == 32

    plan = {"scenarios": ["two-server"], "policies": ["cmu", "ppo"], "seeds": [1, 2], "method": "auto", "episodes": 5}
    plan |= {"grid": {"scale": [1, 2], "big": {"cost": [1]}}, "ppo": {"steps": 9, "settings": {"width": 4}}}
    rng = random.Random(0)
    assert 0 < refused_count(attempt, (mutated(plan, rng) for _ in range(ROUNDS))) < ROUNDS


def test_saved_agents(tmp_path):
    def attempt(content):
        (folder / "agent.json").write_bytes(content)
        agent = agents.load(folder)
        play(agent.scenario, agent)

    folder, rng = shutil.copytree(DATA / "release-1/agent", tmp_path / "agent"), random.Random(0)
    text = (folder / "agent.json").read_bytes()
    inputs = [json.dumps(mutated(json.loads(text), rng)).encode() for _ in range(ROUNDS)]
    inputs += [garbled(text, rng) for _ in range(ROUNDS)]
    assert 0 < refused_count(attempt, inputs) < len(inputs)


LOGS = {
    "slurm": ["gpus_in_tres.txt", "pipe_in_name.txt", "suspended.txt", "eligible.txt", "overlapping_exports.txt"],
    "fixed width": ["fixed_width.txt"],
    "json": ["sacct_json.json"],
    "swf": ["partial_runs.swf", "extra_columns.swf"],
    "tables": ["event_log.csv", "one_date_many_clocks.csv", "left_without_being_seen.csv", "repeated_spells.csv"],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LOGS)
def test_logs(tmp_path, kind):
    def attempt(case):
        content, options = case
        (tmp_path / "log").write_bytes(content)
        try:
            result = qbench.fit(tmp_path / "log", "1h", servers=10**6, **options)
        except qenv.InputError as error:
            assert "cannot be read as a log" not in str(error) or kind == "json" or b'"' in content
            raise
        assert np.isfinite(result.log.jobs[["arrival", "duration"]]).all(axis=None) and str(result)

    rng, cases = (
        random.Random(0),
        {case["file"]: case["options"] for case in json.loads((CASES / "logs/expected.json").read_text())},
    )
    inputs = []
    for name in rng.choices(LOGS[kind], k=ROUNDS // 16):
        data, given = (CASES / "logs" / name).read_bytes(), cases[name][4:]
        options = {flag[2:]: value for flag, value in zip(given[::2], given[1::2], strict=True)}
        changed = json.dumps(mutated(json.loads(data), rng)).encode() if kind == "json" else garbled(data, rng)
        inputs.append((changed, options))
    assert refused_count(attempt, inputs) < len(inputs)


PIECES = [b"\n", b"|", b'"', b",", b";", b"-", b":", b"0", b"", b" ", b"9" * 12, b"00:00:00", b"-1", b"UNLIMITED"]


@pytest.mark.slow
def test_logs_that_are_easy_to_misread(tmp_path):
    def attempt(case):
        content, options = case
        (tmp_path / "log").write_bytes(content)
        try:
            result = qbench.fit(tmp_path / "log", "1h", servers=10**6, **options)
        except qenv.InputError as error:
            assert "cannot be read as a log" not in str(error) or content.startswith(b"{") or b'"' in content
            raise
        jobs = result.log.jobs
        assert np.isfinite(jobs[["arrival", "duration"]]).all(axis=None) and str(result)
        assert "estimate" not in jobs or not (jobs["estimate"] <= 0).any()

    rng, inputs = random.Random(0), []
    spellings = [each for case in MISREADS.values() for each in case[1:] if isinstance(each.content, str)]
    for spelling in rng.choices(spellings, k=ROUNDS // 10):
        data = bytearray(spelling.content.encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 3)] = rng.choice(PIECES)
        follows_the_hint = spelling.says.startswith("--") and "--class" not in spelling.says and rng.random() < 0.5
        given = shlex.split(spelling.says if follows_the_hint else spelling.options)
        options = {flag[2:].replace("-", "_"): value for flag, value in zip(given[::2], given[1::2], strict=True)}
        options.pop("servers", None)
        inputs.append((bytes(data), options))
    assert refused_count(attempt, inputs) < len(inputs)


def test_formulas_of_columns():
    def attempt(options):
        assert np.isfinite(qbench.read_log(table, **options).to_frame()[["duration_seconds", "need"]]).all(axis=None)

    rng = random.Random(0)
    table = pd.DataFrame({"submit_s": [0, 9], "run_s": [5, 1e19], "b": ["", "x"], "c_h": [0, -1], "gpus": [1, 2]})
    terms = ["run_s", "run_s", "gpus", "gpus", "b", "c_h", "", "0", "1000", "0.5", "9" * 30]
    inputs = [
        {
            role: rng.choice(terms)
            + "".join(rng.choice(signs) + term for term in rng.choices(terms, k=rng.randint(1, 2)))
        }
        for role, signs in rng.choices([("duration", "+"), ("need", "*/")], k=ROUNDS // 20)
    ]
    assert 0 < refused_count(attempt, inputs) < len(inputs)


@pytest.mark.slow
def test_resources_stages_and_losses(tmp_path):
    def attempt(case):
        content, options = case
        (tmp_path / "log").write_bytes(content)
        result = qbench.fit(tmp_path / "log", "1h", out=tmp_path / "s.toml", **options)
        assert qenv.load_scenario(tmp_path / "s.toml") == result.scenario and str(result)
        assert json.dumps(result.to_dict(), allow_nan=False)
        served = result.log.jobs[~result.log.jobs["abandoned"]]
        assert np.isfinite(served.filter(regex="arrival|duration|need")).all(axis=None)

    lost = referral_log(12, beds=2).assign(id=np.arange(12) // 2, nurses=[1, 0.5, None] * 4)
    seeds = [
        (staged_log(6), {"servers": {"beds": 9, "nurses": 9}, "need": {"beds": 1}, "id": "stay_id"}),
        (gpu_log(9), {"servers": ["gpu=48", "cpu=384,mem=999"], "max_classes": 2, "class_need": {}}),
        (lost, {"servers": 9, "abandoned": "outcome=diverted", "patience": "0s", "id": "id", "need": ["nurses"]}),
    ]
    rng, inputs = random.Random(0), []
    for table, options in rng.choices(seeds, k=ROUNDS // 16):
        data = table.to_csv(sep="|", index=False).encode()
        inputs.append((garbled(data, rng), options) if rng.random() < 0.6 else (data, mutated(options, rng)))
    assert 0 < refused_count(attempt, inputs) < len(inputs)
