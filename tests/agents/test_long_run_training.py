"""Agents with no deadline."""

import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from samples import LONG_RUN, for_ever, named
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env

import agents
import baselines
import qenv
from agents.agent import Agent, Training
from agents.network import States
from agents.ppo import PPO as OurPPO
from agents.quadratic import Quadratic
from agents.selection import select
from agents.training_envs import TrainingEnvs, training_scenario, workload_penalty
from agents.warm_start import WarmStart
from qenv.scenario.model import model_of


@pytest.mark.slow
def test_an_agent_learns_to_hold_capacity_back_for_ever_and_suits_any_horizon(tmp_path):
    scenario = for_ever("half-nurse")
    settings = agents.Settings(evaluations=2, evaluation_periods=20_000)
    agents.train(scenario, steps=600_000, settings=settings).save(tmp_path)
    agent = agents.load(tmp_path, scenario.replace(objective="total", horizon=7))
    assert baselines.evaluate(scenario, agent) < 1.03 * LONG_RUN["half-nurse"]  # The best rule is 10% above.
    assert agent.allocate(10**9, [[3, 9]], [[0, 0]]).tolist() == agent.allocate(0, [[3, 9]], [[0, 0]]).tolist()
    bursts = agent.allocate(0, [[0, 500], [0, 10**6], [10**6, 0], [10**6, 10**6]], [[0, 0]] * 4)
    assert bursts[0].tolist() == bursts[1].tolist() == [0, 12] and bursts.any(axis=1).all()
    assert {"python", "torch", "resource-queue"} <= agent.training.versions.keys()


@pytest.mark.parametrize(
    ("means", "kept"), [([20, 20.2, 23.7, 19], [1, 1, 0, 1]), ([20, 20.2, 20.4, 21], [1, 1, 0, 0])]
)
def test_a_later_checkpoint_is_kept_unless_it_is_clearly_worse_than_the_lowest(means, kept, monkeypatch):
    noise = np.resize([1, -1], 100)  # A standard error of 0.1, against the first.
    costs = iter([mean + noise * (i > 0) for i, mean in enumerate(means)])
    monkeypatch.setattr("agents.agent.Training.validation_costs", lambda *_: next(costs))
    agent = agents.train("long-stays", steps=128, settings={"envs": 8, "rollout_steps": 4, "evaluations": 4})
    assert [point.best for point in agent.curve] == kept


def test_an_agent_with_a_deadline_does_not_fit_the_long_run():
    agent = agents.train(named("two-server").replace(horizon=3), steps=10, settings={"evaluation_periods": 10})
    with pytest.raises(qenv.InputError, match="objective"):
        agent.require_fit(agent.scenario.replace(objective="long-run"))


def test_stock_ppo_trains_on_the_continuing_environment_and_is_told_of_truncation():
    scenario = for_ever("day-cycle").replace(horizon=8)
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("ResourceQueue-v0", scenario=scenario))
    envs = agents.SB3VecEnv(scenario, 2)
    assert PPO("MlpPolicy", envs, n_steps=32, seed=0).learn(64).num_timesteps == 64
    envs.reset()
    ends = [envs.step(envs.envs.sample_feasible()) for _ in range(8)][-1]
    assert ends[2].all() and all(info["TimeLimit.truncated"] for info in ends[3])


@pytest.mark.slow
def test_training_says_when_the_agent_lets_a_queue_grow_and_so_does_loading_it(tmp_path):
    settings = {"envs": 8, "rollout_steps": 4, "evaluations": 1, "evaluation_periods": 1000}
    with pytest.warns(qenv.ResultWarning, match="does not seem to be stable.*'n32'.*learning curve"):
        agent = agents.train("two-sizes", steps=32, settings=settings, out=tmp_path)
    with pytest.warns(qenv.ResultWarning, match="of its training, the agent does not seem to be stable.*'n32'"):
        assert agents.load(tmp_path).training == agent.training


@pytest.mark.parametrize(
    ("scenario", "rules", "winner", "warns"),
    [
        ("rare-giants", ["idle-avoid+drain:n128=1,busy=32", "cmu"], 0, False),
        ("two-sizes", ["idle-avoid", "idle-avoid+drain:n32=1,busy=16"], 1, False),
        ("two-sizes", ["idle-avoid+cap:n32=0", "idle-avoid+cap:n32=0+cap:n1=1"], 0, True),
        ("half-nurse", ["cmu", "idle-avoid"], 0, False),
        ("two-pool", ["cmu", "cmu"], 1, False),
    ],
)
def test_the_final_choice_puts_growth_before_cost_and_cost_before_recency(scenario, rules, winner, warns):
    policies = [baselines.make_policy(rule, scenario) for rule in rules]
    index, unsettled = select(named(scenario), policies, seed=0, periods=40_000)
    assert (index, bool(unsettled)) == (winner, warns)


