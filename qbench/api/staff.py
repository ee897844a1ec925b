"""`qbench.staff`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbench.api.result import Result, checked_episodes, scenario_and_source
from qbench.studies.policies import Entrant, entrants
from qbench.studies.staff import plans, results, study
from qbench.studies.staff.beside import with_long_run
from qbench.studies.staff.outcomes import EVERYONE
from qbench.support.paths import check_plot
from qbench.support.progress import Progress, quiet
from qbench.views import staff as view
from qbench.views.text import Block
from qenv import InputError, Scenario
from qenv.scenario.keys import LONG_RUN, TOTAL
from qenv.scenario.load import ever_present
from qenv.scenario.model import initial_jobs, model_of
from qenv.support import limits
from qenv.support.errors import choices, quoted
from qenv.support.files import PathLike
from qenv.support.validation import at, flag, number, seed_value

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Staffing(Result, results.Staffing):
    source: str | None

    def to_frame(self, by_class: bool = False) -> "pd.DataFrame":
        """One row per resource and capacity on its curve, or one for each class at each of those."""
        return view.frame(self, by_class)

    def plot(self, path: PathLike) -> None:
        """Draw the curves, as .png, .svg or .pdf."""
        from qbench.views.staff_plot import write_plot

        check_plot(Path(path), self.source)
        write_plot(Path(path), self)

    def blocks(self) -> list[Block]:
        return view.blocks(self, self.source)

    def _document(self) -> dict[str, Any]:
        return view.to_dict(self)


def staff(
    scenario: Any,
    *,
    price: Any = None,
    max_wait: Any = None,
    ranges: Any = None,
    shifts: Any = None,
    policy: Any = None,
    overtime: float = 1.5,
    exhaustive: bool = False,
    episodes: int | None = None,
    seed: int = 0,
    long_run: bool = False,
    within_horizon: bool = False,
    progress: Progress = quiet,
) -> Staffing:
    """Cost and waiting against capacity; with a ``price`` or a ``max_wait``, a recommended capacity.

    ``price``, ``ranges`` (low, high and perhaps a step) and ``shifts`` (their lengths) are one value, or a mapping
    by resource. ``max_wait`` is in periods: one value, or a mapping by class in which "" stands for all jobs.

    A fitted or long-run scenario is staffed for the long run, unless ``within_horizon``.
    """
    scenario, source = scenario_and_source(scenario, long_run)
    if at("within_horizon", flag, within_horizon) and long_run:
        raise InputError("give --long-run or --within-horizon, not both")
    if within_horizon or scenario.log:
        scenario = scenario.replace(objective=TOTAL if within_horizon else LONG_RUN)
    prices = plans.by_resource(scenario, "--price", _named(price))
    targets = _named(max_wait)
    present = ever_present(model_of(scenario), initial_jobs(scenario))
    for name in targets:
        if name not in (EVERYONE, *scenario.names):
            raise InputError(f"--max-wait: there is no class {quoted(name)}. {choices(name, scenario.names)}")
        if name != EVERYONE and not present[scenario.names.index(name)]:
            raise InputError(f"--max-wait: no job arrives as {quoted(name)} or becomes one, so it has no mean wait")
    ranges, shifts, exhaustive = _spelled(ranges, ":"), _spelled(shifts, ","), at("exhaustive", flag, exhaustive)
    settings: dict[str, Any] = {
        "prices": {name: at("--price", number(0, limits.COST), value) for name, value in prices.items()},
        "targets": {name: at("--max-wait", number(0, limits.COST), value) for name, value in targets.items()},
        "episodes": checked_episodes(episodes),
        "seed": at("seed", seed_value, seed),
        "overtime": at("--overtime", number(0, 1000), overtime),
        "progress": progress,
    }

    def study_of(scenario: Scenario, entrant: Entrant | None) -> study.Study:
        return study.Study(scenario, plans.find_shifts(scenario, ranges, shifts), entrant=entrant, **settings)

    own = study_of(scenario, None if policy is None else entrants([policy], scenario)[0])
    result = own.run(exhaustive)
    if not scenario.long_run:
        result = with_long_run(result, own, study_of)
    return Staffing(**vars(result), source=source)


def _named(value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    return dict(value) if isinstance(value, Mapping) else {"": value}


def _spelled(value: Any, separator: str) -> dict[str, str]:
    """Lists of numbers as the command line writes them."""
    return {
        name: separator.join(map(str, parts)) if isinstance(parts, list | tuple) else str(parts)
        for name, parts in _named(value).items()
    }
