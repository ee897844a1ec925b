"""Catching a policy that draws at random, or remembers, by asking it again."""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from qenv.periods.policy import CompiledPolicy, Policy, checked, is_as_built
from qenv.scenario import Scenario
from qenv.scenario.model import Floats, Ints
from qenv.support.diagnostics import collect
from qenv.support.errors import InputError

_LIKELY = 512  # states asked about again, drawn by their probability
_SPREAD = 2048  # and more, taken evenly from all
_NEAR_TIES = 0.005  # the chance of the states whose answer may depend on the batch
_LEAST_CALLS = 40  # A policy that tosses one coin per call passes this many by a chance of 1e-12.


class NotDeterministicError(InputError):
    def __init__(self, policy: object, evidence: str = "") -> None:
        name = getattr(policy, "name", type(policy).__name__)
        super().__init__(f"{name} is not deterministic, so it has no exact cost here{evidence}. Use qenv.simulate")


def repeatable(scenario: Scenario, policy: Policy) -> Callable[[int, Ints, Ints, Floats], Ints]:
    """`checked`, for states that have these chances. It also raises unless the answers can be repeated."""
    allocate = checked(scenario, policy)
    if isinstance(policy, CompiledPolicy) and is_as_built(policy, scenario):
        return lambda t, jobs, busy, _: policy._as_simulated(t, jobs, busy)

    def policy_fn(t: int, jobs: Ints, busy: Ints, chance: Floats) -> Ints:
        served = allocate(t, jobs, busy)
        if len(jobs) == 0:
            return served
        sums = chance.cumsum()
        likely = np.searchsorted(sums, (np.arange(_LIKELY) + 0.5) / _LIKELY * sums[-1])
        rows = np.append(np.arange(0, len(jobs), math.ceil(len(jobs) / _SPREAD)), likely)

        def refuse(first: Ints, second: Ints) -> NoReturn:
            i = int((first != second).any(axis=1).argmax())
            raise NotDeterministicError(
                policy,
                f": in period {t} with jobs = {jobs[rows[i]].tolist()} it served {first[i].tolist()}, "
                f"and asked again {second[i].tolist()}",
            )

        with collect():  # These decisions are not part of the result.
            again = allocate(t, jobs[rows], busy[rows])
            # In another batch, a network's rounding can tip a rare near tie. In the same batch, nothing may differ.
            differs = (again != served[rows]).any(axis=1)
            if differs[-_LIKELY:].mean() * sums[-1] > _NEAR_TIES:
                refuse(served[rows], again)
            for _ in range(math.ceil(_LEAST_CALLS / scenario.periods)):
                once_more = allocate(t, jobs[rows], busy[rows])
                if (once_more != again).any():
                    refuse(again, once_more)
        return served

    return policy_fn
