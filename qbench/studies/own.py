"""The user's own object as a policy, with its failures put in words."""

import dataclasses
import functools
import inspect
import re
import warnings
from typing import Any

import numpy as np

import qenv
from qbench.studies.sources import PolicyError, users_code
from qenv.envs.adapter import ModelPolicy
from qenv.envs.job_adapter import JobModelPolicy
from qenv.events.disciplines import Discipline, JobInfo, Scheduler
from qenv.events.engine import Engine
from qenv.events.job_policies import as_discipline
from qenv.periods.feasibility import as_counts, checked_states, require_feasible
from qenv.periods.policy import BasePolicy, Policy
from qenv.scenario.model import Ints, model_of
from qenv.support.errors import ResultWarning, quoted, shown

_WANTED = (
    "a policy with a method allocate(t, jobs, busy) or start(state), a model with Stable-Baselines3's predict, or a "
    "callable that takes the scenario and returns one of those. For a function of observations, use qenv.as_policy"
)
_REPAIRED = "some actions were infeasible, and were repaired as in the environment"


class OwnPolicy:
    def __init__(self, name: str, inner: Policy, scenario: qenv.Scenario) -> None:
        self.name = name
        self.inner = inner
        self.scenario = scenario
        self._model = model_of(scenario)
        self.deterministic = bool(getattr(inner, "deterministic", True))
        self._told_of_repairs = False
        if isinstance(inner, BasePolicy) and (misfit := inner.misfit(scenario)):
            warnings.warn(misfit, ResultWarning, stacklevel=2)

    def allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        who = f"policy {quoted(self.name)}"
        jobs, busy = checked_states(self.scenario, self._model, jobs, busy)
        repaired = _repairs(self.inner)
        with users_code(f"{who} raised in period {t}"):
            answer = self.inner.allocate(t, jobs.copy(), busy.copy())
        if _repairs(self.inner) > repaired and not self._told_of_repairs:
            self._told_of_repairs = True
            warnings.warn(_REPAIRED, ResultWarning, stacklevel=2)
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
    return not isinstance(thing, type) and any(_has(thing, method) for method in ("allocate", "predict", "start"))


def _has(thing: Any, method: str) -> bool:
    return callable(getattr(thing, method, None))


def check_own(label: str, thing: Any) -> None:
    if not is_ready(thing) and not _is_maker(thing):
        raise PolicyError(f"policy {quoted(label)} is {shown(thing)}. It must be {_WANTED}")


def own_policy(label: str, thing: Any, scenario: qenv.Scenario, seed: int = 0) -> BasePolicy | OwnPolicy | Discipline:
    check_own(label, thing)
    if not is_ready(thing):
        with users_code(f"policy {quoted(label)} raised while it was being made{_hint(thing)}"):
            given = _arguments(thing, scenario, seed)
            thing = thing(*given.args, **given.kwargs)
        if not is_ready(thing):
            raise PolicyError(f"policy {quoted(label)} returned {shown(thing)}. It must be {_WANTED}")
    if not _has(thing, "allocate") and not _has(thing, "start"):
        thing = qenv.as_policy(thing, scenario)
    if isinstance(thing, BasePolicy | JobModelPolicy) and thing.scenario.names != scenario.names:
        made_for = ", ".join(thing.scenario.names)
        raise PolicyError(f"policy {quoted(label)} was made for another scenario, with the classes {made_for}")
    if not _has(thing, "allocate"):
        return _job_level(label, thing)
    return thing if is_ours(thing) else OwnPolicy(label, thing, scenario)


def _job_level(label: str, policy: qenv.JobPolicy) -> Discipline:
    plain = as_discipline(label, policy)

    def scheduler(engine: Engine, info: JobInfo) -> Scheduler:
        run = plain.scheduler(engine, info)

        def guarded() -> None:
            repaired = _repairs(policy)
            with users_code(f"policy {quoted(label)} failed"):
                run()
            if _repairs(policy) > repaired:
                warnings.warn(_REPAIRED, ResultWarning, stacklevel=2)

        return guarded

    return dataclasses.replace(plain, scheduler=scheduler)


def is_ours(policy: Any) -> bool:
    """Whether it is a built-in policy or an agent that the user has neither subclassed nor given another allocate."""
    return type(policy).__module__.partition(".")[0] in ("baselines", "agents") and "allocate" not in vars(policy)


def _hint(maker: Any) -> str:
    parameter = _scenario_parameter(maker)
    name = parameter.name if parameter else ""
    if name == "state":
        return " (it got the scenario; make start a method of a class)"
    return " (it got the scenario; for a function of observations, use qenv.as_policy)" if "obs" in name else ""


def _repairs(policy: object) -> int:
    """How many of a model's actions were infeasible."""
    return policy.repaired if isinstance(policy, ModelPolicy | JobModelPolicy) else 0


def takes_scenario(thing: Any) -> bool:
    """Whether it makes a policy for the scenario that it is given."""
    return not is_ready(thing) and _scenario_parameter(thing) is not None


def seed_parameter(thing: Any) -> inspect.Parameter | None:
    """The parameter through which a maker of policies gets the study's seed."""
    if is_ready(thing):
        return None
    return next((parameter for parameter in _free_parameters(thing) if parameter.name == "seed"), None)


def _free_parameters(maker: Any) -> list[inspect.Parameter]:
    """Those that have a name, and that the user has not bound with `functools.partial`."""
    bound: set[str] = set()
    inner = maker
    while isinstance(inner, functools.partial):
        bound |= inner.keywords.keys()
        inner = inner.func
    return [
        parameter
        for parameter in inspect.signature(maker).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) and parameter.name not in bound
    ]


def _scenario_parameter(maker: Any) -> inspect.Parameter | None:
    """The one that is named or annotated as a scenario, or else the first if that is required. It is never the seed."""
    parameters = [parameter for parameter in _free_parameters(maker) if parameter.name != "seed"]
    for parameter in parameters:
        if parameter.name == "scenario" or re.search(r"\bScenario(Like)?\b", str(parameter.annotation)):
            return parameter
    first = parameters[0] if parameters else None
    return first if first and first.default is first.empty and first.kind != first.KEYWORD_ONLY else None


def _arguments(maker: Any, scenario: qenv.Scenario | None, seed: int) -> inspect.BoundArguments:
    """The scenario and the seed if the maker takes them, and nothing else."""
    signature = inspect.signature(maker)
    offered = ((_scenario_parameter(maker), scenario), (seed_parameter(maker), seed))
    given = {parameter.name: value for parameter, value in offered if parameter}
    positional = []
    for name, parameter in signature.parameters.items():
        if parameter.kind != parameter.POSITIONAL_ONLY or (name not in given and parameter.default is parameter.empty):
            break
        positional.append(given.pop(name, parameter.default))
    return signature.bind(*positional, **given)


def _is_maker(thing: Any) -> bool:
    try:
        _arguments(thing, None, 0)
    except (TypeError, ValueError):
        return False
    return True
