"""The policies that clusters and wards run today. They need single jobs, so they exist in replays only."""

import functools

import numpy as np

from baselines.rules.backfill.order import Order
from baselines.rules.backfill.scheduler import backfilling
from baselines.rules.quickswap import swapping
from qenv.events.disciplines import Discipline
from qenv.events.engine import FILLING, IN_ORDER, OWN
from qenv.scenario import Scenario


def fcfs(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, IN_ORDER, by_need=False)


def first_fit(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, IN_ORDER, by_need=True)


def server_filling(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, FILLING, by_need=True)


def quickswap(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, OWN, by_need=True, own=lambda *_: swapping())


def easy(scenario: Scenario, name: str) -> Discipline:
    return backfill(scenario, name, Order())


def backfill(scenario: Scenario, name: str, order: Order) -> Discipline:
    own = functools.partial(backfilling, order, np.array([job.cost for job in scenario.classes]))
    return Discipline(name, OWN, by_need=False, own=own, reads_requests=order.reads_requests)
