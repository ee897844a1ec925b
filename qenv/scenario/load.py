"""What the long-run rates alone say about a system."""

import numpy as np
from numpy.typing import NDArray

from qenv.scenario.grid import reaches
from qenv.scenario.model import SERVED, Floats, Ints, Model

_BACKLOG_JOBS = 100  # A long backlog is the work of so many typical jobs,
_BACKLOG_STAYS = 5  # and work for so many of the longest stays besides.


def is_overloaded(model: Model, even_if_certain: bool = False) -> bool:
    """True only if no policy is stable: the jobs that must be served as they are fill some resource.

    At a load of exactly 1, any randomness in the work for that resource makes a queue grow like √t. If that work is
    certain, a queue neither grows nor drains, and it counts only ``even_if_certain``.
    """
    bound = (model.abandonment == 0) & ~model.change.any(axis=(0, 2)) & (model.arrival[:-1].mean(axis=0) > 0)
    arrival = model.arrival[:-1, bound]
    service = model.service[bound]
    if (service == 0).any():
        return True
    work = arrival.mean(axis=0) / service @ model.need[bound]
    if model.preemptive:
        capacity = model.capacity[:-1].mean(axis=0)
    elif model.change[SERVED][:, bound].any():
        return False  # Jobs change into these classes while they are served, whatever the capacity.
    else:
        capacity = model.capacity.max(axis=0)  # Jobs stay in service when a shift shrinks.
    random = even_if_certain | (service < 1) | ~np.isin(arrival, (0, model.trials)).all(axis=0)
    return bool((work > capacity * np.where(model.need[bound][random].any(axis=0), 1 - 1e-9, 1 + 1e-9)).any())


def longest_stay(model: Model) -> float:
    """In periods: the longest mean stay in service in one class."""
    rates = model.service + model.change[SERVED].sum(axis=1)
    return 1 / float(rates[rates > 0].min(initial=1))


def rarest_arrivals(model: Model) -> float:
    """Per period: the mean arrivals of the rarest class that has any, or 1 if that is less."""
    arrivals = model.arrival[:-1].mean(axis=0)
    return float(arrivals[arrivals > 0].min(initial=1))


def mean_work(model: Model) -> Floats:
    """Per class: a job's mean stay in service, times the largest share of a resource that it holds."""
    leaving = model.service + model.change[SERVED].sum(axis=1)
    share = (model.need / np.maximum(model.capacity.max(axis=0), 1)).max(axis=1)
    return np.asarray(np.where(share > 0, share, 1) / np.where(leaving > 0, leaving, 1))


def relative_backlog(model: Model, waiting: Ints | Floats) -> Floats:
    """Per row of (row, class): the work that waits, as a share of a long backlog. Classes that abandon build none.

    Where big jobs are cheap to hold, the cheapest policies waste nearly all spare capacity, and a slight error makes
    them unstable. Searches and training keep a margin by penalising the square of this.
    """
    work = mean_work(model)
    load = model.arrival[:-1].mean(axis=0) * work
    typical_work = load @ work / load.sum() if load.any() else 0
    scale = _BACKLOG_JOBS * typical_work + _BACKLOG_STAYS * longest_stay(model)
    return np.asarray(waiting @ np.where(model.abandonment == 0, work, 0) / scale)


def ever_present(model: Model, initial: Ints) -> NDArray[np.bool_]:
    """Per class: whether any job starts in it, or can change into it."""
    starts = model.arrival[:-1].any(axis=0) | (initial > 0)
    return np.asarray(starts @ reaches(model.change.sum(axis=0) > 0))
