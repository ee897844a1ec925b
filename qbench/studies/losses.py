"""Where each policy loses most: its regrets along simulated episodes, by kind of mistake."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import qenv
from baselines import Solution
from qenv.scenario.model import Floats, Ints
from qenv.support.diagnostics import collect

_PERIODS = 200_000  # simulated for each policy
_KINDS = 3


@dataclass(frozen=True)
class Mistake:
    """Serving more of some classes and fewer of others than is best, with the one state where that costs most."""

    direction: tuple[int, ...]  # per class: 1 for too many, −1 for too few
    loss: float  # per episode
    times: float  # per episode
    jobs: tuple[int, ...]
    busy: tuple[int, ...]
    served: tuple[int, ...]
    best: tuple[int, ...]


@dataclass(frozen=True)
class Losses:
    total: float  # per episode, of the decisions that could be judged
    unjudged: float  # the share of decisions made near or past the solver's caps
    mistakes: tuple[Mistake, ...]  # the costliest kinds
    episodes: int


def find_losses(
    scenario: qenv.Scenario, solution: Solution, policies: Sequence[qenv.Policy], seed: int
) -> list[Losses]:
    """All policies are simulated first, so that one pass backwards through the periods judges them all."""
    episodes = min(max(_PERIODS // scenario.horizon, 8), 10_000)
    with collect():
        runs = [qenv.simulate(scenario, policy, episodes, seed, trajectories=True) for policy in policies]
    jobs, busy, served = (
        np.concatenate([getattr(run, paths)[:, : scenario.horizon] for run in runs])
        for paths in ("job_paths", "busy_paths", "allocation_paths")
    )
    episodes = len(jobs) // len(runs)
    best = np.empty_like(served)
    regret = np.empty(served.shape[:2])
    doubtful = np.empty(served.shape[:2], dtype=bool)
    for t in reversed(range(min(scenario.periods, scenario.horizon))):
        now = np.s_[:, t :: scenario.periods]  # In the long run, every period with this place in the cycle.
        present, held, taken = (counts[now].reshape(-1, len(scenario.classes)) for counts in (jobs, busy, served))
        best[now] = solution.policy._as_simulated(t, present, held).reshape(best[now].shape)
        estimates = solution.policy.regrets_at(t, present, held, taken)
        regret[now], doubtful[now] = (part.reshape(len(jobs), -1) for part in estimates)
    regret[doubtful] = 0
    decisions = np.stack([jobs, busy, served, best], axis=2)
    found = []
    for first in range(0, len(regret), episodes):
        own = slice(first, first + episodes)
        costly = regret[own] > 0
        mistakes = _mistakes(decisions[own][costly], regret[own][costly] / episodes, episodes)
        found.append(Losses(float(regret[own].sum()) / episodes, float(doubtful[own].mean()), mistakes, episodes))
    return found


def _mistakes(decisions: Ints, losses: Floats, episodes: int) -> tuple[Mistake, ...]:
    """``decisions`` is (decision; jobs, busy, served or best; class)."""
    directions, kind = np.unique(np.sign(decisions[:, 2] - decisions[:, 3]), axis=0, return_inverse=True)
    totals = np.bincount(kind.ravel(), losses)
    found = []
    for i in np.argsort(-totals, kind="stable")[:_KINDS]:
        own = kind.ravel() == i
        states, state = np.unique(decisions[own], axis=0, return_inverse=True)
        jobs, busy, served, best = map(tuple, states[np.bincount(state.ravel(), losses[own]).argmax()].tolist())
        found.append(
            Mistake(
                direction=tuple(directions[i].tolist()),
                loss=float(totals[i]),
                times=float(own.sum() / episodes),
                jobs=jobs,
                busy=busy,
                served=served,
                best=best,
            )
        )
    return tuple(found)
