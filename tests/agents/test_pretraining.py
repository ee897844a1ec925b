"""How the weights of pretrained are made."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch

import baselines
import qenv
from agents.pretraining.by_rules import rule_examples
from agents.pretraining.by_solver import solved_examples
from agents.pretraining.dataset import batch_of, grouped
from agents.pretraining.examples import read_shard, write_shard
from agents.pretraining.fitting import Fit, Settings, scores
from agents.pretraining.measure import FIRST_SEED, above_optimal
from agents.pretraining.scenarios import GENERATORS
from agents.pretraining.shards import SOURCES, Shard
from baselines.pretrained.network import Network
from baselines.pretrained.policy import Pretrained
from qbench.studies.benchmark.suites import load_suite

SETTINGS = Settings(steps=300, width=16, blocks=2, part_size=16)


@pytest.fixture(scope="module")
def examples():
    scenarios = map(qenv.load_scenario, ("long-stays", "three-class", "two-pool", "long-stays"))
    return [solved_examples(scenario, 5, np.random.default_rng(seed)) for seed, scenario in enumerate(scenarios)]


@pytest.fixture(scope="module")
def fitted(examples, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    fit = Fit(grouped(map(batch_of, examples)), SETTINGS)
    fit.run(folder / "checkpoint", lambda step, regret: None)
    fit.export(folder / "weights.npz")
    return fit, dict(np.load(folder / "weights.npz"))


def test_no_scenario_that_it_is_measured_on_is_trained_on():
    last = max(Shard(family, source.shards - 1).seeds[-1] for family, source in SOURCES.items())
    assert last < FIRST_SEED < min(int(task.name.removeprefix("random-")) for task in load_suite("unseen").tasks)


@pytest.mark.parametrize("family", GENERATORS)
def test_a_family_gives_valid_scenarios_that_depend_on_the_seed_alone(family):
    scenarios = [GENERATORS[family](seed) for seed in range(40)]
    assert len(set(scenarios)) == 40 and GENERATORS[family](7) == scenarios[7]


def test_an_example_lists_every_feasible_action_with_its_exact_regret(examples):
    found = examples[0]
    exact = baselines.solve("long-stays")
    for i in np.argsort(-found.states.visits[:, 0])[:20]:
        t, jobs, busy, _ = found.states.at(i)
        listed = ~np.isnan(found.regrets[i])
        served = busy + found.started[i, listed]
        counts = itertools.product(*(range(low, high + 1) for low, high in zip(busy, jobs, strict=True)))
        assert sorted(map(tuple, served)) == [each for each in counts if sum(each) <= 2]
        regrets = exact.regret(int(t), [jobs] * len(served), [busy] * len(served), served)
        assert found.regrets[i, listed] * exact.cost == pytest.approx(regrets, abs=0.05, rel=0.02)


def test_a_shard_keeps_its_examples(examples, tmp_path):
    write_shard(tmp_path / "shard.npz", examples)
    for ours, read in zip(examples, read_shard(tmp_path / "shard.npz"), strict=True):
        assert read.scenario == ours.scenario and (read.started == ours.started).all()
        np.testing.assert_allclose(read.regrets, ours.regrets, rtol=1e-6)
        np.testing.assert_allclose(np.column_stack(read.states), np.column_stack(ours.states), rtol=1e-6)


@pytest.mark.slow
def test_inference_agrees_with_the_trained_network(examples, fitted):
    fit, weights = fitted
    unclipped = {"low": weights["low"] - 100, "high": weights["high"] + 100}
    for found in examples:
        policy = Pretrained(found.scenario, network=Network(weights | unclipped))
        batch = batch_of(found)
        with torch.no_grad():
            outputs = fit.network(batch.features.float().transpose(0, 1), batch.class_weights.T).transpose(0, 1)
            best_two = scores(fit.network, batch).topk(2, dim=1)
        outputs = torch.nn.functional.softplus(outputs) if policy.model.work_conserving else outputs
        clear = (best_two.values.diff() < -0.05)[:, 0]  # Training keeps its features in half precision.
        assert clear.float().mean() > 0.8
        for i in np.flatnonzero(clear)[::3]:
            t, jobs, busy, _ = found.states.at([i])
            per_size = policy.logits(int(t[0]), jobs, busy)[0] / policy.profile.size[:, None]
            assert per_size == pytest.approx(outputs[i].numpy(), abs=0.03, rel=0.01)
            assert (policy.allocate(int(t[0]), jobs, busy) - busy == found.started[i, best_two.indices[i, 0]]).all()


@pytest.mark.slow
def test_fitting_learns_to_hold_a_server_back_where_every_plain_rule_loses_29_percent(fitted):
    scenario = qenv.load_scenario("long-stays")
    cost = baselines.evaluate(scenario, Pretrained(scenario, network=Network(fitted[1])), tolerance=1e-3)
    assert cost < 1.05 * baselines.solve(scenario).cost


@pytest.mark.slow
def test_an_interrupted_fit_ends_with_the_same_weights(examples, fitted, tmp_path):
    def stop(step, regret):
        raise KeyboardInterrupt

    groups = grouped(map(batch_of, examples))
    with pytest.raises(KeyboardInterrupt):
        Fit(groups, SETTINGS).run(tmp_path / "checkpoint", stop)
    resumed = Fit(groups, SETTINGS)
    steps = []
    resumed.run(tmp_path / "checkpoint", lambda step, regret: steps.append(step))
    assert steps == [300] and all(
        (value == fitted[1][name]).all() for name, value in resumed.network.exported().items()
    )
    with pytest.raises(qenv.InputError, match="from a run with other settings"):
        Fit(groups, SETTINGS._replace(steps=900)).run(tmp_path / "checkpoint", stop)


def test_a_checkpoint_is_refused_once_the_features_have_changed(examples, tmp_path):
    groups = grouped(map(batch_of, examples))
    settings = SETTINGS._replace(steps=1)
    Fit(groups, settings).run(tmp_path / "checkpoint", lambda step, regret: None)
    groups[0].features[..., 9] *= 2
    with pytest.raises(qenv.InputError, match="from a run with other features"):
        Fit(groups, settings).run(tmp_path / "checkpoint", lambda step, regret: None)


@pytest.mark.parametrize("name", ["three-class", pytest.param("half-nurse", marks=pytest.mark.slow)])
def test_the_measured_gap_is_the_exact_one(name, monkeypatch):
    scenario = qenv.load_scenario(name)
    rule = baselines.make_policy("cmu", scenario)
    monkeypatch.setattr("agents.pretraining.measure.Pretrained", lambda scenario: rule)
    gap = baselines.evaluate(scenario, rule) / baselines.solve(scenario).cost - 1
    assert gap > 0.05 and above_optimal(scenario) == pytest.approx(gap, rel=0.2)


class CannotTell(qenv.UnstableError, qenv.TooLargeError):
    """Like the evaluator's error for a policy that may be unstable."""


