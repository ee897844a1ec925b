"""What a staffing plan leads to, by simulation."""

from dataclasses import dataclass

import numpy as np

import baselines
import qenv
from qenv.periods.sampling import derived_seed
from qenv.periods.simulation import half_width
from qenv.scenario.model import Floats, initial_jobs, model_of, real_capacity, real_needs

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


def measure(scenario: qenv.Scenario, policy: str, episodes: int, seed: int, batches: int = 1) -> Outcome:
    """Intervals come from the means of independent batches, so one batch gives none."""
    rule = baselines.make_policy(policy, scenario)
    runs = [qenv.simulate(scenario, rule, -(-episodes // batches), derived_seed(seed, i)) for i in range(batches)]
    jobs = initial_jobs(scenario) + model_of(scenario).arrival[:-1].sum(axis=0)
    jobs = np.maximum(np.append(jobs.sum(), jobs), 1e-300)
    waited = np.array([np.append(run.waiting.sum(), run.waiting.sum(axis=0)) for run in runs]) / jobs
    used = np.array([run.served.sum(axis=0) @ real_needs(scenario) for run in runs])
    used /= np.maximum(real_capacity(scenario)[:-1].sum(axis=0), 1e-300)

    def estimate(values: Floats) -> Estimate:
        return Estimate(float(values.mean()), half_width(values))

    return Outcome(
        estimate(np.array([run.mean for run in runs])),
        dict(zip((EVERYONE, *scenario.names), map(estimate, waited.T), strict=True)),
        estimate(np.array([run.abandoned.sum() for run in runs]) / jobs[0]),
        dict(zip(scenario.capacities, map(estimate, used.T), strict=True)),
        dict(
            zip(scenario.capacities, np.mean([run.overtime.sum(axis=0) for run in runs], axis=0).tolist(), strict=True)
        ),
    )
