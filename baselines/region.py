"""The paper's §6: which long-run arrival rates some policy can keep up with.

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
from qenv.scenario.catalog import ScenarioLike, load_scenario
from qenv.scenario.keys import Scenario, as_schedule
from qenv.scenario.model import Floats, Ints, Model, model_of, real_needs
from qenv.support import limits
from qenv.support.errors import InputError

_TOLERANCE = 1e-8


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

    @property
    def load(self) -> float:
        """ρ, for the resource where it is highest."""
        return max(self.loads.values())

    @property
    def stable(self) -> bool:
        """Whether some policy is rate stable. On the boundary one is, although queues still grow like √t."""
        return self.growth >= 1 - _TOLERANCE


def why_not_defined(scenario: Scenario) -> str | None:
    """The reason that the region says nothing about this scenario, if there is one."""
    model = model_of(scenario)
    if model.abandonment.any():
        return "with abandonment, long queues drain by themselves, so arrivals need not all be served"
    if model.has_changes:
        return "when jobs change class, the work that a job brings depends on the policy"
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
    return scenario, model, levels, periods / cycle


def _best_configurations(model: Model, levels: Ints, prices: Floats) -> Ints:
    return best_packings(model.need, prices, np.tile(model.max_served, (len(levels), 1)), levels).take


def stability(scenario: ScenarioLike) -> Stability:
    """Whether any policy can keep up, and by what margin. An overloaded scenario is not an error."""
    scenario, model, levels, shares = _long_run(scenario)
    arrivals = np.array([np.mean(as_schedule(job.arrival)) for job in scenario.classes]) * scenario.arrival_trials
    capacity = np.array([float(sum(s) / len(s)) for s in scenario.capacities.values()])
    need = real_needs(scenario)
    with np.errstate(divide="ignore", invalid="ignore"):
        demand = np.where(arrivals > 0, arrivals / model.service, 0)
        work = np.where(need > 0, demand[:, None] * need, 0).sum(axis=0)
        loads = np.where(work > 0, work / capacity, 0)
    growth, mix = _most_growth(model, levels, shares, demand, loads.max())
    by_resource = dict(zip(scenario.capacities, loads.tolist(), strict=True))
    return Stability(tuple(arrivals.tolist()), by_resource, growth, mix, _nested(scenario))


def _most_growth(
    model: Model, levels: Ints, shares: Floats, demand: Floats, load: float
) -> tuple[float, tuple[Configuration, ...]]:
    """max θ such that θ · demand ≤ Σ α_c · c, where the α of each capacity level sum to its share."""
    from scipy.optimize import linprog

    if np.isinf(demand).any() or not demand.any():
        return (0.0 if demand.any() else math.inf), ()
    wanted = np.flatnonzero(demand)
    per_job = load / demand[wanted]  # Rows are scaled so that the optimum, θ · load, is at most 1.
    columns: dict[tuple[int, tuple[int, ...]], None] = {}
    found = [(i, c) for k in wanted for i, c in enumerate(_best_configurations(model, levels, np.eye(len(demand))[k]))]
    while new := {(i, tuple((c * (demand > 0)).tolist())) for i, c in found} - columns.keys():
        columns |= dict.fromkeys(sorted(new))
        level, served = (np.array(part) for part in zip(*columns, strict=True))
        covers = np.column_stack([np.ones(len(wanted)), -(served[:, wanted] * per_job).T])
        lasts = np.column_stack([np.zeros(len(levels)), level == np.arange(len(levels))[:, None]])
        result = linprog(
            -np.eye(1, len(columns) + 1)[0], np.vstack([covers, lasts]), np.append(np.zeros(len(wanted)), shares)
        )
        prices, duals = np.zeros(len(demand)), np.maximum(-result.ineqlin.marginals, 0)
        prices[wanted] = duals[: len(wanted)] * per_job
        best = _best_configurations(model, levels, prices)
        found = [(i, c) for i, c in enumerate(best) if c @ prices > duals[len(wanted) + i] + _TOLERANCE / 10]
    mix = [Configuration(float(share), c) for share, (_, c) in zip(result.x[1:], columns, strict=True) if share > 1e-12]
    return float(result.x[0] / load), tuple(sorted(mix, reverse=True))


def _nested(scenario: Scenario) -> bool | None:
    if len(scenario.capacities) > 1:
        return None
    needs = sorted((need for (need,) in scenario.needs), reverse=True)
    (schedule,) = scenario.capacities.values()
    pairs = [*itertools.pairwise(needs), *((capacity, needs[0]) for capacity in set(schedule))]
    return all(big % small == 0 for big, small in pairs)


def stability_region(scenario: ScenarioLike) -> Floats:
    """For two classes: the corners of the region's outer edge in mean arrivals per period, from axis to axis."""
    scenario, model, levels, shares = _long_run(scenario)
    if model.n_classes != 2:
        raise InputError(f"the region can be drawn for two classes, and this scenario has {model.n_classes}")

    def furthest(direction: Floats) -> Floats:
        return shares @ _best_configurations(model, levels, np.maximum(direction, 0))

    def between(left: Floats, right: Floats) -> list[Floats]:
        normal = np.array([left[1] - right[1], right[0] - left[0]])
        corner = furthest(normal)
        if corner @ normal <= left @ normal * (1 + _TOLERANCE):
            return []
        return [*between(left, corner), corner, *between(corner, right)]

    right, left = (furthest(axis) * axis for axis in np.eye(2))
    return np.array([left, *between(left, right), right]) * model.service
