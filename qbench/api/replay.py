"""`qbench.replay`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from baselines import registry
from qbench.api.read_log import log_of
from qbench.api.result import Result, scenario_and_source
from qbench.studies import replay as study
from qbench.studies.policies import IN_REPLAYS, Budget, entrants
from qbench.support.export import write_csv
from qbench.support.paths import check_output
from qbench.support.progress import Progress, quiet
from qbench.views import replay as view
from qbench.views.text import Block
from qenv import InputError
from qenv.support.files import PathLike
from qenv.support.units import period_length
from qenv.support.validation import at, number, seed_value


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Result, study.Replay):
    source: str | None

    def to_frame(self, by_class: bool = False) -> pd.DataFrame:
        """One row per policy, or per policy and class. The model's figures begin with ``predicted_``."""
        return view.frame(self, by_class)

    def records(self) -> pd.DataFrame:
        """One row per policy and job. Times are in seconds from the first arrival."""
        return view.records(self)

    def save(self, path: PathLike) -> None:
        """Write the `records` as CSV."""
        check_output(Path(path), self.log.path, self.source)
        write_csv(path, self.records())

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from qbench.views.replay_page import write_report

        check_output(Path(path), self.log.path, self.source)
        write_report(Path(path), self)

    def blocks(self) -> list[Block]:
        return view.blocks(self)

    def _document(self) -> dict[str, Any]:
        return view.to_dict(self)


def replay(
    log: Any,
    scenario: Any,
    policies: Any = None,
    *,
    period: Any = None,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    long_run: bool = False,
    progress: Progress = quiet,
    **options: Any,
) -> Replay:
    """Run the logged jobs under each policy, beside the model's prediction. ``policies`` is as in `compare`."""
    scenario, source = scenario_and_source(scenario, long_run)
    if period is not None:
        length = at("--period", period_length, period)
    elif "period_seconds" in scenario.log:
        length = at("log.period_seconds", number(1e-3, 1e9), scenario.log["period_seconds"])
    else:
        raise InputError(
            f"{source or 'the scenario'} does not say how long a period is. Give it with --period, such as 1h"
        )
    if policies is None:
        policies = [family.name for family in registry.FAMILIES.values() if family.usual_in_replay]
    checked, seed = entrants(policies, scenario, IN_REPLAYS), at("seed", seed_value, seed)
    progress("Reading the log", None)
    jobs = log_of(log, options, scenario.log)
    result = study.replay(jobs, scenario, length, checked, seed, Budget(seconds, steps), progress)
    return Replay(**vars(result), source=source)
