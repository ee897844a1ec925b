"""Single jobs, as a scenario would bring them."""

import numpy as np

from qenv import Scenario, TooLargeError
from qenv.events.dispatch import Jobs
from qenv.scenario.keys import as_schedule
from qenv.scenario.model import model_of, real_needs
from qenv.support import limits


def model_jobs(scenario: Scenario, period: float, periods: range, rng: np.random.Generator) -> Jobs:
    """A log as the model would write it: arrivals between periods, and geometric durations."""
    arrivals, trials = [], scenario.arrival_trials
    for job in scenario.classes:
        rates = np.array(as_schedule(job.arrival))
        slots = periods.start + np.arange(min(len(rates), len(periods)))
        rates, laps = rates[slots % len(rates)], (periods.stop - 1 - slots) // len(rates) + 1
        if rates @ laps * trials > 2 * limits.LOG_ROWS:
            raise TooLargeError(
                f"over this log's span the scenario would bring over {2 * limits.LOG_ROWS:,} jobs. Check --period"
            )
        if scenario.arrival_law == "poisson":  # Drawn per slot of the cycle, as a long log has many periods.
            which = np.repeat(np.arange(len(slots)), rng.poisson(rates * laps * trials))
            arrivals.append(slots[which] + len(slots) * rng.integers(laps[which]))
        else:
            counts = rng.binomial(laps * trials, rates)
            chosen = [
                rng.choice(n * trials, count, replace=False) // trials for n, count in zip(laps, counts, strict=True)
            ]
            arrivals.append(np.repeat(slots, counts) + len(slots) * np.concatenate(chosen))
    kind = np.repeat(np.arange(len(arrivals)), [len(own) for own in arrivals])
    order = np.lexsort((rng.random(len(kind)), np.concatenate(arrivals)))
    kind = kind[order]
    duration = rng.geometric(np.maximum(model_of(scenario).service[kind], 1e-7))
    return Jobs(
        np.concatenate(arrivals)[order] * period, duration.astype(float) * period, kind, real_needs(scenario)[kind]
    )
