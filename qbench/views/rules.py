"""A rule in words that a ward could follow."""

import math

from baselines import names, registry
from baselines.rules.backfill.order import Order
from baselines.rules.decision import PRIORITY
from baselines.rules.modifiers import Cap, Drain, Leave, Modifier
from baselines.rules.rule import Rule
from baselines.tuning.by_replay import SLURM_DEFAULT
from qenv import Scenario
from qenv.support.units import waited


def explained(label: str) -> str:
    """A policy's name, for a reader who does not know it."""
    if label == SLURM_DEFAULT.name:
        return f"{label} (Slurm's backfilling, in order of arrival)"
    family = registry.FAMILIES.get(label)
    return f"{label} ({family.description})" if family else label


def winner(label: str, name: str | None, scenario: Scenario, replay: bool = False) -> list[str]:
    """What a search found, if there was one."""
    return [f"{label} is {name}", f"In words: {sentence(name, scenario, replay)}"] if name else []


def to_dict(name: str | None, scenario: Scenario, replay: bool = False) -> dict[str, str]:
    return {"tuned": name, "in_words": sentence(name, scenario, replay)} if name else {}


def sentence(name: str, scenario: Scenario, replay: bool = False) -> str:
    """The draining comes first, as it does in a decision."""
    family = registry.family_of(name)
    if family and isinstance(family.argument, registry.Settings):
        return _backfill(*names.parse(name, scenario, registry.REPLAY).arguments)
    if family is None or not family.takes_modifiers:
        return f"The rule is: {family.description if family else name}."
    rule = names.make_policy(name, scenario)
    assert isinstance(rule, Rule)
    verb = "serve" if scenario.preemptive else "start"
    deadline = not (replay or scenario.long_run)
    drains = [_drain(each, scenario, verb, deadline) for each in rule.modifiers if isinstance(each, Drain)]
    limits = [_limit(each, scenario, verb, replay) for each in rule.modifiers if not isinstance(each, Drain)]
    parts = [*drains, ("otherwise " if drains else "") + _base(rule, verb), *limits]
    return " ".join(f"{part[0].upper()}{part[1:]}." for part in parts)


def _backfill(order: Order) -> str:
    def factor(name: str, power: float) -> str:
        return {1: name, 0.5: f"√{name}"}.get(abs(power), f"{name}^{abs(power):g}")

    powers = {"requested time": order.time, "need": order.need, "cost": -order.cost}
    above = " × ".join(factor(name, power) for name, power in powers.items() if power > 0) or "1"
    key = above + "".join(f" / {factor(name, power)}" for name, power in powers.items() if power < 0)
    key = "a key that is 1 at first" if key == "1" else key
    parts = ["Start jobs in order of arrival."]
    if not order.by_arrival:
        parts = [
            "Start the costliest classes first."
            if order.changed.keys() <= {"cost", "age", "reserve"} and key == "1 / cost"
            else f"Start jobs by {key}, smallest first."
        ]
        if order.halving < math.inf:
            parts.append(f"That key halves each time that a job has waited {waited(order.halving)}.")
        if order.blocked != 1:
            parts.append(f"It counts {order.blocked:g} times for a job that does not fit now.")
        if order.age < math.inf:
            parts.append(f"Those that have waited {waited(order.age)} go before the others, oldest first.")
    if order.reserve < math.inf:
        who = "Every job" if order.reserves_for_all else "The first job"
        once = f", once it has waited {waited(order.reserve)}" if order.reserve else ""
        going_by = f", going by {order.scale:.0%} of their requested time" if order.scale != 1 else ""
        parts.append(
            f"{who} that does not fit gets a reservation{once}. Later jobs may start unless that delays it{going_by}."
        )
    return " ".join(parts)


def _base(rule: Rule, verb: str) -> str:
    classes = rule.scenario.names
    parameters = rule.parameters
    family = registry.family_of(rule.name)
    if len(classes) == 1:
        return f"{verb} as many jobs as fit"
    if parameters.kind == PRIORITY:
        return f"{verb} as many as fit of {', then '.join(classes[k] for k in parameters.order)}"
    scale = 100 / parameters.value.max() if parameters.value.any() else 0
    points = ", ".join(f"{job} {value * scale:.3g}" for job, value in zip(classes, parameters.value, strict=True))
    if family and family.name == "idle-avoid":
        return f"{verb} the jobs that leave least idle, and among such choices those with the most points ({points})"
    text = f"{verb} the jobs that fit and have the most points together ({points}"
    if parameters.power:
        text += ", each times the number of its class present"
    if parameters.power not in (0, 1):
        text += f" to the power {parameters.power:g}"
    return text + ")"


def _limit(modifier: Modifier, scenario: Scenario, verb: str, replay: bool) -> str:
    if isinstance(modifier, Cap):
        if modifier.most == 0:
            return f"never {verb} {modifier.job}"
        return f"never have more than {modifier.most} {modifier.job} in service"
    assert isinstance(modifier, Leave)
    what = modifier.resource or (
        _servers(scenario) if len(scenario.capacities) == 1 else "resources that it needs, each,"
    )
    text = f"{verb} {modifier.job} after the others, and only if {modifier.room:g} of the {what} would stay free"
    return f"{text}, going by the need of its class" if replay else text


def _drain(drain: Drain, scenario: Scenario, verb: str, deadline: bool) -> str:
    conditions = [f"any {drain.job} waits" if drain.waiting == 1 else f"{drain.waiting} or more {drain.job} wait"]
    if drain.busy is not None and len(scenario.capacities) == 1:
        conditions.append(f"at most {drain.busy:g} of the {_servers(scenario)} are busy")
    elif drain.busy is not None:
        share = drain.busy / float(max(next(s for s in scenario.capacities.values() if max(s))))
        conditions.append(f"the resources are at most {share:.1%} busy on average")
    if drain.others is not None:
        conditions.append(f"at most {drain.others} other jobs wait")
    if drain.last and deadline:
        conditions.append(f"more than {drain.last} periods are left")
    return f"while {' and '.join(conditions)}, {verb} nothing but {drain.job}"


def _servers(scenario: Scenario) -> str:
    return next(iter(scenario.capacities))
