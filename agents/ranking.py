"""The ranking loss and its off-policy candidates: equations (12) and (13) of docs/ppo.md."""

import numpy as np
import torch
from torch import Tensor

from agents.network import Network, States
from baselines.choice import GREEDY
from qenv.scenario.model import Floats, Ints

CANDIDATE_SHARE = 0.5  # of the decisions that are ranked against a candidate
_IDLE_SHARE = 1 / 3  # of the candidates that start no job
_KEEP_LOGITS = 0.5  # In the other candidates, the probability that a class keeps its logits.
_MAX_RANKING_WEIGHT = 100  # standard deviations of the advantage


def sample_candidates(network: Network, logits: Floats, states: States) -> Ints:
    """Equation (12): for each state, a feasible action that may lie far from the policy's.

    A policy's samples lie next to its greedy action. Where starting all 32 jobs or none is good and anything between
    is bad, they never show that the other end is better. So a candidate starts nothing, or is greedy under logits of
    which some are random.
    """
    # A random logit is N(1, 2²) × the class's job size × the state's mean |logit| per unit of size.
    size = network.size.numpy()[:, None]
    per_class = (*logits.shape[:2], 1)
    magnitude = size * np.abs(logits / size).mean(axis=(1, 2), keepdims=True)
    kept = np.random.random(per_class) < _KEEP_LOGITS
    perturbed = np.where(kept, logits, magnitude * np.random.normal(1, 2, per_class))
    perturbed[np.random.random(len(logits)) < _IDLE_SHARE] = -1  # Under negative logits, no job starts.
    return states.busy + network.choose(torch.from_numpy(perturbed), states, GREEDY).started


def ranking_loss(logits: Tensor, candidate_terms: Tensor, candidate_gains: Tensor) -> Tensor:
    """Equation (13), per decision: a logistic loss that orders the two actions' scores as their values are ordered."""
    score_difference = (logits * candidate_terms).sum(dim=(1, 2))
    weight = candidate_gains.abs().clamp(max=_MAX_RANKING_WEIGHT)
    return weight * torch.nn.functional.softplus(-candidate_gains.sign() * score_difference)
