"""The policy under which every plan runs. It must be one that can be built again for each capacity."""

import math
from typing import Any

import qenv
from baselines.fluid.policy import FluidPolicy
from baselines.pretrained.policy import Pretrained
from baselines.rules.modifiers import split
from baselines.tuning.neighbourhood import usual_rules
from qbench.studies.evaluation.outcome import Effort, Evaluator
from qbench.studies.own import is_ours, takes_scenario
from qbench.studies.policies import PolicyRef
from qenv.periods.policy import CompiledPolicy
from qenv.support import budgets
from qenv.support.diagnostics import Diagnostic, Severity, collect

FIXED = "This policy is not told of each plan's capacity: give a class or a function that takes the scenario"


def built_for(evaluator: Evaluator, policy: PolicyRef, scenario: qenv.Scenario, seed: int) -> Any:
    return policy.for_replay(scenario, seed) if evaluator.is_job_level else policy.build(scenario, seed)


def chosen_policy(ref: PolicyRef | None, scenario: qenv.Scenario, evaluator: Evaluator, seed: int) -> PolicyRef:
    if ref is None:
        return _best_rule_today(scenario, evaluator)
    is_trained = hasattr(ref.own, "require_fit") or hasattr(ref.own, "observation_space")
    if ref.family.trains or is_trained:
        raise qenv.InputError(
            f"--policy {ref.label}: an agent fits only the capacity that it was trained for. Use pretrained, or a rule"
        )
    if ref.family.searches or _goes_by_name(ref.own):
        name = ref.build(scenario, seed).name
        return PolicyRef(name, name)
    return ref


def _best_rule_today(scenario: qenv.Scenario, evaluator: Evaluator) -> PolicyRef:
    """Where no rule is stable today, the one that leaves the fewest servers idle has the best prospects."""
    if len(scenario.classes) == 1 and (scenario.long_run or evaluator.is_job_level):  # Then all rules are alike.
        name = "fcfs" if scenario.real else "idle-avoid"
        return PolicyRef(name, name)

    def cost(rule: PolicyRef) -> tuple[float, bool]:
        effort = Effort(budgets.MINOR_PLAN_SECONDS, searching=True)
        outcome = evaluator(scenario, built_for(evaluator, rule, scenario, 0), effort)
        mean = outcome.cost.mean if outcome else math.nan
        return math.inf if math.isnan(mean) else mean, scenario.long_run and rule.name != "idle-avoid"

    with collect():
        return min((PolicyRef(name, name) for name in usual_rules(scenario)), key=cost)


def is_fixed(policy: PolicyRef) -> bool:
    return policy.name is None and not takes_scenario(policy.own)


def about_policy(given: PolicyRef | None, policy: PolicyRef, scenario: qenv.Scenario) -> list[Diagnostic]:
    found = []
    if is_fixed(policy):
        found.append(("fixed-policy", f"{policy.label} may leave added capacity unused. {FIXED}."))
    if given and _goes_by_name(given.own) and given.own.scenario.classes != scenario.classes:
        text = (
            f"{given.own.name} was made for other rates, needs or costs, and is made again from this scenario's. "
            "To keep your own, give a function that takes the scenario."
        )
        found.append(("policy-remade", text))
    if policy.name and split(policy.name, scenario)[1]:
        text = (
            "The rule's limits stay the same at every capacity, so they may leave added servers unused. "
            "Try --policy tuned on a scenario with the capacity that you choose."
        )
        found.append(("fixed-limits", text))
    return [Diagnostic(code, Severity.WARNING, text) for code, text in found]


def _goes_by_name(thing: object) -> bool:
    """Whether it is a built-in policy, which its name can make again for another capacity."""
    return isinstance(thing, CompiledPolicy | FluidPolicy | Pretrained) and is_ours(thing)
