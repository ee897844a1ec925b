"""The long-run cost on capped queues, of the best policy or of a given one.

Dropping the jobs that pass a cap understates the cost. Parking them would cost for ever, so it gives no bound. Each is
charged twice the most that one more job costs anywhere on the grid instead, which errs the other way once the caps are
wide enough to matter little. So the distance between the two is an estimate of the error, and not a proof.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from baselines.exact.bounds import Bounds, Progress, require_memory
from baselines.exact.caps import Bar, OutOfBudget, towards, wanted_caps
from baselines.exact.forward import Ask
from baselines.exact.lone import LoneCosts
from baselines.exact.size import Budget, Size, size_of
from baselines.exact.space import Space, arrival_cuts
from baselines.exact.steady import MEMORY, Steady, iterate
from baselines.exact.step import Step, induction
from baselines.exact.table import new_table
from qenv.scenario.load import longest_stay
from qenv.scenario.model import Floats, Ints, Model
from qenv.support.errors import TooLargeError

Cycle = Callable[[Floats, Floats], Floats]  # From the values at its end and the prices of overflow, those at its start.
_SWEEP = 24  # periods, at least. Mixing takes about as long as a few.
_ARRIVAL_TAIL = 1e-10
_BATCH = 65_536
_CLOSE = 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    step: Step
    prices: Floats  # of overflow, behind ``upper``
    lower: Steady
    upper: Steady

    @property
    def cost(self) -> float:
        return (self.lower.low + self.upper.high) / 2

    @property
    def error(self) -> float:
        return abs(self.upper.high - self.lower.low) / 2


def optimum(model: Model, caps: Ints, tolerance: float, budget: Budget, progress: Progress = None) -> Bounds:
    found = _search(model, caps, tolerance, budget, _best_cycle, 0.0, progress)
    step, table = found.step, new_table(found.step)
    prices = np.tile(found.prices, (model.cycle + 1, 1))
    for _ in induction(step, prices, model.cycle, found.upper.values, table.of_period):
        pass
    finals = (found.upper.values, found.lower.values)
    return Bounds(step, table, LoneCosts(0 * prices, prices), found.lower.low, found.upper.high, finals)


def cost_under(model: Model, ask: Ask, per_state: float, caps: Ints, tolerance: float, budget: Budget) -> Estimate:
    """``per_state`` is the seconds that the policy takes to answer."""
    return _search(model, caps, tolerance, budget, lambda step: _cycle_under(step, ask), per_state, None)


def grid_size(model: Model, caps: Ints) -> Size:
    """Of one pass through the cycle, with the memory that the iteration takes."""
    bounds = np.tile(caps, (model.cycle + 1, 1))
    cuts = arrival_cuts(model.trials, model.arrival[:-1], _ARRIVAL_TAIL)
    alone = np.eye(model.n_classes, dtype=bool)
    size = size_of(Space(model, alone, bounds, cuts, int(model.max_served.sum()), 0.0, capped=True))
    return dataclasses.replace(size, bytes=size.bytes + 8 * size.states * (1 + (2 * MEMORY + 8) / model.cycle))


def is_hopeless(model: Model, caps: Ints, budget: Budget) -> bool:
    """Whether even a few rounds on these caps would pass the budget."""
    size = grid_size(model, caps)
    cycles = 4 * (model.n_classes + 1) * max(200 + 2 * longest_stay(model), 8 * model.cycle) / model.cycle
    return not size.within(Budget(budget.seconds / cycles, budget.bytes))


def _search(
    model: Model,
    caps: Ints,
    tolerance: float,
    budget: Budget,
    cycle_on: Callable[[Step], Cycle],
    per_state: float,
    progress: Progress,
) -> Estimate:
    if is_hopeless(model, caps, budget):
        raise OutOfBudget(grid_size(model, caps), math.inf)
    spent, reached, cycles, bar = 0.0, math.inf, 0, Bar(progress)
    before: tuple[Ints, Floats] | None = None
    nearly: Estimate | None = None  # the last one whose two figures were close
    while True:
        size = grid_size(model, caps)
        spent += per_state * size.states
        if not size.within(Budget((budget.seconds - spent) / max(cycles, 1), budget.bytes)):
            raise OutOfBudget(size, reached)
        require_memory(size)
        assert size.step is not None
        precision = max(tolerance / 10, min(reached / 300, 1e-3))
        grid = _Grid(size.step, cycle_on(size.step), precision, (budget.seconds - spent) / size.seconds)
        try:
            found = grid.estimate()
            if nearly and found.lower.low > 2 * nearly.upper.high:
                raise _breaks_down(nearly)
            if found.error <= tolerance * found.lower.low or found.upper.high <= 1e-12:
                bar.part(1.0)(1.0)
                return found
            shares = grid.shares(found)
        except _OutOfCycles:
            raise OutOfBudget(size, reached) from None
        cycles, spent = grid.cycles, spent + grid.cycles * size.seconds
        reached = found.error / found.lower.low if found.lower.low else math.inf
        caps, nearly = size.step.lengths[0] - 1, found if reached < _CLOSE else nearly
        before, caps = (caps, shares), towards(caps, wanted_caps(caps, shares, before, 2 * tolerance * found.lower.low))
        bar.part(0.2)(1.0)


def _breaks_down(nearly: Estimate) -> TooLargeError:
    caps = ", ".join(map(str, nearly.step.lengths[0] - 1))
    return TooLargeError(
        f"this policy may have no long-run cost. It costs about {nearly.cost:,.4g} while the queues are capped at "
        f"{caps}, and far more once they may be longer, so it seems unable to clear a long queue. See what it does "
        "there with qbench decide"
    )


class _OutOfCycles(Exception):
    pass


class _Grid:
    def __init__(self, step: Step, cycle: Cycle, precision: float, most_cycles: float) -> None:
        self._step, self._cycle, self._precision, self._most_cycles = step, cycle, precision, most_cycles
        self.cycles = 0

    def estimate(self) -> Estimate:
        step, free = self._step, np.zeros(self._step.space.model.n_classes)
        lower = self._steady(free, step.final_values())
        values, prices = lower.values.reshape(-1, *step.lengths[0, step.order]), free.copy()
        for axis, k in enumerate(step.order, 1):
            prices[k] = 2 * np.diff(values, axis=axis).max(initial=0)
        return Estimate(step, prices, lower, self._steady(prices, lower.values))

    def shares(self, found: Estimate) -> Floats:
        """Each class's part of the distance between the two, as in `baselines.exact.caps`."""
        classes, steps = np.arange(len(found.prices)), [found.upper]
        for k in classes[1:]:
            steps.append(self._steady(np.where(classes < k, 0, found.prices), steps[-1].values))
        return np.maximum(-np.diff([steady.middle for steady in (*steps, found.lower)]), 0)

    def _steady(self, prices: Floats, start: Floats) -> Steady:
        length = self._step.space.model.cycle
        laps = math.ceil(_SWEEP / length)

        def sweep(values: Floats) -> Floats:
            self.cycles += laps
            if self.cycles > self._most_cycles:
                raise _OutOfCycles
            for _ in range(laps):
                values = self._cycle(values, prices)
            return values

        return iterate(sweep, laps * length, start, self._precision, longest_stay(self._step.space.model))


def _best_cycle(step: Step) -> Cycle:
    buffers = step.new_buffers()

    def cycle(values: Floats, prices: Floats) -> Floats:
        for t in reversed(range(step.space.model.cycle)):
            values = step.backward(t, values, prices, buffers)
        return values

    return cycle


def _cycle_under(step: Step, ask: Ask) -> Cycle:
    buffers, (jobs, busy), periods = step.new_buffers(), step.states(0), []
    chances = np.full(len(jobs), 1 / len(jobs))
    for t in reversed(range(step.space.model.cycle)):
        batches = (slice(start, start + _BATCH) for start in range(0, len(jobs), _BATCH))
        served = np.vstack([ask(t, jobs[rows], busy[rows], chances[rows]) for rows in batches])
        periods.append(step.action_values(t, jobs, served))

    def cycle(values: Floats, prices: Floats) -> Floats:
        for action_values in periods:
            values = action_values(values, prices, buffers)
        return values

    return cycle
