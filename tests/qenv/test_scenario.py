import copy
import json
import pickle
from fractions import Fraction

import pytest
from samples import EXTENDED, named

import qenv
from qenv.scenario.catalog import builtin_text
from qenv.support.files import write_atomically

TWO = qenv.load_scenario("two-server")
WARD = {"servers": {"beds": 2, "nurses": [1, 0]}, "need": [{"beds": 1, "nurses": 1}, {"beds": 1}]}


@pytest.mark.parametrize("name", [*qenv.builtin_scenarios(), *EXTENDED])
def test_a_scenario_survives_json_and_pickle(name):
    scenario = named(name)
    assert qenv.load_scenario(json.loads(json.dumps(scenario.to_dict()))) == scenario
    assert hash(pickle.loads(pickle.dumps(scenario))) == hash(scenario)


@pytest.mark.parametrize("third", ["1/3", 1 / 3, Fraction(1, 3), " 2 / 6 "])
def test_three_thirds_fit_one_server(third):
    env = qenv.ResourceQueueEnv(TWO.replace(servers=1, need=[third, 0.1]))
    assert env.action_space.nvec.tolist() == [4, 11]


def test_a_scenario_cannot_be_changed():
    source = named("extended/acuity").to_dict()
    scenario = qenv.load_scenario(source)
    source["classes"][0]["becomes"]["stable"] = 1
    assert scenario.classes[0].becomes == {"stable": 0.3}
    with pytest.raises(ValueError, match="frozen"):
        scenario.horizon = 3
    with pytest.raises(TypeError):
        scenario.classes[0].becomes["stable"] = 1


def test_scaling_multiplies_capacity_arrivals_and_initial_jobs():
    assert TWO.scaled(5) == TWO.replace(servers=10, arrival_trials=5, initial=[10, 10])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"horizn": 3}, ["horizn", "Did you mean 'horizon'"]),
        ({"service": [1.5, 1]}, ["classes[0].service = 1.5", "0 to 1"]),
        ({"cost": [1, float("nan")]}, ["classes[1].cost = nan"]),
        ({"arrival": [[0.1, 1.2], 0]}, ["classes[0].arrival[1] = 1.2", "0 to 1"]),
        ({"arrival": [[], 0]}, ["classes[0].arrival = []", "empty"]),
        ({"need": [3, 1]}, ["classes[0].need = 3", "never fit", "at most 2"]),
        ({"need": [0, 1]}, ["classes[0].need = 0", "above 0"]),
        ({"need": ["1/0", 1]}, ["classes[0].need = '1/0'"]),
        ({"name": ["a", "a"]}, ["classes[1].name = 'a'", "repeated"]),
        ({"horizon": True}, ["horizon = True", "whole number"]),
        ({"horizon": 2.5}, ["horizon = 2.5"]),
        ({"preemptive": "no"}, ["preemptive = 'no'", "true or false"]),
        ({"arrival_law": "poison"}, ["arrival_law", "Did you mean 'poisson'"]),
        ({"classes": []}, ["classes = []", "1 to 64"]),
        ({"servers": [2, -1]}, ["servers[1] = -1"]),
        ({"format_version": 4, "novelty": 1}, ["format_version = 4", "newer"]),
        (WARD | {"need": [{"bed": 1}, {"beds": 1}]}, ["classes[0].need.bed", "Did you mean 'beds'"]),
        (WARD | {"need": [1, {"beds": 1}]}, ["classes[0].need = 1", "per resource"]),
        (WARD | {"servers": {"beds": [0, 2], "nurses": [1, 0]}}, ["classes[0].need", "no period"]),
        ({"becomes": [{"smal": 0.1}, {}]}, ["classes[0].becomes.smal", "no such class"]),
        ({"becomes_waiting": [{"small": 0.7, "big": 0.4}, {}]}, ["classes[0].becomes_waiting", "sum to 1.1"]),
        ({"horizon": 10**7}, ["horizon", "1,000,000"]),
        ({"servers": 10**8}, ["servers", "limit is 1,000,000"]),
        ({"need": [0.123456789, 1]}, ["classes[0].need", "too fine"]),
        ({"need": ["1/999983", "1/999979"]}, ["too fine"]),
    ],
)
def test_bad_input_names_the_key_the_value_and_what_is_allowed(changes, words):
    with pytest.raises(qenv.InputError) as error:
        TWO.replace(**changes)
    assert all(word in str(error.value) for word in words), error.value


def test_a_missing_key_and_a_missing_file_are_named():
    spec = copy.deepcopy(TWO.to_dict())
    del spec["classes"][1]["cost"]
    with pytest.raises(ValueError, match=r"classes\[1\].cost is missing"):
        qenv.load_scenario(spec)
    with pytest.raises(ValueError, match=r"two-servr.*Did you mean 'two-server'"):
        qenv.load_scenario("two-servr")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text", [builtin_text("two-server"), json.dumps(TWO.to_dict(), indent=1)], ids=["toml", "json"]
)
def test_files_read_the_same_however_they_were_saved(tmp_path, text, encoding):
    (tmp_path / "s").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert qenv.load_scenario(tmp_path / "s") == TWO


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"a = " + b"[" * 100_000, "nested deeper"),
        (b'{"a":' * 40 + b"1" + b"}" * 40, "nested deeper"),
        (b"a." * 100_000 + b"a = 1", "nested deeper"),
        (b"#" * (8 * 2**20 + 1), "larger than the limit"),
        (b'{"servers": 1, "servers": 2}', "appears twice"),
        (b"# caf\xe9", "line 1.*UTF-8"),
        (b"servers = ", "not valid TOML"),
    ],
    ids=range(7),
)
def test_unreadable_files_are_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(qenv.InputError, match=cause):
        qenv.load_scenario(tmp_path / "s.toml")


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "f", "old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_atomically(tmp_path / "f", "new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("f", "old")]
