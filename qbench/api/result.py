"""What every result can do, and the arguments that several studies share."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from qbench.views.text import Block, as_html, as_json, as_text
from qenv import InputError, Scenario, load_scenario
from qenv.scenario.catalog import with_objective
from qenv.support import limits
from qenv.support.units import period_length, written
from qenv.support.validation import at, whole

if TYPE_CHECKING:
    import pandas as pd


class Result(ABC):
    """It prints as its command does, and shows as tables in a notebook."""

    @abstractmethod
    def to_frame(self) -> "pd.DataFrame": ...

    @abstractmethod
    def blocks(self) -> list[Block]: ...

    @abstractmethod
    def _document(self) -> dict[str, Any]: ...

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with ``--json``."""
        return as_json(self._document())

    def __repr__(self) -> str:
        return as_text(self.blocks())

    def _repr_html_(self) -> str:
        return as_html(self.blocks())


def scenario_and_source(given: Any, long_run: bool) -> tuple[Scenario, str | None]:
    """A scenario from any of its forms or from a fit, with its name or path if it has one."""
    if isinstance(given, Result) and hasattr(given, "scenario"):
        return with_objective(given.scenario, long_run), None
    if isinstance(given, Result):
        raise InputError("this result holds no scenario. From a log, make one with qbench.fit(log, period)")
    source = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    return with_objective(load_scenario(given), long_run), source


def with_period(scenario: Scenario, period: Any) -> Scenario:
    return scenario if period is None else scenario.replace(period=written(at("--period", period_length, period)))


def in_real_time(scenario: Scenario, period: Any) -> Scenario:
    """A fitted scenario's rates are for its own period."""
    timed = with_period(scenario, period)
    fitted = scenario.log.get("period_seconds")
    if period is not None and isinstance(fitted, float) and timed.period_seconds != fitted:
        raise InputError(f"--period {period}: the scenario was fitted at {written(fitted)}. To change that, fit again")
    return timed


def required_period(scenario: Scenario, source: str | None) -> float:
    if scenario.period_seconds is None:
        raise InputError(
            f"{source or 'the scenario'} does not say how long a period is. Give it with --period, such as 1h"
        )
    return scenario.period_seconds


def checked_episodes(episodes: int | None) -> int | None:
    return None if episodes is None else at("episodes", whole(2, limits.EPISODES), episodes)
