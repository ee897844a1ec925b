"""Learned policies: PPO, saved agents, and an environment for Stable-Baselines3. It needs the ``rl`` extra."""

from importlib.util import find_spec

from qenv.support.errors import MissingExtraError

if not all(map(find_spec, ("torch", "stable_baselines3", "sb3_contrib", "safetensors"))):
    raise MissingExtraError("PPO", "rl")

from agents.agent import Agent, load
from agents.settings import Settings
from agents.training import train
from agents.vec_env import SB3VecEnv

__all__ = ["Agent", "SB3VecEnv", "Settings", "load", "train"]
