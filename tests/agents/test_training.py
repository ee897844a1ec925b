import contextlib
import io
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from samples import named

import agents
import baselines
import qenv
from agents.ppo import PPO

TINY = agents.Settings(envs=32, rollout_steps=8, width=8, evaluations=4, evaluation_periods=2000)


def tiny(scenario="long-stays", seed=0, **kwargs):
    return agents.train(scenario, seed, steps=4096, settings=TINY, **kwargs)


def interrupt(share, cost):
    if share > 0.6:
        raise KeyboardInterrupt


@pytest.fixture(scope="module")
def agent():
    return tiny()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["long-stays", "shift-surge", "extended/abandonment"])
def test_a_short_run_comes_within_one_percent_and_repairs_nothing(name):
    scenario = named(name)
    trained = agents.train(scenario, steps=200_000, settings=agents.Settings(evaluations=2))
    assert baselines.evaluate(scenario, trained) < 1.01 * baselines.solve(scenario).cost
    assert trained.training.repaired == 0


@pytest.mark.slow
def test_it_learns_when_to_drain_to_within_half_a_percent():
    scenario = named("one-or-all").replace(servers=12, need=[12, 1], arrival=[0.045, 0.4], horizon=80)
    trained = agents.train(scenario, steps=300_000, settings=agents.Settings(evaluations=1))
    assert (
        baselines.evaluate(scenario, trained, tolerance=1e-4) < 1.005 * baselines.solve(scenario, tolerance=1e-4).cost
    )


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        ({"arrival": [0, 0], "initial": [0, 0]}, {}),
        ({"cost": [0, 0]}, {}),
        ({"initial": [10**9, 10**9]}, {}),
        ({}, {"learning_rate": 1}),
        ({"horizon": 1}, {"next_states": 1, "challenge": 0}),
        ({}, {"envs": 1, "rollout_steps": 1, "width": 1, "minibatches": 50}),
        ({}, {"width": 600, "minibatches": 1}),
    ],
)
def test_weights_stay_finite_with_nothing_to_decide_or_extreme_settings(change, settings, tmp_path):
    settings = {"envs": 4, "rollout_steps": 2, "evaluation_periods": 10} | settings
    agents.train(named("long-stays").replace(**change), steps=24, settings=settings).save(tmp_path)
    assert agents.load(tmp_path).curve[-1].steps == 24  # Loading refuses weights that are not finite.


@pytest.mark.slow
def test_the_same_steps_and_seed_give_the_same_agent_at_any_scale_of_costs(agent):
    scenario = named("long-stays")
    costlier = scenario.replace(cost=[1000 * job.cost for job in scenario.classes])
    np.random.seed(5)
    assert tiny().digest == tiny(costlier).digest == agent.digest != tiny(seed=1).digest
    assert np.random.random() == np.random.RandomState(5).random()


def test_training_never_calls_the_solver(monkeypatch):
    monkeypatch.setattr("baselines.exact.space.Space.__init__", lambda *_, **__: pytest.fail("it made a state space"))
    assert tiny("icu-shifts").curve[-1].steps == 4096


def test_a_small_batch_gets_one_thread_and_the_callers_setting_returns(agent):
    seen, before = [], torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with agent._network.actor.register_forward_hook(lambda *_: seen.append(torch.get_num_threads())):
            for rows in (256, 4096):
                agent.allocate(0, np.ones((rows, 2), dtype=int), np.zeros((rows, 2), dtype=int))
        assert seen == [1, 2]
    finally:
        torch.set_num_threads(before)


def test_an_interrupted_run_resumes_to_the_same_agent(agent, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        tiny(out=tmp_path, progress=interrupt)
    with pytest.raises(qenv.InputError, match="seed differs"):
        tiny(out=tmp_path, seed=1)
    shares = []
    resumed = tiny(out=tmp_path, progress=lambda share, cost: shares.append(share))
    assert shares[0] > 0.5 and resumed.digest == agent.digest == agents.load(tmp_path).digest
    assert [point.cost for point in resumed.curve] == [point.cost for point in agent.curve]
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".json", ".safetensors"]


def test_the_best_checkpoint_is_returned_rather_than_the_last(monkeypatch):
    update = PPO.update

    def spoil_the_end(self, progress):
        statistics = update(self, progress)
        if progress > 0.9:
            self.network.actor[-1].bias.data[0] = -1e3  # It never starts a job again.
        return statistics

    monkeypatch.setattr(PPO, "update", spoil_the_end)
    trained = tiny()
    assert not trained.curve[-1].best
    assert baselines.evaluate("long-stays", trained) < trained.curve[-1].cost / 2


def test_tensorboard_gets_the_learning_curve(tmp_path):
    tiny(tensorboard=tmp_path)
    events = next(tmp_path.glob("events*")).read_bytes()
    assert b"eval/cost" in events
    for name in ("learning_rate", "value_loss", "policy_gradient_loss", "entropy_loss", "ranking_loss", "approx_kl"):
        assert f"train/{name}".encode() in events


