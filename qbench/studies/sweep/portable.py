"""A sweep's policies in a form that has an identity, and that can travel to workers."""

import functools
import hashlib
import inspect
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from baselines import registry
from qbench.studies import policies
from qbench.studies.own import check_own, seed_parameter
from qbench.studies.policies import PolicyRef
from qbench.studies.sources import Source, find_source, is_spelled_as_source, users_code
from qbench.studies.sweep.pickling import pickled_with_code
from qenv import InputError, Scenario
from qenv.support.budgets import TrainingBudget
from qenv.support.errors import quoted
from qenv.support.validation import at


class Portable(NamedTuple):
    """``make`` starts afresh for each cell, so that no cell sees what another left behind."""

    make: Callable[[Scenario], PolicyRef]
    name: str  # With ``detail``, all that can change a result.
    detail: Any = None
    budget: TrainingBudget | None = None
    takes_seed: bool = False  # Whether it is the user's own maker, with a parameter for the seed.
    default_seed: int | None = None  # of that parameter

    def overrides_default(self, seed: int) -> bool:
        """Releases up to 1.1.0 left a maker its default seed, so their results do not hold for any other."""
        return self.takes_seed and seed != self.default_seed


def _as_it_is(thing: Any) -> Any:
    return thing


def portable(
    label: str,
    policy: Any,
    ppo: TrainingBudget,
    folder: Path,
    scenarios: Sequence[Scenario],
    adapt: Callable[[Any], Any] = _as_it_is,
) -> Portable:
    """``adapt`` is applied to the user's own object, however that is given."""
    if not isinstance(policy, str | Path):
        return _of_object(label, adapt(policy))
    name = str(policy)
    if family := registry.family_of(name):
        _check_for_any(name, scenarios)
        if family.trains:
            return _trained(label, name, ppo)
        return Portable(functools.partial(_built_in, label, name), name)
    if policies.is_saved_agent(name, folder):
        import agents

        agent = agents.load(folder / name)
        fallback = agent.training.fallback  # It counts only if there is one, so that older journals still match.
        detail = [agent.digest, agent.scenario.to_dict(), *([fallback] if fallback else [])]
        return Portable(functools.partial(_agent, label, agent), name, detail)
    source = find_source(name, folder) if is_spelled_as_source(name) else None
    if source is None:
        raise policies.unknown(name)
    thing = adapt(source.load())
    check_own(name, thing)
    return _own(functools.partial(_from_source, label, source, adapt), name, source.identity, seed_parameter(thing))


def _check_for_any(name: str, scenarios: Sequence[Scenario]) -> None:
    """A name that suits only some scenarios fails in the cells of the others."""
    errors = []
    for scenario in scenarios:
        try:
            return policies.check_built_in(name, scenario)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _trained(label: str, name: str, ppo: TrainingBudget) -> Portable:
    import agents
    from agents.training import DEFAULT_SECONDS

    if ppo.steps and ppo.seconds:
        raise InputError("ppo.steps and ppo.seconds are both set; give one budget")
    settings = at("ppo.settings", agents.Settings.parse, ppo.settings)
    seconds = None if ppo.steps else ppo.seconds or DEFAULT_SECONDS
    detail = [seconds, ppo.steps, vars(settings)]
    return Portable(
        functools.partial(_built_in, label, name), name, detail, TrainingBudget(seconds, ppo.steps, settings)
    )


def _of_object(label: str, thing: Any) -> Portable:
    check_own(label, thing)
    refusal = f"policy {quoted(label)} cannot be pickled for a sweep, so name it as FILE.py:NAME"
    with users_code(refusal):
        data = pickled_with_code(thing)
    digest = hashlib.sha256(data).hexdigest()
    return _own(functools.partial(_from_pickle, label, data), label, digest, seed_parameter(thing))


def _own(make: Callable[[Scenario], PolicyRef], name: str, detail: Any, seed: inspect.Parameter | None) -> Portable:
    default = seed.default if seed and isinstance(seed.default, int) else None
    return Portable(make, name, detail, takes_seed=seed is not None, default_seed=default)


def _built_in(label: str, name: str, scenario: Scenario) -> PolicyRef:
    return PolicyRef(label, name)


def _agent(label: str, agent: Any, scenario: Scenario) -> PolicyRef:
    agent.require_fit(scenario)
    return PolicyRef(label, own=agent)


def _from_source(label: str, source: Source, adapt: Callable[[Any], Any], scenario: Scenario) -> PolicyRef:
    return PolicyRef(label, own=adapt(source.load()))


def _from_pickle(label: str, data: bytes, scenario: Scenario) -> PolicyRef:
    return PolicyRef(label, own=pickle.loads(data))
