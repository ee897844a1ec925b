"""What a log says of one class: its arrivals, its durations, its patience, and where its jobs go on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qbench.logs.log import Log
from qbench.studies.fit.cycles import Rates
from qenv import InputError
from qenv.scenario.model import Ints
from qenv.support.errors import quoted


@dataclass(frozen=True, eq=False)
class FittedClass:
    name: str
    jobs: pd.DataFrame  # the stages that were served, as `stages_of` gives them
    abandoned: pd.DataFrame
    periods: Ints  # of all arrivals, which later stages are not
    rates: Rates
    given_patience: float | None

    @property
    def finished(self) -> int:
        return int((~self.jobs["unfinished"]).sum())

    @property
    def later_stages(self) -> int:
        return int((~self.jobs["is_arrival"]).sum())

    @property
    def logged_mean(self) -> float:
        """Of the durations that the log states."""
        return float(self.jobs["duration"][self.jobs["logged"]].mean())

    @property
    def mean(self) -> float:
        """All time in service per completion, so that unfinished jobs count as censored."""
        return float(self.jobs["duration"].sum() / max(self.finished, 1))

    @property
    def waits(self) -> pd.Series:
        """Of the arrivals that were served."""
        return self.jobs["wait"][self.jobs["is_arrival"]]

    @property
    def logged_patience(self) -> float | None:
        """All time spent waiting per job that gave up, so that those who were served count as censored."""
        if not len(self.abandoned) or not self.abandoned["wait"].count():
            return None
        waited = sum(len(waits) * waits.mean() for waits in (self.waits, self.abandoned["wait"]) if waits.count())
        return float(waited / len(self.abandoned))

    @property
    def patience(self) -> float | None:
        """None if its jobs wait for ever."""
        return self.logged_patience if self.given_patience is None else self.given_patience

    @property
    def share_lost(self) -> float:
        return len(self.abandoned) / max(len(self.periods), 1)

    @property
    def then(self) -> dict[str, float]:
        """The share of its finished stages that go on in each class. Rounding down keeps their sum within 1."""
        counts = self.jobs["then"][~self.jobs["unfinished"]].value_counts().sort_index()
        return {str(name): math.floor(1e6 * count / self.finished) / 1e6 for name, count in counts.items()}

    def require_enough(self) -> None:
        if self.jobs.empty:
            raise InputError(
                f"all jobs of the class {quoted(self.name)} gave up, so nothing shows how long it is served. "
                "Pool it with others: give a smaller --max-classes"
            )
        if len(self.abandoned) and self.patience is None:
            raise InputError(
                f"the log does not say how long the jobs of {quoted(self.name)} waited before they gave up, such as in "
                f"row {self.abandoned.index[0]}. If they were turned away at once, give --patience 0s. Otherwise give "
                "their mean patience, as in --patience 2h, or a column of waits with its unit (--wait, --duration-unit)"
            )


def stages_of(log: Log, names: pd.Series) -> pd.DataFrame:
    """The log's rows with their ``class``, ``is_arrival``, and the class that they go on in, ``then``.

    Successive stages in one class become one, with the mean of their needs over time.
    """
    jobs = log.jobs.assign(**{"class": names}, is_arrival=log.is_arrival, then=None)
    if "stay" not in jobs:
        return jobs
    stage = (jobs["class"] != jobs.groupby("stay")["class"].shift()).groupby(jobs["stay"]).cumsum()
    same = [jobs["stay"], stage]
    weight = jobs["duration"] + 1e-9
    for role in log.needs.values():
        mean = (jobs[role] * weight).groupby(same).transform("sum") / weight.groupby(same).transform("sum")
        jobs[role] = jobs[role].where(weight.groupby(same).transform("size") == 1, mean)
    for column, how in (("duration", "sum"), ("unfinished", "any"), ("logged", "all")):
        jobs[column] = jobs[column].groupby(same).transform(how)
    jobs = jobs[stage.groupby(same).cumcount() == 0]
    return jobs.assign(then=jobs.groupby("stay")["class"].shift(-1))


def over_the_stay(classes: Sequence[FittedClass], amounts: Mapping[str, float]) -> dict[str, float]:
    """Per class: its own amount, plus the expected amounts of the stages that follow."""
    names = [job.name for job in classes]
    goes_on = np.array([[then.get(name, 0) for name in names] for then in (job.then for job in classes)])
    totals = np.linalg.lstsq(np.eye(len(names)) - goes_on, [amounts[name] for name in names], rcond=None)[0]
    return dict(zip(names, totals.tolist(), strict=True))
