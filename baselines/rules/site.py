"""The policies that clusters and wards run today. They need single jobs, so they exist in replays only."""

import functools

import numpy as np

from baselines.rules.backfill.order import Order
from baselines.rules.backfill.scheduler import backfill_scheduler
from baselines.rules.first_fit import fcfs_scheduler, first_fit_scheduler
from baselines.rules.quickswap import quickswap_scheduler
from baselines.rules.server_filling import server_filling_scheduler
from qenv.events.disciplines import Discipline
from qenv.scenario import Scenario


def fcfs(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, fcfs_scheduler)


def first_fit(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, first_fit_scheduler)


def server_filling(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, server_filling_scheduler, preempts=True)


def quickswap(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, quickswap_scheduler)


def easy(scenario: Scenario, name: str) -> Discipline:
    return backfill(scenario, name, Order())


def backfill(scenario: Scenario, name: str, order: Order) -> Discipline:
    cost = np.array([job.cost for job in scenario.classes])
    return Discipline(name, functools.partial(backfill_scheduler, order, cost), reads_requests=order.reads_requests)
