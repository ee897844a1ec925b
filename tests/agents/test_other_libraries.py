"""TorchRL and Tianshou find our masks. They are no dependencies: `make other-libraries` installs them, as CI does."""

import importlib.util

import gymnasium as gym
import numpy as np
import pytest
import torch

import qenv

SCENARIO = qenv.load_scenario("long-stays").replace(horizon=30)
pytestmark = pytest.mark.slow


def needs(library):
    """Unlike importorskip, this fails if the library is there and cannot be imported."""
    return pytest.mark.skipif(importlib.util.find_spec(library) is None, reason="run make other-libraries")


def make(**arguments):
    return qenv.MaskedObservation(qenv.ConfigurationActions(qenv.ResourceQueueEnv(SCENARIO)), **arguments)


@needs("torchrl")
@pytest.mark.parametrize("masked", [True, False])
def test_torchrl_needs_no_repairs_if_it_reads_the_mask(masked):
    from torchrl.envs import ActionMask, GymWrapper, TransformedEnv

    torch.manual_seed(0)
    env = GymWrapper(make(), categorical_action_encoding=True).auto_register_info_dict()
    env.set_seed(0)
    steps = (TransformedEnv(env, ActionMask()) if masked else env).rollout(200, break_when_any_done=False)
    assert steps["next", "done"].sum() == 6 and len(steps["action"].unique()) > 3
    assert bool(steps["next", "repaired"].any()) is not masked


@needs("torchrl")
def test_torchrl_collects_feasible_steps_from_the_vector_environment():
    from torchrl.envs import ActionMask, GymWrapper, TransformedEnv

    torch.manual_seed(0)
    envs = gym.make_vec("ResourceQueue-v0", 8, scenario=SCENARIO, autoreset_mode="Disabled")
    env = GymWrapper(qenv.MaskedObservation(qenv.ConfigurationActions(envs)), categorical_action_encoding=True)
    env.set_seed(0)
    steps = TransformedEnv(env.auto_register_info_dict(), ActionMask()).rollout(70, break_when_any_done=False)
    assert steps["next", "done"].sum() == 16 and len(steps["action"].unique()) > 3
    assert not steps["next", "repaired"].any()


@needs("tianshou")
@pytest.mark.parametrize("mask_key", ["mask", "unread"])
def test_tianshou_needs_no_repairs_if_it_reads_the_mask(mask_key):
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
    from tianshou.data import Collector, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv
    from tianshou.utils.net.common import Net

    np.random.seed(0)
    torch.manual_seed(0)
    actions, envs = make().action_space, DummyVectorEnv([lambda: make(keys=("obs", mask_key))] * 2)
    envs.seed(0)
    network = Net(state_shape=8, action_shape=int(actions.n), hidden_sizes=[16])
    policy = DiscreteQLearningPolicy(model=network, action_space=actions, eps_inference=0.5)
    buffer = VectorReplayBuffer(200, 2)
    Collector(policy, envs, buffer, exploration_noise=True).collect(n_step=200, reset_before_collect=True)
    assert buffer.done.sum() == 6 and len(set(buffer.act)) > 3
    assert buffer.info.repaired.any() == (mask_key != "mask")
