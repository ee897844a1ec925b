"""Policies as the studies take them: by name, as ``ppo``, as a saved agent, or as the user's own code or object."""

import contextlib
import functools
import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines import names, registry
from qbench.studies.own import OwnPolicy, check_own, is_ready, own_policy
from qbench.studies.sources import find_source, is_spelled_as_source
from qbench.support.progress import Progress, quiet
from qenv import InputError, Scenario
from qenv.events.cycles import whole_cycle
from qenv.events.disciplines import Discipline
from qenv.periods.policy import BasePolicy
from qenv.support.budgets import TrainingBudget
from qenv.support.errors import quoted, shown

IN_PERIODS = (registry.EVERYWHERE, registry.STUDIES)
JOB_BY_JOB = (*IN_PERIODS, registry.REPLAY)
StudiedPolicy = BasePolicy | OwnPolicy


@dataclass(frozen=True, eq=False)
class PolicyRef:
    """A policy that is checked and not yet built. It has either a built-in ``name`` or is the user's ``own``."""

    label: str
    name: str | None = None
    own: Any = None  # a saved agent, or the user's own policy, model or maker of one

    @property
    def family(self) -> registry.Family:
        return registry.family_of(self.name or "") or registry.OWN

    def build(
        self, scenario: Scenario, seed: int = 0, budget: TrainingBudget | None = None, progress: Progress = quiet
    ) -> StudiedPolicy:
        """For a study that has only counts of jobs."""
        policy = self.build_any(scenario, seed, budget, progress)
        if isinstance(policy, Discipline):
            raise InputError(f"policy {quoted(self.label)}: {names.JOB_LEVEL_ONLY}")
        return policy

    def build_any(
        self, scenario: Scenario, seed: int = 0, budget: TrainingBudget | None = None, progress: Progress = quiet
    ) -> StudiedPolicy | Discipline:
        if self.name is None:
            return own_policy(self.label, self.own, scenario, seed)
        if self.family.trains:
            import agents

            budget = budget or TrainingBudget()
            report = training_progress(progress)
            return agents.train(scenario, seed, budget.seconds, budget.steps, settings=budget.settings, progress=report)
        searching = functools.partial(progress, f"Searching for {self.name}")
        if self.family.searches:
            searching(None)
        return names.parse(self.name, scenario, registry.EVERYWHERE, registry.REPLAY).build(scenario, seed, searching)

    def winner(self, built: StudiedPolicy | Discipline) -> str | None:
        """If this is a search, the name of the rule that it built."""
        return built.name if self.family.searches else None

    def for_replay(
        self, scenario: Scenario, seed: int = 0, budget: TrainingBudget | None = None, progress: Progress = quiet
    ) -> StudiedPolicy | Discipline:
        whole = whole_cycle(scenario)
        if whole != scenario and not (isinstance(self.own, BasePolicy) and self.own.misfit(whole)):
            # If it can be made for the horizon only, the replay warns once it gets past that.
            with contextlib.suppress(InputError):
                return self.build_any(whole, seed, budget, progress)
        return self.build_any(scenario, seed, budget, progress)


def labelled(policies: Any) -> dict[str, Any]:
    """From one policy, a list, or a mapping. An object in a list goes by its own name or its class's."""
    if isinstance(policies, Mapping):
        found = {str(label): policy for label, policy in policies.items()}
    else:
        found = {}
        is_list = isinstance(policies, Iterable) and not isinstance(policies, str | type)
        for policy in policies if is_list and not is_ready(policies) else [policies]:
            label = _label_of(policy)
            count = 1
            while label in found and found[label] != policy:
                count += 1
                label = f"{_label_of(policy)} ({count})"
            found[label] = policy
    if not found:
        raise InputError(f"policies = {shown(policies)}: must hold at least one policy")
    return found


def _label_of(policy: Any) -> str:
    if isinstance(policy, str | Path):
        return str(policy)
    names = (getattr(policy, attribute, None) for attribute in ("name", "__name__"))
    return next((name for name in names if isinstance(name, str)), type(policy).__name__)


def resolve_policies(policies: Any, scenario: Scenario, places: tuple[str, ...] = IN_PERIODS) -> list[PolicyRef]:
    """Raises about a wrong one now, rather than after those before it have been trained."""
    return [resolve_policy(label, policy, scenario, places) for label, policy in labelled(policies).items()]


def resolve_policy(label: str, policy: Any, scenario: Scenario, places: tuple[str, ...] = IN_PERIODS) -> PolicyRef:
    if not isinstance(policy, str | Path):
        check_own(label, policy)
        return PolicyRef(label, own=policy)
    name = str(policy)
    if registry.family_of(name):
        check_built_in(name, scenario, places)
        return PolicyRef(label, name)
    if is_saved_agent(name, Path()):
        if name.endswith(".zip"):
            raise InputError(
                f"policy {shown(name)}: loading a Stable-Baselines3 file can run code, so load it yourself, and pass "
                "the model to qbench.compare or name it as FILE.py:NAME"
            )
        import agents

        return PolicyRef(label, own=agents.load(name, scenario))
    source = find_source(name, Path()) if is_spelled_as_source(name) else None
    if source is None:
        raise unknown(name, places)
    return resolve_policy(label, _as_object(source.load(), name), scenario, places)


def _as_object(loaded: Any, spelling: str) -> Any:
    check_own(spelling, loaded)  # So text in the user's module is not taken for another name.
    return loaded


def is_saved_agent(name: str, folder: Path) -> bool:
    try:
        return not name.endswith(".py") and (folder / name).exists()
    except (OSError, ValueError):  # It is too long for a path, or holds a NUL.
        return False


def check_built_in(name: str, scenario: Scenario, places: tuple[str, ...] = IN_PERIODS) -> None:
    if names.parse(name, scenario, *places).family.trains:
        importlib.import_module("agents")  # It says so if the extra is missing.


def unknown(name: str, places: tuple[str, ...] = IN_PERIODS) -> InputError:
    if name.endswith(".py"):
        return InputError(f"policy {shown(name)}: say which name in that file is the policy, as in {name}:MyPolicy")
    error = names.unknown_policy(name, *places)
    if is_spelled_as_source(name):
        return InputError(f"there is no module {shown(name.partition(':')[0])}, so this is an {error}")
    return error


def training_progress(progress: Progress) -> Any:
    progress("Training PPO", 0)
    return lambda share, cost: progress("Training PPO" + ("" if cost is None else f", cost {cost:,.2f}"), share)
