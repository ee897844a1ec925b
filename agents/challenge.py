"""Challengers: allocations far from the policy's own, which it is taught to rank correctly.

A policy's samples lie next to its likeliest allocation. Where starting all 32 jobs or none is good and anything
between is bad, they never show that the other end is better, and PPO's gradient vanishes just where the policy is
sure and wrong. So some decisions are also set against starting nothing, or against the best packing under random
worths. A logistic loss then orders the two scores, weighted by what the critic says is at stake.
"""

import numpy as np
import torch
from torch import Tensor

from agents.choice import LIKELIEST
from agents.network import Network, States
from qenv.scenario.model import Floats, Ints

SHARE = 0.5  # of the decisions that meet a challenger
_HOLDING = 1 / 3  # of the challengers start nothing
_KEPT = 0.5  # In the others, the chance that a class keeps its worth.
_HEAVIEST = 100  # standard deviations of the advantage


def challengers(network: Network, worth: Floats, states: States) -> Ints:
    """A feasible allocation for each state, from NumPy's global generator."""
    size, each_class = network.size.numpy()[:, None], (*worth.shape[:2], 1)
    usual = size * np.abs(worth / size).mean(axis=(1, 2), keepdims=True)
    worth = np.where(np.random.random(each_class) < _KEPT, worth, usual * np.random.normal(1, 2, each_class))
    worth[np.random.random(len(worth)) < _HOLDING] = -1
    return states.busy + network.choose(torch.from_numpy(worth), states, LIKELIEST).started


def ranking_loss(worth: Tensor, contrast: Tensor, gain: Tensor) -> Tensor:
    """For each decision. ``worth × contrast`` sums to the challenger's lead in score, and ``gain`` is that in value."""
    lead = (worth * contrast).sum(dim=(1, 2))
    return gain.abs().clamp(max=_HEAVIEST) * torch.nn.functional.softplus(-gain.sign() * lead)
