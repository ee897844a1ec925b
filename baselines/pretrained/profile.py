"""What the features need to know of a scenario, in terms that no order of the classes and no unit changes."""

import numpy as np

from qenv.scenario.model import SERVED, WAITING, Floats, Model

_FOR_EVER = 1e9  # periods. It keeps the stay of a job that never finishes finite.
_TINY = 1e-12


class Profile:
    """Arrays are per class unless they say otherwise. Amounts are shares of a resource's peak capacity."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.peak = np.maximum(model.capacity[:-1].max(axis=0), 1)
        self.need = model.need / self.peak  # (class, resource)
        visits = _visits(model, SERVED, np.array([_FOR_EVER]))[0]
        self.arrival = model.arrival[:-1].mean(axis=0)
        self.stay = np.minimum(visits.sum(axis=1), 1e6)  # periods in service, through all changes of class

        # A job's size counts each resource by how much of a bottleneck it is.
        self.in_service = self.arrival @ np.minimum(visits, 1e6)  # if every job were served at once
        self.mean_capacity = capacity = np.maximum(model.capacity[:-1].mean(axis=0) / self.peak, _TINY)
        self.resource_load = self.in_service @ self.need / capacity
        pressure = (self.resource_load + 0.05 * self.need.mean(axis=0) + _TINY) ** 3
        self.resource_weight = 0.9 * pressure / pressure.sum() + 0.1 * self.need.any(axis=0) / len(pressure)
        self.resource_weight /= self.resource_weight.sum()
        self.size = np.maximum(self.need @ self.resource_weight, _TINY)
        self.work = np.minimum(visits, 1e6) @ self.size
        self.load = self.in_service * self.size / (capacity @ self.resource_weight)

        # Scales of time and cost are means over the classes, by their shares of the load.
        self.weight = self.load + 0.02 / model.n_classes
        self.weight /= self.weight.sum()
        self.typical_stay = float(np.exp(self.weight @ np.log(self.stay)))
        self.abandonment_rate = model.abandonment * model.abandonment_cost  # the cost per waiting job and period
        served_cost = visits @ model.survival(SERVED) @ model.cost
        waits_once = self.abandonment_rate + model.survival(WAITING) @ (model.cost + served_cost)
        self.delay_cost = waits_once - served_cost  # of starting a period later. It is c, or less if a loss is cheap.
        self.waiting_cost = model.cost + self.abandonment_rate
        self.index = self.waiting_cost / self.work  # cμ/m
        self.typical_cost = float(self.weight @ self.waiting_cost) or 1.0

    def relative(self, values: Floats) -> Floats:
        """About the logarithm of each class's value over the classes' geometric mean. It allows 0, and either sign."""
        floor = 1e-4 * np.abs(values).max(axis=0) + 1e-300
        typical = np.exp(self.weight @ np.log(np.abs(values) + floor))
        return np.asarray(np.arcsinh(20 * values / typical))

    def gains(self, time_left: Floats) -> tuple[Floats, Floats]:
        """(class, row): what service saves on a job that would otherwise wait for ever.

        The first is for serving it throughout, per unit of work. The second is for one period, per unit of size.
        """
        model = self.model
        served = _visits(model, SERVED, time_left)
        waiting = _visits(model, WAITING, time_left)
        never_served = waiting @ (self.abandonment_rate + model.survival(WAITING) @ model.cost)
        always_served = served @ (model.survival(SERVED) @ model.cost)
        served_once = (model.cost + (1 - 1 / time_left[:, None]) * never_served) @ model.survival(SERVED).T
        return ((never_served - always_served) / (served @ self.size)).T, ((never_served - served_once) / self.size).T


def by_largest(values: Floats) -> Floats:
    """Each class's value as a share of the largest, since a packing adds values up."""
    return np.asarray(values / (np.abs(values).max(axis=0) + 1e-300))


def _visits(model: Model, status: int, time_left: Floats) -> Floats:
    """(row, from, to): a SERVED or WAITING job's mean periods in each class, discounted over the time left."""
    discount = 1 - 1 / time_left[:, None, None]
    return np.linalg.inv(np.eye(model.n_classes) - discount * model.survival(status)).astype(float)
