"""The policies that clusters and wards run today. They choose single jobs, so only the engine runs them."""

import numpy as np

from baselines.rules.backfill.conservative import conservative_scheduler
from baselines.rules.backfill.easy import easy_scheduler
from baselines.rules.backfill.order import Order
from baselines.rules.backfill.plan import new_plan
from baselines.rules.first_fit import fcfs_scheduler, first_fit_scheduler
from baselines.rules.quickswap import quickswap_scheduler
from baselines.rules.server_filling import server_filling_scheduler
from qenv.events.disciplines import Discipline, JobInfo, Scheduler
from qenv.events.engine import Engine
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
    with_plan = conservative_scheduler if order.reserves_for_all else easy_scheduler

    def scheduler(engine: Engine, info: JobInfo) -> Scheduler:
        return with_plan(engine, new_plan(order, cost, engine, info))

    return Discipline(name, scheduler, reads_requests=order.reads_requests)
