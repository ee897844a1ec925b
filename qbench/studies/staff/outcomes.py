"""What a staffing plan leads to, by simulation."""

from dataclasses import dataclass

import numpy as np

import qenv
from qenv.periods.sampling import derived_seed
from qenv.scenario.model import Floats, initial_jobs, model_of
from qenv.support.statistics import half_width, share_of

EVERYONE = ""  # The key of the mean wait over all classes.


@dataclass(frozen=True)
class Estimate:
    mean: float
    ci95: float

    def __format__(self, spec: str) -> str:
        return f"{self.mean:{spec}} ± {self.ci95:{spec}}"


@dataclass(frozen=True)
class Outcome:
    cost: Estimate  # holding and abandonment, without the price of servers
    waits: dict[str, Estimate]  # periods waited within the horizon per job, for EVERYONE and by class
    abandonment: Estimate  # share of jobs
    utilisation: dict[str, Estimate]  # can pass 1, since jobs stay in service when a shift shrinks
    overtime: dict[str, float]  # the server-periods that such jobs use beyond the capacity


def joining(scenario: qenv.Scenario) -> Floats:
    """Per class, the mean number of jobs that start in it. One that jobs only change into has no mean wait."""
    return initial_jobs(scenario) + model_of(scenario).arrival[:-1].sum(axis=0)


def measure(scenario: qenv.Scenario, policy: qenv.Policy, episodes: int, seed: int, batches: int = 1) -> Outcome:
    """Intervals come from the means of independent batches, so one batch gives none."""
    runs = [qenv.simulate(scenario, policy, -(-episodes // batches), derived_seed(seed, i)) for i in range(batches)]
    jobs = joining(scenario)
    jobs = np.append(jobs.sum(), jobs)
    waited = np.array([np.append(run.waiting.sum(), run.waiting.sum(axis=0)) for run in runs])
    waits = np.where((jobs == 0) & (waited > 0), np.nan, share_of(waited, jobs))
    used = np.array([run.utilisation for run in runs])
    overtime = np.mean([run.overtime.sum(axis=0) for run in runs], axis=0)

    def estimate(values: Floats) -> Estimate:
        return Estimate(float(values.mean()), half_width(values))

    return Outcome(
        cost=estimate(np.array([run.mean for run in runs])),
        waits=dict(zip((EVERYONE, *scenario.names), map(estimate, waits.T), strict=True)),
        abandonment=estimate(share_of([run.abandoned.sum() for run in runs], jobs[0])),
        utilisation=dict(zip(scenario.capacities, map(estimate, used.T), strict=True)),
        overtime=dict(zip(scenario.capacities, overtime.tolist(), strict=True)),
    )
