"""The actor and the critic. Their inputs and outputs are scaled from the scenario alone."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.choice import Choices, choose
from qenv.periods.feasibility import room_left
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Floats, Ints, Model, model_of, sizes

_FOLLOWING = 0.1  # the weight of the newest rollout


class States(NamedTuple):
    t: Ints  # one per row
    jobs: Ints
    busy: Ints

    def at(self, rows: Ints | slice) -> "States":
        return States(self.t[rows], self.jobs[rows], self.busy[rows])


def _ahead(series: Floats, window: int, cycle: int) -> Floats:
    """The mean of each row and the ``window − 1`` after it."""
    rows = np.arange(-1, len(series) + window)
    sums = series[rows % cycle if cycle else rows.clip(0, len(series) - 1)].cumsum(axis=0)
    return (sums[window:] - sums[:-window])[: len(series)] / window


def _time_features(model: Model) -> Floats:
    """(period 0 … T, feature): the time left at several sharpnesses, and whatever schedules vary."""
    left = model.periods - np.arange(model.periods + 1.0)
    columns = [2 * left[:, None] / model.periods - 1, 2 * np.exp(-np.maximum(left - 1, 0)[:, None] / [0.7, 3, 12])]
    if model.cycle:  # There is no deadline, only a place in the cycle.
        angle = 2 * np.pi * left[:, None] / model.cycle
        columns = [np.sin(angle), np.cos(angle)] if model.cycle > 1 else []
    for schedule, windows in ((model.arrival, (1, 4, 12)), (model.capacity.astype(float), (1, 2, 4, 12))):
        varying = schedule[:, np.ptp(schedule[:-1], axis=0) > 0]
        spread = np.ptp(varying, axis=0) / 2
        columns += [(_ahead(varying, window, model.cycle) - varying.mean(axis=0)) / spread for window in windows]
    return np.hstack(columns)


def layers(inputs: int, width: int, outputs: int, generator: torch.Generator) -> nn.Sequential:
    with torch.random.fork_rng([]):  # Linear draws weights of its own, from the caller's generator.
        first, second, last = nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)
    for layer, gain in ((first, 2.0), (second, 1.4), (last, 0.01)):
        nn.init.orthogonal_(layer.weight, gain, generator)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)


class Network(nn.Module):
    """Saved weights mean what this class computes: a change here needs a new agent format version."""

    times: Tensor
    far_deadline: Tensor
    capacity: Tensor
    share: Tensor
    fit: Tensor
    typical: Tensor
    size: Tensor
    stake: Tensor
    familiar: Tensor

    def __init__(self, scenario: Scenario, width: int, seed: int = 0) -> None:
        super().__init__()
        self.model = model = model_of(scenario)
        size = sizes(scenario)
        self.order = np.argsort(-size, kind="stable")  # Big jobs choose first: small ones fill gaps best.
        peak = np.maximum(model.capacity.max(axis=0), 1)
        initial = np.array([0 if model.cycle else job.initial for job in scenario.classes])
        with np.errstate(divide="ignore", over="ignore"):  # A job that never finishes stays for the horizon.
            stay = np.minimum(1 / model.service, longest_stay(model) if model.cycle else model.horizon)
        # About the most that one more job can cost from each period on.
        left = np.append(model.weights[::-1].cumsum()[::-1], 0)[:, None]
        lasting = 10 * stay + 30
        stake = (model.cost + 0.1 * model.cost.mean()) * left * lasting / (left + lasting) + model.abandonment_cost
        stake[-1] = 0
        if model.cycle:  # The limit of that, when the time left has no end.
            stake[:] = (model.cost + 0.1 * model.cost.mean()) * lasting + model.abandonment_cost
        far_deadline = 2 * np.exp(-np.arange(model.periods, -1, -1)[:, None] / 48) - 1
        constants = {
            "times": _time_features(model),
            "far_deadline": far_deadline[:, :0] if model.cycle else far_deadline,
            "capacity": model.capacity / peak,
            "share": model.need / peak,
            "fit": model.max_served,
            "typical": np.maximum.reduce([initial, model.arrival.mean(axis=0) * stay, np.ones(len(size))]) + 3,
            "size": size / np.exp(np.log(size).mean()),
            "stake": stake,
        }
        for name, array in constants.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32), persistent=False)
        self.register_buffer("familiar", self.fit.clone(), persistent=bool(model.cycle))
        zero = torch.zeros(1, model.n_classes)
        start = (torch.zeros(1, dtype=torch.int64), zero, zero)
        self.inputs = self.features(*start).shape[1]
        self._added_inputs = sum(part.shape[1] for part in self._added_features(*start))
        generator = torch.Generator().manual_seed(seed)
        self.actor = layers(self.inputs, width, 2 * model.n_classes + 1, generator)
        self.critic = layers(self.inputs, width, 2 * model.n_classes + 1, generator)

    def adopt(self, weights: dict[str, Tensor]) -> None:
        """Load saved weights. Those from before format 3 lack the last inputs, which then count for nothing."""
        weights = dict(weights)
        for name in weights.keys() & {"actor.0.weight", "critic.0.weight"}:
            if weights[name].shape[1:] == (self.inputs - self._added_inputs,):
                weights[name] = nn.functional.pad(weights[name], (0, self._added_inputs))
        self.load_state_dict(weights)

    def tensors(self, states: States) -> tuple[Tensor, Tensor, Tensor]:
        jobs, busy = (torch.from_numpy(counts).to(self.fit.dtype) for counts in states[1:])
        return torch.from_numpy(states.t), jobs, busy

    def note_queues(self, states: States) -> None:
        """Follow the longest queues of the latest rollouts."""
        longest = torch.from_numpy((states.jobs - states.busy).max(axis=0)).to(self.fit.dtype)
        self.familiar.lerp_(torch.maximum(longest, self.fit), _FOLLOWING)

    def within_experience(self, states: States) -> States:
        """In the long run, a queue that is longer than training has seen looks like the longest that it saw.

        Every length occurs some day. Left to extrapolate, a network can stop serving there, and never recover.
        """
        if not self.model.cycle:
            return states
        longest = self.familiar.round().numpy().astype(np.int64)
        return states._replace(jobs=np.minimum(states.jobs, states.busy + longest))

    def features(self, t: Tensor, jobs: Tensor, busy: Tensor) -> Tensor:
        waiting, capacity = jobs - busy, self.capacity[t]
        parts = [
            self.times[t],
            2 * torch.log1p(waiting / self.typical) - 1,
            2 / (1 + waiting) - 1,  # Sharp where a single job matters.
            2 * torch.tanh(waiting / self.fit) - 1,
            torch.tanh(2 * (capacity - jobs @ self.share)),
        ]
        if not self.model.preemptive:
            free = capacity - busy @ self.share
            parts += [3 * busy / self.fit - 1, 2 / (1 + busy) - 1, 2 * free - 1, torch.tanh(8 * free)]
        return torch.cat(parts + self._added_features(t, jobs, busy), dim=1)

    def _added_features(self, t: Tensor, jobs: Tensor, busy: Tensor) -> list[Tensor]:
        """Since format 3. The time that it takes to drain grows as the logarithm of the busy jobs."""
        draining = [] if self.model.preemptive else [2 * torch.log1p(busy) / torch.log1p(self.fit) - 1]
        return [self.far_deadline[t], 2 * torch.tanh((jobs - busy) / (4 * self.typical)) - 1, *draining]

    def worth(self, features: Tensor) -> Tensor:
        """(batch, class, first or last job): what starting a job adds to an allocation's score."""
        out = 3 * self.actor(features)
        own = out[:, 1:].unflatten(1, (-1, 2))
        middle, slope = own[..., 0] + (out[:, :1] + 1) * self.size, own[..., 1]
        worth = torch.stack([middle + slope, middle - slope], dim=2)
        return nn.functional.softplus(worth) if self.model.work_conserving else worth

    def value(self, features: Tensor, t: Tensor, jobs: Tensor, busy: Tensor) -> Tensor:
        """Minus the cost to go, up to a constant per period: a price for each job, plus a remainder."""
        out, stake, k = self.critic(features), self.stake[t], self.model.n_classes
        prices = stake * (jobs * (out[:, :k] + 0.2) + busy * out[:, k:-1])
        return -0.5 * (prices.sum(dim=1) + out[:, -1] * stake.sum(dim=1))

    def choose(self, worth: Tensor, states: States, mode: int, served: Ints | None = None) -> Choices:
        t, jobs, busy = states
        given = None if served is None else served - busy
        room = room_left(self.model, t, busy)
        return choose(self.model, self.order, worth.detach().numpy(), jobs - busy, room, mode, given)
