"""A compiled rule as a policy."""

import functools
from collections.abc import Sequence

import numpy as np

from baselines.rules.decision import KNAPSACK, RANDOM, RuleParameters, Workspace
from baselines.rules.knapsack import PAUSE_EFFORT, collect, new_knapsack, worst_effort
from baselines.rules.modifiers import Modifier
from baselines.rules.period_driver import MEMO_SLOTS, decide_lanes, key_fields, new_memo, play_periods
from baselines.rules.replay_driver import replay_jobs
from baselines.rules.restrictions import (
    UNLIMITED,
    drains_in_force,
    longest_queue_counted,
    restrictions_of,
)
from qenv.events.counts import CountView
from qenv.events.disciplines import Replayer
from qenv.events.engine import Engine
from qenv.periods.dynamics import Lanes, new_lanes
from qenv.periods.playing import Player, Run
from qenv.periods.policy import CompiledPolicy
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, grid_units, model_of, real_capacity
from qenv.support.diagnostics import report


def _parameters(
    scenario: Scenario, kind: int, value: Floats, power: float, order: Ints, modifiers: Sequence[Modifier]
) -> RuleParameters:
    model = model_of(scenario)
    restrictions = restrictions_of(scenario, modifiers)
    left = np.full(model.periods + 1, UNLIMITED) if model.cycle else np.arange(model.horizon, -1, -1)
    spare = np.zeros(model.capacity.shape)
    if restrictions.reserved.any():
        spare = np.maximum(real_capacity(scenario) / grid_units(scenario) - model.capacity, 0)
    conditions = np.column_stack([model.capacity, spare.view(np.int64), drains_in_force(restrictions, left)])
    changes = np.append(True, (conditions[1:] != conditions[:-1]).any(axis=1))  # Sorting every row would be slow.
    levels, level = np.unique(conditions[changes], axis=0, return_inverse=True)
    counted = model.max_served + longest_queue_counted(restrictions)
    return RuleParameters(
        kind=kind,
        value=value,
        power=power,
        order=order,
        restrictions=restrictions,
        spare=spare,
        level=level.ravel()[changes.cumsum() - 1].astype(np.int64),
        counted=counted,
        bits=key_fields(model, counted, len(levels), whole_queue=power != 0),
    )


class Rule(CompiledPolicy):
    """A compiled rule. `baselines.rules.index` makes them.

    KNAPSACK maximises Σ value[k] · jobs[k]^power · served[k], after Σ first_objective[k] · served[k] if that is given.
    PRIORITY fills the classes in ``order``, and RANDOM draws from ``seed``.
    """

    modifiers: tuple[Modifier, ...] = ()

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        kind: int = KNAPSACK,
        *,
        value: Floats | float = 0.0,
        power: float = 0.0,
        first_objective: Sequence[int] = (),
        order: Sequence[int] = (),
        seed: int = 0,
    ) -> None:
        super().__init__(scenario, name)
        self.deterministic = kind != RANDOM
        self._peak = self.model.capacity.max(axis=0)
        self._first_objective = first_objective
        self._parameters_with = functools.partial(
            _parameters,
            scenario,
            kind,
            np.full(self.model.n_classes, value),
            float(power),
            np.array(order, dtype=np.int64),
        )
        self.parameters = self._parameters_with(())
        self._generator = np.random.default_rng(seed)
        if kind == KNAPSACK:
            self._lanes = int(4 * PAUSE_EFFORT / worst_effort(self.model.need, self._peak))

    def hold_back(self, modifiers: Sequence[Modifier]) -> None:
        self.modifiers, self.parameters = tuple(modifiers), self._parameters_with(modifiers)

    def _new_workspace(self, any_room: bool = False) -> Workspace:
        knapsack = new_knapsack(self.model.need, self._peak, self._first_objective, any_room=any_room)
        return Workspace(knapsack, started=np.zeros_like(self.model.max_served), room=np.zeros_like(self._peak))

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        lanes = new_lanes(self.model, len(jobs))
        workspace = self._new_workspace()
        memo = new_memo(len(jobs))
        lanes.jobs[:], lanes.busy[:] = jobs.T, busy.T
        if not self.deterministic:
            lanes.keys[:] = self._generator.integers(2**64, size=len(jobs), dtype=np.uint64)
        for lo in range(0, len(jobs), self._lanes):
            decide_lanes(self.model, self.parameters, t, lanes, lo, min(lo + self._lanes, len(jobs)), workspace, memo)
        report(collect(workspace.knapsack, len(jobs)))
        return lanes.served.T.copy()

    def _player(self) -> Player:
        workspace = self._new_workspace()
        memo = new_memo(MEMO_SLOTS)

        def play(lanes: Lanes, run: Run) -> None:
            decisions = play_periods(self.model, self.parameters, workspace, memo, lanes, run)
            report(collect(workspace.knapsack, decisions))

        return play

    def _replayer(self, once: bool = False) -> Replayer | None:
        if self.parameters.kind == RANDOM:
            return None
        workspace = self._new_workspace(any_room=True)  # A replay follows the capacity's schedule past the horizon.

        def replay(engine: Engine, view: CountView) -> None:
            decisions = replay_jobs(self.model.need, self.parameters, workspace, engine, view, once)
            report(collect(workspace.knapsack, decisions))

        return replay