@pytest.mark.parametrize(("error", "gap"), [(qenv.TooLargeError, 0.1), (CannotTell, 0.1), (qenv.UnstableError, np.inf)])
def test_a_long_run_gap_is_simulated_if_evaluating_is_too_slow_but_not_if_it_finds_instability(error, gap, monkeypatch):
    def refuse(*_):
        raise error("refused")

    monkeypatch.setattr("agents.pretraining.measure.evaluate_within", refuse)
    monkeypatch.setattr("agents.pretraining.measure.Pretrained", lambda own: baselines.make_policy("cmu", own))
    assert above_optimal(qenv.load_scenario("half-nurse")) == pytest.approx(gap, abs=0.05)


@pytest.mark.slow
def test_under_heavy_load_the_examples_drain_a_nearly_empty_system_for_a_long_queue_of_big_jobs():
    draws = [rule_examples(qenv.load_scenario("two-sizes"), 0.3, np.random.default_rng(seed)) for seed in range(4)]
    jobs = np.vstack([each.states.jobs for each in draws])
    busy = np.vstack([each.states.busy for each in draws])
    starving = (jobs[:, 1] > 15) & (busy[:, 0] > 0) & (busy[:, 0] < 8)
    taught = np.vstack([each.started[each.regrets == 0] for each in draws])
    assert starving.sum() > 10 and not taught[starving].any() and taught[busy[:, 0] > 26].any(axis=1).all()


@pytest.mark.slow
def test_the_command_makes_what_is_missing_and_writes_weights_that_the_policy_can_use(examples, tmp_path):
    for family in SOURCES.keys() - {"heavy"}:
        write_shard(Shard(family, 0).path(tmp_path / "examples"), examples)
    command = [sys.executable, "-m", "agents.pretraining", tmp_path, "--shards", "1", "--steps", "3"]
    printed = subprocess.check_output(command, text=True)
    assert printed.count("shard") == 1 and "step 3 of 3" in printed
    policy = Pretrained(qenv.load_scenario("two-server"), network=Network(np.load(tmp_path / "weights.npz")))
    assert policy.allocate(0, [[0, 5]], [[0, 0]]).tolist() == [[0, 2]]
