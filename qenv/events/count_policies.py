"""Asking a count-based policy for the decisions of `qenv.events.counts`: compiled if it can be, or else from Python."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from qenv.events.counts import CountView, count_waiting, next_decision
from qenv.events.cycles import short_horizon, whole_cycle
from qenv.events.disciplines import Replayer, Replaying
from qenv.events.engine import PERIOD, Engine
from qenv.events.remembering import Counts, Remembering
from qenv.periods.policy import BasePolicy, Policy, checked, feasible_only, is_as_built
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Ints, Model, model_of
from qenv.support.errors import ResultWarning


def compiled_replayer(scenario: Scenario, policy: Policy, once: bool = False) -> Replayer | None:
    """None for a policy that is asked about each state from Python."""
    if is_as_built(policy, _made_for(scenario, policy)) and isinstance(policy, Replaying):
        return policy._replayer(once)
    return None


def python_replayer(scenario: Scenario, policy: Policy, lap: int) -> Replayer:
    model = model_of(whole_cycle(scenario))
    to_start = asking(scenario, policy)
    decide = Remembering(to_start) if getattr(policy, "deterministic", True) else to_start
    waiting = np.zeros(model.n_classes, dtype=np.int64)

    def replay(engine: Engine, view: CountView) -> None:
        while next_decision(engine, view):
            count_waiting(model.need, model.max_served, view, waiting)
            t = int(engine.counters[PERIOD]) % lap
            view.target[:] = view.busy + decide(t, tuple(waiting.tolist()), tuple(view.busy.tolist()))

    return replay


def asking(scenario: Scenario, policy: Policy) -> Callable[[int, Counts, Counts], Ints]:
    """From the period, and the jobs that wait and are busy, to those that the policy starts.

    The period can lie past a horizon that is shorter than the cycle. A policy that fails there, as an agent or a
    table for that horizon must, is asked about the horizon's periods again.
    """
    whole = whole_cycle(scenario)
    early = functools.partial(_starts, model_of(scenario), checked(_made_for(scenario, policy), policy))
    late = functools.partial(_starts, model_of(whole), feasible_only(whole, policy))
    answers_late = True

    def to_start(t: int, waiting: Counts, busy: Counts) -> Ints:
        nonlocal answers_late
        if t >= scenario.periods and answers_late:
            try:
                return late(t, waiting, busy)
            except Exception as error:  # The policy's own code can raise anything.
                answers_late = False
                text = f"the policy has no answer for period {t:,} ({error}), so {short_horizon(scenario)}"
                warnings.warn(text, ResultWarning, stacklevel=2)
        return early(t % scenario.periods, waiting, busy)

    return to_start


def _starts(model: Model, allocate: Callable[[int, Ints, Ints], Ints], t: int, waiting: Counts, busy: Counts) -> Ints:
    held = np.minimum([busy], model.max_served)  # Jobs smaller than their class can outnumber its limit.
    return (allocate(t, held + np.array(waiting, dtype=np.int64), held) - held)[0]


def _made_for(scenario: Scenario, policy: Policy) -> Scenario:
    """A policy for a replay may have been made for the scenario's `whole_cycle`."""
    whole = whole_cycle(scenario)
    return whole if isinstance(policy, BasePolicy) and policy.scenario == whole else scenario
