"""Examples as tensors, in one group for each number of classes."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.pretraining.examples import Examples
from baselines.pretrained.features import Features
from qenv.periods.feasibility import count_startable
from qenv.scenario.model import model_of

_EXPLORING = 0.6  # the share of the weight that the states of exploring episodes get


class Batch(NamedTuple):
    """States that have the same number of classes."""

    features: Tensor  # (state, class, feature)
    class_weights: Tensor  # (state, class), for pooling
    sizes: Tensor  # (state, class), relative to the capacity that the decision is about
    startable: Tensor  # (state, class)
    work_conserving: Tensor
    started: Tensor  # (state, action, class)
    regrets: Tensor  # (state, action): log(1 + regret), in a period's mean costs. NaN pads.
    weights: Tensor  # about the share of its scenario's periods that a state stands for

    def at(self, rows: Tensor | slice) -> "Batch":
        return Batch(*(part[rows] for part in self))


def batch_of(examples: Examples) -> Batch:
    model = model_of(examples.scenario)
    t, jobs, busy, visits = examples.states
    features = Features(model)
    periods, which = np.unique(t, return_inverse=True)
    inputs = np.concatenate([features.of_periods(periods)[..., which], features.of_states(t, jobs, busy)])
    startable = count_startable(model, t, jobs, busy)
    # Scaling a state's scores changes no decision. This keeps one job of 100 from being too small to learn from.
    size = features.profile.size
    smallest = np.where(startable > 0, size, np.inf).min(axis=1)
    largest = (startable * size).max(axis=1)
    per_episode = 1 if model.cycle else model.periods
    return Batch(
        features=torch.from_numpy(inputs.T).half(),
        class_weights=torch.from_numpy(np.tile(features.profile.weight, (len(t), 1))).float(),
        sizes=torch.from_numpy(size / np.sqrt(smallest * largest)[:, None]).float(),
        startable=torch.from_numpy(startable).float(),
        work_conserving=torch.full((len(t),), model.work_conserving),
        started=torch.from_numpy(examples.started).short(),
        regrets=torch.from_numpy(np.log1p(examples.regrets * per_episode)).float(),
        weights=torch.from_numpy(visits @ [1 - _EXPLORING, _EXPLORING] / per_episode).float(),
    )


def grouped(batches: Iterable[Batch]) -> list[Batch]:
    by_classes = defaultdict(list)
    for batch in batches:
        by_classes[batch.sizes.shape[1]].append(batch)
    return [Batch(*map(torch.cat, zip(*by_classes.pop(count), strict=True))) for count in sorted(by_classes)]
