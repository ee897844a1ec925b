"""The policies that clusters and wards run today. They need single jobs, so they exist in replays only."""

from qenv.events.disciplines import Discipline
from qenv.events.engine import FILLING, IN_ORDER
from qenv.scenario import Scenario


def fcfs(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, IN_ORDER, by_need=False)


def first_fit(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, IN_ORDER, by_need=True)


def server_filling(scenario: Scenario, name: str) -> Discipline:
    return Discipline(name, FILLING, by_need=True)
