"""The range of scenarios on which ``pretrained`` was measured. docs/pretrained.md gives the same table."""

from collections.abc import Iterator

import numpy as np

from baselines.pretrained.profile import Profile
from baselines.region import stability, why_not_defined
from qenv.scenario.keys import Scenario
from qenv.scenario.model import Floats, initial_jobs

LIMITS = {
    "the number of classes": 10,
    "the number of resources": 2,
    "the most jobs of one class in service": 256,
    "the longest mean stay in periods": 900,
    "the ratio of the longest mean stay to the shortest": 70,
    "the ratio of the highest cost of waiting to the lowest": 6000,
    "the ratio of the highest capacity to the lowest": 2,
    "the load": 1.5,
    "the initial backlog or one period's arrivals in multiples of the capacity": 8,
    "the terminal weight": 10,
    "the longest mean stay in periods in the long run": 150,
    "the long-run load of jobs that never give up": 0.93,
}


def _ratio(values: Floats) -> float:
    return 1.0 if values.min() == values.max() else float(values.max() / values.min()) if values.min() else np.inf


def _long_run_load(scenario: Scenario, profile: Profile) -> float:
    """Jobs that pack badly reach the edge of stability long before they fill a resource."""
    if why_not_defined(scenario) is None:
        return 1 / max(stability(scenario).growth, 1e-300)
    patient = profile.in_service * (profile.model.abandonment == 0)
    return float((patient @ profile.need / profile.mean_capacity).max())


def figures(scenario: Scenario, profile: Profile) -> dict[str, float]:
    """The scenario's figure for each of `LIMITS`."""
    model = profile.model
    is_needed = model.need.any(axis=0)
    bursts = np.vstack([model.arrival[:-1], initial_jobs(scenario) * (not scenario.long_run)])
    found = (
        model.n_classes,
        is_needed.sum(),
        model.max_served.max(),
        profile.stay.max(),
        _ratio(profile.stay),
        _ratio(profile.waiting_cost),
        max(map(_ratio, model.capacity[:-1, is_needed].T)),
        profile.resource_load.max(),
        (bursts @ profile.need).max(),
        0 if scenario.long_run else model.terminal_weight,
        profile.stay.max() if scenario.long_run else 0,
        _long_run_load(scenario, profile) if scenario.long_run else 0,
    )
    return dict(zip(LIMITS, map(float, found), strict=True))


def exceeded_limits(scenario: Scenario, profile: Profile) -> Iterator[str]:
    for name, figure in figures(scenario, profile).items():
        if figure > LIMITS[name] * (1 + 1e-6):
            yield f"{name} is {round(figure, 2):,.12g} (measured up to {LIMITS[name]:,})"
