"""Fitting the shared network to the examples: it minimises the expected regret under a softmax over their actions."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from agents.optimizer import Soap
from agents.ppo import under_prefix, with_prefix
from agents.pretraining.dataset import Batch
from agents.pretraining.network import SharedNetwork
from baselines.pretrained import network as inference
from qenv.support.errors import InputError
from qenv.support.files import write_atomically

_CHECKPOINT_VERSION = 1
_ROUND = 250  # steps between two updates of the sampling distribution. A checkpoint follows each round.
_PARTS = 4  # of a minibatch. Each has states of one number of classes.
_WARM_UP = 100  # steps
_DECAY_SHARE = 0.7  # The learning rate falls to 0 over this last share of the steps.
_FIRST_REGRET = 0.02  # that a state is taken to have until it is drawn
_LEAST_REGRET = 1e-4  # that sampling takes a state to have, so that none is forgotten
_RANGE_QUANTILE = 1e-4  # Inference clips each feature to its range in training, less this much at both ends.


class Settings(NamedTuple):
    steps: int = 36_000
    width: int = 64
    blocks: int = 3
    part_size: int = 384  # states
    learning_rate: float = 3e-3
    weight_decay: float = 0.06


def scores(network: SharedNetwork, batch: Batch) -> Tensor:
    """(state, action): as in `baselines.choice`, the sum of the logits of the jobs that start."""
    outputs = network(batch.features.float().transpose(0, 1), batch.class_weights.T).transpose(0, 1)
    outputs = torch.where(batch.work_conserving[:, None, None], nn.functional.softplus(outputs), outputs)
    first, last = (outputs * batch.sizes[..., None])[:, None].unbind(dim=3)
    started = batch.started.float()
    last_weight = started * (started - 1) / (2 * (batch.startable[:, None] - 1).clamp(min=1))
    return ((started - last_weight) * first + last_weight * last).sum(dim=2).masked_fill(batch.regrets.isnan(), -1e9)


def loss_of(probabilities: Tensor, regrets: Tensor) -> Tensor:
    """Per state: −Σ regret · log(1 − π). For small π it is the expected regret, whose own gradient vanishes at 1."""
    return -(regrets * torch.log1p(-0.9999 * probabilities)).sum(dim=1)


class Fit:
    """Most states are easy. So each is drawn by the root of its latest regret, and importance weights undo that."""

    def __init__(self, groups: list[Batch], settings: Settings) -> None:
        self.groups = groups
        self.settings = settings
        self.step = 0
        self._sample = torch.cat([group.features[::20].flatten(0, 1) for group in groups]).float()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            spread = self._sample.std(dim=0) + 0.02
            self.network = SharedNetwork(self._sample.mean(dim=0), spread, settings.width, settings.blocks)
        self._optimizer = Soap(nn.Sequential(*self.network.layers.values()))
        self._latest_regrets = [torch.full_like(group.weights, _FIRST_REGRET) for group in groups]

    def run(self, checkpoint: Path, report: Callable[[int, float], object]) -> None:
        """Go on from the checkpoint, if there is one. ``report`` gets the step and the mean regret after each round."""
        if checkpoint.exists():
            self._restore(checkpoint)
        while self.step < self.settings.steps:
            regret = self._round()
            write_atomically(checkpoint, safetensors.torch.save(self._state() | {"step": torch.tensor(self.step)}))
            report(self.step, regret)

    def _round(self) -> float:
        settings = self.settings
        rng = np.random.default_rng(self.step)
        priorities = [(latest + _LEAST_REGRET).sqrt() for latest in self._latest_regrets]
        sums = [(group.weights * own).double().cumsum(0) for group, own in zip(self.groups, priorities, strict=True)]
        totals = np.array([float(own[-1]) for own in sums])
        mean_priority = totals.sum() / sum(float(group.weights.sum()) for group in self.groups)
        seen = []
        for _ in range(min(_ROUND, settings.steps - self.step)):
            losses = []
            for k in rng.choice(len(totals), _PARTS, p=totals / totals.sum()):
                rows = torch.searchsorted(
                    sums[k], torch.from_numpy(np.sort(rng.random(settings.part_size)) * totals[k])
                )
                batch = self.groups[k].at(rows)
                importance = mean_priority / priorities[k][rows]
                probabilities = scores(self.network, batch).softmax(dim=1)
                regrets = batch.regrets.nan_to_num()
                losses.append((importance * loss_of(probabilities, regrets)).mean())
                expected = (probabilities.detach() * regrets).sum(dim=1)
                self._latest_regrets[k][rows] = self._latest_regrets[k][rows].lerp(expected, 0.7)
                seen.append(float((importance * expected).mean()))
            self._descend(torch.stack(losses).mean())
        return float(np.mean(seen))

    def _descend(self, loss: Tensor) -> None:
        settings = self.settings
        decay = min((1 - self.step / settings.steps) / _DECAY_SHARE, 1)
        self.step += 1
        learning_rate = settings.learning_rate * min(self.step / _WARM_UP, 1) * decay
        self._optimizer.descend(loss, learning_rate)
        with torch.no_grad():
            for layer in self.network.layers.values():
                layer.weight.mul_(1 - learning_rate * settings.weight_decay)

    def _state(self) -> dict[str, Tensor]:
        """Not copied."""
        return (
            with_prefix("network", self.network.state_dict())
            | with_prefix("soap", self._optimizer.tensors())
            | {f"regrets.{k}": latest for k, latest in enumerate(self._latest_regrets)}
            | with_prefix("run", self._description())
        )

    def _description(self) -> dict[str, Tensor]:
        return {
            "format_version": torch.tensor(_CHECKPOINT_VERSION),
            "settings": torch.tensor(self.settings, dtype=torch.float64),
            "states": torch.tensor([len(group.weights) for group in self.groups]),
            "features": self._sample.double().sum(dim=0),
        }

    def _restore(self, checkpoint: Path) -> None:
        saved = safetensors.torch.load(checkpoint.read_bytes())
        for name, value in self._description().items():
            if not torch.equal(under_prefix("run", saved)[name], value):
                raise InputError(f"{checkpoint} is from a run with other {name}. Delete it to fit afresh")
        for name, value in self._state().items():
            value.copy_(saved[name])
        self.step = int(saved["step"])

    def export(self, path: Path) -> None:
        """The file that `baselines.pretrained.network` reads."""
        low, high = np.quantile(self._sample.numpy(), [_RANGE_QUANTILE, 1 - _RANGE_QUANTILE], axis=0).astype(np.float32)
        arrays: dict[str, Any] = self.network.exported() | {"low": low, "high": high}
        file = io.BytesIO()
        np.savez(file, format_version=inference.FORMAT_VERSION, **arrays)
        write_atomically(path, file.getvalue())
