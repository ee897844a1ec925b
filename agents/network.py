"""The actor and the critic. Their inputs and outputs are scaled from the scenario alone.

The equation numbers are those of docs/ppo.md.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.quadratic import Quadratic
from baselines.choice import EVALUATE, Choices, choose
from qenv.periods.feasibility import room_left
from qenv.scenario.keys import Scenario
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Floats, Ints, Model, model_of, sizes

_TRACKING_RATE = 0.1  # the weight of the newest rollout in the moving average of the longest queues


class States(NamedTuple):
    t: Ints  # the period of each row
    jobs: Ints  # (row, class): the jobs present
    busy: Ints  # (row, class): those of them that are in service and cannot be preempted

    @staticmethod
    def concatenate(batches: Sequence["States"]) -> "States":
        return States(*map(np.concatenate, zip(*batches, strict=True)))

    def at(self, rows: Ints | slice) -> "States":
        return States(self.t[rows], self.jobs[rows], self.busy[rows])


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Have torch use one thread inside this block."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _forward_mean(series: Floats, window: int, cycle: int) -> Floats:
    """The mean of each row and the ``window − 1`` after it."""
    rows = np.arange(-1, len(series) + window)
    sums = series[rows % cycle if cycle else rows.clip(0, len(series) - 1)].cumsum(axis=0)
    return (sums[window:] - sums[:-window])[: len(series)] / window


def _time_features(model: Model) -> Floats:
    """(period 0 … T, feature): the time left on several time scales, and whatever schedules vary."""
    left = model.periods - np.arange(model.periods + 1.0)
    columns = [2 * left[:, None] / model.periods - 1, 2 * np.exp(-np.maximum(left - 1, 0)[:, None] / [0.7, 3, 12])]
    if model.cycle:  # There is no deadline, only a place in the cycle.
        angle = 2 * np.pi * left[:, None] / model.cycle
        columns = [np.sin(angle), np.cos(angle)] if model.cycle > 1 else []
    for schedule, windows in ((model.arrival, (1, 4, 12)), (model.capacity.astype(float), (1, 2, 4, 12))):
        varying = schedule[:, np.ptp(schedule[:-1], axis=0) > 0]
        spread = np.ptp(varying, axis=0) / 2
        columns += [(_forward_mean(varying, window, model.cycle) - varying.mean(axis=0)) / spread for window in windows]
    return np.hstack(columns)


def mlp(inputs: int, width: int, outputs: int, generator: torch.Generator) -> nn.Sequential:
    """Two hidden layers, initialised so that the outputs start near 0."""
    with torch.random.fork_rng([]):  # Linear draws weights of its own, from the caller's generator.
        first = nn.Linear(inputs, width)
        second = nn.Linear(width, width)
        last = nn.Linear(width, outputs)
    for layer, gain in ((first, 2.0), (second, 1.4), (last, 0.01)):
        nn.init.orthogonal_(layer.weight, gain, generator)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)


def _value_scale(model: Model, stay: Floats) -> Floats:
    """(period 0 … T, class): about the most that one more job can cost from that period on."""
    cost = model.cost + 0.1 * model.cost.mean()
    longest_sojourn = 10 * stay + 30
    if model.cycle:  # The limit of the other case, when the time left has no end.
        return np.tile(cost * longest_sojourn + model.abandonment_cost, (model.periods + 1, 1))
    time_left = np.append(model.weights[::-1].cumsum()[::-1], 0)[:, None]
    scale = cost * time_left * longest_sojourn / (time_left + longest_sojourn) + model.abandonment_cost
    scale[-1] = 0
    return scale


class Network(nn.Module):
    """Saved weights mean what this class computes: a change here needs a new agent format version."""

    time_features: Tensor  # (period, feature)
    far_deadline: Tensor  # (period, 1): the time left on a longer scale. It has no column in the long run.
    capacity: Tensor  # (period, resource), as a share of the peak
    need: Tensor  # (class, resource), as a share of the peak capacity
    max_served: Tensor  # per class
    typical_jobs: Tensor  # per class: the scale of its queue
    size: Tensor  # per class: its need as one number, relative to the geometric mean
    value_scale: Tensor  # (period, class)
    familiar: Tensor  # per class: a moving average of the longest queue in training. Saved weights use this name.

    def __init__(self, scenario: Scenario, width: int, seed: int = 0) -> None:
        super().__init__()
        self.model = model = model_of(scenario)
        size = sizes(scenario)
        self.order = np.argsort(-size, kind="stable")  # Big jobs choose first: small ones fill gaps best.
        peak = np.maximum(model.capacity.max(axis=0), 1)
        initial = np.array([0 if model.cycle else job.initial for job in scenario.classes])
        with np.errstate(divide="ignore", over="ignore"):  # A job that never finishes stays for the horizon.
            stay = np.minimum(1 / model.service, longest_stay(model) if model.cycle else model.horizon)
        far_deadline = 2 * np.exp(-np.arange(model.periods, -1, -1)[:, None] / 48) - 1
        constants = {
            "time_features": _time_features(model),
            "far_deadline": far_deadline[:, :0] if model.cycle else far_deadline,
            "capacity": model.capacity / peak,
            "need": model.need / peak,
            "max_served": model.max_served,
            "typical_jobs": np.maximum.reduce([initial, model.arrival.mean(axis=0) * stay, np.ones(len(size))]) + 3,
            "size": size / np.exp(np.log(size).mean()),
            "value_scale": _value_scale(model, stay),
        }
        for name, array in constants.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32), persistent=False)
        self.register_buffer("familiar", self.max_served.clone(), persistent=bool(model.cycle))
        no_jobs = torch.zeros(1, model.n_classes)
        empty_state = (torch.zeros(1, dtype=torch.int64), no_jobs, no_jobs)
        self.n_features = self.features(*empty_state).shape[1]
        self._n_format_3_features = sum(part.shape[1] for part in self._format_3_features(*empty_state))
        generator = torch.Generator().manual_seed(seed)
        self.actor = mlp(self.n_features, width, 2 * model.n_classes + 1, generator)
        self.critic = mlp(self.n_features, width, 2 * model.n_classes + 1, generator)
        self.quadratic = Quadratic(model) if model.cycle else None

    def load_weights(self, weights: dict[str, Tensor]) -> None:
        """Before format 3 they lack the last features, and before format 4 the quadratic part. Those are then 0."""
        weights = dict(weights)
        if self.quadratic:
            weights.setdefault("quadratic.weights", torch.zeros_like(self.quadratic.weights))
        for name in weights.keys() & {"actor.0.weight", "critic.0.weight"}:
            if weights[name].shape[1:] == (self.n_features - self._n_format_3_features,):
                weights[name] = nn.functional.pad(weights[name], (0, self._n_format_3_features))
        self.load_state_dict(weights)

    def tensors(self, states: States) -> tuple[Tensor, Tensor, Tensor]:
        """The period, jobs and busy, with the counts in the network's precision."""
        jobs, busy = (torch.from_numpy(counts).to(self.max_served.dtype) for counts in states[1:])
        return torch.from_numpy(states.t), jobs, busy

    def track_queue_lengths(self, states: States) -> None:
        """Follow the longest queues of the latest rollouts, for `clip_queues`."""
        longest = torch.from_numpy((states.jobs - states.busy).max(axis=0)).to(self.max_served.dtype)
        self.familiar.lerp_(torch.maximum(longest, self.max_served), _TRACKING_RATE)

    def clip_queues(self, states: States) -> States:
        """In the long run, clip each queue to the longest that training saw.

        Every length occurs some day. Left to extrapolate, a network can stop serving there, and never recover.
        """
        if not self.model.cycle:
            return states
        longest = self.familiar.round().numpy().astype(np.int64)
        return states._replace(jobs=np.minimum(states.jobs, states.busy + longest))

    def features(self, t: Tensor, jobs: Tensor, busy: Tensor) -> Tensor:
        """(batch, feature): the input of the actor and the critic, mostly between −1 and 1."""
        waiting = jobs - busy
        capacity = self.capacity[t]
        parts = [
            self.time_features[t],
            2 * torch.log1p(waiting / self.typical_jobs) - 1,
            2 / (1 + waiting) - 1,  # Sharp where a single job matters.
            2 * torch.tanh(waiting / self.max_served) - 1,
            torch.tanh(2 * (capacity - jobs @ self.need)),
        ]
        if not self.model.preemptive:
            free = capacity - busy @ self.need
            parts += [3 * busy / self.max_served - 1, 2 / (1 + busy) - 1, 2 * free - 1, torch.tanh(8 * free)]
        return torch.cat(parts + self._format_3_features(t, jobs, busy), dim=1)

    def _format_3_features(self, t: Tensor, jobs: Tensor, busy: Tensor) -> list[Tensor]:
        """The features that format 3 added. The time that it takes to drain grows as the logarithm of the busy jobs."""
        draining = [] if self.model.preemptive else [2 * torch.log1p(busy) / torch.log1p(self.max_served) - 1]
        return [self.far_deadline[t], 2 * torch.tanh((jobs - busy) / (4 * self.typical_jobs)) - 1, *draining]

    def logits(self, features: Tensor) -> Tensor:
        """Equation (1), as (batch, class, first or last job): what starting a job adds to an action's score."""
        outputs = 3 * self.actor(features)
        per_unit_of_size = outputs[:, :1]
        per_class = outputs[:, 1:].unflatten(1, (-1, 2))
        middle = per_class[..., 0] + (per_unit_of_size + 1) * self.size
        half_range = per_class[..., 1]
        logits = torch.stack([middle + half_range, middle - half_range], dim=2)
        return nn.functional.softplus(logits) if self.model.work_conserving else logits

    def value(self, features: Tensor, t: Tensor, jobs: Tensor, busy: Tensor) -> Tensor:
        """Equation (4): minus the cost to go, up to a constant per period. It is a cost per job, plus a remainder."""
        outputs = self.critic(features)
        scale = self.value_scale[t]
        classes = self.model.n_classes
        class_costs = scale * (jobs * (outputs[:, :classes] + 0.2) + busy * outputs[:, classes:-1])
        value: Tensor = -0.5 * (class_costs.sum(dim=1) + outputs[:, -1] * scale.sum(dim=1))
        return value + self.quadratic(torch.cat([jobs - busy, busy], dim=1)) if self.quadratic else value

    def choose(self, logits: Tensor, states: States, mode: int, actions: Ints | None = None) -> Choices:
        """`baselines.choice.choose` in these states. An action is the busy jobs plus those that it starts."""
        t, jobs, busy = states
        started = None if actions is None else actions - busy
        free = room_left(self.model, t, busy)
        return choose(self.model, self.order, logits.detach().numpy(), jobs - busy, free, mode, started)

    def log_prob(self, logits: Tensor, states: States, actions: Ints) -> Tensor:
        """log π(action | state), differentiable in the logits."""
        choices = self.choose(logits, states, EVALUATE, actions)
        # The kernel returns the value and its gradient. This sum is zero, and hands autograd that gradient.
        zero = ((logits - logits.detach()) * torch.from_numpy(choices.gradient).float()).sum(dim=(1, 2))
        return torch.from_numpy(choices.log_prob).float() + zero