@pytest.mark.parametrize("seed", [2, 4, 6])  # After 4,096 periods, the stable rule still seems to starve a class.
def test_periods_that_do_not_suffice_for_all_finalists_go_to_the_one_with_the_least_work(seed):
    rules = ["cmu", "idle-avoid+drain:n128=1,busy=32", "idle-avoid"]
    policies = [baselines.make_policy(rule, "rare-giants") for rule in rules]
    assert select(named("rare-giants"), policies, seed, periods=3 * 4096)[1].growing
    assert select(named("rare-giants"), policies, seed, periods=4 * 4096) == (1, None)


def test_a_finalist_does_not_win_because_its_runs_were_shorter():
    """The queue takes over 10,000 periods to fill, and only the better rule's runs can double."""
    job = {"name": "job", "need": 1, "arrival": 2, "service": 0.1, "abandonment": 0.0002, "cost": 1}
    keys = {"servers": 10, "horizon": 9, "objective": "long-run", "arrival_law": "poisson"}
    scenario = qenv.load_scenario(keys | {"classes": [job]})
    policies = [baselines.make_policy(rule, scenario) for rule in ("cmu", "cmu+cap:job=9")]
    index, unsettled = select(scenario, policies, seed=0, periods=3 * 4096)
    assert (index, unsettled.periods) == (0, 8192)


@pytest.mark.parametrize(
    ("arrival", "rule", "warning"),
    [
        (9, "cmu", None),
        (9.2, "cmu+cap:job=90", "does not seem to be stable"),
        (9, "cmu+cap:job=90", "may be unstable.*'job' had not settled"),
        (10.001, "cmu", "is not stable, nor is any policy"),
    ],
)
def test_a_lone_finalist_is_played_until_it_settles_although_jobs_in_service_hide_its_queue(arrival, rule, warning):
    job = {"name": "job", "need": 1, "arrival": arrival, "service": 0.1, "cost": 1}
    keys = {"servers": 100, "horizon": 9, "objective": "long-run", "arrival_law": "poisson"}
    scenario = qenv.load_scenario(keys | {"classes": [job]})
    _, unsettled = select(scenario, [baselines.make_policy(rule, scenario)], seed=0, periods=0)
    assert re.search(warning, unsettled.warning("it", scenario)) if warning else unsettled is None


def test_the_warm_up_of_an_agent_of_the_same_scenario_keeps_the_lengths_at_which_it_clips_queues():
    settings = agents.Settings(envs=8, rollout_steps=4, width=4)
    first = OurPPO(named("two-sizes"), settings, 0).network
    first.familiar.fill_(500)
    agent = Agent(Training(scenario=named("two-sizes"), seed=0, settings=settings), first.state_dict())
    warm, ppo = WarmStart(agent, agent.scenario, 1), OurPPO(agent.scenario, settings, 1)
    warm.begin(ppo)
    warm.warm_up(ppo, 0)
    assert ppo.network.familiar.tolist() == [500, 500]