@contextlib.contextmanager
def no_pickle():
    """Fails if any function of pickle runs. It watches calls, so it does not matter how the function was imported."""
    calls = []

    def watch(frame, event, function):
        if event == "call":
            module, name = frame.f_globals.get("__name__"), frame.f_code.co_name
        elif event == "c_call":  # A method has no module, but its object's class has.
            module, name = function.__module__ or type(function.__self__).__module__, function.__name__
        else:
            return
        if module in ("pickle", "_pickle", "torch._weights_only_unpickler"):
            calls.append(f"{module}.{name}")

    earlier = sys.getprofile()
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(earlier)
    assert not calls, "pickle was used"


def saved_by_torch():
    file = io.BytesIO()
    torch.save({}, file)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    ("use", "argument"),
    [
        (pickle.dumps, 1),
        (pickle.loads, pickle.dumps(1)),
        (pickle.Unpickler.load, pickle.Unpickler(io.BytesIO(pickle.dumps(1)))),
        (torch.load, saved_by_torch()),
    ],
    ids=["dumps", "loads", "Unpickler", "torch.load"],
)
def test_the_check_for_pickle_fails_when_pickle_is_used(use, argument):
    with pytest.raises(AssertionError, match="pickle was used"), no_pickle():
        use(argument)


def test_a_checkpoint_is_written_and_resumed_without_pickle(agent, tmp_path):
    """Training ``agent`` has loaded the kernels, which Numba's cache does keep as pickles."""
    with no_pickle():
        with pytest.raises(KeyboardInterrupt):
            tiny(out=tmp_path, progress=interrupt)
        assert (tmp_path / "checkpoint.safetensors").exists()
        assert tiny(out=tmp_path).digest == agent.digest


def test_a_saved_agent_acts_as_before_and_loads_without_pickle(agent, tmp_path):
    with no_pickle():
        agent.save(tmp_path)
        loaded = agents.load(tmp_path, "long-stays")
    assert baselines.evaluate("long-stays", loaded) == baselines.evaluate("long-stays", agent)
    assert (tmp_path / "curve.csv").read_text().count("\n") == 1 + len(agent.curve)


@pytest.mark.parametrize("change", [{"need": [2, 1]}, {"servers": 3}, {"horizon": 9}, {"preemptive": True}])
def test_an_agent_is_refused_for_a_scenario_that_it_does_not_fit(agent, tmp_path, change):
    agent.save(tmp_path)
    with pytest.raises(qenv.InputError, match=f"does not fit.*{next(iter(change))}"):
        agents.load(tmp_path, named("long-stays").replace(**change))


def test_newer_damaged_and_missing_agents_are_refused(agent, tmp_path):
    with pytest.raises(qenv.InputError, match="not a saved agent"):
        agents.load(tmp_path)
    agent.save(tmp_path)
    next(tmp_path.glob("weights*")).write_bytes(b"oops")
    with pytest.raises(qenv.InputError, match="damaged"):
        agents.load(tmp_path)
    (tmp_path / "agent.json").write_text(json.dumps({"format_version": 5, "novelty": 1}))
    with pytest.raises(qenv.InputError, match="newer release"):
        agents.load(tmp_path)


@pytest.mark.parametrize("by_training", [True, False])
def test_an_earlier_agent_is_kept_whole_where_a_warning_says(agent, tmp_path, by_training):
    agent.save(tmp_path)
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.warns(qenv.ResultWarning, match="already holds an agent") as caught:
        other = tiny(seed=1, out=tmp_path if by_training else None)
        other.save(tmp_path)
    (warning,) = [each for each in caught if each.category is qenv.ResultWarning]
    kept = Path(str(warning.message).partition("kept in ")[2])
    assert {path.name: path.read_bytes() for path in kept.iterdir()} == files
    assert agents.load(kept).digest == agent.digest != other.digest == agents.load(tmp_path).digest


def test_the_command_says_where_it_keeps_an_earlier_agent(agent, qbench):
    agent.save("run")
    said = qbench("train", "two-server", "--out", "run", "--steps", 32, "--set", "evaluation_periods=10").stderr
    (kept,) = Path("run").glob("earlier-*")
    assert f"kept in {kept}" in said and agents.load(kept).digest == agent.digest


@pytest.mark.filterwarnings("ignore:.*already holds an agent")
@pytest.mark.parametrize("writes_that_succeed", range(5))
def test_a_full_disk_while_saving_leaves_the_earlier_agent_whole(agent, tmp_path, monkeypatch, writes_that_succeed):
    agent.save(tmp_path)
    other, writes = tiny(seed=1), []

    def fsync(_):
        writes.append(1)
        if len(writes) > writes_that_succeed:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        other.save(tmp_path)
    assert agents.load(tmp_path).digest == agent.digest
    monkeypatch.undo()
    other.save(tmp_path)
    assert [agents.load(kept).digest for kept in tmp_path.glob("earlier-*")] == [agent.digest]


@pytest.mark.parametrize(
    "kwargs",
    [{"seconds": 1, "steps": 1}, {"seconds": float("nan")}, {"steps": 0}, {"seed": -1}, {"settings": {"epoch": 1}}],
)
def test_a_wrong_budget_or_setting_is_named(kwargs):
    with pytest.raises(qenv.InputError, match=next(iter(kwargs))):
        agents.train("two-server", **kwargs)
