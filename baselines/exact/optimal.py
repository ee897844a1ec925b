"""The optimal policy, with its values and regrets."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from baselines.exact.bounds import Bounds
from baselines.exact.single_job import holding_cost
from baselines.exact.space import find_rows
from baselines.exact.table import look_up, play
from baselines.exact.values import Values
from qenv.periods.dynamics import new_lanes
from qenv.periods.feasibility import as_counts, checked_states, infeasible_rows, require_feasible
from qenv.periods.observation import checked_periods
from qenv.periods.playing import Player
from qenv.periods.policy import CompiledPolicy
from qenv.scenario import Scenario
from qenv.scenario.model import Floats, Ints
from qenv.support.errors import ResultWarning, TooLargeError
from qenv.support.statistics import share_of
from qenv.support.validation import BadValue

Flags = NDArray[np.bool_]
# A value is doubtful if its relative error is over ten times that of the optimal cost, and over this floor.
_ERROR_FLOOR = 1e-6
_LONG_RUN_ERROR_FLOOR = 0.05  # Relative values add up the caps' effect over all the time that a queue takes to drain.


class Estimates(NamedTuple):
    values: Floats
    doubtful: Flags  # The state is so near a cap, or past one, that the bounds do not pin its value down.


class OptimalPolicy(CompiledPolicy):
    """A table of best actions.

    Asked about a state that is not on its grid, it first calls ``solve_from_state`` for bounds on a grid that holds
    these jobs. Without that function, a queue past its cap counts as one at the cap. Unless it is ``exact``, it also
    decides that way where solving again would take too long.
    """

    def __init__(
        self, scenario: Scenario, bounds: Bounds, solve_from_state: Callable[[Ints], Bounds] | None, exact: bool
    ) -> None:
        super().__init__(scenario, "optimal")
        self._solve_from_state = solve_from_state
        self._widest = np.zeros(self.model.n_classes, dtype=np.int64)
        self._exact = exact
        self._cost = bounds.cost
        floor = _LONG_RUN_ERROR_FLOOR if self.model.cycle else _ERROR_FLOOR
        self._max_error = max(10 * float(share_of(bounds.error, bounds.cost)), floor)
        self._adopt(bounds)

    def _adopt(self, bounds: Bounds) -> None:
        self._bounds = bounds
        self._values: tuple[Values, Values] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_values": None}

    def covers(self, t: int, jobs: Ints, busy: Ints) -> Flags:
        step = self._bounds.step
        return step.space.holds(t, jobs - busy) & (find_rows(step.busy_states, busy) >= 0)

    def _make_room(self, t: int, jobs: Ints, busy: Ints) -> None:
        covered = self.covers(t, jobs, busy)
        if self._solve_from_state and not covered.all():
            widest = np.maximum(self._widest, jobs[~covered].max(axis=0))
            self._adopt(self._solve_from_state(widest))
            self._widest = widest
        unknown = find_rows(self._bounds.step.busy_states, busy) < 0
        if unknown.any():
            raise BadValue(busy[unknown.argmax()].tolist(), "these jobs can never be in service together", "busy")

    def _allocate(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        try:
            self._make_room(t, jobs, busy)
        except TooLargeError:
            if self._exact:
                raise
        return self._as_simulated(t, jobs, busy)

    def _as_simulated(self, t: int, jobs: Ints, busy: Ints) -> Ints:
        lanes = new_lanes(self.model, len(jobs))
        lanes.jobs[:], lanes.busy[:] = jobs.T, busy.T
        look_up(self.model, self._bounds.table, t, lanes, len(jobs))
        return lanes.served.T.copy()

    def _player(self) -> Player:
        return lambda lanes, run: play(self.model, self._bounds.table, lanes, run)

    def _upper_and_lower(self) -> tuple[Values, Values]:
        if self._values is None:
            step = self._bounds.step
            prices = self._bounds.prices
            finals = self._bounds.finals or (None, None)
            upper = Values(step, prices.upper, finals[0])
            self._values = (upper, Values(step, prices.lower, finals[1]) if step.space.capped else upper)
        return self._values

    def values_at(self, t: int, jobs: Ints, busy: Ints) -> Estimates:
        """Midway between the bounds. Past a cap, each job adds its price of overflow, so they stay bounds."""
        step = self._bounds.step
        prices = self._bounds.prices
        waiting = np.minimum(jobs - busy, step.lengths[t] - 1)
        places = step.places(t, waiting, busy)
        beyond = jobs - busy - waiting
        upper, lower = (values.at(t)[places] for values in self._upper_and_lower())
        upper = upper + beyond @ prices.upper[t]
        lower = lower + beyond @ prices.lower[t]
        if self.model.cycle:  # Values are relative: each period counts by how much it passes the mean cost.
            left = self.model.cycle - t
            upper = upper - left * self._bounds.upper
            lower = lower - left * self._bounds.lower
        middle = (upper + lower) / 2 - jobs @ holding_cost(self.model, t)
        return Estimates(middle, (upper - lower) / 2 > self._max_error * np.maximum(self._cost, middle))

    def regrets_at(self, t: int, jobs: Ints, busy: Ints, served: Ints) -> Estimates:
        """By the upper bound's values, under which this policy has none. Past a cap, those at the cap stand in."""
        step = self._bounds.step
        upper = self._upper_and_lower()[0]
        waiting = np.minimum(jobs - busy, step.lengths[t] - 1)
        action = np.minimum(served, busy + waiting)
        action_values = step.action_values(t, busy + waiting, action)
        taken = action_values(upper.at(t + 1), self._bounds.prices.upper[t + 1], step.new_buffers())
        best = upper.at(t)[step.places(t, waiting, busy)]
        regret = np.where(taken - best > 1e-12 * np.abs(best), taken - best, 0.0)
        return Estimates(regret, self.values_at(t, jobs, busy).doubtful | ~self.covers(t, jobs, busy))

    def value(self, t: Any, jobs: Any, busy: Any) -> Floats:
        jobs, busy = checked_states(self.scenario, self.model, jobs, busy)
        periods = checked_periods(self.model, t, len(jobs))
        return self._by_period(periods, jobs, busy, lambda t, rows: self.values_at(t, jobs[rows], busy[rows]))

    def regret(self, t: Any, jobs: Any, busy: Any, served: Any) -> Floats:
        jobs, busy = checked_states(self.scenario, self.model, jobs, busy)
        periods = checked_periods(self.model, t, len(jobs), ended=False)
        served = as_counts(served, jobs.shape, "served")
        for i in np.flatnonzero(infeasible_rows(self.model, periods, jobs, busy, served))[:1]:
            require_feasible(self.scenario, self.model, int(periods[i]), jobs[[i]], busy[[i]], served[[i]], "served")
        return self._by_period(
            periods, jobs, busy, lambda t, rows: self.regrets_at(t, jobs[rows], busy[rows], served[rows])
        )

    def _by_period(self, periods: Ints, jobs: Ints, busy: Ints, estimate: Callable[[int, Ints], Estimates]) -> Floats:
        order = np.argsort(-periods, kind="stable")  # Backwards, so that one induction serves them all.
        groups = [rows for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1) if len(rows)]
        for rows in reversed(groups):
            self._make_room(int(periods[rows[0]]), jobs[rows], busy[rows])
        found = np.zeros(len(jobs))
        doubtful = np.zeros(len(jobs), dtype=bool)
        for rows in groups:
            found[rows], doubtful[rows] = estimate(int(periods[rows[0]]), rows)
        if doubtful.any():
            warnings.warn(
                f"{doubtful.sum():,} of these {len(jobs):,} states, such as jobs = {jobs[doubtful.argmax()].tolist()}, "
                "lie near or past the solver's caps on the queues, so their figures are rough. Solve to a tighter "
                "tolerance, or with such a state as the initial jobs",
                ResultWarning,
                stacklevel=4,
            )
        return found
