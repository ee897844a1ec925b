"""The paper's §6: which long-run arrival rates some policy can serve stably.

Class k needs λ_k / μ_k jobs in service on average. The maximum stability region holds the rates for which a
mix of configurations provides that. Configurations are never listed: a small linear program prices the
classes, and the knapsack finds the one configuration that is worth adding (column generation).
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baselines.rules.knapsack import best_packings
from qenv.events.drawn import mean_arrivals
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, Ints, Model, model_of, real_needs
from qenv.support import limits
from qenv.support.errors import InputError, TooLargeError

_TOLERANCE = 1e-8
_ROUNDS = 2000  # of column generation
_NODES = 2000  # for HiGHS, on each program that the knapsack's own search leaves open
_CLOSE = 1e-6  # A gap that a search was cut short on counts as closed below this.


class Configuration(NamedTuple):
    share: float  # of all periods
    served: tuple[int, ...]  # jobs per class


@dataclass(frozen=True)
class Stability:
    """Rates are means over each schedule's whole cycle, as in Assumption 1."""

    arrivals: tuple[float, ...]  # per class and period
    loads: dict[str, float]  # the nominal load (7) of each resource
    growth: float  # arrivals can be multiplied by this before they leave the region
    mix: tuple[Configuration, ...]  # attains that growth
    nested: bool | None  # Assumption 2; None with several resources, for which it is not stated
    growth_at_most: float  # Above ``growth`` only if the search for configurations was cut short.

    @property
    def load(self) -> float:
        """ρ, for the resource where it is highest."""
        return max(self.loads.values())

    @property
    def settled(self) -> bool:
        return not self.growth < 1 - _TOLERANCE <= self.growth_at_most

    @property
    def stable(self) -> bool:
        """Whether some policy is rate stable. On the boundary one is, although queues still grow like √t.

        It raises `qenv.TooLargeError` if the search ended with 1 between ``growth`` and ``growth_at_most``.
        """
        if not self.settled:
            raise TooLargeError(
                f"cannot tell whether it is stable: arrivals can be multiplied by between {self.growth:.6g} "
                f"and {self.growth_at_most:.6g}"
            )
        return bool(self.growth >= 1 - _TOLERANCE)


def why_not_defined(scenario: Scenario) -> str | None:
    """The reason that the region says nothing about this scenario, if there is one."""
    model = model_of(scenario)
    if model.abandonment.any():
        return "with abandonment, long queues drain by themselves, so arrivals need not all be served"
    if model.has_changes:
        return "when jobs change class, the work that a job brings depends on the policy"
    if not model.has_departures_only:
        return "it is stated for jobs that do nothing but wait and be served"
    if not scenario.preemptive and any(len(set(s)) > 1 for s in scenario.capacities.values()):
        return "without preemption, jobs stay in service when a shift shrinks, so capacity does not bound the work done"
    return None


