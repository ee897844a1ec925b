"""The user's own object as a policy, with its failures put in words."""

import inspect
from typing import Any

import numpy as np

import qenv
from qbench.studies.sources import PolicyError, users_code
from qenv.envs.adapter import ModelPolicy
from qenv.periods.feasibility import as_counts, checked_states, require_feasible
from qenv.periods.policy import BasePolicy, Policy
from qenv.scenario.model import Ints, model_of
from qenv.support.errors import quoted, shown

_WANTED = (
    "a policy with a method allocate(t, jobs, busy), a model with Stable-Baselines3's predict, or a callable that "
    "takes the scenario and returns one of those. For a function of observations, use qenv.as_policy"
)


class OwnPolicy:
    def __init__(self, name: str, inner: Policy, scenario: qenv.Scenario) -> None:
        self.name, self.inner, self.scenario, self._model = name, inner, scenario, model_of(scenario)
        self.deterministic = bool(getattr(inner, "deterministic", True))

    def allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        who = f"policy {quoted(self.name)}"
        jobs, busy = checked_states(self.scenario, self._model, jobs, busy)
        with users_code(f"{who} raised in period {t}"):
            answer = self.inner.allocate(t, jobs.copy(), busy.copy())
        shape = tuple(answer.shape) if hasattr(answer, "shape") else np.array(answer, dtype=object).shape
        if shape != jobs.shape:
            what = f"the shape {shape}" if shape else shown(answer)
            raise PolicyError(
                f"{who} returned {what}, and must return the shape {jobs.shape}: a row for each of the states that "
                "it was given, with one count for each class"
            )
        served = as_counts(answer, jobs.shape, f"the allocation of {who}")
        require_feasible(self.scenario, self._model, t, jobs, busy, served, f"under {who}, the allocation")
        return served


def is_ready(thing: Any) -> bool:
    """Whether it is a policy or a model, rather than something that makes one."""
    return not isinstance(thing, type) and any(callable(getattr(thing, m, None)) for m in ("allocate", "predict"))


def check_own(label: str, thing: Any) -> None:
    if not is_ready(thing) and not (callable(thing) and (_takes(thing, 1) or _takes(thing, 0))):
        raise PolicyError(f"policy {quoted(label)} is {shown(thing)}. It must be {_WANTED}")


def own_policy(label: str, thing: Any, scenario: qenv.Scenario) -> BasePolicy | OwnPolicy:
    check_own(label, thing)
    if not is_ready(thing):
        with users_code(f"policy {quoted(label)} raised while it was being made{_hint(thing)}"):
            thing = thing(scenario) if _takes(thing, 1) else thing()
        if not is_ready(thing):
            raise PolicyError(f"policy {quoted(label)} returned {shown(thing)}. It must be {_WANTED}")
    if not callable(getattr(thing, "allocate", None)):
        thing = qenv.as_policy(thing, scenario)
    if isinstance(thing, BasePolicy) and thing.scenario.names != scenario.names:
        made_for = ", ".join(thing.scenario.names)
        raise PolicyError(f"policy {quoted(label)} was made for another scenario, with the classes {made_for}")
    built_in = type(thing).__module__.partition(".")[0] in ("baselines", "agents") and "allocate" not in vars(thing)
    return thing if built_in else OwnPolicy(label, thing, scenario)


def _hint(maker: Any) -> str:
    first = next(iter(inspect.signature(maker).parameters), "")
    return " (it got the scenario; for a function of observations, use qenv.as_policy)" if "obs" in first else ""


def repairs(policy: object) -> int:
    """How many of a model's actions were infeasible."""
    inner = policy.inner if isinstance(policy, OwnPolicy) else policy
    return inner.repaired if isinstance(inner, ModelPolicy) else 0


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True
