"""What a policy is, and what the built-in ones share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from qenv.periods.feasibility import as_counts, checked_states, require_feasible
from qenv.periods.observation import decode
from qenv.periods.playing import Player
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, Model, model_of
from qenv.support import limits
from qenv.support.errors import InputError, ResultWarning, shown
from qenv.support.validation import BadValue, at, whole


class Policy(Protocol):
    """Any object with this method is a policy."""

    def allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        """Jobs to serve in period ``t``. All three arrays have the shape (batch, classes).

        In the long run, ``t`` is the place in the cycle.
        """
        ...


def checked_period(model: Model, t: Any, name: str = "t") -> int:
    """A period in which a decision is made. In the long run any will do, and it becomes its place in the cycle."""
    if model.cycle:
        return at(name, whole(0, limits.PERIOD), t) % model.cycle
    return at(name, whole(0, model.horizon - 1), t)


class BasePolicy(ABC):
    """Checks the arguments of ``allocate``, and adds Stable-Baselines3's ``predict``."""

    deterministic = True

    def __init__(self, scenario: Scenario, name: str) -> None:
        self.scenario = scenario
        self.name = name
        self.model = model_of(scenario)

    def __repr__(self) -> str:
        return f"<policy {self.name}>"

    @abstractmethod
    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints: ...

    def misfit(self, scenario: Scenario) -> str | None:
        """Why its choices would mean little in another scenario, if they would."""
        return None

    def allocate(self, t: int, jobs: Any, busy: Any) -> Ints:
        """Jobs to serve in period ``t``. All three arrays have the shape (batch, classes)."""
        t = checked_period(self.model, t)
        jobs, busy = checked_states(self.scenario, self.model, jobs, busy)
        if len(jobs) == 0:
            return jobs.copy()
        return self._allocate(t, jobs, busy)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Ints, None]:
        """The action for one observation or a batch. Only ``observation`` is read."""
        entries = 3 * self.model.n_classes + 1 + self.model.n_resources
        array = np.asarray(observation, dtype=float)
        if array.ndim not in (1, 2) or array.shape[-1] != entries or not np.isfinite(array).all():
            raise BadValue(array.tolist(), f"must be {entries} finite numbers, or a batch of such rows", "observation")
        t, jobs, busy = decode(self.model, np.atleast_2d(array))
        served = np.empty_like(jobs)
        for period in np.unique(t):
            now = t == period
            served[now] = self.allocate(int(period), jobs[now], busy[now])
        return (served if array.ndim == 2 else served[0]), None


class CompiledPolicy(BasePolicy):
    """A policy that the simulator can play without returning to Python for each decision."""

    _lanes = 65_536  # How many decisions it can be given at once, and still answer within a moment.

    @abstractmethod
    def _player(self) -> Player:
        """A player for one thread."""

    def _as_simulated(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        """What its player would do in states that its own scenario has led to."""
        return self._allocate(t, jobs, busy)


def is_as_built(policy: object, scenario: Scenario) -> bool:
    """Whether a policy's compiled loops stand for its choices: it was made for this scenario, and not overridden."""
    return (
        isinstance(policy, CompiledPolicy)
        and policy.scenario == scenario
        and getattr(policy.allocate, "__func__", None) is BasePolicy.allocate
    )


def checked(scenario: Scenario, policy: Policy) -> Callable[[int, Ints, Ints], Ints]:
    """The policy's ``allocate``, raising on an infeasible answer. It gets copies, so it cannot alter the state."""
    if isinstance(policy, type) or not callable(getattr(policy, "allocate", None)):
        raise InputError(
            f"policy = {shown(policy)}: must be an object with a method allocate(t, jobs, busy). "
            "For a built-in one, use baselines.make_policy(name, scenario)"
        )
    if isinstance(policy, BasePolicy) and (misfit := policy.misfit(scenario)):
        warnings.warn(misfit, ResultWarning, stacklevel=3)
    return feasible_only(scenario, policy)


def feasible_only(scenario: Scenario, policy: Policy) -> Callable[[int, Ints, Ints], Ints]:
    """`checked`, for a policy that has been through it already."""
    model = model_of(scenario)

    def allocate(t: int, jobs: Ints, busy: Ints) -> Ints:
        served = as_counts(policy.allocate(t, jobs.copy(), busy.copy()), jobs.shape, "the policy's allocation")
        require_feasible(scenario, model, t, jobs, busy, served, "the policy's allocation")
        return served

    return allocate
