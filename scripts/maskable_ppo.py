"""Stock MaskablePPO as a learner. Copy this for your own:  qbench benchmark scripts/maskable_ppo.py:learn"""

import math
import time

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.vec_env import VecNormalize

import agents
import qenv


def learn(scenario: qenv.Scenario, seed: int, seconds: float) -> MaskablePPO:
    """On one core, in many normalised copies of the environment, which repairs its actions."""
    deadline = time.monotonic() + seconds
    torch.set_num_threads(1)
    gamma = 1.0
    if scenario.long_run:  # Undiscounted values would grow for ever, and short episodes would never reach steady state.
        gamma = 0.99
        scenario = scenario.replace(horizon=scenario.cycle * math.ceil(1000 / scenario.cycle))
    model = MaskablePPO(
        "MlpPolicy",
        VecNormalize(agents.SB3VecEnv(scenario, 256), gamma=gamma),
        learning_rate=2e-3,
        n_steps=32,
        batch_size=1024,
        n_epochs=4,
        gamma=gamma,
        gae_lambda=0.8,
        seed=seed,
    )
    return model.learn(10**12, callback=ConvertCallback(lambda *_: time.monotonic() < deadline))
