"""The optimiser, the action values and the ranking loss, each against an answer from elsewhere."""

import numpy as np
import pytest
import torch
from samples import named
from torch import nn

from agents.action_values import ActionValues
from agents.network import Network, States
from agents.optimizer import Soap
from agents.ppo import PPO, gae_tail
from agents.ranking import ranking_loss, sample_candidates
from agents.settings import Settings
from qenv.periods.feasibility import infeasible_rows


def test_soap_solves_an_ill_conditioned_regression_that_adam_does_not():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    x = torch.randn(256, 8, generator=generator) * torch.logspace(0, -2, 8) @ turn
    y = x @ torch.randn(8, 3, generator=generator) + 1

    def error_after(make):
        layers = nn.Sequential(nn.Linear(8, 3))
        for parameter in layers.parameters():
            nn.init.zeros_(parameter)
        optimizer = make(layers)
        for rate in np.linspace(0.05, 0, 300):
            optimizer.param_groups[0]["lr"] = rate
            optimizer.zero_grad()
            (layers(x) - y).square().mean().backward()
            optimizer.step()
        return float((layers(x) - y).detach().square().mean())

    assert error_after(Soap) < 1e-3 * error_after(lambda layers: torch.optim.Adam(layers.parameters()))


def test_a_fitted_control_variate_takes_out_most_of_the_noise_and_leaves_the_mean():
    scenario, rows = named("small-cluster"), 4096
    network = Network(scenario, 16)
    nn.init.normal_(network.critic[-1].weight, 0, 0.1, torch.Generator().manual_seed(0))
    estimator = ActionValues(scenario, network, Settings(width=16), seed=0)
    states = States(np.full(rows, 50), np.tile([2, 3, 9], (rows, 1)), np.tile([0, 1, 4], (rows, 1)))
    served, rng = np.tile([0, 2, 6], (rows, 1)), np.random.default_rng(0)
    np.random.seed(0)
    for rate in np.linspace(8e-3, 0, 30):
        estimator.fit(estimator.sample(states, served, rng.integers(0, 2**64, (rows, 2), dtype=np.uint64)), 512, rate)
    fresh = estimator.sample(states, served, rng.integers(0, 2**64, (rows, 2), dtype=np.uint64))
    plain, quiet = fresh.values.mean(dim=1).numpy(), estimator.estimate(fresh)
    assert quiet.std() < 0.25 * plain.std()
    assert quiet.mean() == pytest.approx(plain.mean(), abs=3 * plain.std() / rows**0.5)


def test_candidates_are_feasible_and_reach_what_a_sure_policy_never_tries():
    network, rows = Network(named("one-or-all"), 4), 300
    states = States(np.zeros(rows, dtype=np.int64), np.tile([1, 40], (rows, 1)), np.zeros((rows, 2), dtype=np.int64))
    np.random.seed(0)
    served = sample_candidates(network, np.full((rows, 2, 2), 5.0), states)
    assert not infeasible_rows(network.model, *states, served).any()
    assert {(0, 0), (1, 0), (0, 32)} <= set(map(tuple, served.tolist()))


def test_the_ranking_loss_pulls_on_a_sure_mistake_and_not_on_a_sure_right_choice():
    logits = torch.full((3, 1, 2), 20.0, requires_grad=True)
    ranking_loss(logits, torch.full((3, 1, 2), -16.0), torch.tensor([2.0, -2.0, 0.0])).sum().backward()
    assert logits.grad[:, 0, 0].tolist() == pytest.approx([32, 0, 0])


@pytest.mark.parametrize(
    ("change", "steps"),
    [({}, 8), ({}, 1), ({"horizon": 5}, 8), ({"objective": "long-run"}, 8)],
    ids=["each period once", "a single step", "some periods twice", "a cycle longer than the rollout"],
)
def test_the_critic_has_an_error_to_learn_from_at_each_step_of_a_single_environment(change, steps):
    scenario = named("daily-wave").replace(initial=[2, 3], **change)
    settings = Settings(envs=1, rollout_steps=steps, width=4, value_lambda=0)
    ppo = PPO(scenario, settings, 0)
    np.random.seed(0)
    batch, _ = ppo.estimate_advantages(ppo.collect(randomised_share=0.5), entropy_coefficient=0.2)
    assert np.abs(batch.returns - batch.values).min() > 1e-4


def test_the_tail_of_gae_sums_later_td_errors_up_to_the_end_of_the_episode():
    td_errors = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
    dones = np.array([False, False, True, False, False])[:, None]
    assert gae_tail(td_errors, dones, 0.5).tolist() == [2 / 2 + 4 / 4, 4 / 2, 0, 16 / 2, 0]


@pytest.mark.parametrize(("target_kl", "steps"), [(1, 6), (1e-6, 1)])
def test_the_actor_stops_once_the_policy_has_moved_too_far_and_the_critic_goes_on(target_kl, steps):
    ppo = PPO(named("long-stays"), Settings(envs=32, width=8, epochs=2, minibatches=3, target_kl=target_kl), 0)
    ppo.update(0)
    assert ppo.actor_optimizer.tensors()["0.step"] == steps
    assert ppo.critic_optimizer.tensors()["0.step"] == 6
