"""What the long-run rates alone say about a system."""

import numpy as np
from numpy.typing import NDArray

from qenv.scenario.grid import reaches
from qenv.scenario.model import SERVED, Ints, Model


def is_overloaded(model: Model) -> bool:
    """True only if no policy can keep up: the jobs that must be served as they are fill some resource.

    At a load of exactly 1, any randomness makes a queue grow like √t.
    """
    bound = (model.abandonment == 0) & ~model.change.any(axis=(0, 2)) & (model.arrival[:-1].mean(axis=0) > 0)
    arrival, service = model.arrival[:-1, bound], model.service[bound]
    if (service == 0).any():
        return True
    work = arrival.mean(axis=0) / service @ model.need[bound]
    if model.preemptive:
        capacity = model.capacity[:-1].mean(axis=0)
    elif model.change[SERVED][:, bound].any():
        return False  # Jobs change into these classes while they are served, whatever the capacity.
    else:
        capacity = model.capacity.max(axis=0)  # Jobs stay in service when a shift shrinks.
    certain = model.trials and (service == 1).all() and np.isin(arrival, (0, model.trials)).all()
    return bool((work > capacity * (1 + 1e-9 if certain else 1 - 1e-9)).any())


def longest_stay(model: Model) -> float:
    """In periods: the longest mean stay in service in one class."""
    rates = model.service + model.change[SERVED].sum(axis=1)
    return 1 / float(rates[rates > 0].min(initial=1))


def ever_present(model: Model, initial: Ints) -> NDArray[np.bool_]:
    """Per class: whether any job starts in it, or can change into it."""
    starts = model.arrival[:-1].any(axis=0) | (initial > 0)
    return np.asarray(starts @ reaches(model.change.sum(axis=0) > 0))