def _long_run(source: ScenarioLike) -> tuple[Scenario, Model, Ints, Floats]:
    """Also the distinct capacities on the grid, and the share of periods that each has."""
    scenario = load_scenario(source)
    if reason := why_not_defined(scenario):
        raise InputError(f"the stability region has no meaning for this scenario: {reason}")
    cycle = math.lcm(*map(len, scenario.capacities.values()))
    cycle = min(cycle, limits.HORIZON, limits.SCHEDULE_CELLS // (len(scenario.classes) + len(scenario.capacities)))
    model = model_of(scenario.replace(horizon=cycle))
    levels, periods = np.unique(model.capacity[:-1], axis=0, return_counts=True)
    return scenario, model, levels, periods / periods.sum()


def _best_configurations(model: Model, levels: Ints, prices: Floats) -> tuple[Ints, Floats]:
    """The best found for each capacity level, and a bound on the score of any."""
    found = best_packings(model.need, prices, np.tile(model.max_served, (len(levels), 1)), levels)
    unknown = np.full(len(levels), math.inf)  # where the search ended before it had any bound
    return found.take, np.divide(found.take @ prices, 1 - found.loss, out=unknown, where=found.loss < 1)


def _best_by_highs(model: Model, capacity: Ints, prices: Floats) -> tuple[Ints | None, float]:
    """The same for one level, by a stronger and slower method."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    result = milp(
        -prices,
        constraints=LinearConstraint(model.need.T, ub=capacity),
        bounds=Bounds(0, model.max_served),
        integrality=1,
        options={"mip_rel_gap": _CLOSE / 10, "node_limit": _NODES},
    )
    if result.x is None:
        return None, math.inf
    served = np.rint(result.x).astype(np.int64)
    return (served if (served @ model.need <= capacity).all() else None), -result.mip_dual_bound


def stability(scenario: ScenarioLike) -> Stability:
    """Whether any policy is stable, and by what factor the arrivals could grow. An overloaded scenario is not an error.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`.

    Example:
        >>> baselines.stability("two-server").stable
        True
    """
    scenario, model, levels, shares = _long_run(scenario)
    arrivals = mean_arrivals(scenario)
    capacity = np.array([float(sum(s) / len(s)) for s in scenario.capacities.values()])
    need = real_needs(scenario)
    with np.errstate(divide="ignore", invalid="ignore"):
        demand = np.where(arrivals > 0, arrivals / model.service, 0)
        work = np.where(need > 0, demand[:, None] * need, 0).sum(axis=0)
        loads = np.where(work > 0, work / capacity, 0)
    growth, at_most, mix = _most_growth(model, levels, shares, demand, loads.max())
    by_resource = dict(zip(scenario.capacities, loads.tolist(), strict=True))
    return Stability(tuple(arrivals.tolist()), by_resource, growth, mix, _nested(scenario), at_most)


def _most_growth(
    model: Model, levels: Ints, shares: Floats, demand: Floats, load: float
) -> tuple[float, float, tuple[Configuration, ...]]:
    """max θ such that θ · demand ≤ Σ α_c · c, where the α of each capacity level sum to its share.

    Returns the θ attained, an upper bound on it, and the mix.
    """
    if np.isinf(demand).any() or not demand.any():
        growth = 0.0 if demand.any() else math.inf
        return growth, growth, ()
    arriving, at_most = demand > 0, 1.0  # θ is counted in units of 1 / load, which it cannot pass.
    columns: list[tuple[int, tuple[int, ...]]] = []
    found = [
        (level, served)
        for alone in np.eye(len(demand))[arriving]
        for level, served in enumerate(_best_configurations(model, levels, alone)[0])
    ]
    for _ in range(_ROUNDS):
        new = {(level, tuple(np.where(arriving, served, 0).tolist())) for level, served in found} - set(columns)
        if not new:
            break
        columns += sorted(new)
        attained, weights, prices, rents = _best_mix(columns, shares, demand / load)
        best, bounds = _best_configurations(model, levels, prices)
        found = [
            (level, served) for level, served in enumerate(best) if served @ prices > rents[level] + _TOLERANCE / 10
        ]
        if not found:
            for level in np.flatnonzero(bounds > rents + _CLOSE):
                served, bound = _best_by_highs(model, levels[level], prices)
                bounds[level] = min(bounds[level], bound)
                if served is not None and served @ prices > rents[level] + _CLOSE:
                    found.append((int(level), served))
        at_most = min(at_most, float(shares @ bounds))  # The prices value the demand at 1.
    mix = [Configuration(float(w), served) for w, (_, served) in zip(weights, columns, strict=True) if w > 1e-12]
    at_most = at_most if at_most > attained + _CLOSE else attained
    return attained / load, at_most / load, tuple(sorted(mix, reverse=True))


def _best_mix(
    columns: list[tuple[int, tuple[int, ...]]], shares: Floats, demand: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Over these (level, configuration) columns: the best θ, their shares, and the prices of a job and of a level."""
    from scipy.optimize import linprog

    wanted = np.flatnonzero(demand)
    level, served = (np.array(part) for part in zip(*columns, strict=True))
    covers = np.column_stack([np.ones(len(wanted)), -(served[:, wanted] / demand[wanted]).T])
    lasts = np.column_stack([np.zeros(len(shares)), level == np.arange(len(shares))[:, None]])
    result = linprog(
        -np.eye(1, len(columns) + 1)[0], np.vstack([covers, lasts]), np.append(np.zeros(len(wanted)), shares)
    )
    prices = np.zeros(len(demand))
    duals = np.maximum(-result.ineqlin.marginals, 0)
    prices[wanted] = duals[: len(wanted)] / demand[wanted]
    return float(result.x[0]), result.x[1:], prices, duals[len(wanted) :]


def _nested(scenario: Scenario) -> bool | None:
    if len(scenario.capacities) > 1:
        return None
    needs = sorted((need for (need,) in scenario.needs), reverse=True)
    (schedule,) = scenario.capacities.values()
    pairs = [*itertools.pairwise(needs), *((capacity, needs[0]) for capacity in set(schedule))]
    return all(big % small == 0 for big, small in pairs)


def stability_region(scenario: ScenarioLike) -> Floats:
    """The corners of the stability region's outer edge, in mean arrivals per period, from axis to axis.

    Args:
        scenario: A built-in name, a path, a dict or a `Scenario`. It must have two classes.

    Example:
        >>> len(baselines.stability_region("two-server"))
        2
    """
    scenario, model, levels, shares = _long_run(scenario)
    if model.n_classes != 2:
        raise InputError(f"the region can be drawn for two classes, and this scenario has {model.n_classes}")

    def furthest(direction: Floats) -> Floats:
        return shares @ _best_configurations(model, levels, np.maximum(direction, 0))[0]

    def between(left: Floats, right: Floats) -> list[Floats]:
        normal = np.array([left[1] - right[1], right[0] - left[0]])
        corner = furthest(normal)
        if corner @ normal <= left @ normal * (1 + _TOLERANCE):
            return []
        return [*between(left, corner), corner, *between(corner, right)]

    right, left = (furthest(axis) * axis for axis in np.eye(2))
    return np.array([left, *between(left, right), right]) * model.service
