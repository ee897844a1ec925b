"""What a staffing plan leads to, by simulation."""

from dataclasses import dataclass

import numpy as np

import qenv
from qenv.periods.sampling import derived_seed
from qenv.periods.summary import Verdict
from qenv.scenario.model import SERVED, WAITING, Floats, Model, initial_jobs, model_of
from qenv.support.statistics import Estimate, half_width, share_of

EVERYONE = ""  # The key of the mean wait over all classes.


@dataclass(frozen=True)
class Outcome:
    """Totals are over the horizon. In the long run they are over that many periods in steady state."""

    cost: Estimate  # holding and abandonment, without the price of servers
    waits: dict[str, Estimate]  # periods waited per job, for EVERYONE and by class
    abandonment: Estimate  # share of jobs
    utilisation: dict[str, Estimate]  # can pass 1, since jobs stay in service when a shift shrinks
    overtime: dict[str, float]  # the server-periods that such jobs use beyond the capacity
    verdict: Verdict | None = None  # In the long run. Unless the plan is stable, no figure here is finite.
    within: tuple[Estimate, ...] = ()  # for each target that is a share

    @property
    def has_figures(self) -> bool:
        return self.verdict is None or bool(self.verdict.stable)


def changed_into(model: Model, served: Floats, waiting: Floats) -> Floats:
    """Per class: the mean number of jobs that change into it, from these job-periods in service and waiting."""
    staying_served, staying_waiting = served * (1 - model.service), waiting * (1 - model.abandonment)
    return staying_served @ model.change[SERVED] + staying_waiting @ model.change[WAITING]


def estimate(samples: Floats) -> Estimate:
    return Estimate(float(samples.mean()), half_width(samples))


def mean_waits(scenario: qenv.Scenario, joined: Floats, served: Floats, waited: Floats) -> dict[str, Estimate]:
    """``served`` and ``waited`` are job-periods, as (sample, class). Jobs that change into a class count too."""
    by_class = joined + changed_into(model_of(scenario), served.mean(axis=0), waited.mean(axis=0))
    waits = share_of(np.column_stack([waited.sum(axis=1), waited]), np.append(joined.sum(), by_class))
    return dict(zip((EVERYONE, *scenario.names), map(estimate, waits.T), strict=True))


def measure(scenario: qenv.Scenario, policy: qenv.Policy, episodes: int, seed: int, batches: int = 1) -> Outcome:
    """Intervals come from the means of independent batches, so one batch gives none."""
    runs = [qenv.simulate(scenario, policy, -(-episodes // batches), derived_seed(seed, i)) for i in range(batches)]
    joined = initial_jobs(scenario) + model_of(scenario).arrival[:-1].sum(axis=0)
    served, waited = np.array([(run.served.sum(axis=0), run.waiting.sum(axis=0)) for run in runs]).swapaxes(0, 1)
    used = np.array([run.utilisation for run in runs])
    overtime = np.mean([run.overtime.sum(axis=0) for run in runs], axis=0)
    return Outcome(
        cost=estimate(np.array([run.mean for run in runs])),
        waits=mean_waits(scenario, joined, served, waited),
        abandonment=estimate(share_of([run.abandoned.sum() for run in runs], joined.sum())),
        utilisation=dict(zip(scenario.capacities, map(estimate, used.T), strict=True)),
        overtime=dict(zip(scenario.capacities, overtime.tolist(), strict=True)),
    )
