"""A policy's decisions in forms that a person can read."""

from dataclasses import dataclass

import numpy as np

import qenv
from baselines.exact.optimal import OptimalPolicy
from qenv.periods.feasibility import room_left
from qenv.periods.policy import Policy
from qenv.scenario.model import Ints, model_of


@dataclass(frozen=True, eq=False)
class Window:
    """The short queues of a one- or two-class scenario in one period, with nobody in service yet."""

    period: int
    jobs: Ints  # (first class, second class, class)
    known: np.ndarray  # (first class, second class): whether the state can be reached

    def decisions(self, policy: Policy) -> Ints:
        """Shaped like ``jobs``; −1 in states that cannot be reached."""
        served = np.full(self.jobs.shape, -1)
        states = self.jobs[self.known]
        served[self.known] = policy.allocate(self.period, states, np.zeros_like(states))
        return served


def window(scenario: qenv.Scenario, period: int, optimal: Policy | None, most: int) -> Window:
    """Up to a little past a full house of each class, in at most ``most`` steps."""
    tops = np.maximum(model_of(scenario).max_served + 3, 6)
    axes = [np.arange(0, top + 1, -(-top // most)) for top in tops]
    jobs = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(len(axes[0]), -1, len(axes))
    flat = jobs.reshape(-1, len(axes))
    known = optimal.covers(period, flat, 0 * flat) if isinstance(optimal, OptimalPolicy) else np.ones(len(flat), bool)
    known = known.reshape(jobs.shape[:2])
    rows, columns = known.any(axis=1), known.any(axis=0)
    return Window(period, jobs[rows][:, columns], known[rows][:, columns])


@dataclass(frozen=True)
class Dilemma:
    """A state in which not everyone can be, or is, served."""

    jobs: list[int]
    busy: list[int]
    share: float  # of all simulated periods
    choices: list[tuple[list[int], int, int]]  # each allocation made there, with its first and last period


def common_dilemmas(scenario: qenv.Scenario, policy: Policy, count: int = 12) -> list[Dilemma]:
    """The states with a real choice that the policy meets most often, and what it does in them over time."""
    model = model_of(scenario)
    k = len(scenario.classes)
    run = qenv.simulate(scenario, policy, max(100_000 // scenario.horizon, 1), trajectories=True)
    assert run.job_paths is not None and run.allocation_paths is not None and run.busy_paths is not None
    jobs = run.job_paths[:, :-1]
    busy = run.busy_paths[:, :-1]
    served = run.allocation_paths
    periods = np.broadcast_to(np.arange(scenario.horizon) % scenario.periods, served.shape[:2])
    could_start = (jobs > busy) & (model.need <= room_left(model, periods, busy)[..., None, :]).all(axis=-1)
    # One class that could start and took all that fit had no choice.
    fits_more = (jobs > served) & (model.need <= room_left(model, periods, served)[..., None, :]).all(axis=-1)
    open_ = ((could_start.sum(axis=-1) > 1) & (could_start & (served < jobs)).any(axis=-1)) | fits_more.any(axis=-1)
    states, which, visits = np.unique(np.dstack([jobs, busy])[open_], axis=0, return_inverse=True, return_counts=True)
    found = []
    for i in np.argsort(-visits, kind="stable")[:count]:
        made = served[open_][which == i]
        when = periods[open_][which == i]
        spans = [(a.tolist(), when[(made == a).all(axis=1)]) for a in np.unique(made, axis=0)]
        choices = sorted(((a, int(t.min()), int(t.max())) for a, t in spans), key=lambda choice: choice[1])
        found.append(Dilemma(states[i, :k].tolist(), states[i, k:].tolist(), visits[i] / open_.size, choices))
    return found
