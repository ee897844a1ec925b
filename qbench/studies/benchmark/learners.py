"""Telling a learner, which takes a budget, from a policy or a plain maker of one."""

import inspect
from collections.abc import Callable
from typing import Any

from qbench.studies.own import is_ready
from qenv import InputError, Scenario

_PARAMETERS = ("scenario", "seed", "seconds")


class Learner:
    """``learn(scenario, seed, seconds)`` with its budget, which makes it a maker of policies like any other."""

    def __init__(self, learn: Callable[..., Any], seconds: float) -> None:
        self.learn = learn
        self.seconds = seconds

    def __call__(self, scenario: Scenario, seed: int) -> Any:
        given = _arguments(inspect.signature(self.learn), scenario, seed, self.seconds)
        return self.learn(*given.args, **given.kwargs)


def with_budget(thing: Any, seconds: float) -> Any:
    """A `Learner` if it has a parameter ``seconds``, or requires three arguments. Anything else stays as it is."""
    try:
        signature = inspect.signature(thing)
    except (TypeError, ValueError):
        return thing
    required = [each for each in signature.parameters.values() if each.default is each.empty]
    named = [each for each in required if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    if is_ready(thing) or ("seconds" not in signature.parameters and len(named) < len(_PARAMETERS)):
        return thing
    try:
        _arguments(signature, *_PARAMETERS)
    except TypeError:
        raise InputError(f"a learner must take (scenario, seed, seconds), and this one takes {signature}") from None
    return Learner(thing, seconds)


def _arguments(signature: inspect.Signature, *values: Any) -> inspect.BoundArguments:
    """By name if it uses our three names, and otherwise in order."""
    by_name = {name for name, each in signature.parameters.items() if each.kind is not each.POSITIONAL_ONLY}
    if by_name.issuperset(_PARAMETERS):
        return signature.bind(**dict(zip(_PARAMETERS, values, strict=True)))
    return signature.bind(*values)
