"""Occupancy under a staffing plan, from single jobs or else from the period simulator."""

import numpy as np

from qbench.studies.replay.occupancy import Occupancy, by_hour, replayed_occupancy
from qbench.studies.staff.plans import staffed
from qbench.studies.staff.results import Row, Staffing
from qenv import Scenario, simulate
from qenv.events.cycles import capacity_cycle, cycle_seconds
from qenv.events.dispatch import dispatch
from qenv.events.drawn import exact_period
from qenv.scenario.model import Floats, model_of, real_capacity, real_needs
from qenv.support.units import DAY, WEEK

_CELLS = 3_000_000  # episodes × periods × classes


def occupancy_under(study: Staffing, row: Row) -> Occupancy | float | None:
    """Only the share of the time that it is full, where the model knows no time of day."""
    scenario = staffed(study.scenario, study.shifts, row.plan)
    if scenario is None or not row.outcome.has_figures:
        return None
    period = scenario.period_seconds
    if study.jobs is not None:
        length = period if period and (study.logged or scenario.real) else exact_period(scenario)
        schedule = dispatch(scenario, study.rule.for_replay(scenario, study.seed), study.jobs, length)
        cycle = cycle_seconds(scenario, length)
        found = replayed_occupancy(
            scenario, length, study.jobs, schedule, study.date, 7 if study.logged or cycle > DAY else 1
        )
        by_the_clock = study.logged or (period and cycle and WEEK % cycle == 0)
        return found if found is None or by_the_clock else found.share_full
    used, full = _simulated(study, scenario)
    cycle = scenario.cycle * (period or 0)
    if not period or scenario.cycle == 1 or WEEK % cycle or len(full) * period < DAY:
        return float(full.mean())
    days = 1 if DAY % cycle == 0 else 7
    # The model starts a period's arrivals in the next one. Shifts tie a period to the clock, so there that lag stays.
    lag = 1 if len(capacity_cycle(scenario)) == 1 else 0
    edges = period * np.arange(len(full) - lag + 1, dtype=np.float64)
    return by_hour(scenario, edges, used[lag:], full[lag:], scenario.first_date, days)


def _simulated(study: Staffing, scenario: Scenario) -> tuple[Floats, Floats]:
    """Per period: the mean use of each resource, and the chance of being full."""
    if scenario.long_run:
        wanted = max(DAY / (scenario.period_seconds or DAY), 2000) if scenario.cycle > 1 else 2000
        scenario = scenario.replace(horizon=scenario.cycle * int(np.ceil(min(wanted, 100_000) / scenario.cycle)))
    episodes = int(np.clip(_CELLS / scenario.horizon / len(scenario.classes), 2, 2000))
    served = simulate(scenario, study.rule.build(scenario, study.seed), episodes, trajectories=True).allocation_paths
    assert served is not None
    need = real_needs(scenario)
    arriving = model_of(scenario).arrival[:-1].mean(axis=0) + 1e-12
    usual = [np.quantile(column, 0.5, weights=arriving, method="inverted_cdf") for column in need.T]
    used = served @ need
    capacity = real_capacity(scenario)[np.arange(scenario.horizon) % scenario.periods]
    return used.mean(axis=0), (capacity - used + 1e-9 < usual).any(axis=2).mean(axis=0)
