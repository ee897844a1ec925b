"""Policy names as the command line takes them: built-in names, tuned rules, ``ppo`` and saved agents."""

import os
from dataclasses import dataclass
from typing import Any

import baselines
from baselines.names import FAMILIES, SPELLINGS
from baselines.tuning import TUNED, tune
from qbench.support.progress import Progress, quiet
from qenv import InputError, Scenario
from qenv.periods.policy import BasePolicy
from qenv.support.errors import choices, shown


@dataclass(frozen=True)
class Budget:
    """How long ``ppo`` trains. With neither set, `agents.train` decides."""

    seconds: float | None = None
    steps: int | None = None
    settings: Any = None


def is_saved_agent(name: str) -> bool:
    return name != "ppo" and name.partition(":")[0] not in FAMILIES and os.path.exists(name)


def check_name(name: str, scenario: Scenario, also: tuple[str, ...] = ()) -> None:
    """Raise about a wrong name now, rather than after the policies before it have been trained."""
    if name in (*TUNED, *also, "optimal", "fluid"):
        return
    if name == "ppo":
        import agents  # noqa: F401 (it says so if the extra is missing)
    elif is_saved_agent(name) or name.partition(":")[0] in FAMILIES:
        build(name, scenario)
    else:
        allowed = choices(name, (*SPELLINGS, *TUNED, *also, "ppo"))
        raise InputError(f"unknown policy {shown(name)}. {allowed}, or the folder of a saved agent")


def build(
    name: str, scenario: Scenario, seed: int = 0, budget: Budget | None = None, progress: Progress = quiet
) -> BasePolicy:
    if name in TUNED:
        progress(f"Tuning {name.partition(':')[0]}", None)
        return tune(name, scenario, seed)
    if name != "ppo" and not is_saved_agent(name):
        return baselines.make_policy(name, scenario, seed=seed)
    import agents

    if name != "ppo":
        return agents.load(name, scenario)
    budget = budget or Budget()
    report = training_progress(progress)
    return agents.train(scenario, seed, budget.seconds, budget.steps, settings=budget.settings, progress=report)


def training_progress(progress: Progress) -> Any:
    progress("Training PPO", 0)
    return lambda share, cost: progress("Training PPO" + ("" if cost is None else f", cost {cost:,.2f}"), share)


def default_rules(scenario: Scenario) -> list[str]:
    impatient = ["cmu-theta"] if any(job.abandonment for job in scenario.classes) else []
    return ["cmu", "idle-aware:0.25", "idle-avoid", "max-weight", *impatient, "most-servers-first", "fluid"]
