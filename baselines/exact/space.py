"""Which states each period can hold, and what truncating Poisson arrivals can cost.

The grid counts waiting jobs; with preemption every job counts as waiting between periods. A *capped* grid has
one cap per class, and `baselines.exact.single_job` bounds its error. The rest of this text is about the whole grid.

Classes that jobs move between form a *group*, and only a group's total is bounded: by its initial jobs plus its
arrivals so far. Binomial arrivals have a maximum, so nothing is cut.

Poisson arrivals are cut at high quantiles, of each period's count and of each group's running total. Let E
be the event that some cut is passed. E depends on arrivals alone, and outside it the true and the truncated
system agree under any policy. In both, an episode costs between 0 and ``price`` × (jobs ever present). So

    |true − truncated| ≤ price · E[(initial + arrivals) · 1_E] ≤ price · (initial + Λ) · Σ P(X ≥ cut),

summed over the cuts, with Λ the mean of all arrivals. The last step is E[X · 1{X > c}] = λ P(X ≥ c) for
Poisson X. The bound holds for every policy, and so for the optimum.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qenv.scenario.grid import reaches
from qenv.scenario.model import SERVED, WAITING, Floats, Ints, Model
from qenv.support.jit import helper


@dataclass(frozen=True, eq=False)
class Space:
    model: Model
    same_group: NDArray[np.bool_]  # (class, class): in one group
    bounds: Ints  # (period 0 … T, class): the most waiting jobs in that class's group
    most_arrivals: Ints  # (period, class)
    most_jobs: int  # in service at once
    error_bound: float  # from truncating Poisson arrivals. It excludes the error from caps
    capped: bool = False

    def shape(self, t: int) -> tuple[int, ...]:
        return tuple((self.bounds[t] + 1).tolist())

    def holds(self, t: int, waiting: Ints) -> NDArray[np.bool_]:
        """Which rows of a (batch, class) array lie inside period ``t``'s space."""
        totals = waiting @ self.same_group if self.model.has_changes else waiting
        return np.asarray((totals <= self.bounds[t]).all(axis=1))

    @property
    def cells(self) -> Floats:
        """The size of each period's grid, as floats because it may be astronomical."""
        with np.errstate(over="ignore"):
            return np.prod(self.bounds + 1.0, axis=1)


def space_of(model: Model, initial: Ints, relative_error: float = 1e-9) -> Space:
    """The whole grid."""
    moves = (model.change.sum(axis=0) if model.preemptive else model.change[WAITING]) > 0
    same_group = reaches(moves | moves.T)
    mean = model.arrival[:-1]
    if model.trials:
        most = np.where(mean > 0, model.trials, 0)
        arrived = most.cumsum(axis=0) @ same_group
        error = 0.0
    else:
        price = model.weights.sum() * model.cost.max() + model.abandonment_cost.max()
        worst = price * (initial.sum() + mean.sum())
        floor = model.weights @ mean @ model.cost  # Every arrival is paid for at least once.
        tail = max(relative_error * floor / (2 * mean.size * worst), 1e-30) if floor else 1e-18
        most, period_tail_probability = _poisson_cuts(mean, tail)
        arrived, cumulative_tail_probability = _poisson_cuts(mean.cumsum(axis=0) @ same_group, tail)
        error = float(worst * (period_tail_probability + cumulative_tail_probability))
    bounds = initial @ same_group + np.vstack([np.zeros_like(initial), arrived])
    groups = {int(row.argmax()) for row in same_group}
    return Space(model, same_group, bounds, most, sum(int(bounds[-1, first]) for first in groups), error)


def capped_space(whole: Space, caps: Ints, most_arrivals: Ints) -> Space:
    model = whole.model
    most_jobs = int(model.max_served.sum())
    error = 0.0
    if not model.preemptive and model.change[SERVED].any() and whole.most_jobs < most_jobs:
        most_jobs = whole.most_jobs  # Jobs that change class can pile up in service.
        error = whole.error_bound
    bounds = np.tile(caps, (model.periods + 1, 1))
    return Space(model, np.eye(model.n_classes, dtype=bool), bounds, most_arrivals, most_jobs, error, capped=True)


def arrival_cuts(trials: int, means: Floats, tail: float) -> Ints:
    """Counts that arrivals pass with a probability of at most ``tail``. A binomial's tail lies below Poisson's."""
    cuts = _poisson_cuts(means, tail)[0]
    return np.minimum(cuts, trials) if trials else cuts


def _poisson_cuts(means: Floats, tail: float) -> tuple[Ints, float]:
    """The least cuts with P(X ≥ cut) ≤ tail, and the sum of those probabilities. A mean of 0 needs none."""
    from scipy.special import gammainc  # gammainc(c, λ) = P(X ≥ c)

    distinct, where, repeats = np.unique(means, return_inverse=True, return_counts=True)
    low = np.zeros_like(distinct)
    high = np.ceil(distinct + 15 * np.sqrt(distinct) + 80)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        enough = gammainc(middle, distinct) <= tail
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    cuts = np.where(distinct > 0, high, 0).astype(np.int64)
    return cuts[where].reshape(means.shape), float(gammainc(high, distinct) @ repeats)


def arrival_probabilities(trials: int, mean: float, most: int) -> Floats:
    """P(0), …, P(most). Arrivals above ``most`` count as ``most``. They are Poisson if ``trials`` is 0."""
    if most == 0 or mean == trials:
        return np.append(np.zeros(most), 1.0)
    counts = np.arange(most)
    steps = np.log(mean) - np.log(counts + 1)
    if trials:
        steps += np.log((trials - counts) / (trials - mean))
    start = trials * math.log1p(-mean / trials) if trials else -mean
    probabilities = np.exp(start + np.append(0, steps.cumsum()))
    if most != trials:
        probabilities[-1] += max(1 - probabilities.sum(), 0)
    return probabilities / probabilities.sum()


def binomial_table(most: int, probability: float) -> Floats:
    """(n, j): P(Binomial(n, probability) = j), by Pascal's rule."""
    table = np.zeros((most + 1, most + 1))
    table[0, 0] = 1
    for n in range(most):
        table[n + 1] = (1 - probability) * table[n]
        table[n + 1, 1:] += probability * table[n, :-1]
    return table


def linear_grid(shape: tuple[int, ...], prices: Floats) -> Floats:
    """Σ price · count, at every point of a grid."""
    grid = np.zeros(())
    for size, price in zip(shape, prices, strict=True):
        grid = np.add.outer(grid, price * np.arange(size))
    return grid


def strides_of(shape: tuple[int, ...]) -> Ints:
    return np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], dtype=np.int64)


def find_rows(table: Ints, rows: Ints) -> Ints:
    """Where each row stands in a lexicographically sorted table, or −1."""
    radix = table.max(axis=0) + 2  # The extra digit is for counts that the table does not have.
    keys, wanted = (np.ravel_multi_index(tuple(a.T), radix, mode="clip") for a in (table, rows))
    where = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[where] == wanted, where, -1)


@helper
def next_combination(counts: Ints, most: Ints, digits: int) -> bool:
    """Count upwards in the first ``digits`` places, each from 0 to its ``most``. False after the last."""
    for k in range(digits - 1, -1, -1):
        if counts[k] < most[k]:
            counts[k] += 1
            return True
        counts[k] = 0
    return False
