"""The fluid model of the paper's §5: jobs as a liquid that follows its mean."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qenv.periods.dynamics import expected_next
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import SERVED, WAITING, Floats, Model, initial_jobs, model_of, real_capacity, real_needs, sizes
from qenv.support import limits
from qenv.support.errors import InputError, TooLargeError, UnstableError
from qenv.support.statistics import share_of
from qenv.support.validation import at, number


@dataclass(frozen=True, eq=False)
class FluidPath:
    """A fluid trajectory, in the shapes of `qenv.Simulation`, so that one can be laid over the other.

    In the long run it is one cycle, and the cost is per period.
    """

    cost: float
    jobs: Floats  # (period 0 … T, class)
    served: Floats  # (period, class)


class FluidSolution(NamedTuple):
    path: FluidPath
    prices: Floats  # (period, class): what one more job after that period would add to the cost


def fluid_cmu(scenario: ScenarioLike) -> FluidPath:
    """The trajectory of the fluid cμ/m rule (10), with preemption. Its cost is not a lower bound: see docs/paper.md.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`. Its objective must be the total over a horizon.

    Example:
        >>> baselines.fluid_cmu("two-server").served.shape
        (50, 2)
    """
    scenario = load_scenario(scenario)
    if scenario.long_run:
        raise InputError('the fluid cμ/m rule is followed over a horizon. Use objective = "total", or fluid_optimum')
    model = model_of(scenario)
    need = real_needs(scenario)
    capacity = real_capacity(scenario)
    order = np.argsort(-model.cost * model.service / sizes(scenario), kind="stable")
    jobs, served = np.zeros((model.periods + 1, model.n_classes)), np.zeros((model.periods, model.n_classes))
    jobs[0], total = initial_jobs(scenario), 0.0
    for t, room in enumerate(capacity[:-1]):
        for k in order:
            used = need[k] > 0
            served[t, k] = max(min(jobs[t, k], (room[used] / need[k, used]).min()), 0)
            room -= served[t, k] * need[k]
        jobs[t + 1], _, cost = expected_next(model, t, jobs[t], served[t])
        total += float(cost)
    return FluidPath(total, jobs, served)


def fluid_optimum(scenario: ScenarioLike, *, seconds: float | None = None) -> FluidPath:
    """The optimal trajectory of the paper's linear program (8), in which jobs are a fluid and nothing is random.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        seconds: A limit on the linear program's time, past which it raises `qenv.TooLargeError`.

    Example:
        >>> baselines.fluid_optimum("two-server").jobs.shape
        (51, 2)
    """
    limit = None if seconds is None else at("seconds", number(0.001, 1e8), seconds)
    path = fluid_program(load_scenario(scenario), limit).path
    return FluidPath(path.cost, path.jobs.copy(), path.served.copy())


def fluid_bound(scenario: ScenarioLike, *, seconds: float | None = None) -> float:
    """A lower bound on every policy's expected cost: each policy's mean path satisfies the linear program (8).

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.
        seconds: A limit on the linear program's time, past which it raises `qenv.TooLargeError`.

    Example:
        >>> round(baselines.fluid_bound("two-server"), 1)
        59.3
    """
    return fluid_optimum(scenario, seconds=seconds).cost


def _overhang(scenario: Scenario, model: Model, capacity: Floats) -> Floats:
    """(period, resource): the share of busy jobs' use that may lie above the capacity, on average.

    Use is at most max(capacity, busy use). That is convex in the busy use, which lies between 0 and some
    maximum M, so its mean is at most capacity + (1 − capacity / M) · mean busy use.
    """
    if model.preemptive:
        return np.zeros_like(capacity)
    need = real_needs(scenario)
    grows = ((model.change[SERVED] > 0)[:, :, None] & (need[None] > need[:, None])).any(axis=(0, 1))
    peak = capacity.max(axis=0) if model.cycle else np.maximum.accumulate(capacity)
    most = np.where(grows, model.max_served @ need, peak)
    return np.maximum(1 - share_of(capacity, most), 0)


@functools.lru_cache(maxsize=2)
def _shelf(scenario: Scenario) -> list[FluidSolution]:
    """Holds the solution once there is one. The bound and the policy both need it, whatever their time limits."""
    return []


def fluid_program(scenario: Scenario, seconds: float | None = None) -> FluidSolution:
    """The solution is shared, so never write to it."""
    shelf = _shelf(scenario)
    if not shelf:
        shelf.append(_solve(scenario, seconds))
    return shelf[0]


def _solve(scenario: Scenario, seconds: float | None) -> FluidSolution:
    from scipy import sparse
    from scipy.optimize import linprog

    model = model_of(scenario)
    periods, classes = model.periods, model.n_classes
    if periods * classes > limits.FLUID_CELLS:
        raise TooLargeError(
            f"the fluid linear program takes horizon × classes up to {limits.FLUID_CELLS:,}, "
            f"and this scenario has {periods * classes:,}. Shorten the horizon or lengthen the period"
        )
    need = real_needs(scenario)
    capacity = real_capacity(scenario)[:-1]
    kept_served, kept_waiting = model.survival(SERVED), model.survival(WAITING)

    # The variables are the served jobs of every period, then the waiting ones.
    now, before = sparse.eye_array(periods), sparse.eye_array(periods, k=-1)
    inflow = np.vstack([initial_jobs(scenario), model.arrival[: periods - 1]])
    if model.cycle:  # The last period comes before the first.
        before, inflow[0] = before + sparse.eye_array(periods, k=periods - 1), model.arrival[periods - 1]
    same = sparse.eye_array(periods * classes)
    balance = sparse.hstack([same - sparse.kron(before, kept.T) for kept in (kept_served, kept_waiting)])
    overhang = sparse.diags_array(_overhang(scenario, model, capacity).ravel())
    use = sparse.kron(now, need.T) - overhang @ sparse.kron(before, (kept_served @ need).T)
    holding = np.outer(model.weights, model.cost)
    lost = model.abandonment * model.abandonment_cost
    prices = np.concatenate([holding @ kept_served.T, holding @ kept_waiting.T + lost]).ravel()
    unit = prices.max() or 1.0  # HiGHS's tolerances are absolute.
    result = linprog(
        prices / unit,
        A_ub=sparse.hstack([use, sparse.csr_array(use.shape)]),
        b_ub=capacity.ravel(),
        A_eq=balance,
        b_eq=inflow.ravel(),
        method="highs",
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "time_limit": seconds},
    )
    if result.status == 1:
        raise TooLargeError(
            f"the fluid linear program was not solved within {seconds:g} s. Shorten the horizon or lengthen the period"
        )
    if result.status == 2 and model.cycle:
        raise UnstableError("no policy can keep up with these arrivals, so there is no long-run cost. Add capacity")
    if not result.success:
        raise TooLargeError(f"HiGHS could not solve the fluid linear program: {result.message}")
    served, waiting = np.maximum(result.x, 0).reshape(2, periods, classes)
    jobs = np.vstack([inflow[0], served @ kept_served + waiting @ kept_waiting + model.arrival[:-1]])
    cost = result.fun * unit + (holding * model.arrival[:-1]).sum()
    if model.cycle:  # No class that arrives is ever empty here, so the dual prices are unambiguous.
        jobs[0] = jobs[-1]
        later = np.roll(result.eqlin.marginals.reshape(periods, classes), -1, axis=0) * unit
        return FluidSolution(FluidPath(max(float(cost), 0.0) / periods, jobs, served), holding + later)

    # Where a class is empty its own dual price is ambiguous. The capacity prices decide it: one more job
    # costs the cheaper of being served, at those prices, and waiting.
    rent = -(use.T @ result.ineqlin.marginals).reshape(periods, classes) * unit
    later = np.zeros((periods, classes))
    for t in range(periods - 1, 0, -1):
        ahead = holding[t] + later[t]
        later[t - 1] = np.minimum(rent[t] + kept_served @ ahead, lost + kept_waiting @ ahead)
    return FluidSolution(FluidPath(max(float(cost), 0.0), jobs, served), holding + later)
