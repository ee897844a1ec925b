"""`qbench.fit`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qbench.api.read_log import log_of
from qbench.api.result import Result
from qbench.logs.log import UNNAMED
from qbench.studies.diagnosed import Diagnosed, with_diagnostics
from qbench.studies.fit import fitting, resources
from qbench.studies.fit.diagnostics import diagnose
from qbench.support.paths import check_output, check_plot
from qbench.support.progress import Progress, quiet
from qbench.views import fit as view
from qbench.views.text import Block
from qenv import InputError
from qenv.scenario.catalog import with_objective
from qenv.support import limits
from qenv.support.files import PathLike, write_atomically
from qenv.support.units import period_length
from qenv.support.validation import at, flag, whole


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, Diagnosed, fitting.Fit):
    def to_frame(self) -> pd.DataFrame:
        """One row per class. With several resources, ``need`` holds a mapping."""
        return pd.DataFrame(view.rows(self)).rename(columns={"name": "class"})

    def save(self, path: PathLike) -> Path | None:
        """Write the scenario as commented TOML. A different file there is kept as ``.bak``, whose path is returned."""
        path = Path(path)
        check_scenario_path(path, self.log.path)
        text = view.to_toml(self, self.warnings).encode()
        backup = None
        if path.is_file() and path.read_bytes() != text:  # It may hold the user's own edits.
            backup = path.with_name(path.name + ".bak")
            write_atomically(backup, path.read_bytes())
        write_atomically(path, text)
        return backup

    def plot(self, path: PathLike) -> None:
        """Draw the fit against the log, as .png, .svg or .pdf."""
        from qbench.views.fit_plot import write_plot

        check_plot(Path(path), self.log.path)
        write_plot(Path(path), self)

    def blocks(self) -> list[Block]:
        return view.blocks(self, self.warnings)

    def _document(self) -> dict[str, Any]:
        return view.to_dict(self, self.warnings)


def check_scenario_path(path: Path, log: Path | None) -> None:
    check_output(path, log)
    if path.suffix.lower() == ".json":
        raise InputError(f"--out {path}: the scenario is written as TOML, so end its name in .toml")


def fit(
    log: Any,
    period: Any,
    *,
    servers: Any = None,
    cost: Mapping[str, Any] | None = None,
    class_need: Mapping[str, Any] | None = None,
    abandonment_cost: Any = None,
    horizon: int | None = None,
    preemptive: bool = False,
    max_classes: int = 16,
    out: PathLike | None = None,
    long_run: bool = False,
    patience: Any = None,
    progress: Progress = quiet,
    **options: Any,
) -> Fit:
    """Estimate a scenario from a log. The result's ``scenario`` is ready to use.

    Args:
        log: A path, a DataFrame, or the result of `read_log`.
        period: The length of a period: text such as ``"1h"``, or a ``timedelta``.
        servers: The capacity, or a mapping from resources to theirs. By default it comes from the log.
        cost: Per class, the holding cost of a job for one period.
        class_need: Per class, the servers that a job needs, if the log does not say: a number, or one per resource.
        abandonment_cost: The cost of a job that gives up: one value, or one per class.
        horizon: In periods.
        preemptive: Whether a job in service can be interrupted.
        max_classes: The most classes to make.
        out: Where to write the scenario. Without it, nothing is written.
        long_run: Whether the scenario's objective is the long run.
        patience: The mean time until a waiting job gives up, in place of the log's: one value, or one per class.
            With ``"0s"``, those who cannot start at once are turned away.
        progress: Called with a message, and the share of that step that is done or None.
        options: How to read the log, as in `read_log`.

    Example:
        >>> log = pd.DataFrame({"submit_s": range(0, 180_000, 3000), "run_s": 7000, "gpus": 1})
        >>> qbench.fit(log, "1h", servers=4).scenario.period_seconds
        3600.0
    """
    seconds = at("--period", period_length, period)
    capacities = resources.capacities_given(servers)
    progress("Reading the log", None)
    jobs = log_of(log, options, resources=() if list(capacities) == [UNNAMED] else list(capacities))
    progress("Fitting", None)
    fitted = fitting.fit(
        jobs,
        seconds,
        servers=capacities,
        costs=cost,
        needs=class_need,
        horizon=None if horizon is None else at("horizon", whole(1, limits.HORIZON), horizon),
        preemptive=at("preemptive", flag, preemptive),
        max_classes=at("max_classes", whole(1, limits.CLASSES), max_classes),
        abandonment_costs=abandonment_cost,
        patience=patience,
    )
    diagnostics = tuple(diagnose(fitted))
    scenario = with_diagnostics(with_objective(fitted.scenario, long_run), diagnostics)
    result = Fit(**vars(dataclasses.replace(fitted, scenario=scenario)), diagnostics=diagnostics)
    if out is not None:
        result.save(out)
    return result