@pytest.mark.slow
def test_a_run_that_ends_badly_returns_its_warm_up_also_after_resuming(tmp_path, monkeypatch):
    def never_serve(self, *_):
        self.network.actor[-1].bias.data[0] = -1e3
        return {}

    def interrupt(share, cost):
        if share > 0.6:
            raise KeyboardInterrupt

    monkeypatch.setattr(OurPPO, "update_actor", never_serve)
    monkeypatch.setattr("agents.agent.Training.validation_costs", lambda *_: np.ones(4))  # Short runs see nothing.
    options = {"steps": 2048, "start": "cmu", "settings": {"envs": 16, "width": 8, "evaluations": 4}, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        agents.train("half-nurse", progress=interrupt, **options)
    agent = agents.train("half-nurse", **options)
    assert [point.steps for point in agent.curve if point.best] == [0, 512]
    assert agent.allocate(0, [[1, 1]], [[0, 0]]).any()


def fitted_to_a_single_queue(arrival, service):
    """The cost of the 1st, 21st and 41st job, in a queue that is served whenever it is not empty."""
    job = {"name": "job", "need": 1, "arrival": arrival, "service": 0.5, "cost": 1}
    model = model_of(qenv.load_scenario({"servers": 1, "horizon": 9, "objective": "long-run", "classes": [job]}))
    quadratic, rng = Quadratic(model), np.random.default_rng(0)
    for _ in range(100):
        jobs = rng.geometric(0.1, 2000) - 1.0
        leaving = service * (jobs > 0)
        up, down = arrival * (1 - leaving), leaving * (1 - arrival)

        def value(jobs):
            return quadratic(torch.tensor(np.c_[jobs, 0 * jobs], dtype=torch.float32)).numpy()

        errors = -jobs + up * (value(jobs + 1) - value(jobs)) + down * (value(jobs - 1) - value(jobs))
        means = jobs + up - down
        residuals = (rng.random(2000) < arrival) - arrival - (rng.random(2000) < leaving) + leaving
        counts = (np.c_[each, 0 * jobs] for each in (jobs, means, residuals))
        quadratic.fit(*counts, errors - errors.mean(), annealing=1)
    return value(np.array([0, 20, 40])) - value(np.array([1, 21, 41]))


def test_the_quadratic_part_solves_poissons_equation_for_a_queue_at_a_load_of_90_percent():
    """Its relative cost is (x² + (1 − 2λ) x) / (2 (μ − λ)), which value iteration takes thousands of steps to find."""
    expected = (2 * np.array([0, 20, 40]) + 1 + 0.1) / 0.1
    assert fitted_to_a_single_queue(0.45, 0.5) == pytest.approx(expected, rel=0.01)


def test_a_job_in_a_queue_that_is_never_served_gets_costly_and_not_valuable():
    assert (fitted_to_a_single_queue(0.45, 0) > 1000).all()


def test_the_quadratic_parts_gradient_is_that_of_autograd():
    quadratic = Quadratic(model_of(named("two-pool")))
    generator = torch.Generator().manual_seed(0)
    quadratic.weights.normal_(generator=generator)
    counts = torch.rand(5, len(quadratic.left), generator=generator, requires_grad=True)
    (expected,) = torch.autograd.grad(quadratic(counts).sum(), counts)
    assert torch.allclose(quadratic.gradient(counts), expected, atol=1e-4)


@pytest.mark.parametrize(("scenario", "is_penalised"), [("two-sizes", True), ("long-stays", False)])
def test_the_workload_penalty_reaches_the_critic_in_the_long_run_only(scenario, is_penalised, monkeypatch):
    def critic_after_an_update(price):
        monkeypatch.setattr("agents.ppo.workload_penalty", lambda model, states: price * states.jobs[:, 0])
        ppo = OurPPO(named(scenario), agents.Settings(envs=8, rollout_steps=4, width=4), 0)
        ppo.update(0)
        return torch.cat([weights.flatten() for weights in ppo.network.critic.parameters()])

    assert torch.equal(critic_after_an_update(0.0), critic_after_an_update(100.0)) != is_penalised


def test_a_starved_queue_outlives_its_episodes_and_randomising_spares_every_second_environment():
    scenario = training_scenario(named("two-sizes"))
    envs = TrainingEnvs(scenario, 64, seed=0)
    np.random.seed(0)
    for _ in range(scenario.horizon):
        states = envs.states()
        envs.step(np.minimum(states.jobs, [32, 0]))
    before = envs.states()
    assert before.jobs[:32, 1].mean() == pytest.approx(0.045 * scenario.horizon * 3**0.5 / 2, rel=0.3)
    envs.randomise_states(1)
    after = envs.states()
    assert np.array_equal(after.jobs[::2], before.jobs[::2]) and np.array_equal(after.busy[::2], before.busy[::2])
    assert after.busy[1::2].sum() < before.busy[::2].sum() and after.jobs[1::2, 1].max() > before.jobs[:, 1].max()


def test_the_workload_penalty_is_slight_until_much_work_waits_and_spares_jobs_that_abandon():
    scenario = named("two-sizes")
    states = States(np.zeros(2, dtype=int), np.array([[32, 1], [0, 100]]), np.zeros((2, 2), dtype=int))
    slight, heavy = workload_penalty(model_of(scenario), states) / states.jobs.sum(axis=1).mean()
    assert slight < 0.002 and heavy > 1
    assert not workload_penalty(model_of(scenario.replace(abandonment=[0.1, 0.1])), states).any()


@pytest.mark.parametrize(
    ("change", "envs"), [({"arrival": [0, 0]}, 4), ({"cost": [0, 0]}, 4), ({"servers": 10**3}, 4), ({}, 1)]
)
def test_the_quadratic_part_stays_finite_with_next_to_no_data(change, envs):
    ppo = OurPPO(for_ever("half-nurse").replace(**change), agents.Settings(envs=envs, rollout_steps=2, width=4), 0)
    for _ in range(10):
        ppo.update(0)
    assert all(weights.isfinite().all() for weights in ppo.network.state_dict().values())


@pytest.mark.parametrize(
    ("change", "share"),
    [
        ({}, 0.1),
        ({"need": [1, 16]}, 0.1),
        ({"need": [1, 10]}, 1),
        ({"need": [16, 16]}, 1),
        ({"arrival": [1, 0]}, 1),
        ({"preemptive": True}, 1),
        ({"objective": "total"}, 1),
    ],
    ids=str,
)
def test_the_actor_learns_more_slowly_than_the_critic_only_where_big_jobs_need_drains_in_the_long_run(change, share):
    ppo = OurPPO(named("two-sizes").replace(**change), agents.Settings(envs=8, rollout_steps=4, width=4), 0)
    rates = []
    ppo.update_actor = lambda batch, learning_rate, logit_penalty: rates.append(learning_rate) or {}
    assert [pytest.approx(share * ppo.update(0)["learning_rate"])] == rates


def test_the_clip_follows_the_longest_queue_of_a_rollout():
    ppo = OurPPO(named("two-sizes"), agents.Settings(envs=64, rollout_steps=2, width=4, shake=0), 0)
    ppo.envs._episodes.lanes.jobs[1] = [1000] + [20] * 63
    ppo.network.familiar[1] = 100
    ppo.update(0)
    assert ppo.network.familiar[1] == pytest.approx(0.9 * 100 + 0.1 * 1000, abs=0.2)
